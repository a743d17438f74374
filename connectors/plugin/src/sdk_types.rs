//! The columns of a built-in source, as CloudQuery's SDKs know them. Their uuid and json predate Arrow's own.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, ListArray, RecordBatch, cast::AsArray};
use arrow_schema::{
    DataType, Field, Schema, SchemaRef,
    extension::{EXTENSION_TYPE_METADATA_KEY, EXTENSION_TYPE_NAME_KEY},
};
use datakit_connector::{special, table};

pub struct SdkTypes {
    pub schema: SchemaRef,
    is_built_in: bool,
}

impl SdkTypes {
    /// What another plugin sends is passed on as it is.
    pub fn new(schema: &SchemaRef) -> SdkTypes {
        if !schema.metadata.contains_key(table::BUILT_IN) {
            return SdkTypes { schema: schema.clone(), is_built_in: false };
        }
        let fields: Vec<_> = schema.fields().iter().map(|it| field(it)).collect();
        // The Python SDK fails on a table that has no description.
        let metadata = schema.metadata.clone().with(table::DESCRIPTION, "");
        SdkTypes { schema: Arc::new(Schema::new_with_metadata(fields, metadata)), is_built_in: true }
    }

    pub fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        if !self.is_built_in {
            return Ok(rows.clone());
        }
        special::check(rows, "a plugin", false)?;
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
