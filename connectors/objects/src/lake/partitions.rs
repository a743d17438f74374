//! The partition that each row belongs in. The functions are as Iceberg's specification defines them.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::{Array, ArrayRef, Int32Array, Int64Array, StringArray, cast::AsArray, types::*};
use arrow_schema::DataType::{self, *};
use datakit_spec::{
    Format,
    partition::{Function, Term},
};

use super::bounds;

const MICROSECONDS_AN_HOUR: i64 = 3_600_000_000;
const DAYS_IN_400_YEARS: i64 = 146_097;

/// Only Iceberg has functions. To Delta, `day(at)` is a name.
pub fn term(format: Format, text: &str) -> Term {
    if format == Format::Iceberg { Term::parse(text) } else { Term::identity(text) }
}

/// The reverse of [`term`].
pub fn text(format: Format, term: &Term) -> String {
    if format == Format::Iceberg { term.to_string() } else { term.column.clone() }
}

/// The type of a partition's value. The error completes "partition by".
pub fn result_type(function: Function, column: &DataType) -> Result<DataType, &'static str> {
    let is_whole = matches!(column, Int8 | Int16 | Int32 | Int64);
    match (function, column) {
        (Function::Identity, _) if is_whole || matches!(column, Utf8 | Boolean | Date32) => Ok(column.clone()),
        (Function::Identity, _) => Err("text, a whole number, a date or a boolean"),
        (Function::Day, Date32 | Timestamp(..)) => Ok(Date32),
        (Function::Year | Function::Month, Date32 | Timestamp(..)) | (Function::Hour, Timestamp(..)) => Ok(Int32),
        (Function::Hour, _) => Err("the hour of a timestamp"),
        (Function::Year | Function::Month | Function::Day, _) => Err("that part of a date or a timestamp"),
        (Function::Bucket(_), Utf8 | Binary | FixedSizeBinary(_) | Date32 | Timestamp(..) | Decimal128(..)) => {
            Ok(Int32)
        }
        (Function::Bucket(_), _) if is_whole => Ok(Int32),
        (Function::Bucket(_), _) => Err("a bucket of text, bytes, an exact number, a date or a timestamp"),
        (Function::Truncate(_), Utf8 | Int32 | Int64) => Ok(column.clone()),
        (Function::Truncate(_), _) => Err("truncated text or a truncated whole number"),
    }
}

/// `values` have a type that [`result_type`] takes.
pub fn apply(function: Function, values: &ArrayRef) -> Result<ArrayRef> {
    let numbers = || Ok::<_, anyhow::Error>(arrow_cast::cast(values, &Int64)?.as_primitive::<Int64Type>().clone());
    let day =
        |number: i64| if *values.data_type() == Date32 { number } else { number.div_euclid(24 * MICROSECONDS_AN_HOUR) };
    let each = |part: &dyn Fn(i64) -> i64| {
        let narrow = |number| i32::try_from(part(number)).context("a time is too far off to partition by");
        numbers()?.try_unary::<_, Int32Type, _>(narrow)
    };
    Ok(match function {
        Function::Identity => values.clone(),
        Function::Year => Arc::new(each(&|number| month_of(day(number)).div_euclid(12))?),
        Function::Month => Arc::new(each(&|number| month_of(day(number)))?),
        Function::Day => Arc::new(each(&day)?.reinterpret_cast::<Date32Type>()),
        Function::Hour => Arc::new(each(&|number| number.div_euclid(MICROSECONDS_AN_HOUR))?),
        Function::Bucket(count) => {
            let bucket = |bytes: &[u8]| ((hash(bytes) & i32::MAX) as u32 % count) as i32;
            Arc::new(match values.data_type() {
                Utf8 => Int32Array::from_iter(values.as_string::<i32>().iter().map(|it| Some(bucket(it?.as_bytes())))),
                Binary => values.as_binary::<i32>().iter().map(|it| it.map(bucket)).collect(),
                FixedSizeBinary(_) => values.as_fixed_size_binary().iter().map(|it| it.map(bucket)).collect(),
                Decimal128(..) => values.as_primitive::<Decimal128Type>().unary(|it| bucket(&bounds::big_endian(it))),
                _ => numbers()?.unary(|number| bucket(&number.to_le_bytes())),
            })
        }
        Function::Truncate(width) if *values.data_type() == Utf8 => {
            let end = |text: &str| text.char_indices().nth(width as usize).map_or(text.len(), |(end, _)| end);
            Arc::new(StringArray::from_iter(values.as_string::<i32>().iter().map(|text| Some(&text?[..end(text?)]))))
        }
        Function::Truncate(width) => {
            let least = if *values.data_type() == Int32 { i32::MIN.into() } else { i64::MIN };
            let round = |number: i64| match number.checked_sub(number.rem_euclid(width.into())) {
                Some(rounded) if rounded >= least => Ok(rounded),
                _ => bail!("{number} is too small to round down to a multiple of {width}"),
            };
            let rounded: Int64Array = numbers()?.try_unary(round)?;
            arrow_cast::cast(&rounded, values.data_type())?
        }
    })
}

fn hash(mut bytes: &[u8]) -> i32 {
    murmur3::murmur3_32(&mut bytes, 0).unwrap_or_default() as i32
}

/// Both count from 1970. The calendar repeats every 400 years, which brings any day within the library's range.
fn month_of(day: i64) -> i64 {
    let date = jiff::civil::date(1970, 1, 1) + jiff::SignedDuration::from_hours(24 * day.rem_euclid(DAYS_IN_400_YEARS));
    (day.div_euclid(DAYS_IN_400_YEARS) * 400 + i64::from(date.year()) - 1970) * 12 + i64::from(date.month()) - 1
}

#[cfg(test)]
mod tests {
    use arrow_array::{Date32Array, Decimal128Array, TimestampMicrosecondArray};

    use super::*;

    fn applied(function: Function, values: impl Array + 'static) -> String {
        let result = apply(function, &(Arc::new(values) as ArrayRef)).unwrap();
        arrow_cast::display::array_value_to_string(&result, 0).unwrap()
    }

    /// The hashes are those of the specification's appendix B.
    #[test]
    fn functions_give_what_other_engines_give() {
        let all = Function::Bucket(i32::MAX as u32);
        let before_1970 = || TimestampMicrosecondArray::from(vec![-1]);
        let cases = [
            (applied(all, Int32Array::from(vec![34])), "2017239379"),
            (applied(all, StringArray::from(vec!["iceberg"])), "1210000089"),
            (applied(all, Decimal128Array::from(vec![1420])), &(-500754589 & i32::MAX).to_string()),
            (applied(all, Date32Array::from(vec![17486])), &(-653330422 & i32::MAX).to_string()),
            (applied(Function::Hour, before_1970()), "-1"),
            (applied(Function::Day, before_1970()), "1969-12-31"),
            (applied(Function::Month, before_1970()), "-1"),
            (applied(Function::Year, before_1970()), "-1"),
            (applied(Function::Month, Date32Array::from(vec![17486])), "574"),
            (applied(Function::Year, Date32Array::from(vec![-719162])), "-1969"),
            (applied(Function::Truncate(10), Int32Array::from(vec![-1])), "-10"),
            (applied(Function::Truncate(2), StringArray::from(vec!["é😀x"])), "é😀"),
        ];
        for (found, expected) in &cases {
            assert_eq!(found, expected);
        }
    }
}
