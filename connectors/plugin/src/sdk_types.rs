//! The columns of a built-in source, as CloudQuery's SDKs know them. Their uuid and json predate Arrow's own.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, ListArray, RecordBatch, cast::AsArray};
use arrow_schema::{
    DataType, Field, Schema, SchemaRef,
    extension::{EXTENSION_TYPE_METADATA_KEY, EXTENSION_TYPE_NAME_KEY},
};
use datakit_connector::{special, table, types};

pub struct SdkTypes {
    pub schema: SchemaRef,
    is_changed: bool,
    /// Only PostgreSQL gives the special values their meaning. From elsewhere, they are numbers to pass on.
    may_hold_special_values: bool,
}

impl SdkTypes {
    pub fn new(schema: &Schema) -> SdkTypes {
        let fields: Vec<_> = schema.fields().iter().map(|it| Arc::new(field(it))).collect();
        let may_hold_special_values = fields.iter().any(|field| field.metadata().contains_key(types::POSTGRES_TYPE));
        let mut known = Schema::new_with_metadata(fields, schema.metadata.clone());
        // The Python SDK fails on a table that has none.
        if !known.metadata.contains_key(table::DESCRIPTION) {
            known.metadata.insert(table::DESCRIPTION, "");
        }
        SdkTypes { is_changed: known != *schema, may_hold_special_values, schema: Arc::new(known) }
    }

    pub fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        if self.may_hold_special_values {
            special::check(rows, "a plugin", false)?;
        }
        if !self.is_changed {
            return Ok(rows.clone());
        }
        let columns = rows.columns().iter().zip(self.schema.fields()).map(|(values, to)| column(values, to));
        Ok(RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)?)
    }
}

fn field(from: &Field) -> Field {
    let extension = |name: &str, storage: DataType| {
        let mut field = from.clone().with_data_type(storage);
        field.metadata_mut().insert(EXTENSION_TYPE_NAME_KEY, name);
        field.metadata_mut().insert(EXTENSION_TYPE_METADATA_KEY, format!("{name}-serialized"));
        field
    };
    match (from.extension_type_name(), from.data_type()) {
        (Some("arrow.uuid"), storage) => extension("uuid", storage.clone()),
        (Some("arrow.json"), _) => extension("json", DataType::Binary),
        (_, DataType::List(item)) => from.clone().with_data_type(DataType::List(field(item).into())),
        _ => from.clone(),
    }
}

fn column(values: &ArrayRef, to: &Field) -> Result<ArrayRef> {
    Ok(match to.data_type() {
        DataType::List(item) if values.data_type() != to.data_type() => {
            let (_, offsets, items, nulls) = values.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(item.clone(), offsets, column(&items, item)?, nulls)?)
        }
        type_ => arrow_cast::cast(values, type_)?,
    })
}
