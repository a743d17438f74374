//! Which cells of a column break `required`, `values`, `min` or `max`. Nothing is rounded, and only `required` minds null.

use std::collections::HashSet;

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::{ArrayRef, ArrowPrimitiveType, cast::AsArray, types::*};
use arrow_buffer::BooleanBuffer;
use arrow_schema::{
    DataType::*,
    Field,
    TimeUnit::{Microsecond, Nanosecond},
};
use datakit_api::{Check, Column, Comparison};
use datakit_connector::{plain, special};
use datakit_spec::{Decimal, scalar};

/// Up to so many, comparing with each is faster than hashing.
const FEW_VALUES: usize = 8;

/// A check, made ready for the plain type that its column arrives in.
pub enum Predicate {
    Present,
    /// In the unit of the column.
    Whole(Test<i128>),
    Float(Test<f64>),
    /// Numbers of any length, which travel as text.
    Digits(Test<String>),
    Text(Vec<String>, HashSet<String>),
}

pub enum Test<T> {
    AtLeast(T),
    AtMost(T),
    /// Sorted.
    Among(Vec<T>),
}

impl<T: PartialOrd> Test<T> {
    /// `limits` is one value, except for `values`.
    fn new(check: Check, limits: impl Iterator<Item = T>) -> Test<T> {
        let mut limits = Vec::from_iter(limits);
        limits.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        match check {
            Check::Min => Test::AtLeast(limits.remove(0)),
            Check::Max => Test::AtMost(limits.remove(0)),
            _ => Test::Among(limits),
        }
    }

    fn of_each<P: ArrowPrimitiveType>(&self, column: &ArrayRef, read: impl Fn(P::Native) -> T) -> BooleanBuffer {
        let values = column.as_primitive::<P>().values();
        let (length, value) = (values.len(), |row: usize| read(values[row]));
        match self {
            Test::AtLeast(least) => BooleanBuffer::collect_bool(length, |row| value(row) >= *least),
            Test::AtMost(most) => BooleanBuffer::collect_bool(length, |row| value(row) <= *most),
            Test::Among(allowed) => BooleanBuffer::collect_bool(length, |row| {
                let value = value(row);
                allowed.get(allowed.partition_point(|it| *it < value)) == Some(&value)
            }),
        }
    }
}

impl Predicate {
    pub fn new(check: Check, column: &Column, plain: &Field) -> Result<Predicate> {
        let literals = match check {
            Check::Min => column.min.as_slice(),
            Check::Max => column.max.as_slice(),
            Check::Values => column.values.as_deref().unwrap_or_default(),
            _ => return Ok(Predicate::Present),
        };
        let limits = literals.iter().map(|it| column.comparable(it).map_err(|problem| anyhow!(problem)));
        let limits = limits.collect::<Result<Vec<_>>>()?;
        let scale = match (column.comparison().context("its type has no such check")?, plain.data_type()) {
            (Comparison::Text, _) => return Ok(Predicate::Text(limits.clone(), limits.into_iter().collect())),
            (_, Utf8) => return Ok(Predicate::Digits(Test::new(check, limits.into_iter()))),
            (_, Float64) => return Ok(Predicate::Float(Test::new(check, limits.iter().flat_map(|it| it.parse())))),
            // The limit 0.1 is met by the float that is written 0.1.
            (_, Float32) => {
                let limits = limits.iter().flat_map(|it| it.parse::<f32>()).map(f64::from);
                return Ok(Predicate::Float(Test::new(check, limits)));
            }
            (_, Decimal128(_, scale)) => *scale,
            (_, Timestamp(Nanosecond, _) | Time64(Nanosecond)) => 3,
            (_, Int16 | Int32 | Int64 | UInt64 | Date32 | Timestamp(..) | Time64(_)) => 0,
            (_, other) => bail!("it arrives as {other}, which has no order"),
        };
        let limits = limits.iter().filter_map(|it| Decimal::parse(it)).filter_map(|limit| {
            let [floor, ceiling] = limit.bracket(scale);
            match check {
                Check::Min => Some(ceiling),
                Check::Max => Some(floor),
                _ => (floor == ceiling).then_some(floor),
            }
        });
        Ok(Predicate::Whole(Test::new(check, limits)))
    }

    /// `column` is plain.
    pub fn broken(&self, field: &Field, column: &ArrayRef) -> Result<BooleanBuffer> {
        let (length, nulls) = (column.len(), column.logical_nulls());
        let passing = match (self, column.data_type()) {
            (Predicate::Present, _) => return Ok(nulls.map_or(BooleanBuffer::new_unset(length), |it| !it.inner())),
            (Predicate::Float(test), Float32) => test.of_each::<Float32Type>(column, f64::from),
            (Predicate::Float(test), _) => test.of_each::<Float64Type>(column, f64::from),
            (Predicate::Whole(test), _) => whole(test, column),
            (Predicate::Digits(test), _) => {
                let texts = column.as_string::<i32>();
                BooleanBuffer::collect_bool(length, |row| digits(test, texts.value(row)))
            }
            (Predicate::Text(list, set), _) => {
                let texts = plain::text_of_column(field, column)?;
                let texts = texts.as_string::<i32>();
                match list.len() {
                    ..=FEW_VALUES => {
                        BooleanBuffer::collect_bool(length, |row| list.iter().any(|it| it == texts.value(row)))
                    }
                    _ => BooleanBuffer::collect_bool(length, |row| set.contains(texts.value(row))),
                }
            }
        };
        Ok(nulls.map_or_else(|| !&passing, |nulls| &!&passing & nulls.inner()))
    }
}

fn whole(test: &Test<i128>, column: &ArrayRef) -> BooleanBuffer {
    match column.data_type() {
        Int16 => test.of_each::<Int16Type>(column, i128::from),
        Int32 => test.of_each::<Int32Type>(column, i128::from),
        Int64 => test.of_each::<Int64Type>(column, i128::from),
        UInt64 => test.of_each::<UInt64Type>(column, i128::from),
        Date32 => test.of_each::<Date32Type>(column, i128::from),
        Time64(Nanosecond) => test.of_each::<Time64NanosecondType>(column, i128::from),
        Time64(_) => test.of_each::<Time64MicrosecondType>(column, i128::from),
        Timestamp(Microsecond, _) => test.of_each::<TimestampMicrosecondType>(column, scalar::unpack_timestamp),
        Timestamp(..) => test.of_each::<TimestampNanosecondType>(column, i128::from),
        _ => {
            let is_number = Test::AtMost(special::DECIMAL_NAN - 1).of_each::<Decimal128Type>(column, i128::from);
            &test.of_each::<Decimal128Type>(column, i128::from) & &is_number
        }
    }
}

fn digits(test: &Test<String>, text: &str) -> bool {
    let compare = |limit: &String| Some(Decimal::parse(text)?.compare(&Decimal::parse(limit)?));
    match test {
        Test::AtLeast(least) => text == "Infinity" || compare(least).is_some_and(|it| it.is_ge()),
        Test::AtMost(most) => text == "-Infinity" || compare(most).is_some_and(|it| it.is_le()),
        Test::Among(allowed) => allowed.iter().any(|one| compare(one).is_some_and(|it| it.is_eq())),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::*;
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn values_are_compared_exactly() {
        let cents = Decimal128Array::from(vec![99, 100, special::DECIMAL_NAN]).with_data_type(Decimal128(5, 2));
        let (cents, floats) = (Arc::new(cents), Arc::new(Float64Array::from(vec![-0.0, f64::NAN, -1e-300])));
        let digits = Arc::new(StringArray::from(vec!["1.50", "1.5000000000000000000001", "NaN", "-Infinity"]));
        let nanoseconds = Arc::new(TimestampNanosecondArray::from(vec![1_000_000_000, 1_000_000_001]));
        let texts = Arc::new(StringArray::from(vec![Some("a"), Some("A"), Some(""), None]));
        let cases: [(&str, Value, ArrayRef, &[usize]); 16] = [
            ("string", json!({"required": true}), texts.clone(), &[3]),
            ("string", json!({"values": ["a"]}), texts, &[1, 2]),
            ("integer", json!({"min": -0.5}), Arc::new(Int16Array::from(vec![Some(-1), Some(0), None])), &[0]),
            ("integer", json!({"max": i64::MAX - 1}), Arc::new(Int64Array::from(vec![i64::MAX - 1, i64::MAX])), &[1]),
            ("integer", json!({"values": [7, 2.5]}), Arc::new(UInt64Array::from(vec![2, 7, u64::MAX])), &[0, 2]),
            ("decimal", json!({"min": "0.991"}), cents.clone(), &[0, 2]),
            ("decimal", json!({"max": "1e99"}), cents, &[2]),
            ("decimal", json!({"max": 1.5}), digits.clone(), &[1, 2]),
            ("decimal", json!({"values": ["15e-1"]}), digits, &[1, 2, 3]),
            ("float", json!({"min": 0}), floats.clone(), &[1, 2]),
            ("float", json!({"values": [0]}), floats, &[1, 2]),
            ("float", json!({"max": 0.1}), Arc::new(Float32Array::from(vec![0.1, 0.100001])), &[1]),
            ("date", json!({"max": "1970-01-02"}), Arc::new(Date32Array::from(vec![1, 2, i32::MAX])), &[1, 2]),
            ("timestamp", json!({"max": "1970-01-01T01:00:01+01:00"}), nanoseconds, &[1]),
            (
                "time",
                json!({"min": "00:00:01"}),
                Arc::new(Time64MicrosecondArray::from(vec![999_999, 1_000_000])),
                &[0],
            ),
            ("boolean", json!({"values": [true]}), Arc::new(BooleanArray::from(vec![true, false])), &[1]),
        ];
        for (type_, mut column, values, expected) in cases {
            (column["name"], column["type"]) = ("c".into(), type_.into());
            let (column, field): (Column, _) =
                (serde_json::from_value(column).unwrap(), Field::new("c", values.data_type().clone(), true));
            let predicate = Predicate::new(column.checks().next().unwrap(), &column, &field).unwrap();
            let broken = Vec::from_iter(predicate.broken(&field, &values).unwrap().set_indices());
            assert_eq!(broken, expected, "{column:?}");
        }
    }
}
