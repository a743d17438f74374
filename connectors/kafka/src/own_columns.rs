//! The columns that say where a message is, and what it has beside its value.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, Int64Array, StringArray, TimestampMicrosecondArray};
use arrow_schema::{DataType, Field};
use datakit_connector::{table, types};
use rdkafka::{Message, message::Headers};
use serde_json::{Map, Value};

pub const KEY: &str = "_key";
pub const HEADERS: &str = "_headers";
pub const NAMES: [&str; 5] = ["_partition", "_offset", "_timestamp", KEY, HEADERS];

pub struct Envelope {
    pub partition: i32,
    pub offset: i64,
    /// In microseconds.
    pub time: Option<i64>,
    pub key: Option<String>,
    headers: Option<String>,
}

pub fn fields() -> [Field; NAMES.len()] {
    let naming = |name, type_| Field::new(name, type_, true).with_metadata([(table::ROW_NAME, "true")]);
    [
        naming(NAMES[0], DataType::Int32),
        naming(NAMES[1], DataType::Int64),
        Field::new(NAMES[2], types::instant(), true),
        Field::new(KEY, DataType::Utf8, true),
        types::named_field(HEADERS, "json"),
    ]
}

pub fn columns(all: &[Envelope]) -> [ArrayRef; NAMES.len()] {
    [
        Arc::new(Int32Array::from_iter_values(all.iter().map(|it| it.partition))),
        Arc::new(Int64Array::from_iter_values(all.iter().map(|it| it.offset))),
        Arc::new(TimestampMicrosecondArray::from_iter(all.iter().map(|it| it.time)).with_timezone("UTC")),
        Arc::new(StringArray::from_iter(all.iter().map(|it| it.key.as_deref()))),
        Arc::new(StringArray::from_iter(all.iter().map(|it| it.headers.as_deref()))),
    ]
}

impl Envelope {
    pub fn of(message: &impl Message) -> Envelope {
        Envelope {
            partition: message.partition(),
            offset: message.offset(),
            time: message.timestamp().to_millis().and_then(|time| time.checked_mul(1000)),
            key: message.key().map(text),
            headers: message.headers().filter(|headers| headers.count() > 0).map(headers),
        }
    }
}

pub fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

fn text(bytes: &[u8]) -> String {
    as_text(bytes).map_or_else(|| format!("\\x{}", hex::encode(bytes)), String::from)
}

/// A key or a header as it was, from its text in a column.
pub fn original_bytes(text: &str) -> Vec<u8> {
    let decoded = text.strip_prefix("\\x").and_then(|digits| hex::decode(digits).ok());
    decoded.filter(|bytes| as_text(bytes).is_none()).unwrap_or_else(|| text.into())
}

/// A name that comes more than once has an array.
fn headers(headers: &impl Headers) -> String {
    let mut all = Map::new();
    for header in headers.iter() {
        let value = Value::from(header.value.map(text));
        match all.get_mut(header.key) {
            None => _ = all.insert(header.key.into(), value),
            Some(Value::Array(earlier)) => earlier.push(value),
            Some(first) => *first = vec![first.take(), value].into(),
        }
    }
    Value::Object(all).to_string()
}
