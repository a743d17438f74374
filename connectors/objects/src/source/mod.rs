//! Reads the files under a prefix as tables.

mod cursor;
mod describe;
mod listing;
mod plugin_cursor;
mod reading;
mod token;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, anyhow, bail};
use arrow_schema::{DataType, Field, Fields, Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    Message, ReadRequest, Reading, Source, TableRequest,
    state::{self, Entries},
    table,
};
use futures::{StreamExt, stream};
use object_store::{ObjectMeta, path::Path};
use tokio::{runtime::Handle, task::spawn_blocking};
use wildmatch::WildMatch;
use xxhash_rust::xxh3::xxh3_128;

pub use self::token::token;
use self::{
    cursor::{Cursor, Seen},
    describe::{FileTable, Uniter},
    plugin_cursor::PluginCursor,
    reading::{FileRead, FileReading, Step},
};
use crate::{
    delta::Version,
    format::{Declared, Format, Input, Options},
    storage::{File, Storage},
};

const FILES_AT_ONCE: usize = 16;

/// What an input asks for.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// The folder that its tables are under.
    pub prefix: String,
    /// Globs. If there are any, other tables are listed, but their files are not opened.
    pub tables: Vec<String>,
    /// The names and types of columns, by which CSV, JSON and `key=value` folders are read.
    pub declared: Vec<(String, String)>,
}

struct Shared {
    storage: Arc<Storage>,
    options: Options,
    declared: Declared,
    runtime: Handle,
}

impl Shared {
    /// On a thread that may block. Whatever goes wrong, the file is named.
    fn with_file<T>(&self, meta: &ObjectMeta, work: impl FnOnce(Input) -> Result<T>) -> Result<T> {
        let file = File { storage: self.storage.clone(), meta: meta.clone(), runtime: self.runtime.clone() };
        file.examine(|file| work(Input { file, options: &self.options, declared: &self.declared }))
    }
}

pub struct ObjectSource {
    shared: Arc<Shared>,
    prefix: Path,
    /// The tables that are wanted, if not all.
    globs: Vec<WildMatch>,
    /// As `tables` found them. Each file is read in that version, or not at all.
    tables: BTreeMap<String, Arc<FileTable>>,
    delta_tables: BTreeMap<String, Version>,
    notes: Vec<String>,
}

impl ObjectSource {
    pub fn new(storage: Arc<Storage>, selection: Selection, options: Options) -> Result<ObjectSource> {
        let prefix = storage.under_root(&selection.prefix)?;
        let shared = Shared { storage, options, declared: Declared(selection.declared), runtime: Handle::current() };
        let globs = selection.tables.iter().map(|glob| WildMatch::new(glob)).collect();
        let (tables, delta_tables, notes) = Default::default();
        Ok(ObjectSource { shared: Arc::new(shared), prefix, globs, tables, delta_tables, notes })
    }

    fn is_wanted(&self, table: &str) -> bool {
        self.globs.is_empty() || self.globs.iter().any(|glob| glob.matches(table))
    }

    async fn describe_delta(&mut self, folders: BTreeMap<String, Path>) -> Vec<Schema> {
        let (wanted, others): (Vec<_>, Vec<_>) = folders.into_iter().partition(|(name, _)| self.is_wanted(name));
        let (shared, mut schemas) =
            (&self.shared, Vec::from_iter(others.iter().map(|it| schema(&it.0, Fields::empty()))));
        let load = |(name, folder): (String, Path)| async move {
            let version = match shared.options.format.filter(|format| *format != Format::Delta) {
                Some(_) => Err(anyhow!(
                    "{} is a Delta table, whose files include deleted rows; set format: delta",
                    shared.storage.show(&folder)
                )),
                None => Version::latest(shared.storage.clone(), folder).await,
            };
            (name, version)
        };
        let mut loaded = stream::iter(Vec::from_iter(wanted.into_iter().map(load))).buffered(FILES_AT_ONCE);
        while let Some((name, version)) = loaded.next().await {
            match version {
                Ok(version) => {
                    schemas.push(whole(schema(&name, version.fields.clone().into())));
                    self.delta_tables.insert(name, version);
                }
                Err(error) => schemas.push(broken(&name, error)),
            }
        }
        schemas
    }

    fn note_passed_over(&mut self, files: &[Path], why: &str) {
        let more = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
        self.notes
            .extend(files.first().map(|first| format!("passed over {}{more}: {why}", self.shared.storage.show(first))));
    }

    /// The steps that read one table. `saved` is None unless the read is incremental.
    fn steps(&self, request: &TableRequest, saved: Option<(&SchemaRef, &Entries)>) -> Result<Vec<Step>> {
        let (name, storage) = (&request.name, &self.shared.storage);
        let is_needed = |field: &Field| request.columns.as_ref().is_none_or(|needed| needed.contains(field.name()));
        let unread = |field: &Field| field.clone().with_data_type(DataType::Null).with_nullable(true);
        let of = |fields: &[Field]| {
            schema(name, fields.iter().map(|it| if is_needed(it) { it.clone() } else { unread(it) }).collect())
        };
        if let Some(Version { fields, files }) = self.delta_tables.get(name) {
            let schema = Arc::new(whole(of(fields)));
            let reads = files.iter().map(|file| Step::ReadDelta(file.clone(), schema.clone()));
            let (start, end) = (Step::Say(Message::Table(schema.clone())), Step::Say(Message::End(name.clone())));
            return Ok([start].into_iter().chain(reads).chain([end]).collect());
        }
        let table = self.tables.get(name).context("it is not listed")?;
        let mut schema = of(&table.fields);
        let (mut due, mut settle) = (Vec::from_iter(0..table.files.len()), None);
        if let Some((state, entries)) = saved {
            let (key, is_local) = (format!("files/{}/{name}", storage.show(&self.prefix)), storage.multipart.is_none());
            let meta = |index: &usize| &table.files[*index].listed.meta;
            let before = match entries.get(&key).filter(|text| !text.is_empty()) {
                Some(text) => Cursor::parse(text)?,
                None => {
                    let plugin = PluginCursor::new(&storage.bucket, entries);
                    Cursor::default().after(due.iter().map(meta).filter(|it| plugin.has_read(it)), is_local)
                }
            };
            let after = before.after(due.iter().map(meta), is_local).encode();
            due.retain(|index| before.seen(meta(index), is_local) != Seen::Unchanged);
            if let Some(changed) = due.iter().map(meta).find(|file| before.seen(file, is_local) == Seen::Changed) {
                schema.metadata.insert(
                    table::REPEATS,
                    format!("{} has changed since it was read", storage.show(&changed.location)),
                );
            }
            // With no cursor, only a read of the very same files is known to be a second attempt.
            let start = entries.get(&key).filter(|text| !text.is_empty());
            let start = start.map_or(format!("{key} up to {after}"), |saved| format!("{key} from {saved}"));
            schema.metadata.insert(table::RESUMES_FROM, format!("{:x}", xxh3_128(start.as_bytes())));
            if entries.get(&key) != Some(&after) {
                settle = Some(Step::Settle(state::record(state, &[(key, after)].into())?));
            }
        }
        let schema = Arc::new(schema);
        let reads =
            due.into_iter().map(|index| Step::Read(FileRead { table: table.clone(), index, schema: schema.clone() }));
        let (start, end) = (Step::Say(Message::Table(schema.clone())), Step::Say(Message::End(name.clone())));
        Ok([start].into_iter().chain(reads).chain([end]).chain(settle).collect())
    }
}

#[async_trait]
impl Source for ObjectSource {
    fn is_snapshot(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let listing = listing::list(&self.shared.storage, &self.prefix).await?;
        (self.tables, self.delta_tables, self.notes) = Default::default();
        self.note_passed_over(&listing.hidden, "a name in its path starts with _ or .");
        self.note_passed_over(&listing.uncommitted, "it is of a Delta table that has no log");
        if let Some(name) = listing.tables.keys().find(|name| listing.delta_tables.contains_key(*name)) {
            bail!("a Delta table and other files under the prefix are both the table {name:?}; move one");
        }
        let (wanted, others): (Vec<_>, Vec<_>) = listing.tables.into_iter().partition(|(name, _)| self.is_wanted(name));
        let mut schemas: Vec<_> = others.iter().map(|(name, _)| schema(name, Fields::empty())).collect();
        schemas.extend(self.describe_delta(listing.delta_tables).await);

        let files =
            wanted.into_iter().flat_map(|(name, files)| files.into_iter().map(move |file| (name.clone(), file)));
        let (shared, mut uniters) = (self.shared.clone(), BTreeMap::<_, Result<Uniter>>::new());
        let examine = |(name, listed): (String, listing::Listed)| {
            let shared = shared.clone();
            spawn_blocking(move || (name, shared.with_file(&listed.meta, describe::examine), listed))
        };
        let mut examined = stream::iter(Vec::from_iter(files)).map(examine).buffered(FILES_AT_ONCE);
        while let Some((name, found, listed)) = examined.next().await.transpose()? {
            let entry = uniters.entry(name).or_insert_with(|| Ok(Uniter::default()));
            let Ok(uniter) = entry else { continue };
            let added = found.and_then(|found| match found {
                Some((format, fields)) => uniter.add(&shared.storage, &shared.declared, listed, format, fields),
                None => {
                    uniter.pass_over(listed);
                    Ok(())
                }
            });
            if let Err(error) = added {
                *entry = Err(error);
            }
        }
        let mut passed_over = Vec::new();
        for (name, uniter) in uniters {
            match uniter.and_then(|uniter| uniter.finish(&shared.declared)) {
                Ok(mut table) => {
                    passed_over.append(&mut table.passed_over);
                    if table.fields.is_empty() && !table.files.is_empty() {
                        self.notes.push(format!(
                            "passed over the table {name}: its files are empty, and no schema is declared"
                        ));
                    } else if !table.fields.is_empty() {
                        schemas.push(schema(&name, table.fields.clone().into()));
                        self.tables.insert(name, Arc::new(table));
                    }
                }
                Err(error) => schemas.push(broken(&name, error)),
            }
        }
        let format = shared.options.format.map_or("Parquet, CSV, JSON or Avro", |format| format.title());
        self.note_passed_over(&passed_over, &format!("it is not {format}"));
        Ok(schemas.into_iter().map(Arc::new).collect())
    }

    fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }

    async fn read(&mut self, request: ReadRequest) -> Result<Box<dyn Reading>> {
        let mut saved = None;
        if let Some(cursors) = &request.cursors {
            let schema = state::cursor_schema(&cursors.name);
            let records = async { cursors.store.create(&schema).await.and(cursors.store.read(&schema).await) }.await;
            saved = Some((schema, state::entries(&records.context("cannot read the cursors")?)?));
        }
        let mut steps = Vec::new();
        for table in request.tables.iter().filter(|table| request.shard.is_none_or(|shard| shard.owns(&table.name))) {
            let saved = saved.as_ref().map(|(schema, entries)| (schema, entries));
            steps.extend(self.steps(table, saved).with_context(|| format!("table {:?}", table.name))?);
        }
        Ok(Box::new(FileReading::new(self.shared.clone(), steps, request.allows_errors && saved.is_none())))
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
