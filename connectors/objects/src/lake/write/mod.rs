//! Delta and Iceberg tables as a destination. Data files are written first, and no reader knows of them until the log does.

mod carry;
mod changes;
mod commit;
mod compaction;
mod condition;
mod evolution;
mod files;
mod fitting;
mod history;
mod layout;
mod merge;
mod skipping;
mod staged;
mod table;
mod uploads;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{
    Deletion, Destination, Round, RowCounts, Scope, Selection, Staged, Staging, StoredTable, Target,
    parts::BlockEncoder,
};
use datakit_spec::Format;
use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use jiff::Timestamp;
use uuid::Uuid;

pub use self::{changes::position_id, condition::LastCommit};
use self::{staged::StagedTable, table::Table, uploads::Uploads};
use super::log::{Log, Tables};
use crate::{
    destination::{DAMAGED, blocks::Block, naming::Owner},
    format::Options,
};

/// Each may be merging, with a file open to read and one to write.
const TABLES_AT_ONCE: usize = 4;

pub struct LakeDestination {
    lake: Box<dyn Tables>,
    options: Options,
    output: Selection,
    round: Option<Round>,
    tables: BTreeMap<String, Table>,
}

/// What all the parts of one table's write have in common.
struct Shared {
    log: Arc<dyn Log>,
    round: Round,
    owner: Owner,
    /// For data files.
    options: Options,
    output: Selection,
    uploads: Uploads,
    /// The id that the table gets if it has to be made.
    new_id: String,
}

impl LakeDestination {
    pub fn new(lake: Box<dyn Tables>, mut options: Options, output: Selection) -> Self {
        // Before its release 1.10, Iceberg's own reader stops at the later encodings.
        options.is_parquet_1 |= options.format == Some(Format::Iceberg);
        // Rows come to the encoder in the table's types.
        options.has_native_types = true;
        LakeDestination { lake, options, output, round: None, tables: BTreeMap::new() }
    }

    fn round(&self) -> Result<&Round> {
        self.round.as_ref().context("no round has begun")
    }

    fn shared(&self, target: &Target) -> Result<Shared> {
        let round = self.round()?.clone();
        Ok(Shared {
            log: self.lake.table(&target.name)?,
            owner: Owner::new(&round.source_name, None),
            round,
            options: self.options.clone(),
            output: self.output.clone(),
            uploads: Uploads::default(),
            new_id: Uuid::new_v4().to_string(),
        })
    }

    async fn table(&mut self, target: &Target) -> Result<&mut Table> {
        if !self.tables.contains_key(&target.name) {
            let shared = Arc::new(self.shared(target)?);
            let table = Table::load(shared, target).await?;
            self.tables.insert(target.name.clone(), table);
        }
        let table = self.tables.get_mut(&target.name).context("the table is not open")?;
        // What was learnt from inspecting it may have changed how it is written.
        if table.target != *target {
            table.target = target.clone();
        }
        Ok(table)
    }
}

#[async_trait]
impl Destination for LakeDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    fn staging(&mut self) -> Option<&mut dyn Staging> {
        Some(self)
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        anyhow::ensure!(
            round.shard.is_none(),
            "a Delta or Iceberg table is not written by shards that each commit a part"
        );
        self.abort().await;
        self.round = Some(round.clone());
        Ok(())
    }

    async fn inspect(&mut self, target: &Target) -> Result<Option<StoredTable>> {
        self.table(target).await?.inspect().await.map(Some)
    }

    async fn own_tables(&mut self, _: Option<&str>) -> Result<Vec<String>> {
        self.lake.written_by(&self.round()?.source_name).await
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        self.table(target).await?.open(schema).await.with_context(|| target.to_string())
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        self.table(target).await?.write(rows).await.with_context(|| target.to_string())
    }

    async fn block_encoder(&mut self, target: &Target, schema: &SchemaRef) -> Result<Option<Box<dyn BlockEncoder>>> {
        self.table(target).await?.block_encoder(schema).await.with_context(|| target.to_string())
    }

    async fn write_block(&mut self, target: &Target, schema: &SchemaRef, block: Bytes) -> Result<()> {
        self.table(target).await?.write_block(schema, Block::decode(block)?).await.with_context(|| target.to_string())
    }

    async fn close(&mut self, target: &Target) -> Result<()> {
        self.table(target).await?.close().await.with_context(|| target.to_string())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        self.table(target).await.map(Table::discard)
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        let notes = &self.round()?.notes;
        notes.add(format!("{}: a source's own deletes are not applied to a Delta or Iceberg table", target.name));
        Ok(())
    }

    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()> {
        for Scope { target, .. } in scopes {
            self.table(target).await?.replace_own_rows();
        }
        let tables = stream::iter(Vec::from_iter(self.tables.values_mut().map(Table::prepare)));
        tables.buffer_unordered(TABLES_AT_ONCE).try_collect().await
    }

    fn prepared_counts(&self) -> Vec<(Target, RowCounts)> {
        self.tables.values().filter_map(|table| Some((table.target.clone(), table.prepared_counts()?))).collect()
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        self.prepare(&[]).await?;
        let tables = stream::iter(Vec::from_iter(self.tables.values_mut().map(Table::commit)));
        tables.buffer_unordered(TABLES_AT_ONCE).try_collect::<()>().await?;
        Ok(self.tables.values_mut().filter_map(|table| Some((table.target.clone(), table.counts.take()?))).collect())
    }

    async fn abort(&mut self) {
        let shared = Vec::from_iter(std::mem::take(&mut self.tables).into_values().map(|table| table.shared));
        join_all(shared.iter().map(|shared| shared.uploads.remove_unused())).await;
    }
}

#[async_trait]
impl Staging for LakeDestination {
    async fn stage(&mut self) -> Result<Option<Staged>> {
        if self.tables.values().any(Table::applies_changes) {
            return Ok(None);
        }
        let mut staged = Vec::new();
        for table in self.tables.values_mut() {
            staged.extend(table.stage()?);
        }
        Ok((!staged.is_empty()).then(|| serde_json::to_string(&staged).map(Staged)).transpose()?)
    }

    async fn unstage(&mut self) {
        for table in self.tables.values_mut() {
            table.unstage().await;
        }
    }

    async fn finish(&mut self, Staged(staged): &Staged) -> Result<bool> {
        let mut has_every_row = true;
        for staged in serde_json::from_str::<Vec<StagedTable>>(staged).context(DAMAGED)? {
            let target = staged.target.restore();
            let mut shared = self.shared(&target)?;
            shared.round.sync_time = Timestamp::from_microsecond(staged.sync_time)?;
            shared.round.flushes = staged.flushes;
            shared.output.partition_by.clone_from(&staged.partition_by);
            shared.new_id.clone_from(&staged.id);
            let mut table = Table::load(Arc::new(shared), &target).await?;
            let finished = table.finish(staged).await;
            table.shared.uploads.remove_unused().await;
            has_every_row &= finished?;
        }
        Ok(has_every_row)
    }
}
