//! The Avro files that list a table's files.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use apache_avro::{Codec, DeflateSettings, Reader, Schema, Writer, types::Value};
use bytes::Bytes;
use serde_json::{Value as Json, json};

pub struct Contents {
    pub schema: Json,
    pub header: HashMap<String, Vec<u8>>,
}

pub fn read(file: &[u8], mut each: impl FnMut(Record) -> Result<()>) -> Result<Contents> {
    let reader = Reader::new(file)?;
    let contents =
        Contents { schema: serde_json::to_value(reader.writer_schema())?, header: reader.user_metadata().clone() };
    reader.into_iter().try_for_each(|value| each(Record::new(value?)?)).map(|()| contents)
}

pub fn write(schema: &Json, header: Vec<(&str, String)>, records: impl Iterator<Item = Value>) -> Result<Bytes> {
    // The library would write the schema without the logical type that makes an array a map.
    let header = header.into_iter().chain([("avro.schema", schema.to_string())]);
    let header = header.map(|(key, text)| (key.to_string(), Value::Bytes(text.into()))).collect();
    let (schema, codec) = (Schema::parse(schema.clone())?, Codec::Deflate(DeflateSettings::default()));
    let mut writer = Writer::builder().schema(&schema).writer(Vec::new()).codec(codec).user_metadata(header).build()?;
    writer.extend(records)?;
    Ok(writer.into_inner()?.into())
}

pub fn required(id: i32, name: &str, type_: Json) -> Json {
    json!({"name": name, "field-id": id, "type": type_})
}

pub fn optional(id: i32, name: &str, type_: Json) -> Json {
    json!({"name": name, "field-id": id, "type": ["null", type_], "default": null})
}

pub fn record_type(name: &str, fields: Vec<Json>) -> Json {
    json!({"type": "record", "name": name, "fields": fields})
}

pub fn list_type(element_id: i32, items: Json) -> Json {
    json!({"type": "array", "element-id": element_id, "items": items})
}

pub fn record<const N: usize>(fields: [(&str, Value); N]) -> Value {
    Value::Record(fields.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

pub fn unwrapped(value: Value) -> Value {
    match value {
        Value::Union(_, inner) => *inner,
        other => other,
    }
}

pub fn number(value: Value) -> Option<i64> {
    match unwrapped(value) {
        Value::Int(number) | Value::Date(number) => Some(number.into()),
        Value::Long(number) => Some(number),
        _ => None,
    }
}

/// Each field can be taken once. One that it lacks is null.
pub struct Record(pub Vec<(String, Value)>);

impl Record {
    pub fn new(value: Value) -> Result<Record> {
        let Value::Record(fields) = unwrapped(value) else { bail!("it has something else where a record belongs") };
        Ok(Record(fields))
    }

    pub fn take(&mut self, name: &str) -> Value {
        let field = self.0.iter_mut().find(|(its, _)| its == name);
        field.map_or(Value::Null, |(_, value)| unwrapped(std::mem::replace(value, Value::Null)))
    }

    pub fn number(&mut self, name: &str) -> Option<i64> {
        number(self.take(name))
    }

    pub fn required_number(&mut self, name: &str) -> Result<i64> {
        self.number(name).with_context(|| format!("it lacks {name}"))
    }

    pub fn text(&mut self, name: &str) -> Result<String> {
        let Value::String(text) = self.take(name) else { bail!("it lacks {name}") };
        Ok(text)
    }

    pub fn bytes(&mut self, name: &str) -> Option<Vec<u8>> {
        if let Value::Bytes(bytes) = self.take(name) { Some(bytes) } else { None }
    }

    pub fn list(&mut self, name: &str) -> Option<Vec<Value>> {
        if let Value::Array(items) = self.take(name) { Some(items) } else { None }
    }
}
