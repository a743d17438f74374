//! One read of a source: each of its messages, sent down the routes of its table.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_schema::SchemaRef;
use datakit_connector::{CursorTable, Delivery, Message, ReadRequest, WriteMode, changes, table};

use super::{
    Run,
    plan::Plan,
    route::{self, Route},
    unlisted::Announced,
    writers::{DestinationWriters, MappedRoute},
};

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;

pub struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub source: usize,
    pub routes: Vec<&'a Route>,
    cursor_table: String,
    seen: Seen,
}

#[derive(Default)]
struct Seen {
    /// By the address of a batch's schema, which the entry keeps alive.
    mapped: BTreeMap<usize, (SchemaRef, Vec<MappedRoute>)>,
    /// The schema that each table was last announced with.
    announced: BTreeMap<String, SchemaRef>,
    /// By table.
    routes: BTreeMap<String, Vec<Route>>,
    unlisted: Announced,
    /// A table has failed. One that is announced later may be its child.
    has_failure: bool,
}

impl Seen {
    fn add(&mut self, table: &str, route: Route) {
        // There may be thousands of tables, and nearly all have one route.
        self.routes.entry(table.into()).or_insert_with(|| Vec::with_capacity(1)).push(route);
    }
}

impl<'a> Reader<'a> {
    /// One for each source of the pass that has these routes.
    pub fn of_pass(run: &'a Run<'a>, plan: &'a Plan, routes: &[usize]) -> Vec<Reader<'a>> {
        let reader = |read: Vec<usize>| {
            let routes = Vec::from_iter(read.iter().map(|route| &plan.routes[*route]).filter(|it| !it.is_left_out));
            let mut seen = Seen::default();
            for route in routes.iter().filter(|route| !route.is_template) {
                seen.add(&route.table, Route::clone(route));
            }
            let source = plan.routes[read[0]].source;
            Reader { run, plan, source, routes, cursor_table: plan.cursor_table(run, &read), seen }
        };
        plan.reads_of(routes).into_iter().map(reader).filter(|reader| !reader.routes.is_empty()).collect()
    }

    pub fn request(&self) -> Result<ReadRequest> {
        let state = self.run.connectors.state.as_ref();
        let options = &self.run.connectors.sync.options;
        let has_globs = self.plan.unlisted.contains(&self.source);
        // A plugin shares out its own work.
        let is_plugin = self.plan.sources[self.source].plugin.is_some();
        let joining = self.plan.routes.iter().filter(|route| route.is_joining);
        let joining = Vec::from_iter(joining.map(|route| Route { is_left_out: false, ..route.clone() }));
        let mut tables = route::requests(self.routes.iter().copied())?;
        tables.retain(|table| is_plugin || self.run.shard.is_none_or(|shard| shard.owns(&table.name)));
        Ok(ReadRequest {
            tables,
            passed_over: self.plan.passed_over.clone(),
            shard: self.run.shard.filter(|_| is_plugin),
            cursors: state.map(|state| CursorTable { name: self.cursor_table.clone(), store: state.store.clone() }),
            allows_errors: options.allow_errors,
            limit: None,
            is_dry_run: self.run.is_dry,
            has_globs,
            // Otherwise the children that are wanted are named.
            takes_children: has_globs && options.skip_dependent_tables == Some(false),
            checkpoint_interval: self.run.spec.streaming.then(|| self.plan.flush_interval(self.run)),
            joining: route::requests(joining.iter())?,
            is_aside: self.run.is_aside,
            ..ReadRequest::default()
        })
    }

    /// A log may have nothing for a table, whose destination has yet to note which columns are this Transform's.
    pub async fn open_adopted_tables(&self, writers: &mut DestinationWriters<'_>) -> Result<()> {
        for route in self.routes.iter().filter(|route| route.target.delivery == Delivery::Changes) {
            if writers.is_adopting(route) {
                let mapped = writers.map(route, &self.plan.catalogs[self.source].0[&route.table])?;
                writers.open(&mapped).await?;
            }
        }
        Ok(())
    }

    /// When the source has ended.
    pub fn check_used(&self, writers: &mut DestinationWriters) -> Result<()> {
        self.seen.unlisted.check_used(self.run, &self.templates(), writers)
    }

    pub fn add_store_context(&self, error: anyhow::Error) -> anyhow::Error {
        self.run.connectors.add_store_context(&self.plan.sources[self.source], error)
    }

    fn templates(&self) -> Vec<&'a Route> {
        self.routes.iter().copied().filter(|route| route.is_template).collect()
    }

    pub async fn forward(&mut self, message: Message, writers: &mut DestinationWriters<'_>) -> Result<()> {
        match message {
            Message::Rows(batch) => {
                let address = Arc::as_ptr(batch.schema_ref()).addr();
                if !self.seen.mapped.contains_key(&address) {
                    if self.seen.mapped.len() >= MAX_SCHEMAS {
                        self.seen.mapped.clear();
                    }
                    let routes = self.mapped(batch.schema_ref(), writers)?;
                    self.seen.mapped.insert(address, (batch.schema(), routes));
                }
                for route in &self.seen.mapped[&address].1 {
                    writers.write(route, &batch).await?;
                }
            }
            Message::Table(schema) => {
                for route in self.mapped(&schema, writers)? {
                    writers.open(&route).await?;
                    writers.adopt_parts(&route).await?;
                }
                let table = table::name(&schema)?.to_string();
                if let Some(error) = writers.gathered.failures.remove(&(self.source, table.clone())) {
                    self.table_failed(&table, error, writers).await?;
                }
                self.seen.announced.insert(table, schema);
            }
            Message::Resumable { table, goes_on } => writers.start_keeping(self.source, &table, goes_on).await?,
            Message::Reached { table, point } => writers.reach(self.source, &table, point).await?,
            Message::Superseded(keys) => {
                let routes = self.as_announced(table::name(keys.schema_ref())?, writers)?;
                writers.supersede(&routes, &keys)?;
            }
            Message::End(table) => {
                if writers.has_kept_rows(self.source, &table) {
                    let routes = self.as_announced(&table, writers)?;
                    writers.add_kept_rows(&routes).await?;
                }
                self.seen.mapped.retain(|_, (schema, _)| table::name(schema).is_ok_and(|name| name != table));
                for route in self.seen.routes.get(&table).into_iter().flatten() {
                    writers.close(route).await?;
                }
            }
            Message::Checkpoint(cursors) => writers.positions.push(cursors),
            Message::Delete(deletion) => {
                let listed = self.plan.catalogs[self.source].0.get(&deletion.table);
                let Some(schema) = self.seen.announced.get(&deletion.table).or(listed).cloned() else { return Ok(()) };
                for route in self.mapped(&schema, writers)? {
                    writers.delete(&route, deletion.clone()).await?;
                }
            }
            Message::Failed { table, error } => self.table_failed(&table, error, writers).await?,
            Message::Note(note) => writers.tally.note(note),
        }
        Ok(())
    }

    fn as_announced(&mut self, table: &str, writers: &mut DestinationWriters) -> Result<Vec<MappedRoute>> {
        let schema = self.seen.announced.get(table).cloned().context("a table has not been announced")?;
        self.mapped(&schema, writers)
    }

    fn mapped(&mut self, schema: &SchemaRef, writers: &mut DestinationWriters) -> Result<Vec<MappedRoute>> {
        let table = table::name(schema)?;
        let templates = self.templates();
        for route in self.seen.unlisted.route((self.run, self.plan), &templates, schema, writers)? {
            if self.seen.has_failure {
                writers.stale.skip(&route);
            }
            self.seen.add(table, route);
        }
        let mut mapped = Vec::new();
        for route in self.seen.routes.get(table).into_iter().flatten() {
            match (changes::are_past(schema), route.target.history) {
                (true, Some(_)) => mapped.extend(writers.map_past_versions(route, schema)?),
                (true, None) if route.target.mode != WriteMode::Append => {}
                _ => mapped.push(writers.map(route, schema)?),
            }
        }
        Ok(mapped)
    }

    async fn table_failed(&mut self, failed: &str, error: String, writers: &mut DestinationWriters<'_>) -> Result<()> {
        if !self.run.connectors.sync.options.allow_errors {
            bail!(error);
        }
        writers.tally.note_error(error);
        let is_listed = !self.plan.unlisted.contains(&self.source);
        let catalog = if is_listed { &self.plan.catalogs[self.source] } else { &self.seen.unlisted.catalog };
        // Children are fetched through their parent's rows, and an error of no known table may have hit any.
        let is_hit = |table| !catalog.0.contains_key(failed) || catalog.lineage(table).any(|up| up == failed);
        for route in self.seen.routes.values().flatten().filter(|route| is_hit(&route.table)) {
            writers.give_up(route).await?;
        }
        self.seen.has_failure = true;
        Ok(())
    }
}
