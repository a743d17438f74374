//! `reset` and `run --reload`: the next run of a sync reads tables from their beginning.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use datakit_api::limits;
use datakit_connector::{
    CursorTable, WriteMode,
    continuity::{Owed, Record},
    state::{COMMIT_PREFIX, RECORD_PREFIX},
};

use super::{
    Run, first_copy,
    plan::Plan,
    records::{self, CursorTables},
    route::Route,
};

/// Needs no table of the source to exist, as a slot may have outlived them all.
pub async fn run(run: &Run<'_>) -> Result<Vec<String>> {
    let connectors = &run.connectors;
    let mut done = Vec::new();
    let mut tables = BTreeSet::new();
    let inputs = run.spec.outputs.iter().flat_map(|output| &output.sources).map(|index| &run.spec.inputs[*index]);
    for (store, input) in BTreeMap::from_iter(inputs.map(|input| (input.store, input))) {
        let config = connectors.source_config(input)?;
        let name = run.own_table("state", &run.spec.stores[store].name);
        if connectors.built_in(&config).is_some_and(|it| it.replicates) {
            let cursors =
                connectors.state.as_ref().map(|state| CursorTable { name: name.clone(), store: state.store.clone() });
            let dropped = connectors.open(&config)?.unsubscribe(&connectors.subscriber()?, cursors.as_ref()).await;
            done.extend(dropped.map_err(|error| connectors.add_store_context(&config, error))?);
        }
        tables.insert(name);
    }
    if connectors.state.is_none() {
        return Ok(done);
    }
    // A table that is read twice has cursors of its own for each read. A log is read once.
    if !connectors.replicates() {
        let (plan, _) = Plan::make(run).await?;
        check_untracked(run, &plan)?;
        tables.extend(plan.reads().map(|read| plan.cursor_table(run, &read)));
    }
    let mut cursors = CursorTables::load(run, tables.clone()).await?;
    let mut changes = first_copy::discard(run, &cursors, |_| true).await?;
    for name in tables {
        let saved = cursors.get(&name)?;
        let keys = Vec::from_iter(saved.position_keys().filter(|key| saved.get(key).is_some()).cloned());
        let mut entries = saved.blanked(&keys);
        for (key, text) in saved.entries().iter().filter(|(key, _)| key.starts_with(RECORD_PREFIX)) {
            // One that cannot be read is dropped.
            let mut record = Record::decode(text).unwrap_or_default();
            record.owed = record.owed.filter(|owed| *owed == Owed::Reload).or(Some(Owed::Reset));
            entries.insert(key.clone(), record.encode()?);
        }
        let commits = saved.entries().keys().filter(|key| key.starts_with(COMMIT_PREFIX));
        entries.extend(commits.map(|key| (key.clone(), String::new())));
        if !keys.is_empty() {
            done.push(format!("dropped the cursors in {name}: {}", keys.len()));
        }
        changes.entry(name).or_default().extend(entries);
    }
    cursors.save(run, changes).await.map(|()| done)
}

/// Has the next run copy these tables again, or all if none is named, and replace their rows.
pub async fn reload(run: &Run<'_>, tables: &[String]) -> Result<Vec<String>> {
    let (plan, _) = Plan::make(run).await?;
    let names = |route: &Route| {
        let store = &run.connectors.stores[run.spec.inputs[route.input].store];
        [route.table.clone(), store.naming().qualified(&route.table), route.target.name.clone(), route.qualified_name()]
    };
    if let Some(unknown) = tables.iter().find(|it| !plan.routes.iter().any(|route| names(route).contains(it))) {
        let known = limits::brief_list(BTreeSet::from_iter(plan.routes.iter().map(|route| &route.table)));
        bail!("it copies no table {unknown:?}; name one of {known}");
    }
    let is_wanted = |route: &Route| tables.is_empty() || names(route).iter().any(|name| tables.contains(name));
    let tracked = records::tracked(run, &plan);
    let all = Vec::from_iter(plan.reads().map(|read| (plan.cursor_table(run, &read), read)));
    let mut cursors = CursorTables::load(run, all.iter().map(|(name, _)| name.clone())).await?;
    let is_reloaded =
        |table: &str| !run.is_dry && plan.routes.iter().any(|route| route.table == table && is_wanted(route));
    let mut changes = first_copy::discard(run, &cursors, is_reloaded).await?;
    let mut marked = BTreeSet::new();
    for table in tracked.iter().filter(|table| table.routes.iter().any(|route| is_wanted(&plan.routes[*route]))) {
        let saved = cursors.get(&table.cursor_table)?.get(&table.key);
        let record =
            Record { owed: Some(Owed::Reload), ..saved.and_then(|it| Record::decode(it).ok()).unwrap_or_default() };
        changes.entry(table.cursor_table.clone()).or_default().insert(table.key.clone(), record.encode()?);
        marked.insert(&plan.routes[table.routes[0]].table);
    }
    for (name, read) in all.iter().filter(|(name, _)| !tracked.iter().any(|table| table.cursor_table == *name)) {
        let routes = Vec::from_iter(read.iter().map(|route| &plan.routes[*route]).filter(|it| has_cursor(run, it)));
        if routes.iter().any(|route| is_wanted(route)) {
            check_untracked(run, &plan)?;
            let saved = cursors.get(name)?;
            changes.insert(name.clone(), saved.blanked(&Vec::from_iter(saved.position_keys().cloned())));
            marked.extend(routes.iter().map(|route| &route.table));
        }
    }
    cursors.save(run, changes).await?;
    Ok(Vec::from_iter((!marked.is_empty()).then(|| format!("to be copied again: {}", limits::brief_list(marked)))))
}

fn has_cursor(run: &Run, route: &Route) -> bool {
    route.is_incremental || (route.is_template && run.connectors.state.is_some())
}

/// A table with no record is read again as if its rows were new, which only a key makes harmless.
fn check_untracked(run: &Run, plan: &Plan) -> Result<()> {
    let tracked = BTreeSet::from_iter(records::tracked(run, plan).into_iter().flat_map(|table| table.routes));
    for (_, route) in
        plan.routes.iter().enumerate().filter(|(index, it)| !tracked.contains(index) && has_cursor(run, it))
    {
        ensure!(
            route.target.mode != WriteMode::Append,
            "output {:?} is appended to, and would get the plugin's rows twice; to start afresh, write to a new table \
             or prefix under a new cloudquery.sourceName",
            run.spec.outputs[route.output].dataset
        );
    }
    Ok(())
}
