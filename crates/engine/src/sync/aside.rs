//! A large table that is new to a stream is copied beside it, so that the other tables are not held up.
//!
//! The copy is a round of its own, with its own commit. The stream leaves the table out until then, and starts again.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
};

use anyhow::Result;
use tokio::sync::Notify;

use super::{
    Run, first_copy,
    plan::{Ends, Plan},
    records::{self, CursorTables},
};

/// What the stream and the copy know of each other.
#[derive(Default)]
pub struct Aside {
    /// Those that are being copied.
    tables: RefCell<BTreeSet<String>>,
    /// After one try, the stream copies a table itself, and fails as it otherwise would.
    tried: RefCell<BTreeSet<String>>,
    wanted: Notify,
    has_ended: Cell<bool>,
}

impl Aside {
    pub fn is_busy(&self) -> bool {
        !self.tables.borrow().is_empty()
    }

    /// Since the stream's round was planned.
    pub fn has_ended(&self) -> bool {
        self.has_ended.get()
    }

    /// Waits until there are tables to copy, and names them.
    pub async fn next(&self) -> String {
        self.wanted.notified().await;
        datakit_api::limits::brief_list(self.tables.borrow().iter())
    }

    pub fn end(&self) {
        self.tried.borrow_mut().append(&mut self.tables.borrow_mut());
        self.has_ended.set(true);
    }
}

/// Leaves a stream's round, or the copy's, the routes that are its own.
pub async fn arrange(run: &Run<'_>, plan: &mut Plan, ends: &mut Ends) -> Result<()> {
    if !(run.spec.streaming && run.connectors.replicates()) {
        return Ok(());
    }
    let aside = &run.aside;
    if !run.is_aside && !aside.is_busy() {
        aside.has_ended.set(false);
        aside.tables.replace(new_and_large(run, plan, ends).await?);
        if aside.is_busy() {
            aside.wanted.notify_one();
        }
    }
    let tables = aside.tables.borrow();
    for route in plan.routes.iter_mut().filter(|route| !route.is_left_out) {
        route.is_joining = tables.contains(&route.table) && !run.is_aside;
        route.is_left_out = tables.contains(&route.table) != run.is_aside;
    }
    Ok(())
}

/// A copy that has been cut off is not among them, as only the stream's own slot can resume it.
async fn new_and_large(run: &Run<'_>, plan: &Plan, ends: &mut Ends) -> Result<BTreeSet<String>> {
    let is_built_in = plan.destinations.iter().all(|destination| destination.plugin.is_none())
        && run.connectors.state.as_ref().is_some_and(|state| state.destination.is_some());
    let tracked = records::tracked(run, plan);
    let Some(first) = tracked.first().filter(|_| is_built_in && tracked.len() > 1) else { return Ok(BTreeSet::new()) };
    let cursors = CursorTables::load(run, [first.cursor_table.clone()]).await?;
    let saved = cursors.get(&first.cursor_table)?;
    let (known, new): (Vec<_>, Vec<_>) = tracked.iter().partition(|table| saved.get(&table.key).is_some());
    let shares_output = |table: &str| {
        let (own, others): (Vec<_>, Vec<_>) = plan.routes.iter().partition(|route| route.table == table);
        own.iter().any(|route| others.iter().any(|other| other.place() == route.place()))
    };
    let new = new.iter().map(|table| plan.routes[table.routes[0]].table.as_str());
    let new =
        Vec::from_iter(new.filter(|table| {
            saved.get(&first_copy::key(table)).is_none() && !run.aside.tried.borrow().contains(*table)
        }));
    if known.is_empty() || new.is_empty() {
        return Ok(BTreeSet::new());
    }
    let large = ends.sources[0]
        .large_tables(&new)
        .await
        .map_err(|error| run.connectors.add_store_context(&plan.sources[0], error))?;
    Ok(large.into_iter().filter(|table| !shares_output(table)).collect())
}
