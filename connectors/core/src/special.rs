//! Values that PostgreSQL has and Arrow lacks. Each travels as a number that no ordinary value uses.

use anyhow::Result;
use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, RecordBatch,
    cast::AsArray,
    types::{Date32Type, Decimal128Type, Time64MicrosecondType, TimestampMicrosecondType},
};
use arrow_schema::{DataType, TimeUnit::Microsecond};
use datakit_spec::scalar::{DATE_INFINITY, DAY_MICROSECONDS, TIMESTAMP_INFINITY, WRAPPED, pack_timestamp};

use crate::{Error, RowError};

/// `NaN`, as an unscaled decimal.
pub const DECIMAL_NAN: i128 = i128::MAX;
/// The timestamp at which a date begins, if there is one.
pub fn midnight(date: i32) -> Option<i64> {
    match date.unsigned_abs() == DATE_INFINITY as u32 {
        true => Some(i64::from(date.signum()) * TIMESTAMP_INFINITY),
        false => pack_timestamp(i128::from(date) * i128::from(DAY_MICROSECONDS)),
    }
}

/// The first row of a decimal column that is `NaN`.
pub fn first_nan(column: &ArrayRef) -> Option<usize> {
    position::<Decimal128Type>(column, |value| value == DECIMAL_NAN)
}

/// Refuses the values that `holder` would store as some other number. With `holds_edges` it takes the infinities and
/// 24:00, and the result names the columns that have them.
pub fn check(batch: &RecordBatch, holder: &str, holds_edges: bool) -> Result<Vec<String>> {
    let mut with_edges = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let Some(first) = find(column, true) else { continue };
        match if holds_edges { find(column, false) } else { Some(first) } {
            Some((row, what)) => {
                let problem = format!("{holder} cannot hold {what}; declare the column as string, or leave it out");
                return Err(Error::in_column(RowError::new(row, problem), batch, field.name()));
            }
            None => with_edges.push(field.name().clone()),
        }
    }
    Ok(with_edges)
}

fn find(column: &ArrayRef, counts_edges: bool) -> Option<(usize, &'static str)> {
    let edge = |row: Option<usize>, what| row.filter(|_| counts_edges).map(|row| (row, what));
    match column.data_type() {
        DataType::Decimal128(..) => first_nan(column).map(|row| (row, "NaN as a decimal")),
        DataType::Date32 => {
            edge(position::<Date32Type>(column, |it| it == DATE_INFINITY || it == -DATE_INFINITY), "an infinite date")
        }
        DataType::Time64(Microsecond) => {
            edge(position::<Time64MicrosecondType>(column, |it| it == DAY_MICROSECONDS), "the time 24:00")
        }
        DataType::Timestamp(Microsecond, _) => {
            let is_infinite = |it| it == TIMESTAMP_INFINITY || it == -TIMESTAMP_INFINITY;
            let late = position::<TimestampMicrosecondType>(column, |it| WRAPPED.contains(&it));
            late.map(|row| (row, "a timestamp after 294247-01-10"))
                .or_else(|| edge(position::<TimestampMicrosecondType>(column, is_infinite), "an infinite timestamp"))
        }
        DataType::List(_) => {
            let lists = column.as_list::<i32>();
            find(lists.values(), counts_edges)?;
            lists.iter().enumerate().find_map(|(row, items)| Some((row, find(&items?, counts_edges)?.1)))
        }
        _ => None,
    }
}

fn position<T: ArrowPrimitiveType>(column: &ArrayRef, is_special: impl Fn(T::Native) -> bool) -> Option<usize> {
    let values = column.as_primitive::<T>().values();
    // A fold has no early exit, so it is vectorised, and nearly every column passes it.
    if !values.iter().fold(false, |found, value| found | is_special(*value)) {
        return None;
    }
    (0..values.len()).find(|row| column.is_valid(*row) && is_special(values[*row]))
}
