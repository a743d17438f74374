//! One read of a source: each of its messages, sent down the routes of its table.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, bail};
use arrow_schema::SchemaRef;
use datakit_connector::{CursorTable, Delivery, Message, ReadRequest, Reading, WriteMode, changes, table};

use super::{
    Run,
    plan::Plan,
    route::{self, Route},
    unlisted::Announced,
    writers::{DestinationWriters, MappedRoute, SharedWriters},
};

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;

pub struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub source: usize,
    pub routes: Vec<&'a Route>,
    cursor_table: String,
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
        let reader = |read: Vec<usize>| Reader {
            run,
            plan,
            source: plan.routes[read[0]].source,
            routes: read.iter().map(|route| &plan.routes[*route]).filter(|route| !route.is_left_out).collect(),
            cursor_table: plan.cursor_table(run, &read),
        };
        plan.reads_of(routes).into_iter().map(reader).filter(|reader| !reader.routes.is_empty()).collect()
    }

    pub fn request(&self) -> Result<ReadRequest> {
        let (state, options) = (self.run.connectors.state.as_ref(), &self.run.connectors.sync.options);
        let has_globs = self.plan.unlisted.contains(&self.source);
        Ok(ReadRequest {
            tables: route::requests(self.routes.iter().copied())?,
            passed_over: self.plan.passed_over.clone(),
            shard: self.run.shard,
            cursors: state.map(|state| CursorTable { name: self.cursor_table.clone(), store: state.store.clone() }),
            allows_errors: options.allow_errors,
            limit: None,
            has_globs,
            // Otherwise the children that are wanted are named.
            takes_children: has_globs && options.skip_dependent_tables == Some(false),
            checkpoint_interval: self.run.spec.streaming.then(|| self.plan.flush_interval(self.run)),
        })
    }

    /// Returns when the source has ended, or the runner is asked to stop.
    pub async fn read(&self, mut reading: Box<dyn Reading>, writers: &SharedWriters<'_, '_>) -> Result<()> {
        let mut seen = Seen::default();
        for route in self.routes.iter().filter(|route| !route.is_template) {
            seen.add(&route.table, Route::clone(route));
        }
        // A log may have nothing for a table, whose destination has yet to note which columns are this Transform's.
        for route in self.routes.iter().filter(|route| route.target.delivery == Delivery::Changes) {
            let mut writers = writers.lock().await;
            if writers.is_adopting(route) {
                let mapped = writers.map(route, &self.plan.catalogs[self.source].0[&route.table])?;
                writers.open(&mapped).await?;
            }
        }
        while let Some(next) = self.run.stop.unless_requested(reading.next()).await {
            let Some(message) = next.map_err(|error| self.blame(error))? else {
                return seen.unlisted.check_used(self.run, &self.templates(), *writers.lock().await);
            };
            let (commits, mut writers) = (matches!(message, Message::Checkpoint(_)), writers.lock().await);
            self.forward(message, &mut seen, *writers).await?;
            if commits && self.plan.reads_log && self.run.spec.streaming {
                writers.commit(&mut Vec::new()).await?;
                reading.committed();
            }
        }
        Ok(())
    }

    pub fn blame(&self, error: anyhow::Error) -> anyhow::Error {
        self.run.connectors.blame(&self.plan.sources[self.source], error)
    }

    fn templates(&self) -> Vec<&Route> {
        self.routes.iter().copied().filter(|route| route.is_template).collect()
    }

    async fn forward(&self, message: Message, seen: &mut Seen, writers: &mut DestinationWriters<'_>) -> Result<()> {
        match message {
            Message::Rows(batch) => {
                let address = Arc::as_ptr(batch.schema_ref()).addr();
                if !seen.mapped.contains_key(&address) {
                    if seen.mapped.len() >= MAX_SCHEMAS {
                        seen.mapped.clear();
                    }
                    let routes = self.mapped(batch.schema_ref(), seen, writers)?;
                    seen.mapped.insert(address, (batch.schema(), routes));
                }
                for route in &seen.mapped[&address].1 {
                    writers.write(route, &batch).await?;
                }
            }
            Message::Table(schema) => {
                for route in self.mapped(&schema, seen, writers)? {
                    writers.open(&route).await?;
                }
                seen.announced.insert(table::name(&schema)?.into(), schema);
            }
            Message::End(table) => {
                seen.mapped.retain(|_, (schema, _)| table::name(schema).is_ok_and(|name| name != table));
                for route in seen.routes.get(&table).into_iter().flatten() {
                    writers.close(route).await?;
                }
            }
            Message::Checkpoint(cursors) => writers.checkpoints.push(cursors),
            Message::Delete(deletion) => {
                let listed = self.plan.catalogs[self.source].0.get(&deletion.table);
                let Some(schema) = seen.announced.get(&deletion.table).or(listed).cloned() else { return Ok(()) };
                for route in self.mapped(&schema, seen, writers)? {
                    writers.delete(&route, deletion.clone()).await?;
                }
            }
            Message::Failed { table, error } => self.table_failed(&table, error, seen, writers).await?,
            Message::Note(note) => writers.tally.note(note),
        }
        Ok(())
    }

    fn mapped(
        &self,
        schema: &SchemaRef,
        seen: &mut Seen,
        writers: &mut DestinationWriters,
    ) -> Result<Vec<MappedRoute>> {
        let table = table::name(schema)?;
        for route in seen.unlisted.route((self.run, self.plan), &self.templates(), schema, writers)? {
            if seen.has_failure {
                writers.stale.spare(&route);
            }
            seen.add(table, route);
        }
        let takes_them = |route: &&Route| !changes::are_past(schema) || route.target.mode == WriteMode::Append;
        seen.routes
            .get(table)
            .into_iter()
            .flatten()
            .filter(takes_them)
            .map(|route| writers.map(route, schema))
            .collect()
    }

    async fn table_failed(
        &self,
        failed: &str,
        error: String,
        seen: &mut Seen,
        writers: &mut DestinationWriters<'_>,
    ) -> Result<()> {
        if !self.run.connectors.sync.options.allow_errors {
            bail!(error);
        }
        writers.tally.note_error(error);
        let is_listed = !self.plan.unlisted.contains(&self.source);
        let catalog = if is_listed { &self.plan.catalogs[self.source] } else { &seen.unlisted.catalog };
        // Children are fetched through their parent's rows, and an error of no known table may have hit any.
        let is_hit = |table| !catalog.0.contains_key(failed) || catalog.lineage(table).any(|up| up == failed);
        for route in seen.routes.values().flatten().filter(|route| is_hit(&route.table)) {
            writers.give_up(route).await?;
        }
        seen.has_failure = true;
        Ok(())
    }
}
