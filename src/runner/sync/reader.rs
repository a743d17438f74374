//! One `Sync` call to a source: each of its messages, sent down the routes of its table.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use anyhow::{Context, Result, bail};
use arrow_schema::SchemaRef;
use prost::{Message, bytes::Bytes};

use super::{
    Run,
    backend::Backend,
    cursors::{Arrival, HeldCursors},
    outlet::{Lane, Outlet},
    pass::SharedOutlet,
    plan::{Plan, Route},
};
use crate::runner::{
    plugin::{
        Client,
        protocol::{self, Arrow, BackendOptions, SyncRequest, SyncResponse, Synced, TableError},
    },
    rows::{ipc, table},
    trickle,
};

/// A source whose schemas keep changing must not fill the memory with them.
const MAX_SCHEMAS: usize = 1024;

pub struct Reader<'a> {
    pub run: &'a Run<'a>,
    pub plan: &'a Plan,
    pub source: usize,
    pub client: Client,
    pub routes: Vec<&'a Route>,
    pub backend: Option<Backend>,
}

#[derive(Default)]
struct Seen<'a> {
    /// By the unparsed schema that an insert starts with.
    lanes: BTreeMap<Bytes, (SchemaRef, Vec<Lane<'a>>)>,
    /// The schema that each table was last announced with.
    announced: BTreeMap<String, SchemaRef>,
}

impl<'a> Reader<'a> {
    /// Returns when the source has ended, or the runner is asked to stop.
    pub async fn read(&self, outlet: &SharedOutlet<'_, '_>) -> Result<()> {
        let result = self.relay(outlet).await;
        // A failure of the backend is the cause of whatever the source then reports.
        self.backend.iter().try_for_each(Backend::check).and(result)
    }

    pub fn with_cursors<T>(&self, action: impl FnOnce(&mut HeldCursors) -> T) -> Option<T> {
        self.backend.as_ref().map(|backend| action(&mut backend.held()))
    }

    async fn relay(&self, outlet: &SharedOutlet<'_, '_>) -> Result<()> {
        let failure = |status| self.client.failure("sync", &status);
        let call = self.client.receive::<SyncResponse>(protocol::SYNC, self.request());
        let Some(responses) = self.run.stop.unless_requested(call).await else { return Ok(()) };
        let (mut responses, mut seen) = (responses.map_err(failure)?, Seen::default());
        loop {
            self.with_cursors(|held| held.start_waiting(Instant::now()));
            let response = self.run.stop.unless_requested(responses.message()).await.transpose().map_err(failure)?;
            let size = response.iter().flatten().map(Message::encoded_len).sum();
            self.with_cursors(|held| held.received(size, Instant::now()));
            trickle::note_message(size);
            let Some(response) = response else { return Ok(()) };
            let Some(SyncResponse { message }) = response else { break };
            let message = message.with_context(|| self.malformed())?;
            self.forward(message, &mut seen, *outlet.lock().await).await?;
        }
        self.with_cursors(HeldCursors::source_ended);
        Ok(())
    }

    fn request(&self) -> SyncRequest {
        let tables: BTreeSet<_> = self.routes.iter().map(|route| route.table.clone()).collect();
        let address = self.backend.as_ref().map(|backend| backend.address.to_string());
        SyncRequest {
            tables: tables.into_iter().collect(),
            // The children that are wanted are named.
            skip_dependent_tables: true,
            backend: address.map(|connection| BackendOptions { table_name: self.cursor_table(), connection }),
            shard: self.run.shard,
            with_error_messages: true,
            supports_checkpoints: self.backend.is_some(),
        }
    }

    /// One a source Store. Passes that read the same incremental table see different rows, so each has its own.
    fn cursor_table(&self) -> String {
        let spec = self.run.spec;
        let plugin = |source: usize| self.plan.sources[source].plugin;
        let is_read_again = |route: &Route| {
            let same = |other: &&Route| plugin(other.source) == plugin(route.source) && other.table == route.table;
            self.plan.routes.iter().filter(same).count() > self.routes.iter().copied().filter(same).count()
        };
        let ends: BTreeSet<_> = (self.routes.iter().filter(|route| route.is_incremental && is_read_again(route)))
            .map(|route| format!("\n{} {}", spec.inputs[route.input].dataset, spec.outputs[route.output].dataset))
            .collect();
        let store = &spec.stores[self.run.sync.plugins[plugin(self.source)].store].name;
        self.run.own_table("state", &format!("{store}{}", String::from_iter(ends)))
    }

    async fn forward(&self, message: Synced, seen: &mut Seen<'a>, outlet: &mut Outlet<'_>) -> Result<()> {
        match message {
            Synced::Insert(record) => self.insert(record, seen, outlet).await?,
            Synced::Migrate(table) => {
                let schema = ipc::Stream::new(table.stream).and_then(|stream| stream.schema());
                let schema = schema.with_context(|| self.malformed())?;
                for lane in self.lanes(&schema)? {
                    outlet.migrate(&lane).await?;
                }
                seen.announced.insert(table::name(&schema)?.into(), schema);
            }
            Synced::DeleteRecord(delete) => {
                let listed = self.plan.catalogs[self.source].0.get(&delete.table_name);
                let Some(schema) = seen.announced.get(&delete.table_name).or(listed) else { return Ok(()) };
                for lane in self.lanes(schema)? {
                    outlet.delete_record(&lane, delete.clone()).await?;
                }
            }
            Synced::Error(error) => self.table_failed(error, outlet)?,
            Synced::Checkpoint(record) => {
                let held = self.with_cursors(|held| held.hold(&record.stream, Arrival::InStream));
                held.transpose().with_context(|| self.malformed())?;
            }
        }
        Ok(())
    }

    async fn insert(&self, record: Arrow, seen: &mut Seen<'a>, outlet: &mut Outlet<'_>) -> Result<()> {
        let stream = ipc::Stream::new(record.stream).with_context(|| self.malformed())?;
        if !seen.lanes.contains_key(&stream.header) {
            if seen.lanes.len() >= MAX_SCHEMAS {
                seen.lanes.clear();
            }
            let schema = stream.schema().with_context(|| self.malformed())?;
            // A copy, as the original would keep its whole message alive.
            seen.lanes.insert(Bytes::copy_from_slice(&stream.header), (schema.clone(), self.lanes(&schema)?));
        }
        let routed = seen.lanes.get_mut(&stream.header).filter(|(_, lanes)| !lanes.is_empty());
        let Some((schema, lanes)) = routed else { return Ok(()) };
        for batch in stream.batches(schema).with_context(|| self.malformed())? {
            for lane in lanes.iter_mut() {
                outlet.insert(lane, &batch).await?;
            }
        }
        Ok(())
    }

    fn lanes(&self, schema: &SchemaRef) -> Result<Vec<Lane<'a>>> {
        let table = table::name(schema).with_context(|| self.malformed())?;
        let routes = self.routes.iter().filter(|route| route.table == table);
        routes.map(|route| Lane::new(self.run, route, schema)).collect()
    }

    fn table_failed(&self, TableError { table_name, error }: TableError, outlet: &mut Outlet) -> Result<()> {
        let message = format!("table {table_name:?} failed in container {}: {error}", self.client.container);
        if !self.run.sync.options.allow_errors {
            bail!(message);
        }
        outlet.tally.note_error(message);
        // Children are fetched through their parent's rows, and an error of no known table may have hit any.
        let catalog = &self.plan.catalogs[self.source];
        let is_hit = |table| !catalog.0.contains_key(&table_name) || catalog.lineage(table).any(|up| up == table_name);
        self.routes.iter().filter(|route| is_hit(&route.table)).for_each(|route| outlet.stale.spare(route));
        Ok(())
    }

    fn malformed(&self) -> String {
        format!("container {} sent a message that cannot be read", self.client.container)
    }
}
