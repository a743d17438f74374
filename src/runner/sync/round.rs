//! One round: every pass, then stale deletes, then the commits, then cursors. Whatever fails, no row is lost.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Result, bail};
use arrow_array::RecordBatch;
use datakit_connector::{Notes, OnSchemaChange, Round, Source};
use futures::future::join_all;
use jiff::Timestamp;

use super::{
    Run, continuity,
    pass::Pass,
    plan::{Ends, Plan},
    records::{self, CursorTables, Records},
    route::{self, Route},
    shards,
    writers::{DestinationWriters, Journal},
};
use crate::{
    api::{self, MigrateMode, run_report::RunReport},
    runner::{Event, Stop},
};

/// After a signal, for a commit or a flush to end. Kubernetes kills a pod after 30 seconds.
const GRACE: Duration = Duration::from_secs(20);

/// `given_time` is that of a run which the operator started. Only such a run has other attempts, which share its id.
pub async fn run(run: &Run<'_>, plan: &mut Plan, mut ends: Ends, given_time: Option<Timestamp>) -> Result<RunReport> {
    let time = given_time.unwrap_or_else(Timestamp::now);
    let round = Round {
        source_name: run.spec.source_name(),
        // A stale delete at a finer time than the rows' own stamp would delete them all.
        sync_time: Timestamp::from_microsecond(time.as_microsecond())?,
        id: given_time.map_or_else(|| time.to_string(), |_| run.connectors.label.clone()),
        may_be_repeated: given_time.is_some(),
        shard: run.shard,
        flushes: run.spec.streaming && !ends.sources.iter().all(|source| source.is_snapshot()),
        may_drop_tables: run.connectors.sync.options.migrate_mode == Some(MigrateMode::Forced),
        on_schema_change: match run.connectors.sync.options.on_schema_change {
            None | Some(api::OnSchemaChange::Follow) => OnSchemaChange::Follow,
            Some(api::OnSchemaChange::Keep) => OnSchemaChange::Keep,
            Some(api::OnSchemaChange::Fail) => OnSchemaChange::Fail,
        },
        notes: Notes::default(),
    };
    let beginning = Box::pin(run.unless_batch_is_stopped(begin(run, &round, plan, &mut ends)));
    let (records, journal) = match within_grace(run, beginning).await {
        Ok(begun) => begun,
        Err(error) => {
            join_all(ends.destinations.iter_mut().filter(|it| it.is_transactional()).map(|it| it.abort())).await;
            run.stop.unless_requested(join_all(ends.sources.iter_mut().map(|source| source.abort()))).await;
            return Err(error);
        }
    };
    let Ends { mut sources, destinations } = ends;
    let mut writers = DestinationWriters::new(run, plan, destinations, round, records, journal);
    let outcome = within_grace(run, Box::pin(write(run, plan, &mut sources, &mut writers))).await;
    let outcome = outcome.map_err(|error| writers.blame_checks(error));
    let report = writers.finish(outcome.is_err()).await;
    if outcome.is_err() {
        run.stop.unless_requested(join_all(sources.iter_mut().map(|source| source.abort()))).await;
    }
    outcome.map(|()| report)
}

/// A server that is down is waited for much longer than a pod that is to stop.
async fn within_grace<T>(run: &Run<'_>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let overdue = async {
        run.stop.unless_requested(std::future::pending::<()>()).await;
        tokio::time::sleep(GRACE).await;
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        () = overdue => bail!("{}, and it is not known whether a commit that was under way took effect", Stop::TOO_EARLY),
    }
}

/// Connects, takes the sources' snapshots, and settles which positions hold.
async fn begin(run: &Run<'_>, round: &Round, plan: &mut Plan, ends: &mut Ends) -> Result<(Records, Option<Journal>)> {
    // They connect first: a source makes do with the connections that are left.
    for (index, destination) in ends.destinations.iter_mut().enumerate().filter(|(_, it)| it.is_transactional()) {
        let routes = plan.routes.iter().filter(|route| route.destination == index);
        let ours = routes.filter(|route| run.shard.is_none_or(|shard| shard.owns(&route.table)));
        let tables = BTreeSet::from_iter(ours.map(Route::qualified_name)).len();
        let begun = async {
            destination.begin(round).await?;
            destination.reserve(tables).await
        };
        begun.await.map_err(|error| run.connectors.blame(&plan.destinations[index], error))?;
    }
    let journal = Journal::recover(run, plan, &mut ends.destinations, &round.notes).await?;
    let cursors = CursorTables::load(run, records::tracked(run, plan).into_iter().map(|it| it.cursor_table)).await?;
    for (index, source) in ends.sources.iter_mut().enumerate() {
        let tables = route::requests(plan.routes.iter().filter(|route| route.source == index))?;
        source.begin(&tables).await.map_err(|error| run.connectors.blame(&plan.sources[index], error))?;
    }
    plan.find_upsert_keys(run, ends).await?;
    plan.note_departed_tables(run, ends).await?;
    Ok((continuity::settle(run, round, plan, ends, cursors).await?, journal))
}

async fn write(
    run: &Run<'_>,
    plan: &Plan,
    sources: &mut [Box<dyn Source>],
    writers: &mut DestinationWriters<'_>,
) -> Result<()> {
    let mut cursors = Vec::new();
    let is_whole = run.unless_batch_is_stopped(copy(run, plan, sources, writers, &mut cursors)).await?;
    // An open snapshot would hold up the source's vacuum, and a migration if it is the destination too.
    for source in sources.iter_mut() {
        source.end().await;
    }
    if !is_whole {
        return Ok(());
    }
    writers.has_ended = true;
    let time = writers.round.sync_time;
    let stale = async {
        let is_own = |destination: &usize| run.shard.is_none() || writers.keeps_shards_apart(*destination);
        for destination in Vec::from_iter(writers.those(true).into_iter().filter(is_own)) {
            writers.delete_stale(destination, time).await?;
        }
        // What a built-in destination can still refuse, it refuses before a plugin deletes anything.
        writers.prepare().await?;
        if run.shard.is_some() {
            writers.commit(&mut Vec::new()).await?;
        }
        let Some(before) = shards::stale_before(run, plan, writers).await? else { return Ok(()) };
        for destination in 0..plan.destinations.len() {
            writers.delete_stale(destination, before).await?;
            writers.flush_plugins().await?;
        }
        Ok(())
    };
    run.unless_batch_is_stopped(stale).await?;
    // A signal does not come between the commits.
    writers.commit(&mut cursors).await?;
    for source in sources {
        source.committed().await?;
    }
    Ok(())
}

/// False if a stream was stopped first.
async fn copy(
    run: &Run<'_>,
    plan: &Plan,
    sources: &mut [Box<dyn Source>],
    writers: &mut DestinationWriters<'_>,
    cursors: &mut Vec<RecordBatch>,
) -> Result<bool> {
    let transactional = writers.those(true);
    if plan.passes.is_empty() {
        writers.judge_counts()?;
    }
    for (index, routes) in plan.passes.iter().enumerate() {
        (run.log)(Event::Step(&format!("pass {} of {}: {}", index + 1, plan.passes.len(), plan.describe(routes))));
        cursors.extend(Pass { run, plan, routes }.copy(sources, writers).await?);
        let is_cut_short = run.stop.is_requested();
        anyhow::ensure!(run.spec.streaming || !is_cut_short, Stop::TOO_EARLY);
        let is_last = index + 1 == plan.passes.len() && !is_cut_short;
        if is_last {
            writers.judge_counts()?;
        }
        // Where no other write can still fail, the deletes follow their rows in one stream, as the CLI's do.
        if is_last
            && run.shard.is_none()
            && transactional.is_empty()
            && let Some(destination) = writers.sole_destination()
        {
            writers.delete_stale(destination, writers.round.sync_time).await?;
        }
        // A log that is cut short may be in the middle of a transaction.
        if run.spec.streaming && !plan.reads_log && (transactional.is_empty() || (writers.round.flushes && !is_last)) {
            writers.commit(cursors).await?;
        }
        writers.flush_plugins().await?;
        if is_cut_short {
            return Ok(false);
        }
    }
    Ok(true)
}
