//! The least and the greatest value of a column in a file, by which the file can be passed over unread.

use std::collections::BTreeMap;

use arrow_array::{Array, ArrayRef, cast::AsArray, types::*};
use arrow_schema::{DataType, Schema, TimeUnit::Microsecond};
use parquet::file::{metadata::ParquetMetaData, statistics::Statistics};
use serde::{Deserialize, Serialize};

/// A value of a type whose order every reader agrees on. Floats have none, because of NaN.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Bound {
    /// A number without its point, days or microseconds since 1970, or 1 for true.
    Whole(i128),
    Text(String),
}

/// Whatever is not known is None. It is stored with a staged commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    pub least: Option<Bound>,
    pub greatest: Option<Bound>,
    pub nulls: Option<u64>,
}

impl Bound {
    /// From two's complement, with the high byte first.
    pub fn from_big_endian(bytes: &[u8]) -> Option<Bound> {
        let sign = -i128::from(*bytes.first().filter(|_| bytes.len() <= 16)? >> 7);
        Some(Bound::Whole(bytes.iter().fold(sign, |number, byte| (number << 8) | i128::from(*byte))))
    }

    /// Each value that is not null. None for a type that has no bounds.
    pub fn all_of(values: &ArrayRef) -> Option<Vec<Bound>> {
        fn whole<T: ArrowPrimitiveType<Native: Into<i128>>>(values: &ArrayRef) -> Vec<Bound> {
            values.as_primitive::<T>().iter().flatten().map(|value| Bound::Whole(value.into())).collect()
        }
        Some(match values.data_type() {
            DataType::Int8 => whole::<Int8Type>(values),
            DataType::Int16 => whole::<Int16Type>(values),
            DataType::Int32 => whole::<Int32Type>(values),
            DataType::Int64 => whole::<Int64Type>(values),
            DataType::Date32 => whole::<Date32Type>(values),
            DataType::Timestamp(Microsecond, _) => whole::<TimestampMicrosecondType>(values),
            DataType::Decimal128(..) => whole::<Decimal128Type>(values),
            DataType::Boolean => values.as_boolean().iter().flatten().map(|it| Bound::Whole(it.into())).collect(),
            DataType::Utf8 => values.as_string::<i32>().iter().flatten().map(|it| Bound::Text(it.into())).collect(),
            _ => return None,
        })
    }
}

/// The reverse of [`Bound::from_big_endian`], in the fewest bytes.
pub fn big_endian(number: i128) -> Vec<u8> {
    let spare = (if number < 0 { !number } else { number }).leading_zeros() as usize - 1;
    number.to_be_bytes()[spare / 8..].to_vec()
}

impl Bounds {
    /// Whether the file may have one of these values, which are sorted.
    pub fn may_have_any(&self, sorted: &[Bound]) -> bool {
        let first = self.least.as_ref().map_or(0, |least| sorted.partition_point(|value| value < least));
        sorted.get(first).is_some_and(|value| self.greatest.as_ref().is_none_or(|greatest| value <= greatest))
    }

    /// By column, from the footer of a file that has just been written with the columns of `schema`, under any names.
    pub fn measure(footer: &ParquetMetaData, schema: &Schema) -> BTreeMap<String, Bounds> {
        let leaves = footer.file_metadata().schema_descr();
        let of_leaf = |leaf: usize| {
            let field =
                Some(schema.field(leaves.get_column_root_idx(leaf))).filter(|it| !it.data_type().is_nested())?;
            let groups = footer.row_groups().iter();
            let chunks = groups.map(|group| Some((group.column(leaf).statistics()?, group.num_rows() as u64)));
            let chunks = chunks.collect::<Option<Vec<_>>>()?;
            let with_values = chunks.iter().filter(|(chunk, rows)| chunk.null_count_opt() != Some(*rows));
            let ranges = with_values.map(|(chunk, _)| range_of(chunk, field.data_type())).collect::<Option<Vec<_>>>();
            let (least, greatest): (Vec<_>, Vec<_>) = ranges.unwrap_or_default().into_iter().unzip();
            let nulls = chunks.iter().map(|(chunk, _)| chunk.null_count_opt()).sum();
            Some((
                field.name().clone(),
                Bounds { least: least.into_iter().min(), greatest: greatest.into_iter().max(), nulls },
            ))
        };
        (0..leaves.num_columns()).filter_map(of_leaf).collect()
    }
}

/// Parquet cuts long text short, and then rounds the greatest up.
fn range_of(chunk: &Statistics, type_: &DataType) -> Option<(Bound, Bound)> {
    fn both<T>(least: Option<&T>, most: Option<&T>, bound: impl Fn(&T) -> Option<Bound>) -> Option<(Bound, Bound)> {
        bound(least?).zip(bound(most?))
    }
    match (chunk, type_) {
        (Statistics::Boolean(it), _) => both(it.min_opt(), it.max_opt(), |it| Some(Bound::Whole((*it).into()))),
        (Statistics::Int32(it), _) => both(it.min_opt(), it.max_opt(), |it| Some(Bound::Whole((*it).into()))),
        (Statistics::Int64(it), _) => both(it.min_opt(), it.max_opt(), |it| Some(Bound::Whole((*it).into()))),
        (Statistics::ByteArray(it), DataType::Utf8) => {
            both(it.min_opt(), it.max_opt(), |it| Some(Bound::Text(it.as_utf8().ok()?.into())))
        }
        (Statistics::FixedLenByteArray(it), DataType::Decimal128(..)) => {
            both(it.min_opt(), it.max_opt(), |it| Bound::from_big_endian(it.data()))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_takes_the_fewest_bytes_that_keep_its_sign() {
        let cases = [(0, 1), (127, 1), (128, 2), (-128, 1), (-129, 2), (1420, 2), (i128::MAX, 16), (i128::MIN, 16)];
        for (number, length) in cases {
            let bytes = big_endian(number);
            assert_eq!((Bound::from_big_endian(&bytes), bytes.len()), (Some(Bound::Whole(number)), length));
        }
    }

    #[test]
    fn a_file_is_passed_over_only_if_no_value_is_within_its_bounds() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut end = || random.bool().then(|| random.i128(0..20));
            let (least, greatest) = (end(), end());
            let mut values = Vec::from_iter((0..random.usize(0..4)).map(|_| random.i128(0..20)));
            values.sort();
            let expected = values.iter().any(|it| least.is_none_or(|l| *it >= l) && greatest.is_none_or(|g| *it <= g));
            let bounds = Bounds { least: least.map(Bound::Whole), greatest: greatest.map(Bound::Whole), nulls: None };
            assert_eq!(bounds.may_have_any(&Vec::from_iter(values.into_iter().map(Bound::Whole))), expected);
        }
    }
}
