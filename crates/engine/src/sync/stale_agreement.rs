//! How shards that each commit by themselves agree that stale rows may go.
//!
//! All shards write under one source name, so a delete by one that ends early would take the rows that the others have
//! yet to refresh. Each therefore records its end in a small table of the destination and then reads the others'. The
//! last to end sees them all, and deletes.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{
    Shard, WriteMode,
    state::{self, StateStore},
    table,
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Run, plan::Plan, route::Route, stale::StaleTables, writers::DestinationWriters};
use crate::Event;

#[derive(Serialize, Deserialize)]
struct Ending {
    sync_time: Timestamp,
    tables: StaleTables,
}

/// The sync time before which rows are stale, if this pod is to delete them.
pub async fn stale_before(
    run: &Run<'_>,
    plan: &Plan,
    writers: &mut DestinationWriters<'_>,
) -> Result<Option<Timestamp>> {
    let sync_time = writers.round.sync_time;
    let deletes = |route: &&Route| {
        route.target.mode == WriteMode::Replace
            && !route.is_incremental
            && !writers.keeps_shards_apart(route.destination)
    };
    let (Some(shard), Some(route)) = (run.shard, plan.routes.iter().find(deletes)) else { return Ok(Some(sync_time)) };
    let store = run.connectors.open(&plan.destinations[route.destination])?.state_store().await?;
    let ending = Ending { sync_time, tables: writers.stale.clone() };
    let endings = exchange(&*store, &run.own_table("shards", ""), shard, &ending)
        .await
        .context("the shards cannot agree on stale rows (writeMode overwrite does without)")?;

    // The shards of a stream go round at their own pace, so only what all of them have passed over is stale.
    let oldest = endings.iter().map(|ending| ending.sync_time).min().filter(|_| endings.len() == shard.total as usize);
    let before = oldest.filter(|oldest| run.spec.streaming || *oldest >= sync_time);
    if before.is_none() {
        (run.log)(Event::Step("leaving stale rows to the shard that ends last"));
    }
    endings.into_iter().for_each(|ending| writers.stale.merge(ending.tables));
    Ok(before)
}

/// Records this shard's ending, and returns the latest of each shard that has one.
async fn exchange(store: &dyn StateStore, name: &str, shard: Shard, ending: &Ending) -> Result<Vec<Ending>> {
    let key = Field::new("shard", DataType::Utf8, false).with_metadata([(table::PRIMARY_KEY, "true")]);
    let metadata = [(table::NAME, name), (table::DESCRIPTION, "When each shard of a Transform last ended")];
    let schema = Arc::new(Schema::new_with_metadata(vec![key, Field::new("ending", DataType::Utf8, true)], metadata));
    let suffix = format!("/{}", shard.total);
    let entry = (format!("{}{suffix}", shard.number), serde_json::to_string(ending)?);
    store.create(&schema).await?;
    store.save(&[state::record(&schema, &[entry].into())?]).await?;

    let mut endings = Vec::new();
    for batch in store.read(&schema).await? {
        let rows = table::texts(&batch, "shard")?.into_iter().zip(table::texts(&batch, "ending")?);
        let ours = rows.filter(|(shard, _)| shard.ends_with(&suffix));
        endings.extend(ours.filter_map(|(shard, text)| Some((shard, serde_json::from_str::<Ending>(&text).ok()?))));
    }
    // A destination that ignores keys has kept the earlier ones too.
    endings.sort_by_key(|(_, ending)| ending.sync_time);
    Ok(endings.into_iter().collect::<BTreeMap<_, _>>().into_values().collect())
}
