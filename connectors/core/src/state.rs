//! Small tables of the engine's own, such as cursors: a text key in the first column, and a text value in the second.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, RecordBatch, StringArray, UInt8Array, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;

use crate::{Error, table};

/// The keys and values of one such table.
pub type Entries = BTreeMap<String, String>;

/// In a record's metadata: the entries that it expects to replace, as JSON.
const REPLACES: &str = "datakit:replaces";

/// Before the key of a cursor that has been blanked: what it was, until the new copy has been committed.
const FORMER: &str = "former/";
/// The start of the keys of [records](crate::continuity::Record).
pub const RECORD_PREFIX: &str = "record/";
/// The start of the keys of commits that are under way.
pub const COMMIT_PREFIX: &str = "commit/";
/// The start of the keys of first copies that are under way.
pub const COPYING_PREFIX: &str = "copying/";
/// The start of the keys that a source keeps through a reset.
pub const KEPT_PREFIX: &str = "kept/";

/// Where such tables are kept.
#[async_trait]
pub trait StateStore: Send + Sync {
    /// Called before a table is first read or saved. A store that makes tables as it saves has nothing to do.
    async fn create(&self, _schema: &SchemaRef) -> Result<()> {
        Ok(())
    }

    /// Every record of the table that the schema names.
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>>;

    /// Upserts the records into the tables that their schemas name. They are durable when it returns.
    async fn save(&self, records: &[RecordBatch]) -> Result<()>;
}

/// The layout that CloudQuery's SDKs give a table of cursors.
pub fn cursor_schema(name: &str) -> SchemaRef {
    let key = Field::new("key", DataType::Utf8, true).with_metadata([(table::PRIMARY_KEY, "true")]);
    Arc::new(Schema::new_with_metadata(
        vec![key, Field::new("value", DataType::Utf8, true)],
        [(table::NAME, name), (table::DESCRIPTION, "")],
    ))
}

/// The names of the key's column and the value's.
pub fn columns(schema: &Schema) -> Result<[&str; 2]> {
    ensure!(schema.fields().len() >= 2, "a state table needs a key and a value");
    Ok([0, 1].map(|index| schema.field(index).name().as_str()))
}

/// Of several records with one key, the last.
pub fn entries<'a>(records: impl IntoIterator<Item = &'a RecordBatch>) -> Result<Entries> {
    let mut entries = Entries::new();
    for record in records {
        let [key, value] = columns(record.schema_ref())?;
        entries.extend(table::texts(record, key)?.into_iter().zip(table::texts(record, value)?));
    }
    Ok(entries)
}

/// The records of each table, by its name.
pub fn by_table(records: &[RecordBatch]) -> Result<BTreeMap<&str, Vec<&RecordBatch>>> {
    let mut tables: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for record in records {
        tables.entry(table::name(record.schema_ref())?).or_default().push(record);
    }
    Ok(tables)
}

/// Any further column, such as the Go SDK's `version`, is zero if it is a number and null otherwise.
pub fn record(schema: &SchemaRef, entries: &Entries) -> Result<RecordBatch> {
    let column = |(index, field): (usize, &Arc<Field>)| {
        let values: ArrayRef = match index {
            0 => Arc::new(StringArray::from_iter_values(entries.keys())),
            1 => Arc::new(StringArray::from_iter_values(entries.values())),
            _ if field.data_type().is_numeric() => Arc::new(UInt8Array::from_value(0, entries.len())),
            _ => new_null_array(field.data_type(), entries.len()),
        };
        arrow_cast::cast(&values, field.data_type())
    };
    let columns = schema.fields().iter().enumerate().map(column).collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new(schema.clone(), columns)?)
}

/// A table of cursors, as one read knows it. An empty value is a cursor that has been reset.
#[derive(Clone)]
pub struct SavedCursors {
    schema: SchemaRef,
    entries: Entries,
}

impl SavedCursors {
    /// Reads them from their store.
    pub async fn load(table: &CursorTable) -> Result<SavedCursors> {
        let schema = cursor_schema(&table.name);
        table.store.create(&schema).await?;
        Ok(SavedCursors { entries: entries(&table.store.read(&schema).await?)?, schema })
    }

    /// One cursor, if it has been saved and not reset.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.entries.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// Whether it was saved once, and then emptied.
    pub fn was_reset(&self, key: &str) -> bool {
        self.entries.get(key).is_some_and(String::is_empty)
    }

    /// The record that saves `moved`. It says what it replaces, for [`check_unmoved`].
    pub fn advance(&mut self, moved: Entries) -> Result<RecordBatch> {
        let replace = |(key, value): (&String, &String)| {
            (key.clone(), self.entries.insert(key.clone(), value.clone()).unwrap_or_default())
        };
        let (replaced, mut schema) = (Entries::from_iter(moved.iter().map(replace)), Schema::clone(&self.schema));
        schema.metadata.insert(REPLACES, serde_json::to_string(&replaced)?);
        record(&Arc::new(schema), &moved)
    }

    /// Every key and value, the engine's own too.
    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    /// The keys that sources have saved.
    pub fn position_keys(&self) -> impl Iterator<Item = &String> {
        let own = [RECORD_PREFIX, FORMER, COMMIT_PREFIX, COPYING_PREFIX, KEPT_PREFIX];
        self.entries.keys().filter(move |key| !own.iter().any(|prefix| key.starts_with(prefix)))
    }

    /// Whether any of its positions has a record.
    pub fn has_records(&self) -> bool {
        self.entries.keys().any(|key| key.starts_with(RECORD_PREFIX))
    }

    /// One cursor, or what it was before it was blanked.
    pub fn last_position(&self, key: &str) -> Option<&str> {
        self.get(key).or_else(|| self.get(&format!("{FORMER}{key}")))
    }

    /// The entries that blank these cursors, and keep them for [`last_position`](Self::last_position).
    pub fn blanked(&self, keys: &[String]) -> Entries {
        let blank =
            |key: &String| Some([(format!("{FORMER}{key}"), self.get(key)?.into()), (key.clone(), String::new())]);
        keys.iter().filter_map(blank).flatten().collect()
    }

    /// The entries that drop what [`blanked`](Self::blanked) kept.
    pub fn forgotten(&self, keys: &[String]) -> Entries {
        let kept = keys.iter().map(|key| format!("{FORMER}{key}")).filter(|key| self.get(key).is_some());
        kept.map(|key| (key, String::new())).collect()
    }
}

/// The entries that records of one table expect it to hold.
pub fn expected(records: &[&RecordBatch]) -> Result<Entries> {
    let mut expected = Entries::new();
    for json in records.iter().rev().filter_map(|record| record.schema_ref().metadata.get(REPLACES)) {
        expected.extend(serde_json::from_str::<Entries>(json)?);
    }
    Ok(expected)
}

/// For a store that commits cursors with their rows: of two runs that read the same rows, only one may.
pub fn check_unmoved(expected: &Entries, present: &Entries) -> Result<()> {
    ensure!(
        expected.iter().all(|(key, value)| present.get(key).map_or("", String::as_str) == value),
        Error::Transient("another run of this Transform has moved its cursors, so this one's rows are not kept".into())
    );
    Ok(())
}

/// Where a read's cursors are.
#[derive(Clone)]
pub struct CursorTable {
    /// The table's name.
    pub name: String,
    /// What holds it.
    pub store: Arc<dyn StateStore>,
}
