//! One column's values, from a result or from the log, as an array. Both come this way, and so come out the same.

use std::{net::IpAddr, sync::Arc};

use arrow_array::{ArrayRef, builder::*};
use datakit_connector::limits;
use datakit_spec::calendar;
use jiff::civil::Date;

use crate::types::Kind;

const DAY: i64 = 86_400_000_000;
const EPOCH: Date = jiff::civil::date(1970, 1, 1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    /// Also a decimal's digits, and text in UTF-8.
    Bytes(&'a [u8]),
    DateTime(DateTime),
    /// Of a TIME, or for a TIMESTAMP, since 1970.
    Microseconds(i64),
}

/// It need not be in the calendar.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DateTime {
    pub year: u16,
    pub month: u8,
    pub day: u8,
    /// In microseconds.
    pub time: i64,
}

impl DateTime {
    /// Since 1970.
    pub fn microseconds(self) -> Option<i64> {
        let date = Date::new(self.year as i16, self.month as i8, self.day as i8).ok()?;
        Some(date.duration_since(EPOCH).as_secs() * 1_000_000 + self.time)
    }

    fn is_zero(self) -> bool {
        self.month == 0 || self.day == 0
    }

    fn why_not(self) -> String {
        let DateTime { year, month, day, .. } = self;
        let or_else =
            if self.is_zero() { ", or set the Store's spec.connection.zero_dates_as_null to true" } else { "" };
        format!("{year:04}-{month:02}-{day:02} is no date; correct it{or_else}")
    }
}

enum Values {
    Boolean(BooleanBuilder),
    Int16(Int16Builder),
    Int32(Int32Builder),
    Int64(Int64Builder),
    UInt64(UInt64Builder),
    Float32(Float32Builder),
    Float64(Float64Builder),
    Decimal(Decimal128Builder),
    Text(StringBuilder),
    Binary(BinaryBuilder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Uuid(FixedSizeBinaryBuilder),
}

macro_rules! with_any {
    ($values:expr, $it:ident => $body:expr) => {
        match $values {
            Values::Boolean($it) => $body,
            Values::Int16($it) => $body,
            Values::Int32($it) => $body,
            Values::Int64($it) => $body,
            Values::UInt64($it) => $body,
            Values::Float32($it) => $body,
            Values::Float64($it) => $body,
            Values::Decimal($it) => $body,
            Values::Text($it) => $body,
            Values::Binary($it) => $body,
            Values::Date($it) => $body,
            Values::Timestamp($it) => $body,
            Values::Uuid($it) => $body,
        }
    };
}

pub struct Builder {
    kind: Kind,
    has_zero_dates_as_null: bool,
    values: Values,
}

impl Builder {
    pub fn new(kind: Kind, has_zero_dates_as_null: bool) -> Builder {
        let type_ = || kind.field("").data_type().clone();
        let values = match kind {
            Kind::Boolean => Values::Boolean(BooleanBuilder::with_capacity(0)),
            Kind::Int16 => Values::Int16(PrimitiveBuilder::with_capacity(0)),
            Kind::Int32 => Values::Int32(PrimitiveBuilder::with_capacity(0)),
            Kind::Int64 => Values::Int64(PrimitiveBuilder::with_capacity(0)),
            Kind::UInt64 => Values::UInt64(PrimitiveBuilder::with_capacity(0)),
            Kind::Float32 => Values::Float32(PrimitiveBuilder::with_capacity(0)),
            Kind::Float64 => Values::Float64(PrimitiveBuilder::with_capacity(0)),
            Kind::Decimal(..) => Values::Decimal(PrimitiveBuilder::with_capacity(0).with_data_type(type_())),
            Kind::Date => Values::Date(PrimitiveBuilder::with_capacity(0)),
            Kind::DateTime | Kind::Timestamp => {
                Values::Timestamp(PrimitiveBuilder::with_capacity(0).with_data_type(type_()))
            }
            Kind::Binary => Values::Binary(BinaryBuilder::with_capacity(0, 0)),
            Kind::Uuid => Values::Uuid(FixedSizeBinaryBuilder::with_capacity(0, 16)),
            Kind::LongDecimal | Kind::Text | Kind::Json | Kind::Time | Kind::Inet => {
                Values::Text(StringBuilder::with_capacity(0, 0))
            }
        };
        Builder { kind, has_zero_dates_as_null, values }
    }

    /// The error says what is wrong with the value, and a null has then taken its place.
    #[inline]
    pub fn push(&mut self, value: Value) -> Result<(), String> {
        let is_zero = matches!(value, Value::DateTime(it) if self.has_zero_dates_as_null && it.is_zero());
        if !is_zero && self.append(value).is_some() {
            return Ok(());
        }
        with_any!(&mut self.values, it => it.append_null());
        match value {
            _ if is_zero => Ok(()),
            Value::Null => Ok(()),
            Value::DateTime(date) => Err(date.why_not()),
            Value::Bytes(bytes) if bytes.len() > limits::VALUE_BYTES => Err(limits::too_large("the value")),
            Value::Bytes(_) if self.kind == Kind::Text => {
                Err("it is not text in the column's character set; correct it".into())
            }
            _ => Err("it does not fit the column's type; in a query, CAST it".into()),
        }
    }

    #[inline]
    fn append(&mut self, value: Value) -> Option<()> {
        let integer = || match value {
            Value::Signed(number) => Some(i128::from(number)),
            Value::Unsigned(number) => Some(number.into()),
            _ => None,
        };
        match (&mut self.values, value) {
            (_, Value::Null) => return None,
            (_, Value::Bytes(bytes)) if bytes.len() > limits::VALUE_BYTES => return None,
            (Values::Boolean(values), _) => values.append_value(integer()? != 0),
            (Values::Int16(values), _) => values.append_value(integer()?.try_into().ok()?),
            (Values::Int32(values), _) => values.append_value(integer()?.try_into().ok()?),
            (Values::Int64(values), _) => values.append_value(integer()?.try_into().ok()?),
            (Values::UInt64(values), _) => values.append_value(integer()?.try_into().ok()?),
            (Values::Float32(values), Value::Float(number)) => values.append_value(number as f32),
            (Values::Float64(values), Value::Float(number)) => values.append_value(number),
            (Values::Decimal(values), Value::Bytes(digits)) => values.append_value(unscaled(digits, self.kind)?),
            (Values::Binary(values), Value::Bytes(bytes)) => values.append_value(bytes),
            (Values::Date(values), Value::DateTime(date)) => {
                values.append_value(date.microseconds()?.div_euclid(DAY) as i32)
            }
            (Values::Timestamp(values), Value::DateTime(time)) => values.append_value(time.microseconds()?),
            (Values::Timestamp(values), Value::Microseconds(time)) => values.append_value(time),
            (Values::Uuid(values), Value::Bytes(bytes)) => {
                values.append_value(uuid::Uuid::from_slice(bytes).or(uuid::Uuid::try_parse_ascii(bytes)).ok()?).ok()?
            }
            (Values::Text(values), Value::Microseconds(time)) => {
                values.append_value(calendar::interval(0, 0, i128::from(time) * 1000))
            }
            (Values::Text(values), Value::Bytes(bytes)) => match (self.kind, str::from_utf8(bytes).ok()?) {
                (Kind::LongDecimal, digits) => values.append_value(without_zerofill(digits)),
                (Kind::Inet, address) => values.append_value(address.parse::<IpAddr>().ok()?.to_string()),
                (_, text) => values.append_value(text),
            },
            _ => return None,
        }
        Some(())
    }

    pub fn finish(&mut self) -> ArrayRef {
        with_any!(&mut self.values, it => Arc::new(it.finish()))
    }
}

fn unscaled(digits: &[u8], kind: Kind) -> Option<i128> {
    let Kind::Decimal(precision, scale) = kind else { return None };
    let number = datakit_spec::Decimal::parse(str::from_utf8(digits).ok()?)?.scaled(scale)?;
    (number.unsigned_abs() < 10u128.pow(precision.into())).then_some(number)
}

fn without_zerofill(digits: &str) -> &str {
    let zeros = digits.as_bytes().windows(2).take_while(|pair| pair[0] == b'0' && pair[1] != b'.').count();
    &digits[zeros..]
}
