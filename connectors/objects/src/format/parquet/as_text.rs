//! The types that Spark refuses a whole file for: uuids, times of day, and timestamps in nanoseconds.
//!
//! They are written as text, which every reader takes. A mark in the Arrow schema of the footer gives us the type back.

use anyhow::Result;
use arrow_array::{Array, ArrayRef, Int64Array, StringArray, cast::AsArray};
use arrow_cast::parse::{string_to_time_nanoseconds, string_to_timestamp_nanos};
use arrow_schema::{
    ArrowError,
    DataType::{self, FixedSizeBinary, Time64, Timestamp, Utf8},
    Field, Schema,
    TimeUnit::{Microsecond, Nanosecond},
    extension::{EXTENSION_TYPE_METADATA_KEY, EXTENSION_TYPE_NAME_KEY},
};
use datakit_connector::{RowError, plain, text};

use super::leaves;

/// On a string: the type that it is the canonical text of.
const MARK: &str = "datakit:text_of";

/// Each plain type under its mark. Files hold these names.
fn marks() -> [(&'static str, DataType); 5] {
    [
        ("uuid", FixedSizeBinary(16)),
        ("time[us]", Time64(Microsecond)),
        ("time[ns]", Time64(Nanosecond)),
        ("timestamp[ns]", Timestamp(Nanosecond, None)),
        ("timestamp[ns, UTC]", Timestamp(Nanosecond, Some("UTC".into()))),
    ]
}

/// Whether any column has such a type.
pub fn is_any_written_as_text(schema: &Schema) -> bool {
    schema.fields().iter().map(|field| plain::field(field)).any(|field| stored(&field) != field)
}

/// A plain field as it is written.
pub fn stored(field: &Field) -> Field {
    leaves::map_field(field, &mut |leaf| {
        let Some((mark, _)) = marks().into_iter().find(|(_, type_)| type_ == leaf.data_type()) else {
            return leaf.clone();
        };
        let mut stored = leaf.clone().with_data_type(Utf8);
        stored.metadata_mut().remove(EXTENSION_TYPE_NAME_KEY);
        stored.metadata_mut().remove(EXTENSION_TYPE_METADATA_KEY);
        stored.metadata_mut().insert(MARK, mark);
        stored
    })
}

/// A plain field of a file as it was before it was written.
pub fn restored(field: &Field) -> Field {
    leaves::map_field(field, &mut |leaf| {
        let mut restored = leaf.clone();
        let mark = restored.metadata_mut().remove(MARK).filter(|_| *leaf.data_type() == Utf8);
        let Some((_, type_)) = marks().into_iter().find(|(name, _)| mark.as_deref() == Some(*name)) else {
            return restored;
        };
        if type_ == FixedSizeBinary(16) {
            restored.metadata_mut().insert(EXTENSION_TYPE_NAME_KEY, "arrow.uuid");
        }
        restored.with_data_type(type_)
    })
}

/// A plain column in the type that [`stored`] or [`restored`] gave for it.
pub fn convert(values: &ArrayRef, to: &Field) -> Result<ArrayRef> {
    if values.data_type() == to.data_type() {
        return Ok(values.clone());
    }
    leaves::map_values(values, to, &mut |values, to| match (values.data_type(), to.data_type()) {
        (found, wanted) if found == wanted => Ok(values.clone()),
        (_, Utf8) => plain::text_of_column(&restored(to), values),
        (_, Time64(Nanosecond)) => nanoseconds(values.as_string(), to, string_to_time_nanoseconds),
        (_, Timestamp(..)) => nanoseconds(values.as_string(), to, string_to_timestamp_nanos),
        _ => Ok(text::parse(to, values.as_string())?),
    })
}

fn nanoseconds(texts: &StringArray, to: &Field, parse: fn(&str) -> Result<i64, ArrowError>) -> Result<ArrayRef> {
    let cell = |(row, text): (usize, Option<&str>)| {
        let parsed = text.filter(|text| !text.is_empty()).map(parse).transpose();
        parsed.map_err(|_| RowError::new(row, "the text is not the time that the footer says"))
    };
    let numbers = texts.iter().enumerate().map(cell).collect::<Result<Int64Array, _>>()?;
    Ok(arrow_array::make_array(numbers.to_data().into_builder().data_type(to.data_type().clone()).build()?))
}
