//! `reset`: a sync forgets how far it has read.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use datakit_connector::{CursorTable, state::SavedCursors};

use super::{Run, plan::Plan, reader::Reader};
use crate::runner::connectors::Opened;

/// Needs no table of the source to exist, as a slot may have outlived them all.
pub async fn run(run: &Run<'_>) -> Result<Vec<String>> {
    let (connectors, mut done, mut tables) = (&run.connectors, Vec::new(), BTreeSet::new());
    let inputs = run.spec.outputs.iter().flat_map(|output| &output.sources).map(|index| &run.spec.inputs[*index]);
    for (store, input) in BTreeMap::from_iter(inputs.map(|input| (input.store, input))) {
        let config = connectors.source_config(input)?;
        if let Opened::Postgres(postgres) = connectors.open(&config)? {
            let dropped = postgres.drop_replication(&run.spec.source_name()).await;
            done.extend(dropped.map_err(|error| connectors.blame(&config, error))?);
        }
        tables.insert(run.own_table("state", &run.spec.stores[store].name));
    }
    let Some(state) = &connectors.state else { return Ok(done) };
    // A table that is read twice has cursors of its own for each read. A log is read once.
    if !connectors.replicates() {
        let (plan, _) = Plan::make(run).await?;
        for routes in &plan.passes {
            tables.extend(Reader::of_pass(run, &plan, routes).iter().map(Reader::cursor_table));
        }
    }
    for name in tables {
        let (record, count) =
            SavedCursors::load(&CursorTable { name: name.clone(), store: state.store.clone() }).await?.reset()?;
        if count > 0 {
            state.store.save(&[record]).await?;
            done.push(format!("dropped the cursors in {name}: {count}"));
        }
    }
    Ok(done)
}

/// Has the next run copy these tables again, or all if none is named, and replace their rows.
pub async fn reload(_run: &Run<'_>, _tables: &[String]) -> Result<Vec<String>> {
    anyhow::bail!("tables cannot be reloaded")
}
