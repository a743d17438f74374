//! A hash of each value of a column, which is the same whatever type holds the value.

use std::ops::Range;

use anyhow::Result;
use arrow_array::{
    Array, ArrayRef, StringArray,
    cast::AsArray,
    types::{Date32Type, Decimal128Type, Float64Type, Int64Type, Time64MicrosecondType, TimestampMicrosecondType},
};
use arrow_schema::{DataType, Field, TimeUnit::Microsecond};
use datakit_connector::{plain, special, text, types};
use datakit_spec::Decimal;
use xxhash_rust::xxh3::xxh3_128_with_seed as hash;

use super::spelling;

/// The hash of a null.
pub const NULL: u128 = 0;
/// The most digits that 128 bits always hold.
const MOST_DIGITS: usize = 38;

/// What the values of a column are compared as.
#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Text,
    /// Spaces at the end do not count.
    PaddedText,
    Bytes {
        may_be_base64: bool,
    },
    /// Exact, so that `1.50` is `1.5`.
    Number,
    Float {
        is_single: bool,
    },
    /// A boolean, a date, a time, an instant or a uuid, as this type.
    Fixed(DataType),
    Interval,
    Address,
    /// A JSON file cannot tell the document `null` from no value.
    Json {
        null_is_absent: bool,
    },
    List(Box<Kind>),
}

impl Kind {
    /// For a plain column that is sent as `sent`, and that the output has as `stored`.
    pub fn of(sent: &Field, stored: &Field, is_in_json: bool) -> Kind {
        let text = types::named_field("", "string");
        match (item(sent), item(stored)) {
            (Some(ours), theirs) => return Kind::List(Box::new(Kind::of(ours, theirs.unwrap_or(&text), true))),
            (None, Some(theirs)) if ["array", "string"].contains(&types::name(sent)) => {
                return Kind::List(Box::new(Kind::of(&text, theirs, true)));
            }
            _ => {}
        }
        let is_same_type = types::in_database(sent).is_some() && types::in_database(sent) == types::in_database(stored);
        let is_text = types::name(sent) == "string";
        let typed = if is_text { stored } else { sent };
        let either = |test: fn(&Field) -> bool| test(sent) || test(stored);
        match (typed.data_type(), types::name(typed)) {
            // A database spells each value of a type in one way.
            (DataType::Utf8, name) if is_same_type && name != "decimal" => Kind::Text,
            _ if either(|it| *it.data_type() == DataType::Boolean) => Kind::Fixed(DataType::Boolean),
            _ if either(|it| types::name(it) == "timestamp") => {
                Kind::Fixed(DataType::Timestamp(Microsecond, Some("UTC".into())))
            }
            (DataType::Time64(_), _) => Kind::Fixed(DataType::Time64(Microsecond)),
            (type_ @ (DataType::Date32 | DataType::FixedSizeBinary(16)), _) => Kind::Fixed(type_.clone()),
            (type_, "float") => Kind::Float { is_single: *type_ == DataType::Float32 },
            (_, "integer" | "decimal") => Kind::Number,
            (_, "binary") => Kind::Bytes { may_be_base64: !is_text },
            (_, "interval") => Kind::Interval,
            (_, "inet" | "mac") => Kind::Address,
            (type_, name) if type_.is_nested() || name == "json" => Kind::Json { null_is_absent: is_in_json },
            _ if either(types::is_padded) => Kind::PaddedText,
            _ => Kind::Text,
        }
    }

    /// One for each row. Each column has a `seed` of its own.
    pub fn hashes(&self, field: &Field, column: &ArrayRef, seed: u64) -> Result<Vec<u128>> {
        let (field, column) = plain::column(field, column)?;
        Ok(match (self, column.data_type()) {
            (Kind::Number, DataType::Int16 | DataType::Int32 | DataType::Int64) => {
                let integers = arrow_cast::cast(&column, &DataType::Int64)?;
                each(integers.as_primitive::<Int64Type>().iter(), |value| number(value.into(), 0, seed))
            }
            (Kind::Number, DataType::Decimal128(_, scale)) => {
                each(column.as_primitive::<Decimal128Type>().iter(), |value| match value {
                    special::DECIMAL_NAN => unread("NaN", seed),
                    _ => number(value, -i64::from(*scale), seed),
                })
            }
            (Kind::Float { .. }, DataType::Float32 | DataType::Float64) => {
                let doubles = arrow_cast::cast(&column, &DataType::Float64)?;
                each(doubles.as_primitive::<Float64Type>().iter(), |value| float(value, seed))
            }
            (Kind::Bytes { .. }, DataType::Binary) => each(column.as_binary::<i32>().iter(), |bytes| hash(bytes, seed)),
            (Kind::Fixed(DataType::Timestamp(..)), DataType::Timestamp(Microsecond, _)) => fixed(&column, seed),
            (Kind::Fixed(wanted), found) if wanted == found => fixed(&column, seed),
            (Kind::List(kind), DataType::List(item)) => {
                let lists = column.as_list::<i32>();
                let items = kind.hashes(item, lists.values(), seed)?;
                let offsets = lists.value_offsets();
                let rows = (0..lists.len()).map(|row| lists.is_valid(row).then_some(row));
                each(rows, |row| list(&items[offsets[row] as usize..offsets[row + 1] as usize], seed))
            }
            _ => self.of_texts(plain::text_of_column(&field, &column)?.as_string::<i32>(), seed),
        })
    }

    fn of_texts(&self, texts: &StringArray, seed: u64) -> Vec<u128> {
        let read = |value: &dyn Fn(&str) -> Option<u128>| {
            each(texts.iter(), |text| value(text).unwrap_or_else(|| unread(text, seed)))
        };
        match self {
            Kind::Text => each(texts.iter(), |text| hash(text.as_bytes(), seed)),
            Kind::PaddedText => each(texts.iter(), |text| hash(text.trim_end_matches(' ').as_bytes(), seed)),
            Kind::Bytes { may_be_base64 } => read(&|text| Some(hash(&spelling::bytes(text, *may_be_base64)?, seed))),
            Kind::Number => read(&|text| Some(decimal(&Decimal::parse(spelling::number(text)?)?, seed))),
            Kind::Float { is_single: true } => {
                read(&|text| Some(float(spelling::number(text)?.parse::<f32>().ok()?.into(), seed)))
            }
            Kind::Float { is_single: false } => read(&|text| Some(float(spelling::number(text)?.parse().ok()?, seed))),
            Kind::Interval => read(&|text| Some(hash(spelling::interval(text)?.as_bytes(), seed))),
            Kind::Address => each(texts.iter(), |text| hash(spelling::address(text).as_bytes(), seed)),
            Kind::Json { null_is_absent } => read(&|text| match spelling::json(text)? {
                null if *null_is_absent && null == "null" => Some(NULL),
                json => Some(hash(json.as_bytes(), seed)),
            }),
            Kind::Fixed(type_) => parsed(&Field::new("", type_.clone(), true), texts, seed),
            Kind::List(kind) => kind.of_written_lists(texts, seed),
        }
    }

    /// `self` is the kind of the items.
    fn of_written_lists(&self, texts: &StringArray, seed: u64) -> Vec<u128> {
        let mut items: Vec<Option<String>> = Vec::new();
        let mut rows: Vec<Option<Result<Range<usize>, &str>>> = Vec::new();
        for text in texts.iter() {
            rows.push(text.map(|text| {
                let start = items.len();
                items.extend(spelling::items(text, matches!(self, Kind::Json { .. })).ok_or(text)?);
                Ok(start..items.len())
            }));
        }
        let items = self.of_texts(&StringArray::from(items), seed);
        each(rows.into_iter(), |row| row.map_or_else(|text| unread(text, seed), |range| list(&items[range], seed)))
    }
}

/// Of a list of single values. Deeper ones are compared as JSON.
fn item(field: &Field) -> Option<&Field> {
    match field.data_type() {
        DataType::List(item) if !item.data_type().is_nested() => Some(item.as_ref()),
        _ => None,
    }
}

fn each<T>(values: impl Iterator<Item = Option<T>>, of: impl Fn(T) -> u128) -> Vec<u128> {
    values.map(|value| value.map_or(NULL, &of)).collect()
}

/// Text that is no value of its kind equals only the same text.
fn unread(text: &str, seed: u64) -> u128 {
    hash(text.as_bytes(), !seed)
}

fn list(items: &[u128], seed: u64) -> u128 {
    hash(&Vec::from_iter(items.iter().flat_map(|item| item.to_le_bytes())), seed)
}

/// Zero has one sign, and NaN one form.
fn float(value: f64, seed: u64) -> u128 {
    hash(&(if value.is_nan() { f64::NAN } else { value + 0.0 }).to_le_bytes(), seed)
}

/// Of `digits` times ten to the power of `exponent`.
fn number(mut digits: i128, mut exponent: i64, seed: u64) -> u128 {
    // Nearly all fit 64 bits, where division is many times faster.
    let ends_in_zero = |digits: i128| i64::try_from(digits).map_or_else(|_| digits % 10 == 0, |small| small % 10 == 0);
    while digits != 0 && ends_in_zero(digits) {
        digits /= 10;
        exponent += 1;
    }
    let mut bytes = [0; 24];
    if digits != 0 {
        bytes[..16].copy_from_slice(&digits.to_le_bytes());
        bytes[16..].copy_from_slice(&exponent.to_le_bytes());
    }
    hash(&bytes, seed)
}

fn decimal(value: &Decimal, seed: u64) -> u128 {
    let count = value.significant_digits();
    if count > MOST_DIGITS {
        return hash(value.normal_form().as_bytes(), seed);
    }
    let zeros = value.digits().take_while(|digit| *digit == 0).count();
    let digits = value.digits().skip(zeros).take(count).fold(0i128, |sum, digit| sum * 10 + i128::from(digit));
    number(if value.is_negative { -digits } else { digits }, value.first_power() + 1 - (zeros + count) as i64, seed)
}

/// `column` has one of the types of [`Kind::Fixed`].
fn fixed(column: &ArrayRef, seed: u64) -> Vec<u128> {
    let whole = |value: i64| hash(&value.to_le_bytes(), seed);
    match column.data_type() {
        DataType::Boolean => each(column.as_boolean().iter(), |value| whole(value.into())),
        DataType::Date32 => each(column.as_primitive::<Date32Type>().iter(), |days| whole(days.into())),
        DataType::Time64(_) => each(column.as_primitive::<Time64MicrosecondType>().iter(), whole),
        DataType::Timestamp(..) => each(column.as_primitive::<TimestampMicrosecondType>().iter(), whole),
        _ => each(column.as_fixed_size_binary().iter(), |bytes| hash(bytes, seed)),
    }
}

/// One bad value fails a whole column, so that is halved until each stands alone. Blank text must not pass for null.
fn parsed(field: &Field, texts: &StringArray, seed: u64) -> Vec<u128> {
    let half = texts.len() / 2;
    match text::parse(field, texts) {
        Ok(values) if values.null_count() == texts.null_count() => fixed(&values, seed),
        _ if half == 0 => each(texts.iter(), |text| unread(text, seed)),
        _ => {
            let halves = [texts.slice(0, half), texts.slice(half, texts.len() - half)];
            halves.iter().flat_map(|texts| parsed(field, texts, seed)).collect()
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{types::Int32Type, *};

    use super::*;

    fn agree(sent: ArrayRef, stored: ArrayRef) -> Vec<bool> {
        let [ours, theirs] = [&sent, &stored].map(|column| Field::new("c", column.data_type().clone(), true));
        let kind = Kind::of(&ours, &theirs, false);
        let stored = kind.hashes(&theirs, &stored, 1).unwrap();
        kind.hashes(&ours, &sent, 1).unwrap().into_iter().zip(stored).map(|(one, other)| one == other).collect()
    }

    fn texts(values: &[&str]) -> ArrayRef {
        Arc::new(StringArray::from(values.to_vec()))
    }

    #[test]
    fn numbers_are_equal_by_value() {
        let cents = Decimal128Array::from(vec![150, 0, -120_000, 1, special::DECIMAL_NAN]);
        let cents = Arc::new(cents.with_data_type(DataType::Decimal128(10, 2)));
        let written = texts(&["1.5", "-0.000", "-12e2", "0.1", "NaN"]);
        assert_eq!(agree(cents, written), [true, true, true, false, true]);
        let whole = Arc::new(Int32Array::from(vec![Some(100), Some(1), None]));
        assert_eq!(agree(whole, Arc::new(Float64Array::from(vec![100.0, 1.5, 0.0]))), [true, false, false]);
        assert_eq!(agree(texts(&["7", "07"]), Arc::new(Int32Array::from(vec![7, 7]))), [true, false]);
        let single = Arc::new(Float32Array::from(vec![0.1, f32::NAN, 0.1]));
        assert_eq!(agree(single, texts(&["0.1", "NaN", "0.10001"])), [true, true, false]);
    }

    #[test]
    fn a_bad_value_spoils_only_its_own_row() {
        let times = Arc::new(TimestampMicrosecondArray::from(vec![Some(0), Some(0), None, Some(1)]));
        let written = texts(&["1970-01-01 01:00:00+01", "never", "", "1970-01-01T00:00:00.000001"]);
        assert_eq!(agree(times, written), [true, false, false, true]);
    }

    #[test]
    fn a_list_equals_its_text_in_either_spelling() {
        let lists = ListArray::from_iter_primitive::<Int32Type, _, _>(vec![Some(vec![Some(1), None]); 4]);
        let written = texts(&["{1,NULL}", "[1.0, null]", "[null, 1]", "[1]"]);
        assert_eq!(agree(Arc::new(lists), written), [true, true, false, false]);
    }
}
