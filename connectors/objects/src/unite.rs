//! One schema for files whose columns differ: united by name, each in a type that holds the values of all.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{
    Array, ArrayRef, ListArray, MapArray, StructArray,
    cast::AsArray,
    new_null_array,
    types::{Float64Type, Int64Type, TimestampMicrosecondType, TimestampNanosecondType},
};
use arrow_schema::{
    DataType::*,
    Field,
    TimeUnit::{Microsecond, Nanosecond},
};
use datakit_connector::{RowError, convert, plain, text, types};

/// None if no type holds both. Between CSV and JSON files, whose types are only inferred, text always does.
pub fn widen(a: &Field, b: &Field, is_text: bool) -> Option<Field> {
    let plain = |type_| Some(Field::new("", type_, true));
    let named = |type_| Some(types::named_field("", type_));
    let typed = match (a.data_type(), b.data_type()) {
        (Null, _) => Some(b.clone()),
        (_, Null) => Some(a.clone()),
        (left, right) if left == right && types::name(a) == types::name(b) => {
            let mut field = a.clone();
            if a.metadata().get(types::POSTGRES_TYPE) != b.metadata().get(types::POSTGRES_TYPE) {
                field.metadata_mut().remove(types::POSTGRES_TYPE);
            }
            Some(field)
        }
        (Int16 | Int32, Int16 | Int32) => plain(Int32),
        (Int16 | Int32 | Int64, Int16 | Int32 | Int64) => plain(Int64),
        (Int16 | Int32 | Int64 | Float32 | Float64, Int16 | Int32 | Int64 | Float32 | Float64) => plain(Float64),
        (left, right) if let Some(((a_whole, a_scale), (b_whole, b_scale))) = digits(left).zip(digits(right)) => {
            let (whole, scale) = (a_whole.max(b_whole), a_scale.max(b_scale));
            if whole + scale <= 38 { plain(Decimal128(whole + scale, scale as i8)) } else { named("decimal") }
        }
        _ if [a, b].iter().all(|it| ["integer", "float", "decimal"].contains(&types::name(it))) => named("decimal"),
        (Date32, Timestamp(Microsecond, None)) | (Timestamp(Microsecond, None), Date32) => {
            plain(Timestamp(Microsecond, None))
        }
        (Timestamp(a_unit, a_zone), Timestamp(b_unit, b_zone)) if a_zone == b_zone || is_text => {
            plain(Timestamp(*a_unit.max(b_unit), a_zone.clone().or(b_zone.clone())))
        }
        (Time64(a_unit), Time64(b_unit)) => plain(Time64(*a_unit.max(b_unit))),
        (List(left), List(right)) => plain(List(Arc::new(widen(left, right, false)?))),
        (Struct(left), Struct(right)) => {
            let added = right.iter().filter(|it| left.find(it.name()).is_none());
            let member = |it: &Arc<Field>| {
                let other = right.find(it.name()).map_or(it, |(_, other)| other);
                Some(widen(it, other, false)?.with_nullable(true))
            };
            plain(Struct(left.iter().chain(added).map(member).collect::<Option<_>>()?))
        }
        (Map(..), Map(..)) if a.data_type().equals_datatype(b.data_type()) => Some(a.clone()),
        // Parquet may hold these as text, whose mark another writer drops.
        _ if [[a, b], [b, a]]
            .iter()
            .any(|[text, other]| types::name(text) == "string" && ["uuid", "time"].contains(&types::name(other))) =>
        {
            named("string")
        }
        _ if is_text => named(if [a, b].iter().any(|it| types::name(it) == "json") { "json" } else { "string" }),
        _ => None,
    };
    Some(types::retyped(a, &typed?).with_nullable(a.is_nullable() || b.is_nullable()))
}

/// Before and after the point, of an exact number.
fn digits(type_: &arrow_schema::DataType) -> Option<(u8, u8)> {
    match type_ {
        Int16 | Int32 => Some((10, 0)),
        Int64 | UInt64 => Some((20, 0)),
        Decimal128(digits, scale) => Some((digits - *scale as u8, *scale as u8)),
        _ => None,
    }
}

/// A plain column in a type that [`widen`] gave for it, or to or from the type that a lake table stores it in.
pub fn convert(from: &Field, values: &ArrayRef, to: &Field) -> Result<ArrayRef> {
    Ok(match (values.data_type(), to.data_type()) {
        (found, wanted) if found == wanted => values.clone(),
        (_, wanted) if values.null_count() == values.len() => new_null_array(wanted, values.len()),
        (_, Utf8) => plain::text_of_column(&from.clone().with_data_type(values.data_type().clone()), values)?,
        (Utf8, FixedSizeBinary(_) | Time64(_)) => text::parse(to, values.as_string())?,
        (Timestamp(Microsecond, _), Timestamp(Microsecond, zone)) => {
            Arc::new(values.as_primitive::<TimestampMicrosecondType>().clone().with_timezone_opt(zone.clone()))
        }
        (Timestamp(Nanosecond, _), Timestamp(Microsecond, zone)) => {
            let nanoseconds = values.as_primitive::<TimestampNanosecondType>();
            if let Some(row) = nanoseconds.iter().position(|it| it.is_some_and(|it| it % 1000 != 0)) {
                return Err(
                    RowError::new(row, "the table cannot hold nanoseconds; declare the column as string").into()
                );
            }
            Arc::new(nanoseconds.unary::<_, TimestampMicrosecondType>(|it| it / 1000).with_timezone_opt(zone.clone()))
        }
        (Int64, Float64) => {
            let integers = values.as_primitive::<Int64Type>();
            if let Some(row) = integers.iter().position(|it| it.is_some_and(|it| it as f64 as i128 != i128::from(it))) {
                let problem = "other rows have floats in this column, and a float cannot hold this integer";
                return Err(RowError::new(row, problem).into());
            }
            Arc::new(integers.unary::<_, Float64Type>(|it| it as f64))
        }
        (List(item), List(wanted)) => {
            let (_, offsets, items, nulls) = values.as_list::<i32>().clone().into_parts();
            let items = convert(item, &items, wanted).map_err(|error| anyhow::anyhow!("{error}"))?;
            Arc::new(ListArray::try_new(wanted.clone(), offsets, items, nulls)?)
        }
        (Struct(members), Struct(wanted)) => {
            let member = |to: &Arc<Field>| match members.find(to.name()) {
                Some((index, from)) => convert(from, values.as_struct().column(index), to),
                None => Ok(new_null_array(to.data_type(), values.len())),
            };
            let columns = wanted.iter().map(member).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(wanted.clone(), columns, values.nulls().cloned(), values.len())?)
        }
        (Map(..), Map(entry, _)) if let Struct(wanted) = entry.data_type() => {
            let (_, offsets, entries, nulls, _) = values.as_map().clone().into_parts();
            let parts = entries.fields().iter().zip(entries.columns()).zip(wanted);
            let parts = parts.map(|((from, values), to)| convert(from, values, to)).collect::<Result<_>>();
            let entries =
                StructArray::try_new(wanted.clone(), parts.map_err(|error| anyhow::anyhow!("{error}"))?, None)?;
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, false)?)
        }
        (_, wanted) => convert::cast(values, wanted)?,
    })
}
