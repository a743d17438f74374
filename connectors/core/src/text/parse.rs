//! From text to a declared type. Nothing is guessed and nothing is rounded.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, FixedSizeBinaryArray, PrimitiveArray, StringArray,
    types::*,
};
use arrow_schema::{DataType::*, Field, TimeUnit::Microsecond};
use datakit_spec::{
    Decimal, calendar,
    scalar::{self, Parser},
};
use serde::de::IgnoredAny;

use crate::{RowError, special, types};

/// The column that text of a declared type is read into. None for a type that is not known.
///
/// `is_zoned` settles whether a type that is declared only as `timestamp` is an instant.
pub fn declared_field(column: &str, declared: &str, is_zoned: bool) -> Option<Field> {
    let type_ = match scalar::type_name(declared).as_str() {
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

/// `field` is one that [`declared_field`] gave, or a narrower number's. For any type but a string or bytes, blank text is null.
pub fn parse(field: &Field, texts: &StringArray) -> Result<ArrayRef, RowError> {
    match field.data_type() {
        Boolean => Ok(Arc::new(each::<_, BooleanArray>(texts, scalar::BOOLEAN.expected, scalar::BOOLEAN.parse)?)),
        Int64 => primitive::<Int64Type>(field, texts, "a whole number of 64 bits, with no separators", |text| {
            text.parse().ok().or_else(|| Decimal::parse(text)?.scaled(0)?.try_into().ok())
        }),
        Int16 => primitive::<Int16Type>(field, texts, "a whole number of 16 bits", |text| text.parse().ok()),
        Int32 => primitive::<Int32Type>(field, texts, "a whole number of 32 bits", |text| text.parse().ok()),
        Float32 => primitive::<Float32Type>(field, texts, "a number", |text| text.parse().ok()),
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
        Date32 => primitive::<Date32Type>(field, texts, scalar::DATE.expected, scalar::DATE.parse),
        Time64(_) => primitive::<Time64MicrosecondType>(field, texts, scalar::TIME.expected, scalar::TIME.parse),
        Timestamp(_, zone) => {
            let Parser { expected, parse } = if zone.is_some() { scalar::INSTANT } else { scalar::LOCAL_TIMESTAMP };
            primitive::<TimestampMicrosecondType>(field, texts, expected, parse)
        }
        FixedSizeBinary(_) => {
            let uuids: Vec<_> = each(texts, scalar::UUID.expected, scalar::UUID.parse)?;
            let uuids = FixedSizeBinaryArray::try_from_sparse_iter_with_size(uuids.into_iter(), 16);
            Ok(Arc::new(uuids.map_err(|error| RowError::new(0, error.to_string()))?))
        }
        Binary => {
            let decode = |(row, text): (usize, Option<&str>)| {
                text.map(|text| (scalar::BYTES.parse)(text).ok_or_else(|| refusal(row, scalar::BYTES.expected)))
                    .transpose()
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

fn not_finite(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| !text.contains(|it: char| it.is_ascii_digit()))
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
