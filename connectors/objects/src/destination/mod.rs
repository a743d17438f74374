//! Writes one file for each table, uploading as it goes, and publishes them all at the commit.

pub mod blocks;
pub mod columns;
mod commit;
pub mod folder;
pub mod naming;
pub mod partitions;
pub mod retention;
mod table;
mod upload;
mod writer;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    mem,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{
    Deletion, Destination, FailedTable, Notes, Round, RowCounts, Scope, Selection, Staged, Staging, StoredTable,
    Target, WriteMode, parts::BlockEncoder, special,
};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use tokio::task::JoinSet;

use self::{
    blocks::Block,
    commit::Commit,
    naming::Owner,
    table::{FindDelta, Shared, Table},
};
pub use self::{
    commit::DAMAGED,
    table::FormerDelta,
    upload::{UNKNOWN_OUTCOME, Unpublished, Upload, remove_abandoned, unhidden},
    writer::FileWriter,
};
use crate::{
    format::Options,
    storage::{self, REQUESTS_AT_ONCE, Storage},
};

pub const ABORT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct ObjectDestination {
    storage: Arc<Storage>,
    prefix: Path,
    options: Options,
    retention_days: Option<u32>,
    partition_by: Vec<String>,
    find_delta: FindDelta,
    shared: Option<Arc<Shared>>,
    /// By name, for the whole round.
    tables: BTreeMap<String, Table>,
    /// Each with the name of its table.
    finishing: JoinSet<Result<(String, Unpublished)>>,
    /// As far as it has been prepared.
    commit: Commit,
    /// Another process may publish its files.
    is_staged: bool,
}

impl ObjectDestination {
    pub fn new(
        storage: Arc<Storage>,
        output: &Selection,
        options: Options,
        find_delta: FindDelta,
    ) -> Result<ObjectDestination> {
        options.ending()?;
        Ok(ObjectDestination {
            prefix: storage.under_root(&output.prefix)?,
            storage,
            options,
            retention_days: output.retention_days,
            partition_by: output.partition_by.clone(),
            find_delta,
            shared: None,
            tables: BTreeMap::new(),
            finishing: JoinSet::new(),
            commit: Commit::default(),
            is_staged: false,
        })
    }

    fn shared(&self) -> Result<Arc<Shared>> {
        self.shared.clone().context("no round has begun")
    }

    fn table(&mut self, target: &Target) -> Result<&mut Table> {
        let shared = self.shared()?;
        let table = match self.tables.entry(target.name.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let path = storage::join(&self.prefix, &naming::folder(&target.name))?;
                place.insert(Table::new(shared, target.clone(), path))
            }
        };
        // What was learnt from inspecting it may have changed how it is written.
        if table.target != *target {
            table.target = target.clone();
        }
        Ok(table)
    }

    async fn wait_for_files(&mut self, left: usize) -> Result<()> {
        while self.finishing.len() > left {
            if let Some((name, file)) = self.finishing.join_next().await.transpose()?.transpose()? {
                self.tables.get_mut(&name).context("the table is not open")?.finished.push(file);
            }
        }
        Ok(())
    }
}

async fn prepare(table: &mut Table) -> Result<Commit> {
    table.prepare().await.with_context(|| FailedTable(table.target.name.clone()))
}

#[async_trait]
impl Destination for ObjectDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    fn keeps_shards_apart(&self) -> bool {
        true
    }

    fn staging(&mut self) -> Option<&mut dyn Staging> {
        Some(self)
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        self.abort().await;
        self.shared = Some(Arc::new(Shared {
            storage: self.storage.clone(),
            options: self.options.clone(),
            round: round.clone(),
            owner: Owner::new(&round.source_name, round.shard),
            partition_by: self.partition_by.clone(),
            find_delta: self.find_delta,
        }));
        Ok(())
    }

    async fn inspect(&mut self, target: &Target) -> Result<Option<StoredTable>> {
        // Files that retention has deleted cannot be told from lost ones.
        if self.retention_days.is_some() && target.mode == WriteMode::Append {
            return Ok(None);
        }
        self.table(target)?.inspect().await.map(Some)
    }

    async fn own_tables(&mut self, _: Option<&str>) -> Result<Vec<String>> {
        let shared = self.shared()?;
        folder::own_tables(&self.storage, &self.prefix, &shared.owner).await
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        self.table(target)?.announce(schema).await.with_context(|| target.to_string())
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        self.table(target)?.write(rows).await.with_context(|| target.to_string())
    }

    async fn block_encoder(&mut self, target: &Target, schema: &SchemaRef) -> Result<Option<Box<dyn BlockEncoder>>> {
        self.table(target)?.block_encoder(schema).await.with_context(|| target.to_string())
    }

    async fn write_block(&mut self, target: &Target, schema: &SchemaRef, block: Bytes) -> Result<()> {
        self.table(target)?.write_block(schema, Block::decode(block)?).await.with_context(|| target.to_string())
    }

    async fn close(&mut self, target: &Target) -> Result<()> {
        for writer in self.table(target)?.take_open().await.with_context(|| FailedTable(target.name.clone()))? {
            self.wait_for_files(REQUESTS_AT_ONCE - 1).await?;
            let name = target.name.clone();
            self.finishing.spawn(async move {
                let finished = writer.finish().await.with_context(|| FailedTable(name.clone()))?;
                Ok((name, finished))
            });
        }
        Ok(())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        self.table(target).map(|table| table.is_discarded = true)
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        self.shared()?.round.notes.add(format!("{}: files cannot have rows deleted as asked", target.name));
        Ok(())
    }

    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()> {
        for Scope { target, .. } in scopes {
            self.table(target)?.replace().await.with_context(|| FailedTable(target.name.clone()))?;
            self.close(target).await?;
        }
        for target in Vec::from_iter(self.tables.values().map(|table| table.target.clone())) {
            self.close(&target).await?;
        }
        self.wait_for_files(0).await?;
        let tables = stream::iter(Vec::from_iter(self.tables.values_mut().map(prepare)));
        let commits: Vec<Commit> = tables.buffered(REQUESTS_AT_ONCE).try_collect().await?;
        for Commit { files, replaced, retired } in commits {
            self.commit.files.extend(files);
            self.commit.replaced.extend(replaced);
            self.commit.retired.extend(retired);
        }
        Ok(())
    }

    fn prepared_counts(&self) -> Vec<(Target, RowCounts)> {
        self.tables.values().filter_map(|table| Some((table.target.clone(), table.counts()?))).collect()
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        self.prepare(&[]).await?;
        ensure!(
            self.commit.apply(&self.storage).await?,
            "a file under {}/ was removed before it was finished; run again",
            self.storage.show(&self.prefix)
        );
        self.commit = Commit::default();
        self.is_staged = false;
        let notes = self.shared()?.round.notes.clone();
        let mut counts = Vec::new();
        for table in self.tables.values_mut() {
            counts.extend(table.committed().map(|its| (table.target.clone(), its)));
            // The rows are committed, whatever becomes of these. Without the first, the next run writes every partition.
            drop(table.save_inventory().await);
            if let Err(error) = table.enforce_retention(self.retention_days).await {
                notes.add(format!("retention was not enforced: {error:#}"));
            }
        }
        Ok(counts)
    }

    async fn abort(&mut self) {
        self.finishing.shutdown().await;
        let is_staged = mem::take(&mut self.is_staged);
        let staged = mem::take(&mut self.commit).files.into_iter().filter(|_| is_staged);
        let staged = BTreeSet::from_iter(staged.map(|file| file.path));
        let mut started = Vec::from_iter(mem::take(&mut self.tables).into_values().flat_map(|table| table.started));
        started.retain(|file| !staged.contains(&file.path));
        // The file that made a folder removes it, so it comes last.
        started.sort_by_key(Unpublished::made_folders);
        let aborts = stream::iter(Vec::from_iter(started.iter().map(Unpublished::abort)));
        drop(tokio::time::timeout(ABORT_TIMEOUT, aborts.buffered(REQUESTS_AT_ONCE).count()).await);
    }
}

#[async_trait]
impl Staging for ObjectDestination {
    async fn stage(&mut self) -> Result<Option<Staged>> {
        self.is_staged = true;
        Ok(self.commit.stage(&self.prefix)?.map(Staged))
    }

    async fn unstage(&mut self) {
        self.is_staged = false;
    }

    async fn finish(&mut self, Staged(staged): &Staged) -> Result<bool> {
        Commit::restore(&self.storage, &self.prefix, staged)?.apply(&self.storage).await
    }
}

/// Refuses what the format would store as some other value, and notes what not every reader takes.
pub fn check_special(
    rows: &RecordBatch,
    format: &str,
    holds_edges: bool,
    target: &Target,
    notes: &Notes,
) -> Result<()> {
    for column in special::check(rows, format, holds_edges)? {
        notes.add(format!("{}.{column} has infinity or 24:00, which DuckDB reads and others may not", target.name));
    }
    Ok(())
}

pub fn size_of(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(|column| column.to_data().get_slice_memory_size().unwrap_or(0)).sum()
}
