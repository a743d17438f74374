//! From a cell of a [plain](crate::plain) column to text or JSON.

use std::fmt::Write;

use arrow_array::{Array, cast::AsArray, types::*};
use arrow_schema::{DataType::*, Field, TimeUnit::Nanosecond};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_spec::{calendar, scalar};
use serde::de::IgnoredAny;
use uuid::Uuid;

use crate::{RowError, special, types};

/// The cell must not be null. Bytes are base64, and lists, structs and maps are JSON.
pub fn write_text(field: &Field, column: &dyn Array, row: usize, out: &mut String) -> Result<(), RowError> {
    let mut integer = itoa::Buffer::new();
    let infinity = |is_positive| if is_positive { "infinity" } else { "-infinity" };
    match column.data_type() {
        Utf8 => out.push_str(column.as_string::<i32>().value(row)),
        Boolean => out.push_str(if column.as_boolean().value(row) { "true" } else { "false" }),
        Int16 => out.push_str(integer.format(column.as_primitive::<Int16Type>().value(row))),
        Int32 => out.push_str(integer.format(column.as_primitive::<Int32Type>().value(row))),
        Int64 => out.push_str(integer.format(column.as_primitive::<Int64Type>().value(row))),
        UInt64 => out.push_str(integer.format(column.as_primitive::<UInt64Type>().value(row))),
        Float32 => write_float(column.as_primitive::<Float32Type>().value(row), out),
        Float64 => write_float(column.as_primitive::<Float64Type>().value(row), out),
        Decimal128(_, scale) => write_decimal(column.as_primitive::<Decimal128Type>().value(row), *scale as usize, out),
        Binary => BASE64_STANDARD.encode_string(column.as_binary::<i32>().value(row), out),
        FixedSizeBinary(16) => {
            let uuid = Uuid::from_slice(column.as_fixed_size_binary().value(row)).unwrap_or_default();
            out.push_str(uuid.hyphenated().encode_lower(&mut Uuid::encode_buffer()));
        }
        Date32 => match column.as_primitive::<Date32Type>().value(row) {
            days if days.unsigned_abs() == scalar::DATE_INFINITY as u32 => out.push_str(infinity(days > 0)),
            days => {
                let era = calendar::write_date(days.into(), out);
                out.push_str(era);
            }
        },
        Time64(unit) => {
            let nanoseconds = match unit {
                Nanosecond => i128::from(column.as_primitive::<Time64NanosecondType>().value(row)),
                _ => i128::from(column.as_primitive::<Time64MicrosecondType>().value(row)) * 1000,
            };
            let time = u128::try_from(nanoseconds).map_err(|_| RowError::new(row, "the time is negative"))?;
            calendar::write_time(time, out);
        }
        Timestamp(Nanosecond, zone) => {
            let nanoseconds = column.as_primitive::<TimestampNanosecondType>().value(row);
            calendar::write_timestamp(nanoseconds.into(), zone.is_some(), out);
        }
        Timestamp(_, zone) => match column.as_primitive::<TimestampMicrosecondType>().value(row) {
            packed if packed.unsigned_abs() == scalar::TIMESTAMP_INFINITY as u64 => out.push_str(infinity(packed > 0)),
            packed => calendar::write_timestamp(scalar::unpack_timestamp(packed) * 1000, zone.is_some(), out),
        },
        List(_) | Struct(_) | Map(..) => write_json(field, column, row, out)?,
        other => return Err(RowError::new(row, format!("the type {other} has no text form"))),
    }
    Ok(())
}

/// One line of JSON. A number that JSON has no way to write, such as NaN, is a string.
pub fn write_json(field: &Field, column: &dyn Array, row: usize, out: &mut String) -> Result<(), RowError> {
    let at_row = |error: RowError| RowError { row, ..error };
    match column.data_type() {
        _ if column.is_null(row) => out.push_str("null"),
        Utf8 => match (types::name(field), column.as_string::<i32>().value(row)) {
            ("json", text) => {
                serde_json::from_str::<IgnoredAny>(text).map_err(|_| RowError::new(row, "the value is not JSON"))?;
                // In a document, a line break can only be white space.
                text.split(['\n', '\r']).for_each(|line| out.push_str(line));
            }
            ("decimal", text) if serde_json::from_str::<serde_json::Number>(text).is_ok() => out.push_str(text),
            (_, text) => write_json_string(text, out),
        },
        List(item) => {
            let (lists, offsets) = (column.as_list::<i32>(), column.as_list::<i32>().value_offsets());
            let items = offsets[row] as usize..offsets[row + 1] as usize;
            enclose('[', items, ']', out, |index, out| write_json(item, lists.values(), index, out)).map_err(at_row)?;
        }
        Struct(members) => {
            enclose('{', members.iter().zip(column.as_struct().columns()), '}', out, |(member, values), out| {
                write_json_string(member.name(), out);
                out.push(':');
                write_json(member, values, row, out)
            })?;
        }
        Map(..) => write_map(column.as_map(), row, out).map_err(at_row)?,
        type_ => {
            let start = out.len();
            write_text(field, column, row, out)?;
            let is_bare = *type_ == Boolean || (type_.is_numeric() && out.ends_with(|it: char| it.is_ascii_digit()));
            if !is_bare {
                out.insert(start, '"');
                out.push('"');
            }
        }
    }
    Ok(())
}

/// Appends `text` in quotes, escaped.
pub fn write_json_string(text: &str, out: &mut String) {
    if text.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
        out.push_str(&serde_json::to_string(text).unwrap_or_default());
    } else {
        out.extend(["\"", text, "\""]);
    }
}

fn write_map(maps: &arrow_array::MapArray, row: usize, out: &mut String) -> Result<(), RowError> {
    let ((key, value), offsets) = (maps.entries_fields(), maps.value_offsets());
    let mut names = std::collections::HashSet::new();
    enclose('{', offsets[row] as usize..offsets[row + 1] as usize, '}', out, |index, out| {
        let mut name = String::new();
        write_text(key, maps.keys(), index, &mut name)?;
        write_json_string(&name, out);
        if !names.insert(name) {
            return Err(RowError::new(row, "the map has one key twice, and a JSON object would keep only one"));
        }
        out.push(':');
        write_json(value, maps.values(), index, out)
    })
}

fn enclose<T>(
    open: char,
    items: impl Iterator<Item = T>,
    close: char,
    out: &mut String,
    mut write: impl FnMut(T, &mut String) -> Result<(), RowError>,
) -> Result<(), RowError> {
    out.push(open);
    for (index, item) in items.enumerate() {
        out.push_str(if index == 0 { "" } else { "," });
        write(item, out)?;
    }
    out.push(close);
    Ok(())
}

fn write_float(value: impl Into<f64> + std::fmt::Debug + Copy, out: &mut String) {
    match value.into() {
        f64::INFINITY => out.push_str("Infinity"),
        f64::NEG_INFINITY => out.push_str("-Infinity"),
        // The shortest digits that read back as the same number, with an exponent only for the very large and small.
        _ => drop(write!(out, "{value:?}")),
    }
}

fn write_decimal(value: i128, scale: usize, out: &mut String) {
    if value == special::DECIMAL_NAN {
        return out.push_str("NaN");
    }
    out.push_str(if value < 0 { "-" } else { "" });
    let _ = write!(out, "{:01$}", value.unsigned_abs(), scale + 1);
    if scale > 0 {
        out.insert(out.len() - scale, '.');
    }
}
