//! The range of time that one run copies and replaces.

use anyhow::{Result, bail};
use arrow_array::{Array, ArrayRef, BooleanArray, Int64Array, cast::AsArray, types::Int64Type};
use arrow_schema::{DataType, TimeUnit};

/// The rows whose column is from the first bound up to, and without, the last. A null is in no window.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window {
    /// As it is written.
    pub column: String,
    /// At least two, rising, in seconds since 1970. A date, or a time with no zone, is taken to be in UTC. Any others are
    /// the slots in between, for a destination that stores each slot's rows apart.
    pub bounds: Vec<i64>,
}

impl Window {
    /// The first bound.
    pub fn start(&self) -> i64 {
        self.bounds[0]
    }

    /// The last.
    pub fn end(&self) -> i64 {
        self.bounds[self.bounds.len() - 1]
    }

    /// For each value within it, the index of the bound that its range starts at.
    pub fn ranges_of(&self, values: &ArrayRef) -> Result<Int64Array> {
        let (times, divisor) = match values.data_type() {
            DataType::Date32 => (86_400, 1),
            DataType::Timestamp(TimeUnit::Second, _) => (1, 1),
            DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => (1, 1_000),
            DataType::Timestamp(TimeUnit::Microsecond, _) => (1, 1_000_000),
            DataType::Timestamp(TimeUnit::Nanosecond, _) => (1, 1_000_000_000),
            other => bail!("the column {:?} of the window is {other}, and no date or timestamp", self.column),
        };
        let range = |value: i64| {
            let second = value.div_euclid(divisor) * times;
            (self.start()..self.end())
                .contains(&second)
                .then(|| self.bounds.partition_point(|bound| *bound <= second) as i64 - 1)
        };
        Ok(arrow_cast::cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().unary_opt(range))
    }

    /// Whether each value is within it.
    pub fn contains(&self, values: &ArrayRef) -> Result<BooleanArray> {
        Ok(BooleanArray::from_iter(self.ranges_of(values)?.iter().map(|range| range.is_some())))
    }
}
