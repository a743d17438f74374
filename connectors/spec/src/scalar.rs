//! Single values from text. Nothing is guessed and nothing is rounded.
//!
//! Dates count days from 1970, and times and timestamps count microseconds. The infinities are the numbers that DuckDB
//! uses, so it reads them from Parquet as what they are.

use base64::{Engine, prelude::BASE64_STANDARD};
use uuid::Uuid;

use crate::calendar;

/// Negated, each is `-infinity`.
pub const DATE_INFINITY: i32 = i32::MAX;
/// `infinity`, in microseconds. Its negative is `-infinity`.
pub const TIMESTAMP_INFINITY: i64 = i64::MAX;
/// One day, which as a time is `24:00:00`.
pub const DAY_MICROSECONDS: i64 = 86_400_000_000;

/// PostgreSQL counts from 2000, so its last timestamps are thirty years past what 64 bits hold from 1970. They wrap
/// around to just above `-infinity`, far before its first.
pub const WRAPPED: std::ops::Range<i64> = -TIMESTAMP_INFINITY + 1..-TIMESTAMP_INFINITY + 1 + 11_000 * DAY_MICROSECONDS;

/// The number for a finite timestamp, from microseconds since 1970.
pub fn pack_timestamp(microseconds: i128) -> Option<i64> {
    match microseconds - i128::from(TIMESTAMP_INFINITY) {
        ..0 => i64::try_from(microseconds).ok().filter(|packed| *packed >= WRAPPED.end),
        past => i64::try_from(past + i128::from(WRAPPED.start)).ok().filter(|packed| WRAPPED.contains(packed)),
    }
}

/// The microseconds since 1970 that a packed timestamp stands for.
pub fn unpack_timestamp(packed: i64) -> i128 {
    match WRAPPED.contains(&packed) {
        true => i128::from(packed - WRAPPED.start) + i128::from(TIMESTAMP_INFINITY),
        false => packed.into(),
    }
}

/// One kind of value.
pub struct Parser<T> {
    /// It completes "the value is not".
    pub expected: &'static str,
    /// The text has no white space around it.
    pub parse: fn(&str) -> Option<T>,
}

/// In any of the usual words.
pub const BOOLEAN: Parser<bool> = Parser {
    expected: "true or false",
    parse: |text| {
        let is_among = |words: [&str; 5]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        is_among(["true", "t", "yes", "y", "1"])
            .then_some(true)
            .or(is_among(["false", "f", "no", "n", "0"]).then_some(false))
    },
};

/// A timestamp at midnight is one too.
pub const DATE: Parser<i32> = Parser {
    expected: "a date such as 2024-12-31",
    parse: |text| {
        infinite(text).map(|sign| i32::from(sign) * DATE_INFINITY).or_else(|| {
            let midnight = nanoseconds(text, false).filter(|it| it % calendar::DAY == 0)?;
            i32::try_from(midnight / calendar::DAY).ok().filter(|days| days.unsigned_abs() < DATE_INFINITY as u32)
        })
    },
};

/// Of day.
pub const TIME: Parser<i64> = Parser {
    expected: "a time such as 23:59:59.999999",
    parse: |text| Some(microseconds(calendar::parse_time(text)?)? as i64),
};

/// With no zone it is in UTC.
pub const INSTANT: Parser<i64> =
    Parser { expected: "a timestamp such as 2024-12-31T23:59:59.999999+01:00", parse: |text| timestamp(text, true) };

/// It has no zone.
pub const LOCAL_TIMESTAMP: Parser<i64> = Parser {
    expected: "a timestamp such as 2024-12-31T23:59:59.999999 (with zones, declare it as timestamptz)",
    parse: |text| timestamp(text, false),
};

/// With or without hyphens.
pub const UUID: Parser<Uuid> = Parser { expected: "a uuid", parse: |text| Uuid::try_parse(text).ok() };

/// In base64.
pub const BYTES: Parser<Vec<u8>> = Parser { expected: "base64", parse: |text| BASE64_STANDARD.decode(text).ok() };

/// The one spelling of a declared type, without its parameters.
pub fn type_name(declared: &str) -> String {
    let declared = declared.to_lowercase();
    let name = match declared.split('(').next().unwrap_or_default().trim() {
        _ if declared.trim_end().ends_with("[]") => "array",
        "int" => "integer",
        "long" | "int64" => "bigint",
        "float64" | "double precision" => "double",
        "numeric" => "decimal",
        "text" | "varchar" => "string",
        "bool" => "boolean",
        "datetime" | "timestamptz" => "timestamp",
        "bytes" | "bytea" => "binary",
        "jsonb" => "json",
        "list" => "array",
        "struct" | "map" => "object",
        "duration" => "interval",
        other => other,
    };
    name.into()
}

fn infinite(text: &str) -> Option<i8> {
    [("infinity", 1), ("-infinity", -1)].into_iter().find(|(word, _)| text.eq_ignore_ascii_case(word)).map(|it| it.1)
}

fn timestamp(text: &str, takes_zone: bool) -> Option<i64> {
    match infinite(text) {
        Some(sign) => Some(i64::from(sign) * TIMESTAMP_INFINITY),
        None => pack_timestamp(microseconds(nanoseconds(text, takes_zone)?)?),
    }
}

fn nanoseconds(text: &str, takes_zone: bool) -> Option<i128> {
    let (nanoseconds, has_zone) = calendar::parse_timestamp(text)?;
    (takes_zone || !has_zone).then_some(nanoseconds)
}

fn microseconds(nanoseconds: i128) -> Option<i128> {
    (nanoseconds % 1000 == 0).then_some(nanoseconds / 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_timestamp_of_postgres_has_a_number_of_its_own() {
        let (first, last, edge) = (-210_866_803_200_000_000, 9_224_318_015_999_999_999, i128::from(i64::MAX));
        for microseconds in [first, -1, 0, edge - 1, edge, edge + 1, edge + 2, last] {
            let packed = pack_timestamp(microseconds).unwrap();
            assert_eq!(unpack_timestamp(packed), microseconds);
            assert!(packed.abs() != TIMESTAMP_INFINITY);
        }
        assert_eq!([pack_timestamp(2 * edge), pack_timestamp(-edge + 5)], [None, None]);
    }
}
