//! Small tables of the engine's own, such as cursors: a text key in the first column, and a text value in the second.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, ensure};
use arrow_array::{ArrayRef, RecordBatch, StringArray, UInt8Array, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;

use crate::table;

pub type Entries = BTreeMap<String, String>;

#[async_trait]
pub trait StateStore: Send + Sync {
    /// Called before a table is first read or saved. A store that makes tables as it saves has nothing to do.
    async fn create(&self, _schema: &SchemaRef) -> Result<()> {
        Ok(())
    }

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
