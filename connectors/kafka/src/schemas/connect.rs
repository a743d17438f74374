//! Kafka Connect's schemas, and the types that it and Debezium name, in those or in any other.

use arrow_schema::{DataType::*, TimeUnit::Microsecond};
use serde_json::Value;

use super::{Encoding, Member};

pub const DECIMAL: &str = "org.apache.kafka.connect.data.Decimal";
pub const PRECISION: &str = "connect.decimal.precision";
const MILLISECOND: i64 = 1_000_000;

/// From the `schema` of an envelope.
pub fn describe(schema: &Value) -> Member {
    if let Some(named) = named(&schema["name"], &schema["parameters"]) {
        return named;
    }
    match schema["type"].as_str().unwrap_or_default() {
        "struct" => {
            let member = |it: &Value| describe(it).called(it["field"].as_str().unwrap_or_default());
            Member::record(schema["fields"].as_array().into_iter().flatten().map(member).collect())
        }
        "array" | "map" => Member::named("json"),
        other => primitive(other).unwrap_or(Member::named("string")),
    }
}

pub fn primitive(name: &str) -> Option<Member> {
    Some(Member::of(match name {
        "int8" | "int16" => Int16,
        "int32" => Int32,
        "int64" => Int64,
        "float" | "float32" => Float32,
        "double" | "float64" => Float64,
        "boolean" => Boolean,
        "bytes" => Binary,
        _ => return None,
    }))
}

pub fn named(name: &Value, parameters: &Value) -> Option<Member> {
    let number = |key: &str| parameters[key].as_str()?.parse().ok();
    let time = |unit| (Member::of(Time64(Microsecond)), Encoding::Time { unit });
    let timestamp = |unit, is_utc| (Member::timestamp(is_utc), Encoding::Timestamp { unit, is_utc });
    let name = name.as_str()?;
    let (member, encoding) =
        match name.strip_prefix("io.debezium.").or(name.strip_prefix("org.apache.kafka.connect."))? {
            "data.Decimal" => {
                let scale = number("scale").unwrap_or(0);
                (Member::decimal(number(PRECISION), scale), Encoding::Decimal { scale })
            }
            "data.VariableScaleDecimal" => (Member::named("decimal"), Encoding::ScaledDecimal),
            "data.Date" | "time.Date" => (Member::of(Date32), Encoding::Days),
            "data.Time" | "time.Time" => time(MILLISECOND),
            "time.MicroTime" => time(1000),
            "time.NanoTime" => time(1),
            "data.Timestamp" => timestamp(MILLISECOND, true),
            "time.Timestamp" => timestamp(MILLISECOND, false),
            "time.MicroTimestamp" => timestamp(1000, false),
            "time.NanoTimestamp" => timestamp(1, false),
            "time.ZonedTimestamp" => (Member::timestamp(true), Encoding::Plain),
            "time.MicroDuration" => (Member::named("interval"), Encoding::Duration { unit: 1000 }),
            "data.Uuid" => (Member::named("uuid"), Encoding::Plain),
            "data.Json" => (Member::named("json"), Encoding::Json),
            _ => return None,
        };
    Some(Member { encoding, ..member })
}
