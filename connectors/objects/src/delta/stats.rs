//! The statistics of a file, as the log spells them.

use std::collections::BTreeMap;

use anyhow::Result;
use arrow_array::types::{Decimal128Type, DecimalType};
use arrow_cast::parse::{parse_decimal, string_to_datetime};
use arrow_schema::DataType::{self, *};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::schema::physical_name;
use crate::lake::{
    bounds::{Bound, Bounds},
    file::Add,
    schema::Column,
};

const MICROSECONDS_A_DAY: i128 = 86_400_000_000;
/// In microseconds. Before 1900, Spark's calendars differ.
const EARLIEST: i128 = -2_208_988_800_000_000;
/// Spark cuts the greatest text at this many characters, and what it then appends does not always round it up.
const SPARK_CHARACTERS: usize = 32;

/// As text, since a decimal has more digits than a float.
type Values = BTreeMap<String, Box<RawValue>>;

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Stats {
    num_records: Option<u64>,
    min_values: Values,
    max_values: Values,
    null_count: Values,
}

/// Of a file that has just been written.
pub fn encode(add: &Add) -> Result<String> {
    let mut stats = Stats { num_records: add.rows(), ..Stats::default() };
    for column in add.columns.iter() {
        let Some(Bounds { least, greatest, nulls }) = add.measured.get(&column.name) else { continue };
        let (name, field) = (physical_name(column), column.stored()?);
        let spell = |bound: &Option<Bound>, rounding| spell(bound.as_ref()?, field.data_type(), rounding);
        if let Some((least, greatest)) = spell(least, 0).zip(spell(greatest, 999)) {
            stats.min_values.insert(name.into(), least);
            stats.max_values.insert(name.into(), greatest);
        }
        stats.null_count.extend(nulls.and_then(|nulls| Some((name.into(), to_raw_value(&nulls).ok()?))));
    }
    Ok(serde_json::to_string(&stats)?)
}

/// A time has only milliseconds here. `rounding` is added before the rest is cut off.
fn spell(bound: &Bound, type_: &DataType, rounding: i128) -> Option<Box<RawValue>> {
    let time = |microseconds: i128, format: &str| {
        let milliseconds = i64::try_from(microseconds.div_euclid(1000)).ok().filter(|_| microseconds >= EARLIEST)?;
        to_raw_value(&Timestamp::from_millisecond(milliseconds).ok()?.strftime(format).to_string()).ok()
    };
    match (bound, type_) {
        (Bound::Text(text), _) => to_raw_value(text).ok(),
        (Bound::Whole(number), Boolean) => to_raw_value(&(*number != 0)).ok(),
        (Bound::Whole(days), Date32) => time(days * MICROSECONDS_A_DAY, "%F"),
        (Bound::Whole(number), Timestamp(_, None)) => time(number + rounding, "%FT%T%.3f"),
        (Bound::Whole(number), Timestamp(..)) => time(number + rounding, "%FT%T%.3fZ"),
        (Bound::Whole(number), Decimal128(digits, scale)) => {
            RawValue::from_string(Decimal128Type::format_decimal(*number, *digits, *scale)).ok()
        }
        (Bound::Whole(number), _) => to_raw_value(number).ok(),
    }
}

pub fn bounds(add: &Add, column: &Column) -> Option<Bounds> {
    let (stats, field) = (serde_json::from_str::<Stats>(add.stats.as_ref()?).ok()?, column.stored().ok()?);
    let is_ours = add.tag().is_some();
    let read = |values: &Values, rounding: i128| {
        let json = values.get(physical_name(column))?.get();
        let text = || serde_json::from_str::<String>(json).ok();
        let time = || {
            let utc: arrow_array::timezone::Tz = "+00:00".parse().ok()?;
            Some(i128::from(string_to_datetime(&utc, &text()?).ok()?.timestamp_micros())).filter(|it| *it >= EARLIEST)
        };
        Some(match field.data_type() {
            Int8 | Int16 | Int32 | Int64 => Bound::Whole(json.parse().ok()?),
            Utf8 => Bound::Text(text().filter(|it| is_ours || rounding == 0 || it.chars().count() < SPARK_CHARACTERS)?),
            Date32 => Bound::Whole(time()?.div_euclid(MICROSECONDS_A_DAY)),
            Timestamp(..) => Bound::Whole(time()? + rounding),
            // Others pass it through a float.
            Decimal128(digits, scale) if is_ours => {
                Bound::Whole(parse_decimal::<Decimal128Type>(json, *digits, *scale).ok()?)
            }
            _ => return None,
        })
    };
    Some(Bounds { least: read(&stats.min_values, 0), greatest: read(&stats.max_values, 999), nulls: None })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lake::file::Tag;

    #[test]
    fn bounds_that_are_read_back_hold_all_that_was_measured() {
        let most = 10i128.pow(38) - 1;
        // The type, what was measured, and what is known afterwards.
        let cases = [
            ("long", [i64::MIN.into(), i64::MAX.into()], Some([i64::MIN.into(), i64::MAX.into()])),
            ("decimal(38,3)", [-most, 5], Some([-most, 5])),
            ("date", [-1, 20_000], Some([-1, 20_000])),
            ("date", [-719_162, 0], None),
            ("date", [0, i32::MAX.into()], None),
            ("timestamp", [-1, 1001], Some([-1000, 2999])),
            ("timestamp_ntz", [1999, 2000], Some([1000, 2999])),
        ];
        for (type_, measured, expected) in cases {
            let column = Column {
                name: "c".into(),
                type_: type_.into(),
                nullable: true,
                metadata: [].into_iter().collect(),
                mapping: None,
            };
            let both = |ends: Option<[i128; 2]>| Bounds {
                least: ends.map(|it| Bound::Whole(it[0])),
                greatest: ends.map(|it| Bound::Whole(it[1])),
                nulls: None,
            };
            let measured = [("c".into(), both(Some(measured)))].into();
            let mut add = Add { measured, columns: [column.clone()].into(), ..Add::default() };
            add.set_tag(Tag::default());
            add.stats = Some(encode(&add).unwrap());
            assert_eq!(bounds(&add, &column), Some(both(expected)), "{type_}");
        }
    }
}
