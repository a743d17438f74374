//! Reads the files under a prefix as tables.

mod cursor;
mod describe;
mod job_markers;
mod lacking;
mod listing;
mod plugin_cursor;
mod position;
mod reading;
mod steps;
mod token;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail};
use arrow_schema::{Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    Error, Message, Portion, ReadRequest, Reading, Selection, Source, SourceState, SourceTable, Split, TableRequest,
    state::{self, Entries, SavedCursors},
    table,
    text::provenance,
};
use futures::{StreamExt, stream};
use object_store::{ObjectMeta, path::Path};
use tokio::{runtime::Handle, task::spawn_blocking};
use wildmatch::WildMatch;
use xxhash_rust::xxh3::xxh3_64;

pub use self::token::token;
use self::{
    cursor::Seen,
    describe::{DataFile, FILE_COLUMN, FileTable},
    listing::{Listed, Listing},
    position::Place,
    reading::{FileReading, Step},
    steps::Saved,
};
use crate::{
    delta::DeltaLog,
    format::{Declared, Input, Options},
    iceberg::Namespace,
    lake::{
        log::{Log, Tables},
        version::Version,
    },
    storage::{File, Storage},
};

const MOST_NAMED_FOLDERS: usize = 20;
const FILES_AT_ONCE: usize = 16;

struct Shared {
    storage: Arc<Storage>,
    prefix: Path,
    options: Options,
    declared: Declared,
    required: Vec<String>,
    /// [`FILE_COLUMN`] is declared.
    names_files: bool,
    /// A digest of all but the files themselves that a table's columns follow from.
    basis: String,
    runtime: Handle,
}

impl Shared {
    fn place<'a>(&'a self, table: &'a str, files: impl Iterator<Item = &'a Listed>) -> Place<'a> {
        Place { storage: &self.storage, prefix: &self.prefix, table, files: files.map(|file| &file.meta).collect() }
    }

    /// On a thread that may block. Whatever goes wrong, the file is named.
    fn with_file<T>(&self, meta: &ObjectMeta, work: impl FnOnce(Input) -> Result<T>) -> Result<T> {
        let file = File::new(self.storage.clone(), meta.clone(), self.runtime.clone());
        file.examine(|file| work(Input { file, options: &self.options, declared: &self.declared }))
    }
}

pub struct ObjectSource {
    shared: Arc<Shared>,
    /// The tables that are wanted, if not all.
    globs: Vec<WildMatch>,
    without: BTreeSet<String>,
    /// The saved cursors, which know the columns of the files that were read.
    recalled: Entries,
    /// As `tables` found them. Each file is read in that version, or not at all.
    tables: BTreeMap<String, Arc<FileTable>>,
    /// Set if the tables are in a catalog, and not under the prefix.
    namespace: Option<Namespace>,
    lake_tables: BTreeMap<String, Version>,
    /// By table: its identity, as `inspect` gave it.
    origins: BTreeMap<String, String>,
    /// By table, as `plan` left them.
    planned: BTreeMap<String, Vec<Step>>,
    notes: Vec<String>,
}

impl ObjectSource {
    pub fn new(
        storage: Arc<Storage>,
        selection: Selection,
        options: Options,
        namespace: Option<Namespace>,
    ) -> Result<ObjectSource> {
        let Selection { prefix, tables, declared: mut columns, mut in_order, required, without, .. } = selection;
        let names_files = columns.iter().any(|(name, _)| name == FILE_COLUMN);
        columns.retain(|(name, _)| name != FILE_COLUMN);
        in_order.retain(|name| name != FILE_COLUMN);
        let declared = Declared { columns, in_order };
        let basis = format!("{declared:?} {:?} {:?} {}", options.format, options.delimiter, options.reading_digest);
        let shared = Shared {
            prefix: storage.under_root(&prefix)?,
            storage,
            options,
            declared,
            required,
            names_files,
            basis: format!("{:x}", xxh3_64(basis.as_bytes())),
            runtime: Handle::current(),
        };
        Ok(ObjectSource {
            shared: Arc::new(shared),
            globs: tables.iter().map(|glob| WildMatch::new(glob)).collect(),
            without,
            recalled: Entries::new(),
            tables: BTreeMap::new(),
            namespace,
            lake_tables: BTreeMap::new(),
            origins: BTreeMap::new(),
            planned: BTreeMap::new(),
            notes: Vec::new(),
        })
    }

    fn is_wanted(&self, table: &str) -> bool {
        self.globs.is_empty() || self.globs.iter().any(|glob| glob.matches(table))
    }

    async fn describe_lake(&mut self, logs: Vec<(String, Arc<dyn Log>)>) -> Vec<Schema> {
        let (wanted, others): (Vec<_>, Vec<_>) = logs.into_iter().partition(|(name, _)| self.is_wanted(name));
        let mut schemas = Vec::from_iter(others.iter().map(|it| schema(&it.0, Fields::empty())));
        let asked = self.shared.options.format;
        let load = |(name, log): (String, Arc<dyn Log>)| async move {
            let (shown, format) = (log.show(), log.format());
            let version = match asked.is_some_and(|asked| asked != format) {
                true => Err(anyhow!("the files of {shown} include deleted rows; set format: {}", format.name())),
                false => Version::latest(log).await,
            };
            let unfinished = || anyhow!("{shown} has no version; let its writer finish, or restore it");
            (name, version.and_then(|version| version.ok_or_else(unfinished)))
        };
        let mut loaded = stream::iter(Vec::from_iter(wanted.into_iter().map(load))).buffered(FILES_AT_ONCE);
        while let Some((name, version)) = loaded.next().await {
            match version {
                Ok(version) => {
                    schemas.push(whole(schema(&name, version.fields.clone().into())));
                    self.lake_tables.insert(name, version);
                }
                Err(error) => schemas.push(broken(&name, error)),
            }
        }
        schemas
    }

    async fn describe_namespace(&mut self, namespace: Namespace) -> Result<Vec<SchemaRef>> {
        let names = namespace.names().await?;
        self.notes.extend(names.is_empty().then(|| format!("{} is empty", namespace.show())));
        let logs =
            names.into_iter().map(|name| namespace.table(&name).map(|log| (name, log))).collect::<Result<_>>()?;
        Ok(self.describe_lake(logs).await.into_iter().map(Arc::new).collect())
    }

    fn note_passed_over(&mut self, files: &[impl AsRef<str>], why: &str) {
        let more = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
        self.notes
            .extend(files.first().map(|first| format!("passed over {}{more}: {why}", self.shared.storage.show(first))));
    }

    /// It is no error, since the first file may be yet to come.
    async fn note_empty_prefix(&mut self) {
        let Shared { storage, prefix, .. } = &*self.shared;
        let mut note = format!("{} is empty", storage.show(prefix));
        if let Some((above, folders)) = listing::folders_near(storage, prefix).await {
            let named = folders[..folders.len().min(MOST_NAMED_FOLDERS)].join(", ");
            let more = if folders.len() > MOST_NAMED_FOLDERS { ", and more" } else { "" };
            note += &format!("; if the prefix is mistyped, {} has the folders {named}{more}", storage.show(&above));
        }
        self.notes.push(note);
    }

    /// The table as the files that earlier runs have read make it, and the files that are still to be opened. With no
    /// such file left, or with other settings, it starts from nothing.
    fn recall_table(&self, name: &str, files: Vec<Listed>) -> (FileTable, Vec<Listed>) {
        let place = self.shared.place(name, files.iter());
        let cursor = place.cursor(&self.recalled).unwrap_or_default();
        let is_local = place.is_local();
        let is_read = |file: &Listed| cursor.seen(&file.meta, is_local) == Seen::Unchanged;
        let saved =
            cursor.facts.columns.as_ref().filter(|it| it.basis == self.shared.basis && files.iter().any(is_read));
        let Some(mut table) = saved.and_then(FileTable::recalled) else { return (FileTable::default(), files) };
        let (read, unread): (Vec<_>, Vec<_>) = files.into_iter().partition(is_read);
        table.files.extend(read.into_iter().map(|listed| DataFile { listed, description: None }));
        (table, unread)
    }

    async fn describe_files(&self, wanted: Vec<(String, Vec<Listed>)>) -> Result<BTreeMap<String, Result<FileTable>>> {
        let mut tables: BTreeMap<String, Result<FileTable>> = BTreeMap::new();
        let mut unread = Vec::new();
        for (name, mut files) in wanted {
            if !self.without.is_empty() {
                files.retain(|file| !self.without.contains(&self.shared.storage.show(&file.meta.location)));
            }
            let (table, files) = self.recall_table(&name, files);
            unread.extend(files.into_iter().map(|file| (name.clone(), file)));
            tables.insert(name, Ok(table));
        }
        let shared = &self.shared;
        let examine = |(name, listed): (String, Listed)| {
            let shared = shared.clone();
            spawn_blocking(move || (name, shared.with_file(&listed.meta, describe::examine), listed))
        };
        let mut examined = stream::iter(unread).map(examine).buffered(FILES_AT_ONCE);
        while let Some((name, found, listed)) = examined.next().await.transpose()? {
            let Some(Ok(table)) = tables.get_mut(&name) else { continue };
            if let Err(error) = found.and_then(|found| table.add(&shared.storage, &shared.declared, listed, found)) {
                tables.insert(name, Err(error));
            }
        }
        let finish = |table: FileTable| table.finish(&shared.declared, shared.names_files);
        Ok(tables.into_iter().map(|(name, table)| (name, table.and_then(finish))).collect())
    }

    /// It names a file for each declared column that none has, which a contract will miss.
    fn listed_schema(&self, name: &str, table: &FileTable) -> Result<Schema> {
        let mut schema = schema(name, table.fields.clone().into());
        let lacks = lacking::find(table, &Vec::from_iter(0..table.files.len()), &self.shared.declared)?;
        for lack in lacks.iter().filter(|lack| lack.position.is_none()) {
            provenance::mark_lacking(&mut schema, lack.declared, &self.shared.storage.show(lack.files[0]));
        }
        Ok(schema)
    }

    fn place<'a>(&'a self, name: &'a str) -> Option<Place<'a>> {
        Some(self.shared.place(name, self.tables.get(name)?.files.iter().map(|file| &file.listed)))
    }

    fn steps(&self, request: &TableRequest, saved: Option<&(SchemaRef, Entries)>) -> Result<Vec<Step>> {
        let name = &request.name;
        if let Some(version) = self.lake_tables.get(name) {
            return Ok(steps::of_lake(request, version));
        }
        let saved = saved.map(|(schema, entries)| Saved { schema, entries, origin: self.origins.get(name) });
        steps::of_files(&self.shared, request, self.tables.get(name).context("it is not listed")?, saved)
    }
}

#[async_trait]
impl Source for ObjectSource {
    fn is_snapshot(&self) -> bool {
        true
    }

    fn recall(&mut self, cursors: &SavedCursors) {
        self.recalled = cursors.entries().clone();
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        (self.tables, self.lake_tables, self.notes) = Default::default();
        if let Some(namespace) = self.namespace.clone() {
            return self.describe_namespace(namespace).await;
        }
        let Shared { storage, prefix, .. } = &*self.shared.clone();
        let Listing { tables, delta_tables, hidden, uncommitted, void, iceberg_tables } =
            listing::list(storage, prefix).await?;
        self.note_passed_over(
            &storage.odd_keys.under(prefix),
            "its key has //, /./ or /../, and no file can have that name",
        );
        self.note_passed_over(&hidden, "a name in its path starts with _ or .");
        self.note_passed_over(&uncommitted, "it is of a Delta table that has no log");
        self.note_passed_over(&void, "the markers beside it say that its job has not committed it, or has replaced it");
        if tables.is_empty() && delta_tables.is_empty() && self.notes.is_empty() {
            self.note_empty_prefix().await;
        }
        if let Some(name) = tables.keys().find(|name| delta_tables.contains_key(*name)) {
            bail!("a Delta table and other files under the prefix are both the table {name:?}; move one");
        }
        let mut schemas = Vec::new();
        let mut wanted = Vec::new();
        for (name, files) in tables {
            if !self.is_wanted(&name) {
                schemas.push(schema(&name, Fields::empty()));
            } else if let Some(folder) = iceberg_tables.get(&name) {
                let folder = self.shared.storage.show(folder);
                let why = anyhow!(
                    "{folder} is an Iceberg table, whose files include deleted rows; set format: iceberg, and give \
                     the Store its catalog"
                );
                schemas.push(broken(&name, why));
            } else {
                wanted.push((name, files));
            }
        }
        let logs = delta_tables.into_iter().map(|(name, folder)| (name, DeltaLog::at(storage.clone(), folder)));
        schemas.extend(self.describe_lake(logs.collect()).await);

        let mut passed_over = Vec::new();
        for (name, table) in self.describe_files(wanted).await? {
            match table.and_then(|table| Ok((self.listed_schema(&name, &table)?, table))) {
                Ok((schema, mut table)) => {
                    passed_over.append(&mut table.passed_over);
                    if table.fields.is_empty() && !table.files.is_empty() {
                        self.notes.push(format!(
                            "passed over the table {name}: its files are empty, and no schema is declared"
                        ));
                    } else if !table.fields.is_empty() {
                        schemas.push(schema);
                        self.tables.insert(name, Arc::new(table));
                    }
                }
                Err(error) => schemas.push(broken(&name, error)),
            }
        }
        let format = self.shared.options.format.map_or("Parquet, CSV, JSON or Avro", |format| format.title());
        self.note_passed_over(&passed_over, &format!("it is not {format}"));
        Ok(schemas.into_iter().map(Arc::new).collect())
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    async fn inspect(&mut self, table: &TableRequest, cursors: &SavedCursors) -> Result<Option<SourceState>> {
        let Some(place) = self.place(&table.name) else { return Ok(None) };
        let cursor = place.cursor(cursors.entries())?;
        let facts = &cursor.facts;
        let id = facts.origin.clone().unwrap_or_else(|| place.key());
        // Where files are gone, new settings can only be meant for the files to come.
        let is_read_otherwise = facts.settings.as_ref().is_some_and(|it| *it != self.shared.options.reading_digest)
            && place.has_all(&cursor);
        let mut position_keys = vec![place.key()];
        position_keys.extend(place.other_keys(cursors.entries())?);
        self.origins.insert(table.name.clone(), id.clone());
        Ok(Some(SourceState {
            table: SourceTable { id, ..SourceTable::default() },
            position_keys,
            position_lost: is_read_otherwise.then(|| "the settings by which its files are read have changed".into()),
            ..SourceState::default()
        }))
    }

    async fn still_has(&mut self, table: &TableRequest, positions: &Entries, _rows: Option<u64>) -> Result<bool> {
        let Some(place) = self.place(&table.name) else { return Ok(false) };
        let mut cursors = Vec::new();
        for (key, text) in positions {
            cursors.extend(place.cursor_of(key, text)?);
        }
        Ok(!cursors.is_empty() && cursors.iter().all(|cursor| place.has_all(cursor)))
    }

    async fn has_none_of(&mut self, table: &TableRequest, positions: &Entries) -> Result<bool> {
        let Some(place) = self.place(&table.name) else { return Ok(false) };
        for (key, text) in positions {
            let Some(cursor) = place.cursor_of(key, text)? else { return Ok(false) };
            if place.files.iter().any(|file| cursor.seen(file, place.is_local()) != Seen::Never) {
                return Ok(false);
            }
        }
        Ok(!positions.is_empty())
    }

    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        let mut saved = None;
        if let Some(cursors) = &request.cursors {
            let schema = state::cursor_schema(&cursors.name);
            let records = async { cursors.store.create(&schema).await.and(cursors.store.read(&schema).await) }.await;
            saved = Some((schema, state::entries(&records.context("cannot read the cursors")?)?));
        }
        let mut planned = BTreeMap::new();
        let mut splits = Vec::new();
        for table in &request.tables {
            let name = &table.name;
            let steps = match self.steps(table, saved.as_ref()).with_context(|| format!("table {name:?}")) {
                Err(error) if request.allows_errors => {
                    vec![Step::Say(Message::Failed { table: name.clone(), error: format!("{error:#}") })]
                }
                steps => steps?,
            };
            splits.extend(steps.iter().filter_map(|step| step.split(name)));
            planned.insert(name.clone(), steps);
        }
        self.planned = planned;
        Ok(splits)
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let mut wanted = BTreeSet::from_iter(splits);
        let mut steps = Vec::new();
        for TableRequest { name: table, .. } in &request.tables {
            let mut own = self.planned.get(table).context("a read came before its plan")?.clone();
            let all = own.len();
            own.retain(|step| step.split(table).is_none_or(|split| wanted.remove(&split)));
            let has_every_file = own.len() == all || matches!(request.portion, Portion::Rest(_));
            steps.extend(own.into_iter().filter(|step| has_every_file || !matches!(step, Step::Settle(_))));
        }
        if let Some(gone) = wanted.first() {
            bail!(Error::Outdated(format!("{} is no longer a file of table {:?}", gone.part, gone.table)));
        }
        Ok(Box::new(FileReading::new(
            self.shared.clone(),
            steps,
            request.allows_errors && request.cursors.is_none(),
            request.gauge,
        )))
    }
}

fn schema(name: &str, fields: Fields) -> Schema {
    Schema::new_with_metadata(fields, [(table::NAME, name), (table::INCREMENTAL, "true"), (table::BUILT_IN, "true")])
}

/// For a table that is read whole each time, cursors or not.
fn whole(mut schema: Schema) -> Schema {
    schema.metadata.remove(table::INCREMENTAL);
    schema
}

fn broken(name: &str, error: anyhow::Error) -> Schema {
    let mut broken = schema(name, Fields::empty());
    broken.metadata.insert(table::BROKEN, format!("{error:#}"));
    broken
}
