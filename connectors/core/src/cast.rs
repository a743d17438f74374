//! Arrow's casts, made safe for the values that only PostgreSQL has.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{
    ArrayRef,
    cast::AsArray,
    types::{Date32Type, Decimal128Type, Float64Type, TimestampMicrosecondType, TimestampNanosecondType},
};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{
    DataType::{self, *},
    TimeUnit::{Microsecond, Nanosecond},
};

use crate::{RowError, special};

/// Arrow's cast, except for what it would make of the [`special`] values.
pub fn cast(column: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    Ok(match (column.data_type(), to) {
        (from, to) if from == to => column.clone(),
        (Date32, Timestamp(Microsecond, None)) => {
            let midnights = map::<Date32Type, TimestampMicrosecondType>(column, special::midnight);
            Arc::new(midnights.map_err(|row| RowError::new(row, "the date is past the last timestamp"))?)
        }
        (Timestamp(Microsecond, _), Timestamp(Nanosecond, zone)) => {
            let nanos = map::<TimestampMicrosecondType, TimestampNanosecondType>(column, |it| it.checked_mul(1000));
            let outside = |row| RowError::new(row, "a timestamp with nanoseconds must be between 1677 and 2262");
            Arc::new(nanos.map_err(outside)?.with_timezone_opt(zone.clone()))
        }
        (Decimal128(_, scale), Float64) => {
            let unit = 10f64.powi((*scale).into());
            let float = |value: i128| if value == special::DECIMAL_NAN { f64::NAN } else { value as f64 / unit };
            Arc::new(column.as_primitive::<Decimal128Type>().unary::<_, Float64Type>(float))
        }
        (Decimal128(..), _) if let Some(row) = special::first_nan(column) => {
            return Err(RowError::new(row, "NaN is not a whole number; declare the column as float or string").into());
        }
        // Arrow is built without the names of time zones, so the instant is written in UTC.
        (Timestamp(unit, Some(_)), Utf8) => {
            let in_utc = cast_with_options(column, &Timestamp(*unit, Some("+00:00".into())), &strict)?;
            cast_with_options(&in_utc, to, &strict)?
        }
        _ => cast_with_options(column, to, &strict)?,
    })
}

/// The error is the first row that `change` gives nothing for.
fn map<From: arrow_array::ArrowPrimitiveType, To: arrow_array::ArrowPrimitiveType>(
    column: &ArrayRef,
    change: impl Fn(From::Native) -> Option<To::Native>,
) -> Result<arrow_array::PrimitiveArray<To>, usize> {
    let values = column.as_primitive::<From>().iter().enumerate();
    values.map(|(row, value)| value.map(|value| change(value).ok_or(row)).transpose()).collect()
}
