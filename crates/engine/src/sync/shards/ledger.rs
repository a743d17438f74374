//! What the shards of a run tell each other: one entry of a state table, which each changes on condition that no other
//! has. It is stored.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use datakit_api::run_report::RunReport;
use datakit_connector::{Error, state::StateStore};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep},
};
use uuid::Uuid;

use crate::connectors::load_cursors;

const KEY: &str = "ledger";
const FORMAT: u32 = 1;
/// Each loss means that another shard has saved.
const MAX_TRIES: u32 = 100;
/// For the shards that start only after their run has committed.
const REPORTS_KEPT: usize = 4;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    format: u32,
    /// The one that is under way, or that was last. The attempts of a Transform take turns.
    pub attempt: Attempt,
    /// By attempt, newest first.
    reports: VecDeque<(String, RunReport)>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    pub id: String,
    /// By process.
    pub members: BTreeMap<String, Member>,
    /// Of one snapshot. It starts again if that is lost.
    pub copy: Option<Copy>,
    /// How many have begun to commit.
    pub committers: u32,
    pub failure: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub shard: u32,
    /// It is taken for dead once this stands still.
    pub beats: u64,
    pub task: Option<Task>,
    /// For each source that has one: how to take over the copy's snapshot from this member.
    pub snapshots: Option<Vec<Option<String>>>,
    /// The rows and the bytes of its part so far.
    pub staged: [u64; 2],
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Task {
    Divide,
    Part(usize),
    Commit,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Copy {
    /// The name of the block that holds its division.
    pub id: String,
    pub started_at: Timestamp,
    /// No shard can join it once every member that has its snapshot is gone.
    pub has_snapshot: bool,
    /// For each part that has been staged: the name of its manifest's block.
    pub parts: Vec<Option<String>>,
    /// Their rows and bytes.
    pub staged: [u64; 2],
}

pub struct Ledger {
    store: Arc<dyn StateStore>,
    table: String,
    lease: Duration,
    /// By member: its beats, and since when this process has seen them so. No two clocks are compared.
    seen: Mutex<BTreeMap<String, (u64, Instant)>>,
}

impl State {
    pub fn report_of(&self, attempt: &str) -> Option<&RunReport> {
        self.reports.iter().find(|(id, _)| id == attempt).map(|(_, report)| report)
    }

    pub fn add_report(&mut self, attempt: &str, report: &RunReport) {
        if self.report_of(attempt).is_none() {
            self.reports.push_front((attempt.into(), report.clone()));
            self.reports.truncate(REPORTS_KEPT);
        }
    }
}

impl Attempt {
    /// The member that has this task.
    pub fn holder(&self, task: Task) -> Option<&String> {
        self.members.iter().find(|(_, member)| member.task == Some(task)).map(|(id, _)| id)
    }

    pub fn drop_copy(&mut self) {
        self.copy = None;
        for member in self.members.values_mut() {
            *member = Member { shard: member.shard, beats: member.beats, ..Member::default() };
        }
    }
}

impl Ledger {
    pub fn new(store: Arc<dyn StateStore>, table: String, lease: Duration) -> Ledger {
        Ledger { store, table, lease, seen: Mutex::default() }
    }

    /// `change` sees no dead member. It may be called again, even after it has taken effect.
    pub async fn update<T>(&self, change: impl Fn(&mut State) -> T) -> Result<T> {
        let mut seen = self.seen.lock().await;
        let mut tries = 0;
        loop {
            let mut table =
                load_cursors(&self.store, &self.table).await.context("the shards cannot reach their ledger")?;
            let before = table.get(KEY).map(serde_json::from_str).transpose().ok().flatten();
            let before = before.unwrap_or(State { format: FORMAT, ..State::default() });
            ensure!(before.format == FORMAT, "the shards' ledger {} is from a later release; delete it", self.table);
            let mut state = before.clone();
            seen.retain(|id, (beats, _)| state.attempt.members.get(id).is_some_and(|it| it.beats == *beats));
            state.attempt.members.retain(|id, member| {
                seen.entry(id.clone()).or_insert((member.beats, Instant::now())).1.elapsed() < self.lease
            });
            let outcome = change(&mut state);
            if state == before {
                return Ok(outcome);
            }
            tries += 1;
            match self.store.save(&[table.advance([(KEY.into(), serde_json::to_string(&state)?)].into())?]).await {
                Err(error) if Error::is_transient(&error) && tries < MAX_TRIES => {
                    sleep(Duration::from_millis((Uuid::new_v4().as_u128() % (10 << tries.min(6))) as u64)).await
                }
                saved => return saved.map(|()| outcome).context("the shards cannot write their ledger"),
            }
        }
    }
}
