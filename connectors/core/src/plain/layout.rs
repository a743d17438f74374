//! One column, from any layout to a plain one.

use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::{
    Array, ArrayRef, ListArray, MapArray, StringArray, StructArray, cast::AsArray, new_null_array, types::*,
};
use arrow_schema::{
    DataType::{self, *},
    Field, IntervalUnit,
    TimeUnit::{Microsecond, Nanosecond},
};
use datakit_spec::calendar;

use crate::{RowError, cast::cast, text, types};

/// A column and its field, made plain.
pub fn column(from: &Field, values: &ArrayRef) -> Result<(Field, ArrayRef)> {
    let to = field(from);
    convert(from, values, &to).map(|values| (to, values))
}

/// The plain form of a field.
pub fn field(from: &Field) -> Field {
    let named = |type_| {
        let mut typed = types::named_field("", type_);
        if let Some(original) = from.metadata().get(types::POSTGRES_TYPE) {
            typed.metadata_mut().insert(types::POSTGRES_TYPE, original);
        }
        types::retyped(from, &typed)
    };
    let stored_as = |type_: &DataType| field(&from.clone().with_data_type(type_.clone()));
    let type_ = match (types::name(from), from.data_type()) {
        (_, Dictionary(_, values)) => return stored_as(values),
        (_, RunEndEncoded(_, values)) => return stored_as(values.data_type()),
        (_, Null) => return named("string").with_nullable(true),
        (_, Union(..)) => return named("json").with_nullable(true),
        ("uuid", FixedSizeBinary(16)) => return named("uuid"),
        (name @ ("json" | "inet" | "mac" | "interval"), type_) if !type_.is_nested() => return named(name),
        (_, Int8 | UInt8) => Int16,
        (_, UInt16) => Int32,
        (_, UInt32) => Int64,
        (_, Float16) => Float32,
        (
            _,
            Decimal32(digits, scale) | Decimal64(digits, scale) | Decimal128(digits, scale) | Decimal256(digits, scale),
        ) => {
            if *digits > 38 || !(0..=*digits as i8).contains(scale) {
                return named("decimal");
            }
            Decimal128(*digits, *scale)
        }
        (_, LargeUtf8 | Utf8View) => Utf8,
        (_, LargeBinary | BinaryView | FixedSizeBinary(_)) => Binary,
        (_, Date64) => Date32,
        (_, Time32(_)) => Time64(Microsecond),
        (_, Timestamp(unit, zone)) => {
            Timestamp(if *unit == Nanosecond { Nanosecond } else { Microsecond }, zone.as_ref().map(|_| "UTC".into()))
        }
        (_, List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item)) => {
            List(Arc::new(field(item).with_name("element").with_nullable(true)))
        }
        (_, Struct(members)) => Struct(members.iter().map(|member| field(member)).collect()),
        (_, Map(entries, _)) => Map(Arc::new(field(entries)), false),
        (_, other) => other.clone(),
    };
    from.clone().with_data_type(type_)
}

pub fn convert(from: &Field, values: &ArrayRef, to: &Field) -> Result<ArrayRef> {
    let by_way_of = |type_: DataType| convert(&from.clone().with_data_type(type_.clone()), &cast(values, &type_)?, to);
    // The row of an item says nothing of the row of its list.
    let inner = |from: &Field, values: &ArrayRef, to: &Field| match convert(from, values, to) {
        Err(error) => bail!("{error}"),
        converted => converted,
    };
    Ok(match (values.data_type(), to.data_type()) {
        (found, wanted) if found == wanted => values.clone(),
        (Null, wanted) => new_null_array(wanted, values.len()),
        (Dictionary(_, type_), _) => by_way_of(type_.as_ref().clone())?,
        (RunEndEncoded(_, item), _) => by_way_of(item.data_type().clone())?,
        (LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item), _) => {
            by_way_of(List(Arc::new(item.as_ref().clone().with_nullable(true))))?
        }
        (List(item), List(wanted)) => {
            let lists = values.as_list::<i32>();
            let items = inner(item, lists.values(), wanted)?;
            Arc::new(ListArray::try_new(wanted.clone(), lists.offsets().clone(), items, lists.nulls().cloned())?)
        }
        (Struct(members), Struct(wanted)) => {
            let parts = members.iter().zip(values.as_struct().columns()).zip(wanted);
            let columns = parts.map(|((from, values), to)| convert(from, values, to)).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(wanted.clone(), columns, values.nulls().cloned(), values.len())?)
        }
        (Map(entry, _), Map(wanted, _)) => {
            let maps = values.as_map();
            let entries = inner(entry, &(Arc::new(maps.entries().clone()) as ArrayRef), wanted)?.as_struct().clone();
            Arc::new(MapArray::try_new(wanted.clone(), maps.offsets().clone(), entries, maps.nulls().cloned(), false)?)
        }
        (Union(variants, _), _) => {
            let unions = values.as_union();
            texts((0..values.len()).map(|row| {
                let Some((_, variant)) = variants.iter().find(|(id, _)| *id == unions.type_id(row)) else {
                    return Ok(None);
                };
                let ((field, value), mut json) = (column(variant, &unions.value(row))?, String::new());
                text::write_json(&field, &value, 0, &mut json)?;
                Ok(value.is_valid(0).then_some(json))
            }))?
        }
        (Duration(_) | Interval(_), _) => intervals(values)?,
        (Binary, Utf8) if types::name(to) == "mac" => {
            let address = |bytes: &[u8]| Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))).join(":");
            texts(values.as_binary::<i32>().iter().map(|bytes| Ok(bytes.map(address))))?
        }
        (Binary, Utf8) => {
            let is_invalid = |bytes: Option<&[u8]>| bytes.is_some_and(|bytes| str::from_utf8(bytes).is_err());
            let row = || values.as_binary::<i32>().iter().position(is_invalid).unwrap_or_default();
            cast(values, &Utf8).map_err(|_| RowError::new(row(), "the text is not UTF-8"))?
        }
        (_, wanted) => cast(values, wanted)?,
    })
}

fn texts(values: impl Iterator<Item = Result<Option<String>>>) -> Result<ArrayRef> {
    Ok(Arc::new(values.collect::<Result<StringArray>>()?))
}

fn intervals(values: &ArrayRef) -> Result<ArrayRef> {
    let parts = |row: usize| -> (i32, i32, i128) {
        let duration = |value: i64, nanoseconds: i128| (0, 0, i128::from(value) * nanoseconds);
        match values.data_type() {
            Interval(IntervalUnit::YearMonth) => (values.as_primitive::<IntervalYearMonthType>().value(row), 0, 0),
            Interval(IntervalUnit::DayTime) => {
                let value = values.as_primitive::<IntervalDayTimeType>().value(row);
                (0, value.days, i128::from(value.milliseconds) * 1_000_000)
            }
            Interval(IntervalUnit::MonthDayNano) => {
                let value = values.as_primitive::<IntervalMonthDayNanoType>().value(row);
                (value.months, value.days, value.nanoseconds.into())
            }
            Duration(Nanosecond) => duration(values.as_primitive::<DurationNanosecondType>().value(row), 1),
            Duration(Microsecond) => duration(values.as_primitive::<DurationMicrosecondType>().value(row), 1000),
            Duration(arrow_schema::TimeUnit::Millisecond) => {
                duration(values.as_primitive::<DurationMillisecondType>().value(row), 1_000_000)
            }
            _ => duration(values.as_primitive::<DurationSecondType>().value(row), 1_000_000_000),
        }
    };
    texts((0..values.len()).map(|row| {
        let (months, days, nanoseconds) = parts(row);
        Ok(values.is_valid(row).then(|| calendar::interval(months, days, nanoseconds)))
    }))
}
