//! Values, their types, and the conversions between them.

use std::{borrow::Cow, cmp::Ordering, fmt};

use datakit_spec::{calendar, scalar};

use crate::Fraction;

/// The last date or timestamp. Negated, it is the first.
pub const INFINITY: i128 = i128::MAX;

/// What is wrong with one row's values, and the fix. It never quotes a value, which may be personal data.
pub type Outcome<T> = Result<T, Cow<'static, str>>;

pub const OVERFLOW: &str = "a number needs more than 38 digits; round it earlier, or cast it to double";
const ENDLESS: &str = "the digits of a quotient do not end; say where to stop, as in round(a / b, 2)";

/// What an expression gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Type {
    /// `NULL`, or a column of which nothing is declared.
    Unknown,
    /// True or false.
    Boolean,
    /// Whole, decimal or floating.
    Number,
    /// It is compared byte by byte.
    Text,
    /// A day.
    Date,
    /// With no zone. Beside an instant it counts as UTC.
    Timestamp,
    /// A timestamp with a zone.
    Instant,
    /// Of day.
    Time,
    /// A length of time.
    Interval,
    /// In lower case, with hyphens.
    Uuid,
    /// Bytes, arrays and the like, of which one can only ask whether they are null.
    Other,
}

impl Type {
    /// That of a column which a DataSet declares so.
    pub fn declared(declared: &str) -> Type {
        match scalar::type_name(declared).as_str() {
            "boolean" => Type::Boolean,
            "integer" | "bigint" | "float" | "double" | "decimal" | "number" => Type::Number,
            "string" | "json" | "inet" | "mac" => Type::Text,
            "date" => Type::Date,
            "timestamp" if declared.to_lowercase().contains("tz") => Type::Instant,
            "timestamp" => Type::Timestamp,
            "time" => Type::Time,
            "uuid" => Type::Uuid,
            "binary" | "array" | "object" | "interval" => Type::Other,
            _ => Type::Unknown,
        }
    }

    pub(crate) fn is_moment(self) -> bool {
        matches!(self, Type::Date | Type::Timestamp | Type::Instant)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Type::Unknown => "null",
            Type::Boolean => "a boolean",
            Type::Number => "a number",
            Type::Text => "text",
            Type::Date => "a date",
            Type::Timestamp | Type::Instant => "a timestamp",
            Type::Time => "a time",
            Type::Interval => "an interval",
            Type::Uuid => "a uuid",
            Type::Other => "of a type that only IS NULL takes",
        })
    }
}

/// One cell, or what is made from some.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    /// Of any type.
    Null,
    /// True or false.
    Boolean(bool),
    /// A whole or decimal number.
    Exact(Fraction),
    /// A floating number, or a decimal that is not finite.
    Float(f64),
    /// Or a uuid.
    Text(Cow<'a, str>),
    /// Since 1970 for a date or a timestamp, and since midnight for a time. Also an interval.
    Nanoseconds(i128),
}

impl<'a> Value<'a> {
    /// From a number's text, which may be `NaN` or an infinity.
    pub fn number(text: &str) -> Outcome<Value<'static>> {
        match (Fraction::parse(text), text.parse::<f64>()) {
            (Some(exact), _) => Ok(Value::Exact(exact)),
            (None, Ok(float)) if !text.contains(|it: char| it.is_ascii_digit()) => Ok(Value::Float(float)),
            (None, Ok(_)) => Err(OVERFLOW.into()),
            (None, Err(_)) => Err("the text is not a number".into()),
        }
    }

    /// From text, as `CAST` does it.
    pub(crate) fn parse(text: &str, type_: Type) -> Outcome<Value<'static>> {
        let text = text.trim();
        let moment = || match text {
            "infinity" => Some(INFINITY),
            "-infinity" => Some(-INFINITY),
            _ => calendar::parse_timestamp(text).map(|(nanoseconds, _)| nanoseconds),
        };
        let parsed = match type_ {
            Type::Number => return Value::number(text),
            Type::Boolean => (scalar::BOOLEAN.parse)(text).map(Value::Boolean),
            Type::Uuid => (scalar::UUID.parse)(text).map(|uuid| Value::Text(uuid.to_string().into())),
            Type::Time => calendar::parse_time(text).map(Value::Nanoseconds),
            _ => moment().map(Value::Nanoseconds),
        };
        let example = if type_.is_moment() { ", such as 2024-12-31 or 2024-12-31T23:59:59Z" } else { "" };
        parsed.ok_or_else(|| format!("the text is not {type_}{example}").into())
    }

    /// Its canonical text. None for null.
    pub fn into_text(self, type_: Type) -> Outcome<Option<Cow<'a, str>>> {
        let mut text = String::new();
        match self {
            Value::Null => return Ok(None),
            Value::Text(text) => return Ok(Some(text)),
            Value::Boolean(value) => text = value.to_string(),
            Value::Exact(number) => text = number.text().ok_or(ENDLESS)?,
            Value::Float(number) => text = format!("{number:?}").replace("inf", "Infinity"),
            Value::Nanoseconds(time) if time.abs() == INFINITY => {
                text += if time > 0 { "infinity" } else { "-infinity" }
            }
            Value::Nanoseconds(time) => match type_ {
                Type::Date => {
                    let era = calendar::write_date(time.div_euclid(calendar::DAY) as i64, &mut text);
                    text += era;
                }
                Type::Time => calendar::write_time(time.unsigned_abs(), &mut text),
                Type::Interval => text = calendar::interval(0, 0, time),
                _ => calendar::write_timestamp(time, type_ == Type::Instant, &mut text),
            },
        }
        Ok(Some(text.into()))
    }

    /// For a number.
    pub fn double(&self) -> Outcome<f64> {
        match self {
            Value::Float(number) => Ok(*number),
            Value::Exact(number) => {
                number.double().ok_or("the number has more digits than a double keeps; round it".into())
            }
            _ => Err("the value is not a number".into()),
        }
    }

    /// For a number. A float is taken by its shortest digits.
    pub(crate) fn exact(&self) -> Outcome<Fraction> {
        match self {
            Value::Exact(number) => Ok(*number),
            other if !other.double()?.is_finite() => Err("the number is not finite".into()),
            other => Fraction::parse(&format!("{:e}", other.double()?)).ok_or(OVERFLOW.into()),
        }
    }

    /// For a number.
    pub fn whole(&self) -> Outcome<i64> {
        let whole = self.exact()?.whole().ok_or("the number is not whole; use round, floor, ceil or trunc")?;
        whole.try_into().map_err(|_| "the number does not fit in 64 bits; declare it as decimal".into())
    }

    /// None if either is null. As in PostgreSQL, `NaN` equals itself and is above all else.
    pub(crate) fn compare(&self, other: &Value) -> Outcome<Option<Ordering>> {
        Ok(Some(match (self, other) {
            (Value::Null, _) | (_, Value::Null) => return Ok(None),
            (Value::Boolean(ours), Value::Boolean(theirs)) => ours.cmp(theirs),
            (Value::Text(ours), Value::Text(theirs)) => ours.cmp(theirs),
            (Value::Nanoseconds(ours), Value::Nanoseconds(theirs)) => ours.cmp(theirs),
            (Value::Exact(ours), Value::Exact(theirs)) => ours.compare(*theirs).ok_or(OVERFLOW)?,
            _ => {
                let (ours, theirs) = (self.double()?, other.double()?);
                ours.partial_cmp(&theirs).unwrap_or_else(|| ours.is_nan().cmp(&theirs.is_nan()))
            }
        }))
    }

    pub(crate) fn borrowed(&self) -> Value<'_> {
        if let Value::Text(text) = self { Value::Text(Cow::Borrowed(text)) } else { self.clone() }
    }
}
