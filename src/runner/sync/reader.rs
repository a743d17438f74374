//! One read of a source: each of its messages, sent down the routes of its table.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_schema::SchemaRef;
use datakit_connector::{CursorTable, Message, ReadRequest, Reading, table};

use super::{
    Run,
    pass::SharedWriters,
    plan::{self, Plan, Route},
    writers::{DestinationWriters, MappedRoute},
};

use crate::runner::connectors::ConnectorConfig;

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;

pub struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub source: usize,
    pub routes: Vec<&'a Route>,
}

#[derive(Default)]
struct Seen<'a> {
    /// By the address of a batch's schema, which the entry keeps alive.
    mapped: BTreeMap<usize, (SchemaRef, Vec<MappedRoute<'a>>)>,
    /// The schema that each table was last announced with.
    announced: BTreeMap<String, SchemaRef>,
}

impl<'a> Reader<'a> {
    pub fn request(&self) -> Result<ReadRequest> {
        let state = self.run.connectors.state.as_ref();
        Ok(ReadRequest {
            tables: plan::requests(self.routes.iter().copied())?,
            shard: self.run.shard,
            cursors: state.map(|state| CursorTable { name: self.cursor_table(), store: state.store.clone() }),
            allows_errors: self.run.connectors.sync.options.allow_errors,
            limit: None,
        })
    }

    /// Returns when the source has ended, or the runner is asked to stop.
    pub async fn read(&self, mut reading: Box<dyn Reading>, writers: &SharedWriters<'_, '_>) -> Result<()> {
        let mut seen = Seen::default();
        while let Some(next) = self.run.stop.unless_requested(reading.next()).await {
            let Some(message) = next.map_err(|error| self.blame(error))? else { break };
            self.forward(message, &mut seen, *writers.lock().await).await?;
        }
        Ok(())
    }

    pub fn blame(&self, error: anyhow::Error) -> anyhow::Error {
        self.run.connectors.blame(&self.plan.sources[self.source], error)
    }

    /// One for each source Store. Passes that read the same incremental table see different rows, so each has its own.
    fn cursor_table(&self) -> String {
        let (spec, config) = (self.run.spec, &self.plan.sources[self.source]);
        let is_read_again = |route: &Route| {
            let is_same_source =
                |other: &ConnectorConfig| (other.store, &other.files.prefix) == (config.store, &config.files.prefix);
            let same = |other: &&Route| other.table == route.table && is_same_source(&self.plan.sources[other.source]);
            self.plan.routes.iter().filter(same).count() > self.routes.iter().copied().filter(same).count()
        };
        let ends: BTreeSet<_> = (self.routes.iter().filter(|route| route.is_incremental && is_read_again(route)))
            .map(|route| format!("\n{} {}", spec.inputs[route.input].dataset, spec.outputs[route.output].dataset))
            .collect();
        self.run.own_table("state", &format!("{}{}", spec.stores[config.store].name, String::from_iter(ends)))
    }

    async fn forward(&self, message: Message, seen: &mut Seen<'a>, writers: &mut DestinationWriters<'_>) -> Result<()> {
        match message {
            Message::Rows(batch) => {
                if seen.mapped.len() >= MAX_SCHEMAS {
                    seen.mapped.clear();
                }
                let (_, routes) = match seen.mapped.entry(Arc::as_ptr(batch.schema_ref()).addr()) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(place) => place.insert((batch.schema(), self.mapped(batch.schema_ref())?)),
                };
                for route in routes.iter() {
                    writers.write(route, &batch).await?;
                }
            }
            Message::Table(schema) => {
                for route in self.mapped(&schema)? {
                    writers.open(&route).await?;
                }
                seen.announced.insert(table::name(&schema)?.into(), schema);
            }
            Message::End(table) => {
                for route in self.routes.iter().filter(|route| route.table == table) {
                    writers.close(route).await?;
                }
            }
            Message::Delete(deletion) => {
                let listed = self.plan.catalogs[self.source].0.get(&deletion.table);
                let Some(schema) = seen.announced.get(&deletion.table).or(listed) else { return Ok(()) };
                for route in self.mapped(schema)? {
                    writers.delete(&route, deletion.clone()).await?;
                }
            }
            Message::Failed { table, error } => self.table_failed(&table, error, writers).await?,
            Message::Note(note) => writers.tally.note(note),
        }
        Ok(())
    }

    fn mapped(&self, schema: &SchemaRef) -> Result<Vec<MappedRoute<'a>>> {
        let table = table::name(schema)?;
        let routes = self.routes.iter().filter(|route| route.table == table);
        routes.map(|route| MappedRoute::new(self.run, route, schema)).collect()
    }

    async fn table_failed(&self, failed: &str, error: String, writers: &mut DestinationWriters<'_>) -> Result<()> {
        if !self.run.connectors.sync.options.allow_errors {
            bail!(error);
        }
        writers.tally.note_error(error);
        // Children are fetched through their parent's rows, and an error of no known table may have hit any.
        let catalog = &self.plan.catalogs[self.source];
        let is_hit = |table| !catalog.0.contains_key(failed) || catalog.lineage(table).any(|up| up == failed);
        for route in self.routes.iter().filter(|route| is_hit(&route.table)) {
            writers.give_up(route).await?;
        }
        Ok(())
    }
}
