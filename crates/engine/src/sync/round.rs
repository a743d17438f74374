//! One round: begin, copy, check, prepare, commit, save the positions, acknowledge. Whatever fails, no row is lost.

use std::collections::BTreeSet;

use anyhow::Result;
use datakit_api::{MigrateMode, run_report::RunReport};
use datakit_connector::{Notes, OnSchemaChange, Round, Source};
use futures::future::join_all;
use jiff::Timestamp;

use super::{
    Run, continuity,
    copier::Copier,
    first_copy,
    parts::Gathered,
    plan::{Ends, Plan},
    records::{self, CursorTables},
    route::{self, Route},
    writers::{Begun, DestinationWriters, Journal},
};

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
            None | Some(datakit_api::OnSchemaChange::Follow) => OnSchemaChange::Follow,
            Some(datakit_api::OnSchemaChange::Keep) => OnSchemaChange::Keep,
            Some(datakit_api::OnSchemaChange::Fail) => OnSchemaChange::Fail,
        },
        is_dry_run: run.is_dry,
        notes: Notes::default(),
    };

    let begun = match Box::pin(run.unless_batch_is_stopped(begin(run, &round, plan, &mut ends))).await {
        Ok(begun) => begun,
        Err(error) => {
            join_all(ends.destinations.iter_mut().filter(|it| it.is_transactional()).map(|it| it.abort())).await;
            run.stop.unless_requested(join_all(ends.sources.iter_mut().map(|source| source.abort()))).await;
            return Err(error);
        }
    };
    let Ends { mut sources, destinations } = ends;
    let mut writers = DestinationWriters::new(run, plan, destinations, round, begun);
    let outcome = Box::pin(write(run, plan, &mut sources, &mut writers)).await;
    let outcome = outcome.map_err(|error| writers.prefer_broken_check(error));
    let report = writers.finish(outcome.is_err()).await;
    if outcome.is_err() || run.is_dry {
        run.stop.unless_requested(join_all(sources.iter_mut().map(|source| source.abort()))).await;
    }
    outcome.map(|()| report)
}

/// A shard gets past this only if it is to commit the parts of all.
async fn begin(run: &Run<'_>, round: &Round, plan: &mut Plan, ends: &mut Ends) -> Result<Begun> {
    let Some(team) = &run.team else { return settle(run, round, plan, ends).await };
    let division = team.join(ends).await?;
    let begun = settle(run, round, plan, ends).await?;
    Ok(Begun { gathered: team.work(run, plan, round, ends, division).await?, ..begun })
}

/// Connects, takes the sources' snapshots, and settles which positions hold.
async fn settle(run: &Run<'_>, round: &Round, plan: &mut Plan, ends: &mut Ends) -> Result<Begun> {
    // They connect first: a source makes do with the connections that are left.
    for (index, destination) in ends.destinations.iter_mut().enumerate().filter(|(_, it)| it.is_transactional()) {
        let routes = plan.routes.iter().filter(|route| route.destination == index);
        let ours = routes.filter(|route| run.shard.is_none_or(|shard| shard.owns(&route.table)));
        let tables = BTreeSet::from_iter(ours.map(Route::qualified_name)).len();
        let begun = async {
            destination.begin(round).await?;
            destination.reserve(tables).await
        };
        begun.await.map_err(|error| run.connectors.add_store_context(&plan.destinations[index], error))?;
    }
    let journal = Journal::recover(run, plan, &mut ends.destinations, &round.notes).await?;
    let tracked = records::tracked(run, plan);
    let cursors = CursorTables::load(run, tracked.iter().map(|it| it.cursor_table.clone())).await?;
    for (index, source) in ends.sources.iter_mut().enumerate() {
        let tables = route::requests(plan.routes.iter().filter(|route| route.source == index))?;
        source.begin(&tables).await.map_err(|error| run.connectors.add_store_context(&plan.sources[index], error))?;
    }
    plan.find_upsert_keys(run, ends).await?;
    plan.note_departed_tables(run, ends).await?;
    let mut records = continuity::settle(run, round, plan, ends, cursors, tracked).await?;
    let first_copies = first_copy::arrange(run, plan, ends, &mut records).await?;
    Ok(Begun { records, journal, first_copies, gathered: Gathered::default() })
}

async fn write(
    run: &Run<'_>,
    plan: &Plan,
    sources: &mut [Box<dyn Source>],
    writers: &mut DestinationWriters<'_>,
) -> Result<()> {
    let mut copier = Copier::new(run, plan);
    while !copier.is_done() {
        let Some(due) = run.unless_batch_is_stopped(copier.copy_until_commit(sources, writers)).await? else { break };
        run.unless_batch_is_stopped(copier.during(writers.prepare(due))).await?;
        if run.is_dry {
            writers.count_prepared();
            break;
        }
        // A signal does not come between the commits, or between them and the positions.
        copier.during(writers.commit()).await?;
        for source in sources.iter_mut() {
            source.acknowledge().await?;
        }
    }
    Ok(())
}
