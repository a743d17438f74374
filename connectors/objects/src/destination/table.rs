//! One table of plain files in one round: its open files, and what becomes of the earlier ones.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::Instant,
};

use anyhow::{Result, ensure};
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
    retention::{self, Schedule},
    size_of,
    upload::{Unpublished, Upload, remove_abandoned},
    writer::FileWriter,
};
use crate::{
    format::{Options, parquet},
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
    /// Of all the round's files.
    names: BTreeSet<String>,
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
    writer: FileWriter,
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
        if policy == OnSchemaChange::Follow || self.target.mode != WriteMode::Replace {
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
        if policy == OnSchemaChange::Fail {
            earlier.refuse_new(stored_schema(schema, &self.target), &shared.options).await?;
        }
        self.earlier = Some(earlier);
        // Otherwise another input may still send the columns that this one lacks.
        if self.target.delivery == Delivery::Whole { self.judge_vanished() } else { Ok(()) }
    }

    pub async fn write(&mut self, rows: &RecordBatch) -> Result<usize> {
        let index = self.file_for(rows.schema_ref()).await?;
        let format = self.shared.options.format.unwrap_or(Format::Parquet);
        let file = &mut self.open[index];
        let rows = plain::batch(rows, &file.plain)?;
        if matches!(format, Format::Parquet | Format::Avro) {
            check_special(&rows, format.title(), format == Format::Parquet, &self.target, &self.shared.round.notes)?;
        }
        let size = size_of(&rows);
        self.rows += rows.num_rows() as u64;
        file.writer.write(columns::padded(rows, &file.stored)?).await.map(|()| size)
    }

    /// The caller finishes them.
    pub fn take_open(&mut self) -> Vec<FileWriter> {
        self.open.drain(..).map(|file| file.writer).collect()
    }

    /// This writer's earlier files are to go.
    pub async fn replace(&mut self) -> Result<()> {
        if self.fate == Fate::Stay {
            self.fate = Fate::AreToGo;
        }
        if let Some(schema) = self.announced.clone().filter(|_| self.names.is_empty() && !self.is_discarded) {
            self.file_for(&schema).await?;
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
            let retires = replaces || (self.has_copy && !former.is_history);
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
            file.replaces = file.path.filename().and_then(|name| folder.own.get(name)?.e_tag.clone());
            self.sizes.insert(file.path.filename().unwrap_or_default().into(), file.size);
            commit.files.push(file);
        }
        if replaces {
            let old = folder.own.iter().filter(|(name, _)| !self.names.contains(*name));
            commit.replaced.extend(old.map(|(_, file)| file.location.clone()));
            if folder.others > 0 && commit.retired.is_empty() {
                let shown = shared.storage.show(&self.path);
                let note = format!("{shown}/ also holds files that this Transform does not replace: {}", folder.others);
                shared.round.notes.add(note);
            }
            self.fate = Fate::Go;
        }
        Ok(commit)
    }

    /// After a commit: what it did to the rows, where that is known.
    pub fn committed(&mut self) -> Option<RowCounts> {
        let folder = self.folder.as_mut().filter(|_| !self.is_discarded)?;
        self.started.clear();
        self.has_committed = true;
        remove_abandoned(&self.shared.storage, &mem::take(&mut folder.unfinished));
        let took_places = self.names.iter().any(|name| folder.own.contains_key(name));
        let only_added = !took_places && (self.fate == Fate::Stay || (folder.own.is_empty() && !folder.may_hold_delta));
        let inserted = mem::take(&mut self.rows);
        (only_added && self.announced.is_some()).then_some(RowCounts { inserted, ..RowCounts::default() })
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

    /// The index of the open file that takes rows of this schema.
    async fn file_for(&mut self, schema: &SchemaRef) -> Result<usize> {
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
        let Shared { storage, round, owner, .. } = &*self.shared;
        let number = self.names.len();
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
        let name = owner.file(batch.as_deref(), &options.ending()?);
        let upload = Upload::start(storage, storage::join(&self.path, &name)?).await?;
        self.started.push(upload.unpublished.clone());
        ensure!(self.names.insert(name), "two inputs are the same files");
        let kept = self.earlier.as_ref().filter(|_| round.on_schema_change == OnSchemaChange::Keep);
        let stored = kept.map_or_else(|| plain.clone(), |earlier| earlier.keep_in(&plain));
        let writer = FileWriter::new(upload, stored.clone(), options);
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
