//! A destination plugin with one spec. What it is sent is safe once `Write` has answered and `Close` has returned.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{Deletion, Delivery, Destination, Round, RowCounts, Scope, Target, WriteMode, table};
use datakit_spec::published;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    deletion,
    ipc::Encoder,
    process::Process,
    protocol::{self, DeleteStale, Insert, MAX_OUTGOING_BYTES, Migrate, Write},
    sdk_types::SdkTypes,
    verify::SentRows,
    writer::Writer,
};

/// A table whose schema keeps changing must not fill the memory with encoders.
const MAX_ENCODERS: usize = 1024;
const OVERWRITES: &str =
    "no_rotate gives it one file, which would keep only the last part of its rows; remove no_rotate";

/// How a destination plugin is written to.
#[derive(Clone, Copy, Default)]
pub struct WriteOptions {
    /// Whether tables are read back. By default they are where the plugin is known to need it.
    pub verifies: Option<bool>,
    /// There will be any number of commits.
    pub is_stream: bool,
}

pub struct PluginDestination {
    process: Arc<Mutex<Process>>,
    spec: Value,
    options: WriteOptions,
    round: Option<Round>,
    hides_failed_writes: bool,
    bills_reads: bool,
    lacks_stale_delete: bool,
    /// It is neither closed nor initialised again.
    stays_open: bool,
    sent: BTreeMap<String, SentRows>,
    /// The tables that have had rows in this round.
    filled: BTreeSet<String>,
    write: Option<OpenWrite>,
    /// By table: the last migration, for a plugin that has been initialised again since.
    migrations: BTreeMap<String, Bytes>,
    /// By the address of a schema, which the entry keeps alive.
    encoders: BTreeMap<usize, (SchemaRef, SdkTypes, Encoder)>,
}

struct OpenWrite {
    writer: Writer,
    announced: BTreeSet<String>,
    /// By table: the schema of the rows that it has had.
    schemas: BTreeMap<String, SchemaRef>,
}

impl PluginDestination {
    pub async fn new(process: Arc<Mutex<Process>>, spec: Value, options: WriteOptions) -> PluginDestination {
        let plugin = process.lock().await;
        let hides_failed_writes = plugin.is_known(published::hides_failed_writes);
        let bills_reads = plugin.is_known(published::bills_reads);
        let lacks_stale_delete = plugin.is_known(published::lacks_stale_delete);
        let stays_open = options.is_stream && plugin.is_known(published::leaves_test_objects);
        drop(plugin);
        let (round, sent, filled, write, migrations, encoders) = Default::default();
        PluginDestination {
            process,
            spec,
            options,
            round,
            hides_failed_writes,
            bills_reads,
            lacks_stale_delete,
            stays_open,
            sent,
            filled,
            write,
            migrations,
            encoders,
        }
    }

    fn round(&self) -> Result<&Round> {
        self.round.as_ref().context("no round has begun")
    }

    /// Each `Write` call then replaces the files of the one before.
    fn has_fixed_files(&self) -> bool {
        self.spec["no_rotate"] == true && self.spec["path"].as_str().is_some_and(|path| !path.contains("{{UUID}}"))
    }

    /// To call before rows are sent.
    async fn track(&mut self, target: &Target, rows: &RecordBatch) -> Result<()> {
        let name = &target.name;
        let last = self.write.as_ref().and_then(|open| open.schemas.get(name));
        if last.is_none_or(|last| !has_same_columns(last, rows.schema_ref())) {
            let has_other_columns = last.is_some();
            if !self.filled.insert(name.clone()) && self.has_fixed_files() {
                bail!(OVERWRITES);
            }
            // Within a call, a Go plugin binds a table's values by the positions in its first record.
            if has_other_columns {
                self.commit().await?;
            }
        }
        // A later run would not send those rows again, or would have deleted what they replace.
        let loss_lasts =
            target.mode == WriteMode::Replace || matches!(target.delivery, Delivery::Incremental | Delivery::Changes);
        if self.options.verifies.unwrap_or(self.hides_failed_writes && (loss_lasts || !self.bills_reads)) {
            self.sent.entry(name.clone()).or_insert_with(|| SentRows::new(rows.schema_ref())).add(rows)?;
        }
        Ok(())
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
                self.write.insert(OpenWrite {
                    writer: Writer::open(&process.client),
                    announced: BTreeSet::new(),
                    schemas: BTreeMap::new(),
                })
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

    fn replaces_scopes(&self) -> bool {
        !self.lacks_stale_delete
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        // Each pass of a round begins it again.
        if self.round.replace(round.clone()).is_none_or(|last| last.id != round.id) {
            (self.sent, self.filled) = Default::default();
        }
        self.process.lock().await.load(&self.spec).await
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        if !schema.fields().iter().any(|field| table::is_key(field)) {
            table::refuse_repeats(schema).with_context(|| target.to_string())?;
        }
        ensure!(
            !self.has_fixed_files() || (target.delivery != Delivery::Incremental && self.round()?.shard.is_none()),
            "{target}: {OVERWRITES}"
        );
        let table = Encoder::new(SdkTypes::new(schema).schema)?.table();
        self.migrations.insert(target.name.clone(), table.clone());
        self.send(&target.name, Write::Migrate(Migrate { table, force: self.round()?.may_drop_tables })).await
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        let inserts = self.encode(rows).with_context(|| target.to_string())?;
        self.track(target, rows).await.with_context(|| target.to_string())?;
        let size = inserts.iter().map(Insert::size).sum();
        for insert in inserts {
            if insert.size() > MAX_OUTGOING_BYTES {
                self.round()?
                    .notes
                    .add(format!("table {:?} has a row over 4 MiB, which some plugins refuse", target.name));
            }
            self.send(&target.name, Write::Insert(insert)).await?;
        }
        if let Some(open) = self.write.as_mut().filter(|open| !open.schemas.contains_key(&target.name)) {
            open.schemas.insert(target.name.clone(), rows.schema());
        }
        Ok(size)
    }

    async fn delete(&mut self, target: &Target, deletion: &Deletion) -> Result<()> {
        for table in deletion.relations.iter().map(|relation| &relation.table).chain([&target.name]) {
            self.sent.entry(table.clone()).and_modify(|sent| sent.has_deletes = true);
        }
        self.send(&target.name, Write::DeleteRecord(deletion::to_message(deletion)?)).await
    }

    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()> {
        for Scope { target, before } in scopes {
            // Nothing is deleted before the rows that replace it are known to have arrived.
            if self.sent.values().any(SentRows::is_due) {
                self.commit().await?;
            }
            let sync_time =
                Some(protocol::Timestamp { seconds: before.as_second(), nanos: before.subsec_nanosecond() });
            let source_name = self.round()?.source_name.clone();
            let delete = DeleteStale { source_name, sync_time, table_name: target.name.clone() };
            self.send(&target.name, Write::DeleteStale(delete)).await?;
        }
        Ok(())
    }

    async fn check(&mut self) -> Result<()> {
        match &mut self.write {
            Some(open) => open.writer.check().await,
            None => Ok(()),
        }
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        let Some(open) = self.write.take() else { return Ok(Vec::new()) };
        open.writer.finish().await?;
        let (mut process, round) = (self.process.lock().await, self.round.as_ref().context("no round has begun")?);
        if !self.stays_open {
            process.close().await?;
        }
        for sent in self.sent.values_mut().filter(|sent| sent.is_due()) {
            process.load(&self.spec).await?;
            sent.verify(&process.client, round).await?;
        }
        if self.has_fixed_files() && self.spec["write_empty_objects_for_empty_tables"] != true {
            for table in open.announced.difference(&self.filled) {
                round.notes.add(format!("{table} has no rows, so the plugin leaves its last file, if any, as it was"));
            }
        }
        Ok(Vec::new())
    }

    async fn abort(&mut self) {
        if self.write.take().is_none() && !self.stays_open {
            self.process.lock().await.release().await;
        }
    }
}

fn has_same_columns(first: &SchemaRef, second: &SchemaRef) -> bool {
    fn columns(schema: &SchemaRef) -> impl Iterator<Item = (&String, &arrow_schema::DataType)> {
        schema.fields().iter().map(|field| (field.name(), field.data_type()))
    }
    Arc::ptr_eq(first, second) || columns(first).eq(columns(second))
}
