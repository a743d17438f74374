//! From text to a declared type. Nothing is guessed and nothing is rounded.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, FixedSizeBinaryArray, PrimitiveArray, StringArray,
    types::*,
};
use arrow_schema::{DataType::*, Field, TimeUnit::Microsecond};
use base64::{Engine, prelude::BASE64_STANDARD};
use serde::de::IgnoredAny;
use uuid::Uuid;

use super::{Decimal, calendar};
use crate::{RowError, special, types};

/// The column that text of a declared type is read into. None for a type that is not known.
///
/// `is_zoned` settles whether a type that is declared only as `timestamp` is an instant.
pub fn declared_field(column: &str, declared: &str, is_zoned: bool) -> Option<Field> {
    let type_ = match types::canonical(declared).as_str() {
        "boolean" => Boolean,
        "integer" | "bigint" => Int64,
        "float" | "double" => Float64,
        "decimal" if let Some(type_) = types::declared_decimal(declared) => type_,
        "number" => return Some(types::named_field(column, "decimal")),
        "binary" => Binary,
        "date" => Date32,
        "time" => Time64(Microsecond),
        "timestamp" => {
            Timestamp(Microsecond, (is_zoned || declared.to_lowercase().contains("tz")).then(|| "UTC".into()))
        }
        "array" | "object" => return Some(types::named_field(column, "json")),
        name @ ("string" | "decimal" | "uuid" | "json" | "interval" | "inet" | "mac") => {
            return Some(types::named_field(column, name));
        }
        _ => return None,
    };
    Some(Field::new(column, type_, true))
}

/// Whether a timestamp names a zone. None if it is no finite timestamp.
pub fn has_zone(text: &str) -> Option<bool> {
    calendar::parse_timestamp(text.trim()).map(|(_, has_zone)| has_zone)
}

/// `field` is one that [`declared_field`] gave. For any type but a string or bytes, blank text is null.
pub fn parse(field: &Field, texts: &StringArray) -> Result<ArrayRef, RowError> {
    let timestamp = |text: &str, takes_zone: bool| {
        let (nanoseconds, has_zone) = calendar::parse_timestamp(text)?;
        (takes_zone || !has_zone).then_some(nanoseconds)
    };
    let microseconds = |nanoseconds: i128| (nanoseconds % 1000 == 0).then_some(nanoseconds / 1000);
    match field.data_type() {
        Boolean => Ok(Arc::new(each::<_, BooleanArray>(texts, "true or false", boolean)?)),
        Int64 => primitive::<Int64Type>(field, texts, "a whole number of 64 bits, with no separators", |text| {
            text.parse().ok().or_else(|| Decimal::parse(text)?.scaled(0)?.try_into().ok())
        }),
        Float64 => primitive::<Float64Type>(field, texts, FLOAT, |text| {
            Decimal::exact_double(text).or_else(|| not_finite(text))
        }),
        Decimal128(digits, scale) => {
            let expected = format!("a number of at most {digits} digits, {scale} of them after a decimal point");
            primitive::<Decimal128Type>(field, texts, &expected, |text| match text {
                "NaN" => Some(special::DECIMAL_NAN),
                _ => Decimal::parse(text)?.scaled(*scale).filter(|it| it.unsigned_abs() < 10u128.pow((*digits).into())),
            })
        }
        Date32 => primitive::<Date32Type>(field, texts, "a date such as 2024-12-31", |text| {
            infinite(text).map(|sign| i32::from(sign) * special::DATE_INFINITY).or_else(|| {
                let midnight = timestamp(text, false).filter(|it| it % calendar::DAY == 0)?;
                i32::try_from(midnight / calendar::DAY)
                    .ok()
                    .filter(|days| days.unsigned_abs() < special::DATE_INFINITY as u32)
            })
        }),
        Time64(_) => primitive::<Time64MicrosecondType>(field, texts, "a time such as 23:59:59.999999", |text| {
            Some(microseconds(calendar::parse_time(text)?)? as i64)
        }),
        Timestamp(_, zone) => {
            let expected = match zone {
                Some(_) => "a timestamp such as 2024-12-31T23:59:59.999999+01:00",
                None => "a timestamp such as 2024-12-31T23:59:59.999999 (with zones, declare it as timestamptz)",
            };
            primitive::<TimestampMicrosecondType>(field, texts, expected, |text| match infinite(text) {
                Some(sign) => Some(i64::from(sign) * special::TIMESTAMP_INFINITY),
                None => special::pack_timestamp(microseconds(timestamp(text, zone.is_some())?)?),
            })
        }
        FixedSizeBinary(_) => {
            let uuids: Vec<_> = each(texts, "a uuid", |text| Uuid::try_parse(text).ok().map(Uuid::into_bytes))?;
            let uuids = FixedSizeBinaryArray::try_from_sparse_iter_with_size(uuids.into_iter(), 16);
            Ok(Arc::new(uuids.map_err(|error| RowError::new(0, error.to_string()))?))
        }
        Binary => {
            let decode = |(row, text): (usize, Option<&str>)| {
                text.map(|text| BASE64_STANDARD.decode(text).map_err(|_| refusal(row, "base64"))).transpose()
            };
            Ok(Arc::new(texts.iter().enumerate().map(decode).collect::<Result<BinaryArray, _>>()?))
        }
        _ => Ok(Arc::new(match types::name(field) {
            "string" => texts.clone(),
            "json" => each(texts, "JSON", |text| serde_json::from_str::<IgnoredAny>(text).ok().map(|_| text))?,
            "decimal" => each(texts, "a number with a decimal point and no separators", |text| {
                (Decimal::parse(text).is_some() || ["NaN", "Infinity", "-Infinity"].contains(&text)).then_some(text)
            })?,
            _ => each(texts, "", Some)?,
        })),
    }
}

const FLOAT: &str = "a number with a decimal point, no separators, and no more digits than a double keeps";

fn boolean(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    is_among(["true", "t", "yes", "y", "1"])
        .then_some(true)
        .or(is_among(["false", "f", "no", "n", "0"]).then_some(false))
}

fn not_finite(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| !text.contains(|it: char| it.is_ascii_digit()))
}

fn infinite(text: &str) -> Option<i8> {
    [("infinity", 1), ("-infinity", -1)].into_iter().find(|(word, _)| text.eq_ignore_ascii_case(word)).map(|it| it.1)
}

fn primitive<T: ArrowPrimitiveType>(
    field: &Field,
    texts: &StringArray,
    expected: &str,
    parse: impl Fn(&str) -> Option<T::Native>,
) -> Result<ArrayRef, RowError> {
    let values: Vec<_> = each(texts, expected, parse)?;
    Ok(Arc::new(PrimitiveArray::<T>::from_iter(values).with_data_type(field.data_type().clone())))
}

fn each<'a, T, C: FromIterator<Option<T>>>(
    texts: &'a StringArray,
    expected: &str,
    parse: impl Fn(&'a str) -> Option<T>,
) -> Result<C, RowError> {
    let cell = |row: usize| {
        let text = texts.is_valid(row).then(|| texts.value(row).trim()).filter(|text| !text.is_empty());
        text.map(|text| parse(text).ok_or_else(|| refusal(row, expected))).transpose()
    };
    (0..texts.len()).map(cell).collect()
}

fn refusal(row: usize, expected: &str) -> RowError {
    RowError::new(row, format!("the value is not {expected}; correct it, or declare the column as string"))
}
