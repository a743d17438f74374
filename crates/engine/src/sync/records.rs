//! The records that say what each position is valid for, from when a round loads them to when it saves them.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use datakit_connector::{
    StoredTable, TableRequest,
    continuity::{Owed, Record},
    state::{Entries, RECORD_PREFIX, SavedCursors},
};

use super::{
    Run,
    plan::Plan,
    route::{self, Place, Route},
};
use crate::connectors::load_cursors;

/// The tables of cursors that a round uses, by name.
#[derive(Default)]
pub struct CursorTables(BTreeMap<String, SavedCursors>);

/// One table of a source that is read from a position.
#[derive(Default)]
pub struct Tracked {
    pub cursor_table: String,
    /// Of its record there.
    pub key: String,
    /// Indexes of the plan's, one for each output.
    pub routes: Vec<usize>,
    pub position_keys: Vec<String>,
    pub saved: Option<Record>,
    /// What the next commit saves.
    pub next: Record,
    pub is_read_from_start: bool,
    /// Otherwise it is only recorded whether any rows have been sent, so that a stream seldom saves its record.
    pub counts_rows: bool,
    /// An output commits before the cursors do, and has no key to make a repeated row harmless.
    pub commits_apart: bool,
    is_open: bool,
    has_rows: bool,
    has_failed: bool,
}

#[derive(Default)]
pub struct Records {
    pub cursors: CursorTables,
    pub tracked: Vec<Tracked>,
}

/// A plugin that keeps its cursors in a plugin has none, as that table's layout is the plugins' own affair.
pub fn tracked(run: &Run, plan: &Plan) -> Vec<Tracked> {
    let Some(state) = &run.connectors.state else { return Vec::new() };
    let mut tables: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for read in plan.reads() {
        let is_plugin = plan.sources[plan.routes[read[0]].source].plugin.is_some();
        if is_plugin && (state.destination.is_none() || run.shard.is_some()) {
            continue;
        }
        let name = plan.cursor_table(run, &read);
        for index in read {
            let route = &plan.routes[index];
            if route.is_incremental && !route.is_template && !route.is_left_out {
                let prefix = run.spec.inputs[route.input].prefix.as_deref().unwrap_or_default();
                let key = format!("{}{prefix}{}", RECORD_PREFIX, route.table);
                tables.entry((name.clone(), key)).or_default().push(index);
            }
        }
    }
    let track = |((cursor_table, key), routes)| Tracked { cursor_table, key, routes, ..Tracked::default() };
    tables.into_iter().map(track).collect()
}

impl Tracked {
    pub fn request(&self, plan: &Plan) -> Result<TableRequest> {
        route::requests(self.routes.iter().map(|route| &plan.routes[*route]))?.pop().context("a table has no route")
    }
}

impl CursorTables {
    pub async fn load(run: &Run<'_>, names: impl IntoIterator<Item = String>) -> Result<CursorTables> {
        let mut tables = BTreeMap::new();
        for name in names {
            if let (Entry::Vacant(place), Some(state)) = (tables.entry(name.clone()), &run.connectors.state) {
                place.insert(load_cursors(&state.store, &name).await?);
            }
        }
        Ok(CursorTables(tables))
    }

    pub fn get(&self, name: &str) -> Result<&SavedCursors> {
        self.0.get(name).context("a table of cursors has not been loaded")
    }

    pub fn iter(&self) -> impl Iterator<Item = (&String, &SavedCursors)> {
        self.0.iter()
    }

    /// The other shards of a run save theirs whenever they end, and a stream does all the time.
    pub async fn is_current(&self, run: &Run<'_>) -> Result<bool> {
        if run.shard.is_some() || run.is_aside {
            return Ok(true);
        }
        let now = CursorTables::load(run, self.0.keys().cloned()).await?;
        Ok(now.0.values().map(SavedCursors::entries).eq(self.0.values().map(SavedCursors::entries)))
    }

    /// At once, and not with any rows.
    pub async fn save(&mut self, run: &Run<'_>, entries: BTreeMap<String, Entries>) -> Result<()> {
        match (self.advance(entries)?, &run.connectors.state) {
            (records, Some(state)) if !records.is_empty() => {
                state.store.save(&records).await.context("cannot save the cursors")
            }
            _ => Ok(()),
        }
    }

    fn advance(&mut self, entries: BTreeMap<String, Entries>) -> Result<Vec<RecordBatch>> {
        let advance = |(name, entries): (String, Entries)| {
            self.0.get_mut(&name).context("a table of cursors has not been loaded")?.advance(entries)
        };
        entries.into_iter().filter(|(_, entries)| !entries.is_empty()).map(advance).collect()
    }
}

impl Records {
    pub fn new(cursors: CursorTables, tracked: Vec<Tracked>) -> Records {
        Records { cursors, tracked }
    }

    pub fn opened(&mut self, route: &Route) {
        self.of(route).into_iter().for_each(|table| table.is_open = true);
    }

    pub fn failed(&mut self, route: &Route) {
        self.of(route).into_iter().for_each(|table| table.has_failed = true);
    }

    /// Every output of a table gets the same rows, so those of the first are counted.
    pub fn sent(&mut self, plan: &Plan, route: &Route, rows: usize) {
        let Some(table) = self.of(route).filter(|it| plan.routes[it.routes[0]].output == route.output) else { return };
        table.is_open = true;
        table.has_rows = true;
        table.next.rows = table.next.rows.filter(|_| table.counts_rows || rows == 0).map(|sent| sent + rows as u64);
    }

    /// The routes into the tables whose earlier rows are to go now. Unless the read `has_ended`, only those that it
    /// has begun on.
    pub fn replacing<'p>(&self, plan: &'p Plan, has_ended: bool) -> Vec<&'p Route> {
        let routes = |is_ready: bool| {
            let tables = self.tracked.iter().filter(move |it| it.is_ready(has_ended) == is_ready);
            tables.flat_map(|it| &it.routes).map(|route| &plan.routes[*route]).filter(|it| it.target.replaces_rows)
        };
        // An output stays as it is if one of its tables has failed. A flush cannot wait to know.
        let waiting = BTreeSet::from_iter(routes(false).filter(|_| has_ended).map(Route::place));
        routes(true).filter(|route| !waiting.contains(&route.place())).collect()
    }

    /// What the route's output was last known to be.
    pub fn stored(&mut self, run: &Run, route: &Route) -> Option<&mut Option<StoredTable>> {
        Some(&mut self.of(route)?.next.outputs.get_mut(&route.output_name(run))?.stored)
    }

    /// Before a commit of the `touched` tables. If the run dies between rows and cursors, the next one copies again.
    pub async fn guard(&mut self, run: &Run<'_>, plan: &Plan, touched: &BTreeSet<Place>) -> Result<()> {
        let mut marks: BTreeMap<String, Entries> = BTreeMap::new();
        let is_touched = |table: &Tracked| table.routes.iter().any(|it| touched.contains(&plan.routes[*it].place()));
        for table in
            self.tracked.iter_mut().filter(|it| it.commits_apart && it.has_rows && !it.has_failed && is_touched(it))
        {
            let first = Record { rows: table.is_read_from_start.then_some(0), ..Record::default() };
            let record = table.saved.get_or_insert(first);
            record
                .owed
                .get_or_insert_with(|| Owed::Copy("a run may have died between its rows and its cursors".into()));
            marks.entry(table.cursor_table.clone()).or_default().insert(table.key.clone(), record.encode()?);
        }
        self.cursors.save(run, marks).await
    }

    /// Those that differ from the saved ones. With `all`, the others too, so that a run which another has overtaken
    /// cannot put its older cursors back.
    pub fn take(&mut self, has_ended: bool, all: bool) -> Result<Vec<RecordBatch>> {
        let mut entries: BTreeMap<String, Entries> = BTreeMap::new();
        for table in self.tracked.iter_mut().filter(|table| table.is_ready(has_ended)) {
            if all || table.saved.as_ref() != Some(&table.next) {
                let into = entries.entry(table.cursor_table.clone()).or_default();
                into.extend(self.cursors.get(&table.cursor_table)?.forgotten(&table.position_keys));
                into.insert(table.key.clone(), table.next.encode()?);
                table.saved = Some(table.next.clone());
            }
        }
        self.cursors.advance(entries)
    }

    pub fn of(&mut self, route: &Route) -> Option<&mut Tracked> {
        self.tracked.get_mut(route.record?)
    }
}

impl Tracked {
    fn is_ready(&self, has_ended: bool) -> bool {
        !self.has_failed && (has_ended || self.is_open || !self.is_read_from_start)
    }
}
