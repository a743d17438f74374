//! One table of plain files in one round: its open files, and what becomes of the earlier ones.

mod blocks;
mod window;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Range,
    sync::{Arc, PoisonError},
    time::Instant,
};

use anyhow::{Result, bail, ensure};
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use datakit_connector::{
    Delivery, OnSchemaChange, Round, RowCounts, StoredTable, Target, WriteMode, limits, plain, table,
};
use datakit_spec::Format;
use futures::future::BoxFuture;
use jiff::Timestamp;
use object_store::path::Path;

use super::{
    check_special,
    columns::{self, Earlier},
    commit::Commit,
    folder::{self, Folder, Pace},
    naming::Owner,
    partitions::{self, Inventory, PartitionFile, Partitioner, Place},
    retention::{self, Schedule},
    size_of,
    upload::{Unpublished, Upload, remove_abandoned},
    writer::FileWriter,
};
use crate::{
    format::{Options, parquet},
    sorting::RowSorter,
    storage::{self, Storage},
};

/// Finds the Delta table that a source name has in a folder.
pub type FindDelta = fn(Arc<Storage>, Path, String) -> BoxFuture<'static, Result<FormerDelta>>;

/// A Delta table that an output used to be.
#[derive(Default)]
pub struct FormerDelta {
    /// In the order in which to delete them.
    pub files: Vec<Path>,
    /// Its rows were appended, so the source may no longer have them.
    pub is_history: bool,
    pub is_full_copy: bool,
}

impl FormerDelta {
    /// Otherwise there are only the files of a first commit that never came.
    fn has_log(&self) -> bool {
        self.files.iter().filter_map(Path::parent).any(|it| folder::is_log(&it))
    }
}

/// What all the tables of a round have in common.
pub struct Shared {
    pub storage: Arc<Storage>,
    pub options: Options,
    pub round: Round,
    pub owner: Owner,
    pub partition_by: Vec<String>,
    pub find_delta: FindDelta,
}

pub struct Table {
    shared: Arc<Shared>,
    pub target: Target,
    path: Path,
    /// As it was before the round.
    folder: Option<Folder>,
    /// Unless changes of columns are simply followed.
    earlier: Option<Earlier>,
    open: Vec<OpenFile>,
    pub finished: Vec<Unpublished>,
    /// Every upload that is not known to be published.
    pub started: Vec<Unpublished>,
    /// Of all the round's files, within the folder. Those of partitions that stay as they are count too.
    names: BTreeSet<String>,
    /// Those that its files were given, in the folder itself or in each partition.
    file_names: BTreeSet<String>,
    /// Of the partitions, if that differs from what is stored.
    inventory: Option<Inventory>,
    has_committed: bool,
    /// Those of this round or earlier ones that were gone when a stream looked again.
    lost: BTreeSet<String>,
    /// Of the files that were written or looked at since the folder was first listed.
    sizes: BTreeMap<String, u64>,
    pace: Pace,
    /// Whether its Parquet files keep their own types for what Spark cannot read, once that has been looked up.
    has_native_types: Option<bool>,
    /// The last that was announced, for the empty file of a table that turns out to have no rows.
    announced: Option<SchemaRef>,
    fate: Fate,
    pub is_discarded: bool,
    /// The folder has been searched for a Delta table.
    is_searched: bool,
    /// Its change records start with a copy of the whole table.
    has_copy: bool,
    /// Since the last commit.
    rows: u64,
    retention: Schedule,
    /// The rows of a window, until all have come.
    by_range: Option<RowSorter>,
    /// The range of the window whose file is being written.
    range: Option<Range<i64>>,
}

/// Of this writer's earlier files.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Stay,
    AreToGo,
    /// A commit that deletes them has been prepared.
    Go,
}

struct OpenFile {
    /// As it came.
    incoming: SchemaRef,
    plain: SchemaRef,
    /// With any columns that are kept.
    stored: SchemaRef,
    writer: Writer,
}

enum Writer {
    File(Box<FileWriter>),
    Partitions(Box<Partitioner>),
}

impl Table {
    pub fn new(shared: Arc<Shared>, target: Target, path: Path) -> Table {
        Table {
            shared,
            target,
            path,
            folder: None,
            earlier: None,
            open: Vec::new(),
            finished: Vec::new(),
            started: Vec::new(),
            names: BTreeSet::new(),
            file_names: BTreeSet::new(),
            inventory: None,
            has_committed: false,
            lost: BTreeSet::new(),
            sizes: BTreeMap::new(),
            pace: Pace::default(),
            has_native_types: None,
            announced: None,
            fate: Fate::Stay,
            is_discarded: false,
            is_searched: false,
            has_copy: false,
            rows: 0,
            retention: Schedule::default(),
            by_range: None,
            range: None,
        }
    }

    pub async fn inspect(&mut self) -> Result<StoredTable> {
        let may_hold_delta = self.folder().await?.may_hold_delta;
        if may_hold_delta && self.fate == Fate::Stay && self.files().is_empty() {
            let Shared { storage, round, find_delta, .. } = &*self.shared;
            let former = find_delta(storage.clone(), self.path.clone(), round.source_name.clone()).await?;
            // A full sync keeps no record, so only its table says that there are rows to replace.
            if former.has_log() && !former.is_history {
                let is_full_copy = former.is_full_copy;
                return Ok(StoredTable { parts: 1, knows_own_rows: true, is_full_copy, ..StoredTable::default() });
            }
        }
        if self.has_committed && self.started.is_empty() && self.pace.is_due() {
            let started = Instant::now();
            let present = Folder::list(&self.shared.storage, &self.path, &self.shared.owner).await?.own;
            let lost = Vec::from_iter(self.files().into_iter().filter(|name| !present.contains_key(*name)).cloned());
            self.lost.extend(lost);
            self.sizes.extend(present.into_iter().map(|(name, file)| (name, file.size)));
            self.pace.looked(started);
        }
        let names = self.files();
        let is_full = |name: &&String| self.shared.owner.is_of_full_sync(name, names.len());
        let listed = |name: &String| Some(self.folder.as_ref()?.own.get(name)?.size);
        let size = |name: &&String| self.sizes.get(*name).copied().or_else(|| listed(name)).unwrap_or(0);
        Ok(StoredTable {
            id: if names.is_empty() { "" } else { "files" }.into(),
            columns: BTreeMap::new(),
            // With their bytes, so that a file that has been cut short shows too.
            parts: names.len() as u64 + names.iter().map(size).sum::<u64>(),
            knows_own_rows: true,
            is_full_copy: !names.is_empty() && names.iter().all(is_full),
        })
    }

    pub async fn announce(&mut self, schema: &SchemaRef) -> Result<()> {
        self.announced = Some(schema.clone());
        table::refuse_repeats(schema)?;
        let shared = self.shared.clone();
        let policy = shared.round.on_schema_change;
        let is_dry = shared.round.is_dry_run;
        if (policy == OnSchemaChange::Follow && !is_dry) || self.target.mode != WriteMode::Replace {
            return Ok(());
        }
        let mut earlier = match self.earlier.take() {
            Some(earlier) => earlier,
            None => {
                let files = Vec::from_iter(self.folder().await?.own.values().cloned());
                Earlier::read(&shared.storage, &shared.options, files).await?
            }
        };
        earlier.note_sent(schema);
        if policy == OnSchemaChange::Fail || is_dry {
            let plain = stored_schema(schema, &self.target);
            let stored = partitions::stored_columns(&plain, &partitions::find_columns(&plain, &shared.partition_by)?);
            let mut differences = earlier.differences(plain.project(&stored)?.into(), &shared.options).await?;
            if policy == OnSchemaChange::Fail {
                columns::refuse(&differences)?;
            }
            if is_dry {
                differences.extend(earlier.vanished().iter().map(|name| columns::no_longer_comes(name)));
                let exists = !self.folder().await?.own.is_empty();
                columns::note_differences(&shared.round, &self.target, exists, &differences);
            }
        }
        if policy == OnSchemaChange::Follow {
            return Ok(());
        }
        self.earlier = Some(earlier);
        // Otherwise another input may still send the columns that this one lacks.
        if self.target.delivery == Delivery::Whole { self.judge_vanished() } else { Ok(()) }
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<usize> {
        if self.target.window.is_some() { self.keep_for_its_range(rows) } else { self.write_to_file(rows).await }
    }

    async fn write_to_file(&mut self, rows: &RecordBatch) -> Result<usize> {
        // A filter may leave none, and a file of no rows would only be in the way.
        if rows.num_rows() == 0 && self.target.is_filtered {
            return Ok(0);
        }
        let index = self.file_for(rows.schema_ref(), true).await?;
        let format = self.shared.options.format.unwrap_or(Format::Parquet);
        let file = &mut self.open[index];
        let rows = plain::batch(rows, &file.plain)?;
        if matches!(format, Format::Parquet | Format::Avro) {
            check_special(&rows, format.title(), format == Format::Parquet, &self.target, &self.shared.round.notes)?;
        }
        let size = size_of(&rows);
        self.rows += rows.num_rows() as u64;
        let rows = columns::padded(rows, &file.stored)?;
        match &mut file.writer {
            Writer::File(writer) => writer.write(rows).await?,
            Writer::Partitions(partitioner) => partitioner.push(&rows)?,
        }
        Ok(size)
    }

    /// Writes the partitions, and gives the other open files for the caller to finish.
    pub async fn take_open(&mut self) -> Result<Vec<FileWriter>> {
        self.write_ranges().await?;
        self.take_writers().await
    }

    async fn take_writers(&mut self) -> Result<Vec<FileWriter>> {
        let mut writers = Vec::new();
        for file in mem::take(&mut self.open) {
            match file.writer {
                Writer::File(writer) => writers.push(*writer),
                Writer::Partitions(_) if self.is_discarded => {}
                Writer::Partitions(partitioner) => self.write_partitions(*partitioner).await?,
            }
        }
        Ok(writers)
    }

    async fn write_partitions(&mut self, partitioner: Partitioner) -> Result<()> {
        let storage = self.shared.storage.clone();
        // Only files that are written again under their names can be spared.
        let is_replaced = self.target.mode == WriteMode::Replace && !self.shared.round.flushes;
        let stored = if is_replaced { storage.get(&self.inventory_path()?).await? } else { None };
        let earlier: Inventory = stored.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        let place = Place { storage, folder: self.path.clone(), started: Arc::default() };
        let files = partitioner.finish(&place, &earlier).await;
        self.started.append(&mut place.started.lock().unwrap_or_else(PoisonError::into_inner));
        let mut inventory = self.inventory.take().unwrap_or_default();
        for PartitionFile { path, entry, upload } in files? {
            self.finished.extend(upload);
            self.names.insert(path.clone());
            inventory.insert(path, entry);
        }
        self.inventory = Some(inventory).filter(|inventory| is_replaced && *inventory != earlier);
        Ok(())
    }

    fn inventory_path(&self) -> Result<Path> {
        storage::join(&self.path, &self.shared.owner.inventory())
    }

    /// After a commit.
    pub async fn save_inventory(&mut self) -> Result<()> {
        let Some(inventory) = self.inventory.take().filter(|_| !self.is_discarded) else { return Ok(()) };
        Upload::put(&self.shared.storage, self.inventory_path()?, serde_json::to_vec(&inventory)?.into()).await
    }

    /// This writer's earlier files are to go.
    pub async fn replace(&mut self) -> Result<()> {
        if self.fate == Fate::Stay {
            self.fate = Fate::AreToGo;
        }
        let has_no_file = self.names.is_empty() && (self.rows == 0 || self.shared.partition_by.is_empty());
        // Readers refuse a file beside partitions, and one that is appended to would stay.
        let may_have_one = (self.shared.partition_by.is_empty() || self.target.mode != WriteMode::Append)
            && self.target.window.is_none();
        if let Some(schema) = self.announced.clone().filter(|_| has_no_file && may_have_one && !self.is_discarded) {
            self.open.clear();
            self.file_names.clear();
            self.file_for(&schema, false).await?;
        }
        Ok(())
    }

    /// What the commit is to do, beyond what earlier calls have said. The files are finished.
    pub async fn prepare(&mut self) -> Result<Commit> {
        let mut commit = Commit::default();
        if self.is_discarded || (self.announced.is_none() && self.names.is_empty() && self.fate == Fate::Stay) {
            return Ok(commit);
        }
        self.judge_vanished()?;
        let shared = self.shared.clone();
        let replaces = self.fate == Fate::AreToGo;
        if replaces {
            self.folder = None;
        }
        let listed = self.folder().await.map(|folder| folder.may_hold_delta);
        // To append takes no right to list.
        let may_hold_delta = if replaces { listed? } else { listed.unwrap_or(false) };
        if may_hold_delta && (replaces || !(self.is_searched || self.finished.is_empty())) {
            let name = shared.round.source_name.clone();
            let former = (shared.find_delta)(shared.storage.clone(), self.path.clone(), name).await?;
            let retires = (replaces && self.target.window.is_none()) || (self.has_copy && !former.is_history);
            ensure!(
                retires || !former.has_log(),
                "{}/ is this Transform's Delta table, whose readers would not see these rows; set format: delta \
                 again, write to another prefix, or delete that table",
                shared.storage.show(&self.path)
            );
            commit.retired = if retires { former.files } else { Vec::new() };
            self.is_searched = true;
        }
        let folder = self.folder.get_or_insert_default();
        for mut file in mem::take(&mut self.finished) {
            let name = storage::relative(&self.path, &file.path).to_string();
            file.replaces = folder.own.get(&name).and_then(|old| old.e_tag.clone());
            self.sizes.insert(name, file.size);
            commit.files.push(file);
        }
        if replaces {
            for (name, file) in folder.own.iter().filter(|(name, _)| !self.names.contains(*name)) {
                let goes = self
                    .target
                    .window
                    .as_ref()
                    .map_or(Ok(true), |it| window::covers(&shared, it, name, &file.location))?;
                commit.replaced.extend(goes.then(|| file.location.clone()));
            }
            if folder.others > 0 && commit.retired.is_empty() {
                let shown = shared.storage.show(&self.path);
                let note = format!("{shown}/ also holds files that this Transform does not replace: {}", folder.others);
                shared.round.notes.add(note);
            }
            self.fate = Fate::Go;
        }
        Ok(commit)
    }

    /// What the prepared commit does to the rows, where that is known.
    pub fn counts(&self) -> Option<RowCounts> {
        let folder = self.folder.as_ref().filter(|_| !self.is_discarded)?;
        let took_places = self.names.iter().any(|name| folder.own.contains_key(name));
        let only_added = !took_places && (self.fate == Fate::Stay || (folder.own.is_empty() && !folder.may_hold_delta));
        (only_added && self.announced.is_some()).then_some(RowCounts { inserted: self.rows, ..RowCounts::default() })
    }

    /// After a commit. Gives its [`counts`](Self::counts).
    pub fn committed(&mut self) -> Option<RowCounts> {
        let counts = self.counts();
        let folder = self.folder.as_mut().filter(|_| !self.is_discarded)?;
        self.started.clear();
        self.has_committed = true;
        remove_abandoned(&self.shared.storage, &mem::take(&mut folder.unfinished));
        self.rows = 0;
        counts
    }

    /// Deletes this writer's appended files that are too old.
    pub async fn enforce_retention(&mut self, days: Option<u32>) -> Result<()> {
        let Shared { storage, round, owner, .. } = &*self.shared;
        let days = days.filter(|_| self.target.mode == WriteMode::Append);
        let Some(cutoff) = self.retention.due(days, round.sync_time.max(Timestamp::now())) else { return Ok(()) };
        let mut files = Folder::list(storage, &self.path, owner).await?.own;
        files.retain(|name, file| retention::is_older(file, cutoff) && !self.names.contains(name));
        let old = Vec::from_iter(files.into_values().map(|file| file.location));
        storage.delete_all(&old).await
    }

    /// The names of this writer's files, once what is prepared has been committed.
    fn files(&self) -> BTreeSet<&String> {
        let stay = self.is_discarded || self.fate != Fate::Go;
        let earlier = self.folder.iter().filter(|_| stay).flat_map(|folder| folder.own.keys());
        let all = earlier.chain(self.names.iter().filter(|_| !self.is_discarded));
        all.filter(|name| !self.lost.contains(*name)).collect()
    }

    /// Some readers refuse a folder whose files store a column in two ways, so a file that is added is like the last.
    async fn options_for(&mut self, schema: &Schema) -> Result<Options> {
        let mut options = self.shared.options.clone();
        let is_added = self.target.mode == WriteMode::Append && !self.target.replaces_rows;
        let is_parquet = options.format.is_none_or(|format| format == Format::Parquet);
        if !is_added || !is_parquet || options.has_native_types || !parquet::is_any_written_as_text(schema) {
            return Ok(options);
        }
        if self.has_native_types.is_none() {
            let own = self.folder().await.into_iter().flat_map(|folder| &folder.own);
            let own = own.filter(|(name, _)| name.ends_with(".parquet")).map(|(_, file)| file);
            let newest = own.max_by_key(|file| file.last_modified).cloned();
            self.has_native_types = Some(columns::has_native_types(self.shared.storage.clone(), newest).await);
        }
        options.has_native_types = self.has_native_types == Some(true);
        Ok(options)
    }

    async fn folder(&mut self) -> Result<&Folder> {
        let folder = match self.folder.take() {
            Some(folder) => folder,
            None => Folder::list(&self.shared.storage, &self.path, &self.shared.owner).await?,
        };
        Ok(&*self.folder.insert(folder))
    }

    fn judge_vanished(&self) -> Result<()> {
        let vanished = self.earlier.as_ref().map(Earlier::vanished).unwrap_or_default();
        if self.shared.round.on_schema_change == OnSchemaChange::Fail {
            return columns::refuse(&Vec::from_iter(vanished.iter().map(|name| columns::no_longer_comes(name))));
        }
        if !vanished.is_empty() {
            let name = &self.target.name;
            let columns = vanished.join(", ");
            self.shared.round.notes.add(format!("{name}: these columns no longer come, and are null: {columns}"));
        }
        Ok(())
    }

    /// No reader takes a folder whose files are partitioned in two ways.
    async fn check_partitions(&mut self, keys: Vec<String>) -> Result<()> {
        if (self.target.mode != WriteMode::Append || self.target.replaces_rows) && self.target.window.is_none() {
            return Ok(());
        }
        let own = self.folder().await.into_iter().flat_map(|folder| folder.own.keys());
        let other = own.filter_map(|path| partitions::keys_of(path)).find(|former| *former != keys);
        let Some(former) = other.map(|former| former.join(", ")) else { return Ok(()) };
        bail!(
            "spec.partitionBy has changed, and the files that are kept are partitioned by [{former}]; set it back, or \
             write to a new prefix"
        )
    }

    /// The index of the open file that takes rows of this schema.
    async fn file_for(&mut self, schema: &SchemaRef, has_rows: bool) -> Result<usize> {
        let resumes_from = schema.metadata.get(table::RESUMES_FROM);
        let takes_it = |OpenFile { incoming, .. }: &OpenFile| {
            incoming.fields() == schema.fields() && incoming.metadata.get(table::RESUMES_FROM) == resumes_from
        };
        if let Some(index) = self.open.iter().position(takes_it) {
            return Ok(index);
        }
        limits::check_schema(schema)?;
        self.has_copy |= schema.metadata.get(table::CHANGES).is_some_and(|kind| kind == "copy");
        let plain = stored_schema(schema, &self.target);
        let options = self.options_for(&plain).await?;
        let partition_by = partitions::find_columns(&plain, &self.shared.partition_by)?;
        self.check_partitions(Vec::from_iter(
            partition_by.iter().map(|it| partitions::escape(plain.field(*it).name())),
        ))
        .await?;
        let Shared { storage, round, owner, .. } = &*self.shared;
        let number = self.file_names.len();
        // A second attempt gives a file the name that the first did, and so cannot add its rows twice.
        let batch = match resumes_from {
            Some(cursor) if !round.flushes => Some(format!("{cursor} {}", table::name(schema)?)),
            // Unless the first saved its cursors: the second then has other rows, and must not replace the first's.
            _ if self.target.delivery == Delivery::Incremental => {
                Some(format!("{} {} {number}", round.id, round.sync_time))
            }
            _ if self.target.mode == WriteMode::Append || round.flushes => Some(format!("{} {number}", round.id)),
            _ => (number > 0).then(|| number.to_string()),
        };
        let name = match &self.range {
            Some(range) => owner.file_of_range(range, &options.ending()?)?,
            None => owner.file(batch.as_deref(), &options.ending()?),
        };
        ensure!(self.file_names.insert(name.clone()), "two inputs are the same files");
        let kept = self.earlier.as_ref().filter(|_| round.on_schema_change == OnSchemaChange::Keep);
        let stored = kept.map_or_else(|| plain.clone(), |earlier| earlier.keep_in(&plain));
        let writer = if has_rows && !partition_by.is_empty() {
            Writer::Partitions(Partitioner::new(&stored, partition_by, name, options)?.into())
        } else {
            let upload = Upload::start(storage, storage::join(&self.path, &name)?).await?;
            self.started.push(upload.unpublished.clone());
            self.names.insert(name);
            Writer::File(FileWriter::new(upload, stored.clone(), options).into())
        };
        self.open.push(OpenFile { incoming: schema.clone(), plain, stored, writer });
        Ok(self.open.len() - 1)
    }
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
