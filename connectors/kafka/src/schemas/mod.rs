//! What a schema says of a message's members, whichever language it is in. Every message is made JSON before it is read.

pub mod avro;
pub mod connect;
pub mod json_schema;
pub mod protobuf;

use std::sync::Arc;

use apache_avro::{BigDecimal, Decimal};
use arrow_schema::{DataType, Field, TimeUnit::Microsecond};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::types;
use datakit_spec::calendar;
use serde_json::Value;

pub type Members = Arc<[Member]>;

#[derive(Clone, PartialEq)]
pub struct Member {
    /// Its name, and the type of its column.
    pub field: Field,
    pub encoding: Encoding,
    /// As JSON, for a message from before it was added.
    pub default: Option<String>,
    /// Its earlier names.
    pub aliases: Vec<String>,
    /// Protobuf's, which outlasts a name.
    pub number: Option<u32>,
    /// Those of a record.
    pub members: Option<Members>,
}

/// How a value stands in the JSON, if not as its own text. A unit is in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    Plain,
    Days,
    Time {
        unit: i64,
    },
    Timestamp {
        unit: i64,
        is_utc: bool,
    },
    Duration {
        unit: i64,
    },
    /// Its digits as a number in two's complement, in base64.
    Decimal {
        scale: i64,
    },
    /// Likewise, in an object that has the scale too.
    ScaledDecimal,
    /// A string that holds a document.
    Json,
}

impl Member {
    /// With no name yet.
    pub fn of(type_: DataType) -> Member {
        Member::with_field(Field::new("", type_, true))
    }

    /// Of a type that [`types::named_field`] takes.
    pub fn named(type_: &str) -> Member {
        Member::with_field(types::named_field("", type_))
    }

    pub fn record(members: Vec<Member>) -> Member {
        Member { members: Some(members.into()), ..Member::named("json") }
    }

    pub fn decimal(digits: Option<i64>, scale: i64) -> Member {
        match digits.filter(|digits| (1..=38).contains(digits) && (0..=*digits).contains(&scale)) {
            Some(digits) => Member::of(DataType::Decimal128(digits as u8, scale as i8)),
            None => Member::named("decimal"),
        }
    }

    pub fn timestamp(is_utc: bool) -> Member {
        Member::of(DataType::Timestamp(Microsecond, is_utc.then(|| "UTC".into())))
    }

    pub fn called(self, name: &str) -> Member {
        Member { field: self.field.with_name(name), ..self }
    }

    pub fn name(&self) -> &str {
        self.field.name()
    }

    fn with_field(field: Field) -> Member {
        Member { field, encoding: Encoding::Plain, default: None, aliases: Vec::new(), number: None, members: None }
    }

    /// The one among the members of a later version that it has become.
    pub fn successor<'a>(&self, later: &'a [Member]) -> Option<&'a Member> {
        let by_number = later.iter().find(|it| it.number.is_some() && it.number == self.number);
        let by_name = || later.iter().find(|it| it.name() == self.name());
        by_number.or_else(by_name).or_else(|| later.iter().find(|it| it.aliases.iter().any(|name| name == self.name())))
    }
}

impl Encoding {
    /// The canonical text of a JSON value that is not null. None if it is not encoded so.
    pub fn decode(self, json: &str) -> Option<String> {
        let (mut text, times) =
            (String::new(), |unit: i64| Some(i128::from(json.parse::<i64>().ok()?) * i128::from(unit)));
        let digits =
            |base64: &str, scale| Some(decimal_text(Decimal::new(BASE64_STANDARD.decode(base64).ok()?).ok()?, scale));
        match self {
            Encoding::Plain => return None,
            Encoding::Days => {
                let era = calendar::write_date(json.parse::<i32>().ok()?.into(), &mut text);
                text += era;
            }
            Encoding::Time { unit } => calendar::write_time(times(unit)?.try_into().ok()?, &mut text),
            Encoding::Timestamp { unit, is_utc } => calendar::write_timestamp(times(unit)?, is_utc, &mut text),
            Encoding::Duration { unit } => return Some(calendar::interval(0, 0, times(unit)?)),
            // With `decimal.format: numeric`.
            Encoding::Decimal { .. } if !json.starts_with('"') => text += json,
            Encoding::Decimal { scale } => return digits(&serde_json::from_str::<String>(json).ok()?, scale)?,
            Encoding::ScaledDecimal => {
                let both: Value = serde_json::from_str(json).ok()?;
                return digits(both["value"].as_str()?, both["scale"].as_i64()?)?;
            }
            Encoding::Json => return serde_json::from_str(json).ok(),
        }
        Some(text)
    }
}

/// None for a scale that would only fill memory with zeros.
fn decimal_text(digits: Decimal, scale: i64) -> Option<String> {
    (scale.abs() < 1 << 18).then(|| BigDecimal::new(digits.into(), scale).to_plain_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connects_encodings_become_text() {
        let cases = [
            (Encoding::Days, "-1", Some("1969-12-31")),
            (Encoding::Time { unit: 1000 }, "3723000001", Some("01:02:03.000001")),
            (Encoding::Decimal { scale: 2 }, "\"/4U=\"", Some("-1.23")),
            (Encoding::Decimal { scale: 2 }, "1.50", Some("1.50")),
            (Encoding::ScaledDecimal, r#"{"scale": 3, "value": "AQ=="}"#, Some("0.001")),
            (Encoding::Json, r#""{\"a\": 1}""#, Some(r#"{"a": 1}"#)),
            (Encoding::Days, "\"2024-01-01\"", None),
        ];
        for (encoding, json, expected) in cases {
            assert_eq!(encoding.decode(json).as_deref(), expected, "{encoding:?}");
        }
    }
}
