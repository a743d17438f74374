//! `sync`: copies the inputs to the outputs, once or as a stream.

mod arrivals;
mod choice;
mod continuity;
mod copier;
mod dry_run;
mod layouts;
mod notes;
mod omissions;
mod packing;
mod pass;
mod plan;
mod present;
mod reader;
mod reads;
mod records;
mod reset;
mod retries;
mod round;
mod route;
mod routing;
mod shards;
mod stale;
mod tally;
mod template;
mod unlisted;
mod verdict;
pub mod verify;
mod writers;

use std::{cell::RefCell, collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};
use datakit_api::{duration, names, run_report::RunReport, run_spec::RunSpec};
use datakit_connector::Shard;
use jiff::Timestamp;
use xxhash_rust::xxh3::xxh3_64;

pub use self::{
    choice::Choice,
    routing::{Catalog, Selected},
};
use super::{Engine, Log, Stop, connectors::Connectors};

const DEFAULT_RESYNC_INTERVAL: Duration = Duration::from_secs(60);

/// What stays the same for as long as the runner lives.
struct Run<'a> {
    spec: &'a RunSpec,
    connectors: Connectors<'a>,
    shard: Option<Shard>,
    /// It commits nothing, and saves no position.
    is_dry: bool,
    resync_interval: Duration,
    /// By DataSet, the rows of the last success.
    last_rows: RefCell<BTreeMap<String, u64>>,
    stop: &'a Stop,
    log: Log<'a>,
}

pub async fn run(engine: &Engine<'_>) -> Result<RunReport> {
    engine.stop.with_deadline(run_rounds(engine)).await
}

async fn run_rounds(engine: &Engine<'_>) -> Result<RunReport> {
    let Engine { spec, stop, .. } = *engine;
    let Some(run) = stop.unless_requested(Run::connect(engine)).await.transpose()? else { return stopped(spec) };
    if !spec.streaming {
        return run.round(run.given_time(engine)?).await;
    }
    while !stop.is_requested() {
        let rows = run.round(None).await?.outputs.into_iter().map(|output| output.0);
        run.last_rows.replace(spec.outputs.iter().map(|output| output.dataset.clone()).zip(rows).collect());
        stop.unless_requested(tokio::time::sleep(run.resync_interval)).await;
    }
    stopped(spec)
}

/// With `reload`, as if those tables, or with none all, had been asked to be copied again.
pub async fn dry_run(engine: &Engine<'_>, reload: Option<&[String]>) -> Result<RunReport> {
    let mut run = Run::connect(engine).await?;
    dry_run::disarm(&mut run)?;
    if let Some(tables) = reload {
        reset::reload(&run, tables).await?;
    }
    let mut report = run.round(None).await?;
    dry_run::count_the_rest(&run, &mut report).await.map(|()| report)
}

pub async fn reset(engine: &Engine<'_>) -> Result<Vec<String>> {
    reset::run(&Run::connect(engine).await?).await
}

pub async fn reload(engine: &Engine<'_>, tables: &[String]) -> Result<Vec<String>> {
    reset::reload(&Run::connect(engine).await?, tables).await
}

/// A stream ends so, and a batch run fails.
fn stopped(spec: &RunSpec) -> Result<RunReport> {
    ensure!(spec.streaming, Stop::TOO_EARLY);
    Ok(RunReport::default())
}

impl<'a> Run<'a> {
    async fn connect(engine: &Engine<'a>) -> Result<Run<'a>> {
        let Engine { spec, stop, log, .. } = engine;
        let connectors = Connectors::connect(engine).await?;
        let interval = duration::optional(connectors.sync.options.resync_interval.as_ref());
        let resync_interval = interval.map_or(DEFAULT_RESYNC_INTERVAL, |interval| interval.unsigned_abs());
        let last_rows =
            serde_json::from_str(engine.environment.get(names::env::LAST_ROWS).map_or("{}", String::as_str));
        let last_rows =
            last_rows.with_context(|| format!("{} is not an object of row counts", names::env::LAST_ROWS))?;
        Ok(Run {
            spec,
            shard: connectors.shard,
            is_dry: false,
            connectors,
            resync_interval,
            last_rows,
            stop,
            log: *log,
        })
    }

    /// The time that the operator gave a batch run.
    fn given_time(&self, engine: &Engine) -> Result<Option<Timestamp>> {
        let variable = names::env::SYNC_TIME;
        let text = engine.environment.get(variable);
        ensure!(text.is_some() || self.shard.is_none(), "the shards of a run need one {variable}");
        text.map(|text| text.parse().with_context(|| format!("{variable} is not an RFC 3339 instant"))).transpose()
    }

    /// A stream is not cut off, since it ends by itself in good order.
    async fn unless_batch_is_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        if self.spec.streaming {
            return work.await;
        }
        self.stop.unless_requested(work).await.context(Stop::TOO_EARLY)?
    }

    /// The name of a table of the runner's own. It is stored, and short enough for any database.
    fn own_table(&self, kind: &str, scope: &str) -> String {
        let transform = self.spec.source_name();
        let readable: String = transform.replace(|c: char| !c.is_ascii_alphanumeric(), "_").chars().take(32).collect();
        format!("dk_{kind}_{readable}_{:016x}", xxh3_64(format!("{transform}\n{scope}").as_bytes()))
    }
}
