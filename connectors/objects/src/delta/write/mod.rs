//! Delta tables as a destination. Data files are written first, and no reader knows of them until the log does.

mod changes;
mod commit;
mod files;
mod layout;
mod merge;
mod retention;
mod sorting;
mod table;
mod uploads;

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::Arc,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{Deletion, Destination, Round, Target};
use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use jiff::Timestamp;
use object_store::path::Path;

use self::{table::Table, uploads::Uploads};
use super::log::Log;
use crate::{
    TableOptions,
    destination::naming::{self, Owner},
    format::{Format, Options},
    storage::{self, Storage},
};

/// Each may be merging, with a file open to read and one to write.
const TABLES_AT_ONCE: usize = 4;

pub struct DeltaDestination {
    storage: Arc<Storage>,
    prefix: Path,
    options: Options,
    table_options: TableOptions,
    round: Option<Round>,
    tables: BTreeMap<String, Table>,
}

/// What all the parts of one table's write have in common.
struct Shared {
    log: Log,
    round: Round,
    owner: Owner,
    /// For data files and checkpoints.
    options: Options,
    table_options: TableOptions,
    uploads: Uploads,
}

impl DeltaDestination {
    pub fn new(storage: Arc<Storage>, prefix: &str, mut options: Options, table_options: TableOptions) -> Result<Self> {
        options.format = Some(Format::Parquet);
        let prefix = storage.under_root(prefix)?;
        Ok(DeltaDestination { storage, prefix, options, table_options, round: None, tables: BTreeMap::new() })
    }

    async fn table(&mut self, target: &Target) -> Result<&mut Table> {
        let place = match self.tables.entry(target.name.clone()) {
            Entry::Occupied(known) => return Ok(known.into_mut()),
            Entry::Vacant(place) => place,
        };
        let round = self.round.clone().context("no round has begun")?;
        let shared = Shared {
            log: Log {
                storage: self.storage.clone(),
                folder: storage::join(&self.prefix, &naming::folder(&target.name))?,
            },
            owner: Owner::new(&round.source_name, None),
            round,
            options: self.options.clone(),
            table_options: self.table_options.clone(),
            uploads: Uploads::default(),
        };
        Ok(place.insert(Table::load(Arc::new(shared), target).await?))
    }
}

#[async_trait]
impl Destination for DeltaDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        anyhow::ensure!(round.shard.is_none(), "a Delta table is not written in shards");
        self.abort().await;
        self.round = Some(round.clone());
        Ok(())
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        self.table(target).await?.open(schema).await.with_context(|| target.to_string())
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        self.table(target).await?.write(rows).await.with_context(|| target.to_string())
    }

    async fn close(&mut self, target: &Target) -> Result<()> {
        self.table(target).await?.close().await.with_context(|| target.to_string())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        self.table(target).await.map(Table::discard)
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        let notes = &self.round.as_ref().context("no round has begun")?.notes;
        notes.add(format!("{}: a source's own deletes are not applied to a Delta table", target.name));
        Ok(())
    }

    async fn delete_stale(&mut self, target: &Target, _: Timestamp) -> Result<()> {
        self.table(target).await.map(Table::replace_own_rows)
    }

    async fn prepare(&mut self) -> Result<()> {
        let tables = stream::iter(Vec::from_iter(self.tables.values_mut().map(Table::prepare)));
        tables.buffer_unordered(TABLES_AT_ONCE).try_collect().await
    }

    async fn commit(&mut self) -> Result<()> {
        self.prepare().await?;
        let tables = stream::iter(Vec::from_iter(self.tables.values_mut().map(Table::commit)));
        tables.buffer_unordered(TABLES_AT_ONCE).try_collect().await
    }

    async fn abort(&mut self) {
        let shared = Vec::from_iter(std::mem::take(&mut self.tables).into_values().map(|table| table.shared));
        join_all(shared.iter().map(|shared| shared.uploads.remove_unused())).await;
    }
}
