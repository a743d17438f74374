//! A source, its outputs, and a Transform between them.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, bail};
use datakit_api::{names::env, run_spec::RunSpec};
use datakit_conformance::memory::{Commits, Fault, Faults, MEMORY, Memory};
use datakit_connector::{BuiltIn, Connector, Environment, Settings};
use datakit_engine::{Engine, Stop};
use serde_json::json;

const TABLES: [&str; 2] = ["orders", "users"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reads {
    Whole,
    ByCursor,
    Log,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub reads: Reads,
    /// The first keeps the positions.
    pub outputs: [Option<Commits>; 2],
    pub appends: bool,
    pub is_stream: bool,
    pub shards: u32,
    /// The outputs allow only the text of the first rows.
    pub refuses_changes: bool,
}

/// Each row's table, id and text, in order.
pub type Contents = Vec<(String, String, String)>;

pub struct World {
    setup: Setup,
    pub faults: Faults,
    source: Memory,
    outputs: Vec<Memory>,
    /// The source after each of its transactions.
    history: RefCell<Vec<Contents>>,
    changes: Cell<i64>,
    runs: Cell<i64>,
}

impl Setup {
    pub fn new(reads: Reads, outputs: &[Commits]) -> Setup {
        let outputs = [0, 1].map(|index| outputs.get(index).copied());
        Setup { reads, outputs, appends: false, is_stream: false, shards: 1, refuses_changes: false }
    }
}

fn contents(store: &Memory) -> Contents {
    let rows = store.rows().into_iter().map(|(table, row)| (table, row["id"].clone(), row["text"].clone()));
    let mut rows = Vec::from_iter(rows);
    rows.sort();
    rows
}

impl World {
    pub fn new(setup: Setup) -> World {
        let faults = Faults::default();
        let world = World {
            setup,
            source: Memory::new(Commits::WithPositions, &faults),
            outputs: setup.outputs.iter().flatten().map(|commits| Memory::new(*commits, &faults)).collect(),
            faults,
            history: RefCell::default(),
            changes: Cell::new(0),
            runs: Cell::new(0),
        };
        world
            .transact(&Vec::from_iter(TABLES.into_iter().flat_map(|it| (1..5).map(move |id| (it, id, Some("first"))))));
        world
    }

    /// Two transactions, each of both tables. They do only what the sync can follow.
    pub fn change_source(&self) {
        let number = self.changes.get() + 1;
        self.changes.set(number);
        let text = format!("changed {number}");
        self.transact(&TABLES.map(|table| (table, 10 * number, Some(text.as_str()))));
        let mut writes = Vec::from(
            TABLES.map(|table| (table, if self.setup.appends { 10 * number + 1 } else { 4 }, Some(text.as_str()))),
        );
        if self.setup.reads != Reads::ByCursor {
            writes.extend(TABLES.map(|table| (table, number, None)));
        }
        self.transact(&writes);
    }

    fn transact(&self, writes: &[(&str, i64, Option<&str>)]) {
        self.source.transact(writes);
        self.history.borrow_mut().push(contents(&self.source));
    }

    pub fn outputs(&self) -> Vec<Contents> {
        self.outputs.iter().map(contents).collect()
    }

    pub fn assert_equal(&self, about: &str) {
        for output in self.outputs() {
            assert_eq!(output, contents(&self.source), "{about}");
        }
    }

    /// Each transactional output is as it was, or is the source as of one transaction: for a batch run, the last.
    pub fn assert_whole_or(&self, before: &[Contents], about: &str) {
        let history = self.history.borrow();
        let states = if self.setup.is_stream { &history[..] } else { &history[history.len() - 1..] };
        for ((now, before), commits) in self.outputs().iter().zip(before).zip(self.setup.outputs) {
            assert!(commits == Some(Commits::Never) || now == before || states.contains(now), "{about}: {now:?}");
        }
    }

    pub fn has_parts(&self) -> bool {
        self.outputs.iter().any(Memory::has_parts)
    }

    fn spec(&self) -> RunSpec {
        let Setup { reads, appends, is_stream, shards, refuses_changes, .. } = self.setup;
        let store = |index: usize| json!({"name": format!("s{index}"), "connector": "m", "type": "memory", "connection": {"index": index}});
        let cursor = (reads == Reads::ByCursor).then(|| json!({"column": "id"}));
        let checked =
            json!([{"name": "id", "type": "integer"}, {"name": "text", "type": "string", "values": ["first"]}]);
        let output = |index: usize| {
            let schema = if refuses_changes { checked.clone() } else { json!([]) };
            json!({"dataset": format!("out{index}"), "store": index, "table": "*", "sources": [0], "schema": schema})
        };
        let options = json!({
            "incremental": reads != Reads::Whole,
            "replication": (reads == Reads::Log).then_some("logical"),
            "writeMode": appends.then_some("append"),
        });
        let spec = json!({
            "format": 1,
            "transform": "team/copy",
            "runtime": "cloudquery",
            "streaming": is_stream,
            "stores": Vec::from_iter((0..=self.outputs.len()).map(store)),
            "inputs": [{"dataset": "in", "store": 0, "table": "*", "cursor": cursor}],
            "outputs": Vec::from_iter((1..=self.outputs.len()).map(output)),
            "sync": {"plugins": [], "shards": shards, "options": options},
        });
        serde_json::from_value(spec).unwrap()
    }

    /// Each shard in turn. A stream is stopped once the source has been told that it has everything.
    pub async fn run(&self, fault: Option<(usize, Fault)>) -> Result<()> {
        self.faults.plan(fault);
        self.runs.set(self.runs.get() + 1);
        let stores = Vec::from_iter([&self.source].into_iter().chain(&self.outputs));
        let open = |settings: &Settings, _: &Environment| -> Result<Arc<dyn Connector>> {
            Ok(Arc::new(stores[settings.count(&["index"])?.unwrap()].clone()))
        };
        let mut outcome = Ok(());
        for shard in 0..self.setup.shards {
            let variables = [
                (env::RUN_ID, format!("run-{}", self.runs.get())),
                (env::SYNC_TIME, format!("2026-01-01T00:00:{:02}Z", self.runs.get())),
                (env::SHARD_INDEX, shard.to_string()),
            ];
            let (stopper, stop) = Stop::on_request();
            let engine = Engine {
                spec: &self.spec(),
                registry: &[BuiltIn { descriptor: &MEMORY, open: &open }],
                environment: BTreeMap::from(variables.map(|(name, value)| (name.to_string(), value))).into(),
                log: &|_| {},
                stop: &stop,
                connect_timeout: Duration::ZERO,
            };
            let supervise = async {
                while self.setup.is_stream && !stop.is_requested() {
                    tokio::task::yield_now().await;
                    stopper.send_replace(self.source.unacknowledged() == 0);
                }
                std::future::pending().await
            };
            let ended = async {
                tokio::select! {
                    biased;
                    () = self.faults.death() => bail!("the process died"),
                    report = engine.sync() => report.map(drop),
                    never = supervise => never,
                }
            };
            let ended = tokio::time::timeout(Duration::from_secs(60), ended).await.expect("the run hangs");
            outcome = outcome.and(ended);
        }
        outcome
    }
}
