//! `sync`: copies the inputs to the outputs, once or as a stream.

mod arrivals;
mod aside;
mod choice;
mod commit_events;
mod continuity;
mod copier;
mod dry_run;
mod first_copy;
mod layouts;
mod notes;
mod omissions;
mod packing;
mod parts;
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
mod stale_agreement;
mod tally;
mod template;
mod unlisted;
mod verdict;
pub mod verify;
mod window;
mod writers;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    convert::Infallible,
    rc::Rc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use datakit_api::{
    duration, names,
    run_report::{OutputReport, RunReport},
    run_spec::RunSpec,
};
use datakit_connector::Shard;
use jiff::Timestamp;
use xxhash_rust::xxh3::xxh3_64;

use self::{aside::Aside, shards::Team, window::Slot};
pub use self::{
    choice::Choice,
    routing::{Catalog, Selected},
    shards::ShardStopped,
};
use super::{Engine, Event, Log, Stop, connectors::Connectors, stall};

const DEFAULT_RESYNC_INTERVAL: Duration = Duration::from_secs(60);
const ASIDE_PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

/// What stays the same for as long as the runner lives.
struct Run<'a> {
    spec: &'a RunSpec,
    connectors: Connectors<'a>,
    /// Set if this is one of several shards that each commit by themselves.
    shard: Option<Shard>,
    /// Set if they share a commit.
    team: Option<Team>,
    /// Set if an input has a window.
    slot: Option<Slot>,
    aside: Rc<Aside>,
    /// This is the copy beside a stream.
    is_aside: bool,
    /// It commits nothing, and saves no position.
    is_dry: bool,
    resync_interval: Duration,
    /// By DataSet, the rows of the last success.
    last_rows: RefCell<BTreeMap<String, u64>>,
    /// By output, what a stream's last round wrote, if it came to its end.
    last_round: Cell<Option<Vec<OutputReport>>>,
    stop: &'a Stop,
    log: Log<'a>,
    /// These two take the credentials out of what is to be stored.
    clean: Box<dyn Fn(&str) -> String + 'a>,
    clean_report: Box<dyn Fn(RunReport) -> RunReport + 'a>,
}

pub async fn run(engine: &Engine<'_>) -> Result<RunReport> {
    let work =
        async |stop: &Stop| run_rounds(&Engine { stop, environment: engine.environment.clone(), ..*engine }).await;
    stall::guard(engine.spec, engine.stop, work).await
}

async fn run_rounds(engine: &Engine<'_>) -> Result<RunReport> {
    let Engine { spec, stop, .. } = *engine;
    let Some(mut run) = stop.unless_requested(Run::connect(engine)).await.transpose()? else { return stopped(spec) };
    if spec.streaming {
        return tokio::select! {
            outcome = Box::pin(stream(&run)) => outcome,
            never = Box::pin(copy_aside(engine, run.aside.clone())) => match never {},
        };
    }
    let time = run.given_time(engine)?;
    if let Some((shard, time)) = run.shard.zip(time).filter(|_| spec.shares_commit()) {
        run.team = Some(Team::new(&run, shard, time).await?);
        run.shard = None;
    }
    match &run.team {
        Some(team) => team.take_part(&run, Box::pin(run.round(time))).await,
        None => run.round(time).await,
    }
}

async fn stream(run: &Run<'_>) -> Result<RunReport> {
    let Run { spec, stop, .. } = *run;
    while !stop.is_requested() {
        let rows = run.round(None).await?.outputs.into_iter().map(|output| output.0);
        run.last_rows.replace(spec.outputs.iter().map(|output| output.dataset.clone()).zip(rows).collect());
        stop.unless_requested(tokio::time::sleep(run.resync_interval)).await;
    }
    stopped(spec)
}

async fn copy_aside(engine: &Engine<'_>, aside: Rc<Aside>) -> Infallible {
    loop {
        let tables = aside.next().await;
        (engine.log)(Event::Step(&format!("copying {tables} beside the stream")));
        let shown = Cell::new(Duration::ZERO);
        let log = |event: Event| match event {
            Event::Progress(progress) if progress.elapsed.abs_diff(shown.get()) >= ASIDE_PROGRESS_INTERVAL => {
                shown.set(progress.elapsed);
                (engine.log)(Event::Step(&format!("copying {tables}: {progress}")));
            }
            Event::Progress(_) => {}
            other => (engine.log)(other),
        };
        let engine = Engine { log: &log, environment: engine.environment.clone(), ..*engine };
        let copy =
            async { Run { aside: aside.clone(), is_aside: true, ..Run::connect(&engine).await? }.round(None).await };
        if let Err(error) = copy.await {
            log(Event::Note(&format!("the stream will copy {tables} itself, after: {error:#}")));
        }
        aside.end();
    }
}

/// With `reload`, as if those tables, or with none all, had been asked to be copied again.
pub async fn dry_run(engine: &Engine<'_>, reload: Option<&[String]>) -> Result<RunReport> {
    let mut run = Run::connect(engine).await?;
    dry_run::disarm(&mut run)?;
    if let Some(tables) = reload {
        reset::reload(&run, tables).await?;
    }
    let mut report = run.round(None).await?;
    // A comparison would take the rows outside a window for deleted.
    if run.slot.is_none() {
        dry_run::count_the_rest(&run, &mut report).await?;
    }
    Ok(report)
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
    async fn connect(engine: &'a Engine<'a>) -> Result<Run<'a>> {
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
            team: None,
            slot: connectors
                .sync
                .schedule
                .as_ref()
                .map(|schedule| Slot::of(schedule, &engine.environment))
                .transpose()?,
            aside: Rc::default(),
            is_aside: false,
            clean: Box::new(|text| engine.clean(text)),
            clean_report: Box::new(|report| engine.scrub_report(report)),
            is_dry: false,
            connectors,
            resync_interval,
            last_rows,
            last_round: Cell::default(),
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
