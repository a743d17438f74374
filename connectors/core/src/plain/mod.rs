//! Arrow has many layouts for one kind of value. The built-in connectors deal in a few, which this module calls plain:
//!
//! `Boolean`, `Int16`, `Int32`, `Int64`, `UInt64`, `Float32`, `Float64`, `Decimal128`, `Utf8`, `Binary`, a uuid as
//! `FixedSizeBinary(16)`, `Date32`, `Time64` and `Timestamp` in microseconds or nanoseconds, and a `List`, `Struct` or
//! `Map` of these. JSON, intervals and the rest are canonical text, marked as [`named_field`](crate::types::named_field) marks it.

mod layout;

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use self::layout::convert;
pub use self::layout::{column, field};
use crate::{
    Error, RowError, table,
    text::{self, write_json, write_json_string, write_text},
};

const LONGEST_KEY: usize = 200;

/// The plain form of a schema.
pub fn schema(schema: &Schema) -> SchemaRef {
    let fields: Vec<_> = schema.fields().iter().map(|it| field(it)).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata.clone()))
}

/// `plain` is what [`schema`] makes of the batch's.
pub fn batch(batch: &RecordBatch, plain: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns()).zip(plain.fields());
    let columns = columns.map(|((from, values), to)| {
        convert(from, values, to).map_err(|error| Error::in_column(error, batch, from.name()))
    });
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(plain.clone(), columns.collect::<Result<_>>()?, &options)?)
}

/// The canonical text of a value of any type. Nothing for null.
pub fn text_of_cell(field: &Field, column: &ArrayRef, row: usize) -> Result<Option<String>> {
    let ((field, cell), mut text) = (self::column(field, &column.slice(row, 1))?, String::new());
    if cell.is_null(0) {
        return Ok(None);
    }
    write_text(&field, &cell, 0, &mut text)?;
    Ok(Some(text))
}

/// The canonical text of a column of any type.
pub fn text_of_column(field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
    match self::column(field, column)? {
        (_, column) if *column.data_type() == DataType::Utf8 => Ok(column),
        (field, column) => text::each(&field, &column, write_text),
    }
}

/// Some columns of one row of a plain batch, as a JSON object.
pub fn write_json_object(rows: &RecordBatch, columns: &[usize], row: usize, out: &mut String) -> Result<()> {
    out.push('{');
    for (position, index) in columns.iter().enumerate() {
        let field = rows.schema_ref().field(*index);
        out.extend((position > 0).then_some(','));
        write_json_string(field.name(), out);
        out.push(':');
        write_json(field, rows.column(*index), row, out)
            .map_err(|error| Error::in_column(error, rows, field.name()))?;
    }
    out.push('}');
    Ok(())
}

impl Error {
    /// Adds the column and the row's key to a [`RowError`], and the column to any other.
    pub fn in_column(error: impl Into<anyhow::Error>, batch: &RecordBatch, column: &str) -> anyhow::Error {
        match error.into().downcast::<RowError>() {
            Ok(RowError { row, problem }) => {
                Error::Value { column: column.into(), key: key(batch, row), problem }.into()
            }
            Err(other) => other.context(format!("column {column:?}")),
        }
    }
}

fn key(batch: &RecordBatch, row: usize) -> Option<String> {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns());
    let parts = columns.filter(|(field, _)| table::identifies_row(field)).map(|(field, column)| {
        let value = text_of_cell(field, column, row).ok()??;
        Some(format!("{} = {}", field.name(), &value[..value.floor_char_boundary(LONGEST_KEY)]))
    });
    Some(parts.collect::<Option<Vec<_>>>()?.join(", ")).filter(|key| !key.is_empty())
}

#[cfg(test)]
mod tests {
    use arrow_array::{types::*, *};
    use arrow_schema::DataType::Decimal128;

    use super::*;

    #[test]
    fn every_layout_keeps_its_value() {
        let large = LargeListArray::from_iter_primitive::<UInt8Type, _, _>([Some([Some(255), None])]);
        let interval = IntervalMonthDayNanoArray::from(vec![IntervalMonthDayNano::new(14, -3, 1_500_000_000)]);
        let cases: [(ArrayRef, &str); 7] = [
            (Arc::new(UInt32Array::from(vec![u32::MAX])), "4294967295"),
            (Arc::new(DictionaryArray::<Int8Type>::from_iter(["a"])), "a"),
            (Arc::new(TimestampSecondArray::from(vec![1]).with_timezone("Asia/Tokyo")), "1970-01-01T00:00:01Z"),
            (Arc::new(large), "[255,null]"),
            (Arc::new(interval), "14 mons -3 days +00:00:01.500"),
            (Arc::new(DurationSecondArray::from(vec![-90_000])), "-25:00:00"),
            (Arc::new(Decimal128Array::from(vec![12]).with_data_type(Decimal128(5, -2))), "1200"),
        ];
        for (values, expected) in cases {
            let field = Field::new("c", values.data_type().clone(), true);
            assert_eq!(text_of_cell(&field, &values, 0).unwrap().unwrap(), expected);
        }
    }
}
