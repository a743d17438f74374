//! A destination plugin with one spec. What it is sent is safe once `Write` has answered and `Close` has returned.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{Deletion, Destination, Notes, Round, Target, table};
use jiff::Timestamp;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    deletion,
    ipc::Encoder,
    process::Process,
    protocol::{self, DeleteStale, Insert, MAX_OUTGOING_BYTES, Migrate, Write},
    sdk_types::SdkTypes,
    writer::Writer,
};

/// A table whose schema keeps changing must not fill the memory with encoders.
const MAX_ENCODERS: usize = 1024;

pub struct PluginDestination {
    process: Arc<Mutex<Process>>,
    spec: Value,
    source_name: String,
    force: bool,
    notes: Notes,
    write: Option<OpenWrite>,
    /// By table: the last migration, for a plugin that has been initialised again since.
    migrations: BTreeMap<String, Bytes>,
    /// By the address of a schema, which the entry keeps alive.
    encoders: BTreeMap<usize, (SchemaRef, SdkTypes, Encoder)>,
}

struct OpenWrite {
    writer: Writer,
    announced: BTreeSet<String>,
}

impl PluginDestination {
    pub fn new(process: Arc<Mutex<Process>>, spec: Value) -> PluginDestination {
        let (source_name, force, notes, migrations, encoders) = Default::default();
        PluginDestination { process, spec, source_name, force, notes, write: None, migrations, encoders }
    }

    fn encode(&mut self, rows: &RecordBatch) -> Result<Vec<Insert>> {
        let address = Arc::as_ptr(rows.schema_ref()).addr();
        if self.encoders.len() >= MAX_ENCODERS {
            self.encoders.clear();
        }
        let (_, types, encoder) = match self.encoders.entry(address) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            std::collections::btree_map::Entry::Vacant(place) => {
                let types = SdkTypes::new(rows.schema_ref());
                let encoder = Encoder::new(types.schema.clone())?;
                place.insert((rows.schema(), types, encoder))
            }
        };
        encoder.encode_within(&types.apply(rows)?, MAX_OUTGOING_BYTES)
    }

    async fn send(&mut self, table: &str, message: Write) -> Result<()> {
        let open = match &mut self.write {
            Some(open) => open,
            None => {
                let mut process = self.process.lock().await;
                process.load(&self.spec).await?;
                self.write.insert(OpenWrite { writer: Writer::open(&process.client), announced: BTreeSet::new() })
            }
        };
        if !open.announced.contains(table) {
            open.announced.insert(table.into());
            if let Some(table) = self.migrations.get(table).filter(|_| !matches!(message, Write::Migrate(_))) {
                open.writer.send(Write::Migrate(Migrate { table: table.clone(), force: false })).await?;
            }
        }
        open.writer.send(message).await
    }
}

#[async_trait]
impl Destination for PluginDestination {
    fn is_transactional(&self) -> bool {
        false
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        (self.source_name, self.force, self.notes) =
            (round.source_name.clone(), round.may_drop_tables, round.notes.clone());
        self.process.lock().await.load(&self.spec).await
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        if !schema.fields().iter().any(|field| table::is_key(field)) {
            table::refuse_repeats(schema).with_context(|| target.to_string())?;
        }
        let table = Encoder::new(SdkTypes::new(schema).schema)?.table();
        self.migrations.insert(target.name.clone(), table.clone());
        self.send(&target.name, Write::Migrate(Migrate { table, force: self.force })).await
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        let inserts = self.encode(rows).with_context(|| target.to_string())?;
        let size = inserts.iter().map(Insert::size).sum();
        for insert in inserts {
            if insert.size() > MAX_OUTGOING_BYTES {
                self.notes.add(format!("table {:?} has a row over 4 MiB, which some plugins refuse", target.name));
            }
            self.send(&target.name, Write::Insert(insert)).await?;
        }
        Ok(size)
    }

    async fn delete(&mut self, target: &Target, deletion: &Deletion) -> Result<()> {
        self.send(&target.name, Write::DeleteRecord(deletion::to_message(deletion)?)).await
    }

    async fn delete_stale(&mut self, target: &Target, before: Timestamp) -> Result<()> {
        let sync_time = Some(protocol::Timestamp { seconds: before.as_second(), nanos: before.subsec_nanosecond() });
        let delete = DeleteStale { source_name: self.source_name.clone(), sync_time, table_name: target.name.clone() };
        self.send(&target.name, Write::DeleteStale(delete)).await
    }

    async fn check(&mut self) -> Result<()> {
        match &mut self.write {
            Some(open) => open.writer.check().await,
            None => Ok(()),
        }
    }

    async fn commit(&mut self) -> Result<()> {
        let Some(open) = self.write.take() else { return Ok(()) };
        open.writer.finish().await?;
        self.process.lock().await.close().await
    }

    async fn abort(&mut self) {
        if self.write.take().is_none() {
            self.process.lock().await.release().await;
        }
    }
}
