//! Writes one file for each table, uploading as it goes, and publishes them all at the commit.

pub mod naming;
pub mod retention;
mod upload;
mod writer;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    Deletion, Delivery, Destination, Notes, Round, Target, WriteMode, limits, plain, special, table,
};
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use object_store::path::Path;
use tokio::task::JoinSet;

use self::{naming::Owner, retention::Schedule};
pub use self::{
    upload::{Unpublished, Upload, unhidden},
    writer::FileWriter,
};
use crate::{
    format::{Format, Options},
    storage::{self, REQUESTS_AT_ONCE, Storage},
};

pub const ABORT_TIMEOUT: Duration = Duration::from_secs(10);

pub struct ObjectDestination {
    storage: Arc<Storage>,
    prefix: Path,
    options: Options,
    retention_days: Option<u32>,
    round: Option<Round>,
    owner: Owner,
    /// By name, for the whole round.
    tables: BTreeMap<String, Table>,
    finishing: JoinSet<Result<(String, Unpublished)>>,
    /// Each with its table.
    finished: Vec<(String, Unpublished)>,
    /// Every upload that is not known to be published.
    started: Vec<Unpublished>,
    /// What the commit deletes, once `prepare` has looked.
    replaced: Vec<Path>,
}

struct Table {
    target: Target,
    folder: Path,
    /// The schema as it came, its plain form, and the file for its rows.
    open: Vec<(SchemaRef, SchemaRef, FileWriter)>,
    /// Of all the round's files.
    names: BTreeSet<String>,
    /// The last that was announced, for the empty file of a table that turns out to have no rows.
    announced: Option<SchemaRef>,
    is_whole: bool,
    is_discarded: bool,
    is_listed: bool,
    retention: Schedule,
}

impl ObjectDestination {
    pub fn new(
        storage: Arc<Storage>,
        prefix: &str,
        options: Options,
        retention_days: Option<u32>,
    ) -> Result<ObjectDestination> {
        options.ending()?;
        let (round, owner, tables, finishing, finished, started, replaced) = Default::default();
        let prefix = storage.under_root(prefix)?;
        Ok(ObjectDestination {
            storage,
            prefix,
            options,
            retention_days,
            round,
            owner,
            tables,
            finishing,
            finished,
            started,
            replaced,
        })
    }

    fn round(&self) -> Result<&Round> {
        self.round.as_ref().context("no round has begun")
    }

    fn table(&mut self, target: &Target) -> Result<&mut Table> {
        if !self.tables.contains_key(&target.name) {
            let folder = storage::join(&self.prefix, &naming::folder(&target.name))?;
            let (open, names, announced, is_whole, is_discarded, is_listed, retention) = Default::default();
            let table = Table {
                target: target.clone(),
                folder,
                open,
                names,
                announced,
                is_whole,
                is_discarded,
                is_listed,
                retention,
            };
            self.tables.insert(target.name.clone(), table);
        }
        self.tables.get_mut(&target.name).context("the table is not open")
    }

    /// The index of the open file that takes rows of this schema.
    async fn file_for(&mut self, target: &Target, schema: &SchemaRef) -> Result<usize> {
        let resumes_from = schema.metadata.get(table::RESUMES_FROM);
        let takes_it = |known: &SchemaRef| {
            known.fields() == schema.fields() && known.metadata.get(table::RESUMES_FROM) == resumes_from
        };
        if let Some(index) = self.table(target)?.open.iter().position(|(known, ..)| takes_it(known)) {
            return Ok(index);
        }
        limits::check_schema(schema)?;
        let (number, round) = (self.table(target)?.names.len(), self.round()?);
        // A second attempt gives a file the name that the first did, and so cannot add its rows twice.
        let batch = match resumes_from {
            Some(cursor) if !round.flushes => Some(format!("{cursor} {}", table::name(schema)?)),
            // Unless the first saved its cursors: the second then has other rows, and must not replace the first's.
            _ if target.delivery == Delivery::Incremental => Some(format!("{} {} {number}", round.id, round.sync_time)),
            _ if target.mode == WriteMode::Append || round.flushes => Some(format!("{} {number}", round.id)),
            _ => (number > 0).then(|| number.to_string()),
        };
        let name = self.owner.file(batch.as_deref(), &self.options.ending()?);
        let path = storage::join(&self.table(target)?.folder, &name)?;
        let upload = Upload::start(&self.storage, path).await?;
        self.started.push(upload.unpublished.clone());
        let stored = stored_schema(schema, target);
        let (writer, table) = (FileWriter::new(upload, stored.clone(), self.options.clone()), self.table(target)?);
        anyhow::ensure!(table.names.insert(name), "two inputs are the same files");
        table.open.push((schema.clone(), stored, writer));
        Ok(table.open.len() - 1)
    }

    async fn write_rows(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        let (index, format) =
            (self.file_for(target, rows.schema_ref()).await?, self.options.format.unwrap_or(Format::Parquet));
        let rows = plain::batch(rows, &self.table(target)?.open[index].1)?;
        if matches!(format, Format::Parquet | Format::Avro) {
            check_special(&rows, format.title(), format == Format::Parquet, target, &self.round()?.notes)?;
        }
        let size = size_of(&rows);
        self.table(target)?.open[index].2.write(rows).await.map(|()| size)
    }

    async fn wait_for_files(&mut self, left: usize) -> Result<()> {
        while self.finishing.len() > left {
            self.finished.extend(self.finishing.join_next().await.transpose()?.transpose()?);
        }
        Ok(())
    }

    /// This Transform's earlier files in a table's folder.
    async fn replaced_in(&self, table: &Table) -> Result<Vec<Path>> {
        let listed = self.storage.store.list_with_delimiter(Some(&table.folder)).await;
        let listed = listed.map_err(|error| self.storage.failure("list", &table.folder, error))?.objects;
        let (mut replaced, mut others) = (Vec::new(), 0);
        for file in listed {
            let name = file.location.filename().unwrap_or_default();
            match upload::unhidden(name) {
                // Those of this run are gone by the time that anything is deleted.
                Some(name) if self.owner.replaces(name) => replaced.push(file.location),
                None if self.owner.replaces(name) && !table.names.contains(name) => replaced.push(file.location),
                _ => others += usize::from(!self.owner.wrote(name) && !name.starts_with(['.', '_']) && file.size > 0),
            }
        }
        if others > 0 {
            let folder = self.storage.show(&table.folder);
            self.round()?
                .notes
                .add(format!("{folder}/ also holds files that this Transform does not replace: {others}"));
        }
        Ok(replaced)
    }

    /// Deletes this Transform's appended files that are too old.
    async fn enforce_retention(&mut self) -> Result<()> {
        let now = self.round()?.sync_time.max(Timestamp::now());
        for table in self.tables.values_mut().filter(|table| table.target.mode == WriteMode::Append) {
            let Some(cutoff) = table.retention.due(self.retention_days, now) else { continue };
            let listed = self.storage.store.list_with_delimiter(Some(&table.folder)).await;
            let mut files = listed.map_err(|error| self.storage.failure("list", &table.folder, error))?.objects;
            files.retain(|file| {
                let name = file.location.filename().map(|name| unhidden(name).unwrap_or(name)).unwrap_or_default();
                retention::is_older(file, cutoff) && self.owner.replaces(name) && !table.names.contains(name)
            });
            self.storage.delete_all(&Vec::from_iter(files.into_iter().map(|file| file.location))).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Destination for ObjectDestination {
    fn is_transactional(&self) -> bool {
        true
    }

    fn keeps_shards_apart(&self) -> bool {
        true
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        self.abort().await;
        (self.round, self.owner) = (Some(round.clone()), Owner::new(&round.source_name, round.shard));
        Ok(())
    }

    async fn open(&mut self, target: &Target, schema: &SchemaRef) -> Result<()> {
        self.table(target)?.announced = Some(schema.clone());
        table::refuse_repeats(schema).with_context(|| target.to_string())
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        self.write_rows(target, rows).await.with_context(|| target.to_string())
    }

    async fn close(&mut self, target: &Target) -> Result<()> {
        for (.., writer) in mem::take(&mut self.table(target)?.open) {
            self.wait_for_files(REQUESTS_AT_ONCE - 1).await?;
            let name = target.name.clone();
            self.finishing.spawn(async move {
                let finished = writer.finish().await.with_context(|| format!("table {name:?}"))?;
                Ok((name, finished))
            });
        }
        Ok(())
    }

    async fn discard(&mut self, target: &Target) -> Result<()> {
        self.table(target).map(|table| table.is_discarded = true)
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        self.round()?.notes.add(format!("{}: files cannot have rows deleted as asked", target.name));
        Ok(())
    }

    async fn delete_stale(&mut self, target: &Target, _: Timestamp) -> Result<()> {
        let table = self.table(target)?;
        table.is_whole = true;
        if let Some(schema) = table.announced.clone().filter(|_| table.names.is_empty()) {
            self.file_for(target, &schema).await.with_context(|| target.to_string())?;
        }
        self.close(target).await
    }

    async fn prepare(&mut self) -> Result<()> {
        for target in Vec::from_iter(self.tables.values().map(|table| table.target.clone())) {
            self.close(&target).await?;
        }
        self.wait_for_files(0).await?;
        let unlisted = self.tables.values().filter(|table| table.is_whole && !table.is_listed);
        let lists = stream::iter(Vec::from_iter(unlisted.map(|table| self.replaced_in(table))));
        let replaced: Vec<_> = lists.buffer_unordered(REQUESTS_AT_ONCE).try_concat().await?;
        self.replaced.extend(replaced);
        self.tables.values_mut().for_each(|table| table.is_listed = table.is_whole);
        Ok(())
    }

    async fn commit(&mut self) -> Result<()> {
        self.prepare().await?;
        let is_due = |table: &Table| !table.is_discarded;
        let due: Vec<_> =
            mem::take(&mut self.finished).into_iter().filter(|(name, _)| is_due(&self.tables[name])).collect();
        let publishing = stream::iter(Vec::from_iter(due.iter().map(|(_, file)| file.publish())));
        publishing.buffer_unordered(REQUESTS_AT_ONCE).try_collect::<()>().await?;
        let published: BTreeSet<_> = due.iter().map(|(_, file)| &file.path).collect();
        self.started.retain(|file| !published.contains(&file.path));

        self.storage.delete_all(&mem::take(&mut self.replaced)).await?;
        // The rows are committed, whatever becomes of this.
        if let Err(error) = self.enforce_retention().await {
            self.round()?.notes.add(format!("retention was not enforced: {error:#}"));
        }
        Ok(())
    }

    async fn abort(&mut self) {
        self.finishing.shutdown().await;
        (self.tables, self.finished, self.replaced) = Default::default();
        let started = mem::take(&mut self.started);
        let aborts = stream::iter(Vec::from_iter(started.iter().rev().map(Unpublished::abort)));
        drop(tokio::time::timeout(ABORT_TIMEOUT, aborts.buffered(REQUESTS_AT_ONCE).count()).await);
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

/// A key is recorded only where the file is known to keep it. The table's metadata belongs to the run.
fn stored_schema(schema: &Schema, target: &Target) -> SchemaRef {
    let fields = schema.fields().iter().map(|field| {
        let mut field = plain::field(field);
        if table::is_key(&field) {
            field.metadata_mut().insert(table::ROW_NAME, "true");
        }
        if target.delivery != Delivery::Whole {
            field.metadata_mut().remove(table::PRIMARY_KEY);
        }
        field
    });
    Arc::new(Schema::new(Vec::from_iter(fields)))
}
