//! Avro's schemas, and its messages as JSON.

use std::{collections::HashMap, fmt::Write};

use anyhow::{Context, Result, bail, ensure};
use apache_avro::{Schema, reader::datum::GenericDatumReader, schema::ResolvedSchema, types::Value};
use arrow_schema::{DataType, TimeUnit::Microsecond};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::text::write_json_string;
use datakit_spec::calendar;
use serde_json::Value as Json;

use super::{Member, connect, decimal_text};

/// The library reads the end of its input as nulls, so each message is followed by this, which must be left over.
const END: [u8; 1] = [0];
/// The row of a change is the deepest record whose members count.
const DEEPEST: usize = 2;

pub struct Decoder {
    schema: &'static Schema,
    names: ResolvedSchema<'static>,
    reader: GenericDatumReader<'static>,
}

impl Decoder {
    /// `referred` are the schemas that it names, each after those that it names itself.
    pub fn new(text: &str, referred: &[String]) -> Result<(Decoder, Member)> {
        let (schema, mut all) = Schema::parse_str_with_list(text, referred)?;
        all.push(schema);
        // The library's reader borrows them, and a process meets few.
        let all: &'static [Schema] = all.leak();
        let (schema, resolved) = (&all[all.len() - 1], || ResolvedSchema::try_from(Vec::from_iter(all)));
        let reader = GenericDatumReader::builder(schema).resolved_writer_schemata(resolved()?).build()?;
        let texts = referred.iter().map(String::as_str).chain([text]);
        let parsed = texts.map(serde_json::from_str).collect::<Result<Vec<Json>, _>>()?;
        let mut named = HashMap::new();
        parsed.iter().for_each(|schema| collect_named(schema, &mut named));
        Ok((Decoder { schema, names: resolved()?, reader }, describe(&parsed[parsed.len() - 1], &named, 0)))
    }

    /// Errors quote no value.
    pub fn write_json(&self, message: &[u8], out: &mut String) -> Result<()> {
        let padded = [message, &END].concat();
        let mut rest = &padded[..];
        let value = self.reader.read_value(&mut rest).ok().filter(|_| rest == END);
        self.write(self.schema, &value.context("the message is not what its Avro schema says")?, out)
    }

    fn write(&self, schema: &Schema, value: &Value, out: &mut String) -> Result<()> {
        let mut quoted = |write: &dyn Fn(&mut String)| {
            out.push('"');
            write(out);
            out.push('"');
        };
        let timestamp = |number: &i64, unit: i128, is_utc| {
            let nanoseconds = i128::from(*number) * unit;
            move |out: &mut String| calendar::write_timestamp(nanoseconds, is_utc, out)
        };
        match (schema, value) {
            (Schema::Ref { name }, _) => {
                self.write(self.names.get_names().get(name).context("a type is not defined")?, value, out)?
            }
            (Schema::Union(union), Value::Union(index, inner)) => {
                self.write(&union.variants()[*index as usize], inner, out)?
            }
            (Schema::Record(record), Value::Record(values)) => {
                let members = record
                    .fields
                    .iter()
                    .zip(values)
                    .map(|(field, (_, value))| (Some(&field.name), &field.schema, value));
                self.enclose(['{', '}'], members, out)?
            }
            (Schema::Array(array), Value::Array(items)) => {
                self.enclose(['[', ']'], items.iter().map(|it| (None, &*array.items, it)), out)?
            }
            (Schema::Map(map), Value::Map(entries)) => {
                let mut entries = Vec::from_iter(entries.iter().map(|(key, value)| (Some(key), &*map.types, value)));
                entries.sort_by_key(|entry| entry.0);
                self.enclose(['{', '}'], entries.into_iter(), out)?
            }
            (Schema::Decimal(decimal), Value::Decimal(digits)) => {
                *out += &decimal_text(digits.clone(), decimal.scale as i64).context("a decimal's scale is too large")?
            }
            (_, Value::Null) => *out += "null",
            (_, Value::Boolean(flag)) => write!(out, "{flag}")?,
            (_, Value::Int(number)) => write!(out, "{number}")?,
            (_, Value::Long(number)) => write!(out, "{number}")?,
            (_, Value::Float(number)) => write_float(*number, number.is_finite(), out)?,
            (_, Value::Double(number)) => write_float(*number, number.is_finite(), out)?,
            (_, Value::BigDecimal(number)) => write!(out, "{number}")?,
            (_, Value::String(text) | Value::Enum(_, text)) => write_json_string(text, out),
            (_, Value::Bytes(bytes) | Value::Fixed(_, bytes)) => {
                quoted(&|out| BASE64_STANDARD.encode_string(bytes, out))
            }
            (_, Value::Uuid(id)) => write!(out, "\"{id}\"")?,
            (_, Value::Date(days)) => quoted(&|out| {
                let era = calendar::write_date((*days).into(), out);
                *out += era
            }),
            (_, Value::TimeMillis(time)) => write_time(i128::from(*time) * 1_000_000, out)?,
            (_, Value::TimeMicros(time)) => write_time(i128::from(*time) * 1000, out)?,
            (_, Value::TimestampMillis(time)) => quoted(&timestamp(time, 1_000_000, true)),
            (_, Value::TimestampMicros(time)) => quoted(&timestamp(time, 1000, true)),
            (_, Value::TimestampNanos(time)) => quoted(&timestamp(time, 1, true)),
            (_, Value::LocalTimestampMillis(time)) => quoted(&timestamp(time, 1_000_000, false)),
            (_, Value::LocalTimestampMicros(time)) => quoted(&timestamp(time, 1000, false)),
            (_, Value::LocalTimestampNanos(time)) => quoted(&timestamp(time, 1, false)),
            (_, Value::Duration(it)) => {
                let (months, days) = (u32::from(it.months()).try_into()?, u32::from(it.days()).try_into()?);
                write_json_string(
                    &calendar::interval(months, days, i128::from(u32::from(it.millis())) * 1_000_000),
                    out,
                )
            }
            _ => bail!("the message is not what its Avro schema says"),
        }
        Ok(())
    }

    fn enclose<'a>(
        &self,
        [open, close]: [char; 2],
        parts: impl Iterator<Item = (Option<&'a String>, &'a Schema, &'a Value)>,
        out: &mut String,
    ) -> Result<()> {
        out.push(open);
        for (index, (name, schema, value)) in parts.enumerate() {
            out.extend((index > 0).then_some(','));
            if let Some(name) = name {
                write_json_string(name, out);
                out.push(':');
            }
            self.write(schema, value, out)?;
        }
        out.push(close);
        Ok(())
    }
}

/// JSON has no number for NaN or an infinity.
pub(super) fn write_float(number: impl std::fmt::Debug, is_finite: bool, out: &mut String) -> std::fmt::Result {
    if is_finite { write!(out, "{number:?}") } else { write!(out, "\"{number:?}\"") }
}

fn write_time(nanoseconds: i128, out: &mut String) -> Result<()> {
    ensure!(nanoseconds >= 0, "a time of day is negative");
    out.push('"');
    calendar::write_time(nanoseconds.unsigned_abs(), out);
    out.push('"');
    Ok(())
}

/// By their names, without namespaces.
fn collect_named<'a>(schema: &'a Json, named: &mut HashMap<&'a str, &'a Json>) {
    let is_definition = ["record", "enum", "fixed"].iter().any(|kind| schema["type"] == *kind);
    named.extend(schema["name"].as_str().filter(|_| is_definition).map(|name| (short(name), schema)));
    let inner = ["type", "fields", "items", "values"].iter().filter_map(|key| schema.get(key));
    inner.chain(schema.as_array().into_iter().flatten()).for_each(|inner| collect_named(inner, named));
}

fn short(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

/// From the text of the schema, as the library drops what Connect says of a type.
fn describe(schema: &Json, named: &HashMap<&str, &Json>, depth: usize) -> Member {
    if let Some(choices) = schema.as_array() {
        return match Vec::from_iter(choices.iter().filter(|it| **it != "null"))[..] {
            [only] => describe(only, named, depth),
            _ => Member::named("json"),
        };
    }
    let of_connect = || {
        let primitive = || connect::primitive(schema["connect.type"].as_str()?);
        connect::named(&schema["connect.name"], &schema["connect.parameters"]).or_else(primitive)
    };
    if let Some(known) = logical(schema).or_else(of_connect) {
        return known;
    }
    let member = |field: &Json| {
        let member = describe(&field["type"], named, depth + 1).called(field["name"].as_str().unwrap_or_default());
        let aliases =
            field["aliases"].as_array().into_iter().flatten().filter_map(|it| Some(it.as_str()?.into())).collect();
        Member { default: default_of(field), aliases, ..member }
    };
    match schema.as_str().or(schema["type"].as_str()) {
        None => describe(&schema["type"], named, depth),
        Some("int") => Member::of(DataType::Int32),
        Some("long") => Member::of(DataType::Int64),
        Some("fixed") => Member::of(DataType::Binary),
        Some("string" | "enum" | "null") => Member::named("string"),
        Some("record") if depth < DEEPEST => {
            Member::record(schema["fields"].as_array().into_iter().flatten().map(member).collect())
        }
        Some("record" | "array" | "map") => Member::named("json"),
        Some(other) => match named.get(short(other)) {
            Some(definition) => describe(definition, named, depth),
            None => connect::primitive(other).unwrap_or(Member::named("json")),
        },
    }
}

fn logical(schema: &Json) -> Option<Member> {
    Some(match schema["logicalType"].as_str()? {
        "decimal" => Member::decimal(schema["precision"].as_i64(), schema["scale"].as_i64().unwrap_or(0)),
        "big-decimal" => Member::named("decimal"),
        "uuid" => Member::named("uuid"),
        "date" => Member::of(DataType::Date32),
        "time-millis" | "time-micros" => Member::of(DataType::Time64(Microsecond)),
        "timestamp-millis" | "timestamp-micros" | "timestamp-nanos" => Member::timestamp(true),
        "local-timestamp-millis" | "local-timestamp-micros" | "local-timestamp-nanos" => Member::timestamp(false),
        "duration" => Member::named("interval"),
        _ => return None,
    })
}

/// As a message would have it. A schema spells bytes and times otherwise.
fn default_of(field: &Json) -> Option<String> {
    let default = field.get("default").filter(|default| !default.is_null())?;
    let spelt = || {
        let schema = Schema::parse(field["type"].clone()).ok()?;
        let value = Value::try_from(default.clone()).ok()?.resolve(&schema).ok()?;
        let (decoder, _) = Decoder::new(&field["type"].to_string(), &[]).ok()?;
        let mut json = String::new();
        decoder.write(&schema, &value, &mut json).ok().map(|()| json)
    };
    let is_simple = field["type"].as_str().is_some_and(|name| name != "bytes");
    Some((!is_simple).then(spelt).flatten().unwrap_or_else(|| default.to_string()))
}
