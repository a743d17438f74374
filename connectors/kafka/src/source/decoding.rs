//! From the bytes of a key or a value to JSON, and to what its schema says of it.

use std::{collections::HashMap, sync::Arc};

use anyhow::anyhow;
use prost_reflect::MessageDescriptor;
use serde_json::value::RawValue;

use super::members::{Entries, entries_of, find};
use crate::{
    registry::{self, Registry, Schema},
    schemas::{Members, connect, protobuf},
};

/// So many of Connect's schemas are kept parsed.
const MOST_KNOWN: usize = 64;

/// Why a message gives no row. Neither quotes anything of it.
pub enum Failure {
    /// It may be skipped.
    Invalid(String),
    /// Its neighbours are no better, so to skip it would be to copy nothing.
    Fatal(anyhow::Error),
}

impl<T: Into<String>> From<T> for Failure {
    fn from(problem: T) -> Failure {
        Failure::Invalid(problem.into())
    }
}

pub struct Decoded<'a> {
    pub json: &'a str,
    /// Set if it is a record, and has a schema.
    pub members: Option<Members>,
    pub protobuf_type: Option<MessageDescriptor>,
}

#[derive(Default)]
pub struct Decoder {
    registry: Option<Arc<Registry>>,
    /// The registry has been seen to know this topic, so an id that it lacks is the message's fault.
    pub trusts_registry: bool,
    last: Option<(u32, Arc<Schema>)>,
    /// By a schema's id and a type's name.
    of_protobuf: HashMap<(u32, String), Option<Members>>,
    /// By the text of a schema.
    of_connect: Vec<(String, Option<Members>)>,
}

impl Decoder {
    pub fn new(registry: Option<Arc<Registry>>) -> Decoder {
        Decoder { registry, ..Decoder::default() }
    }

    /// `buffer` is for a message that is not JSON already.
    pub fn decode<'a>(&mut self, message: &'a [u8], buffer: &'a mut String) -> Result<Decoded<'a>, Failure> {
        let Some((id, mut body)) = registry::unframe(message) else {
            return Ok(Decoded { json: as_json(message)?, members: None, protobuf_type: None });
        };
        buffer.clear();
        let (members, protobuf_type) = match &*self.schema(id)? {
            Schema::Json(described) => {
                return Ok(Decoded { json: as_json(body)?, members: described.members.clone(), protobuf_type: None });
            }
            Schema::Avro(decoder, described) => {
                decoder.write_json(body, buffer).map_err(|error| error.to_string())?;
                (described.members.clone(), None)
            }
            Schema::Protobuf(file) => {
                let type_ =
                    protobuf::take_type(file, &mut body).ok_or("the message names a type that its schema lacks")?;
                protobuf::write_json(&type_, body, buffer).map_err(|error| error.to_string())?;
                let known = self.of_protobuf.entry((id, type_.full_name().into()));
                (known.or_insert_with(|| protobuf::describe(&type_).members).clone(), Some(type_))
            }
        };
        Ok(Decoded { json: buffer, members, protobuf_type })
    }

    /// The `payload` of Kafka Connect's envelope, and what its `schema` says of that. None if it has no such envelope.
    pub fn unwrap<'a>(&mut self, entries: &Entries<'a>) -> Option<(&'a str, Option<Members>)> {
        let (schema, payload) = (find(entries, "schema")?, find(entries, "payload")?);
        if entries.len() != 2 || !schema.starts_with(['{', 'n']) {
            return None;
        }
        if let Some((_, members)) = self.of_connect.iter().find(|(known, _)| known == schema) {
            return Some((payload, members.clone()));
        }
        let members = serde_json::from_str(schema).ok().and_then(|schema| connect::describe(&schema).members);
        self.of_connect.insert(0, (schema.into(), members.clone()));
        self.of_connect.truncate(MOST_KNOWN);
        Some((payload, members))
    }

    /// The members of a record, within any such envelope. None for a tombstone in one.
    pub fn record<'a>(&mut self, decoded: &Decoded<'a>) -> Result<Option<(Entries<'a>, Option<Members>)>, Failure> {
        let entries = entries_of(decoded.json).ok_or("the message is not a JSON object")?;
        match self.unwrap(&entries).filter(|_| decoded.members.is_none()) {
            None => Ok(Some((entries, decoded.members.clone()))),
            Some(("null", _)) => Ok(None),
            Some((payload, members)) => {
                Ok(Some((entries_of(payload).ok_or("the payload of its envelope is not a JSON object")?, members)))
            }
        }
    }

    fn schema(&mut self, id: u32) -> Result<Arc<Schema>, Failure> {
        if let Some((_, schema)) = self.last.as_ref().filter(|(last, _)| *last == id) {
            return Ok(schema.clone());
        }
        let Some(registry) = &self.registry else { return Err(NEEDS_REGISTRY.into()) };
        match registry.schema(id).map_err(Failure::Fatal)? {
            Some(schema) => Ok(self.last.insert((id, schema)).1.clone()),
            None if self.trusts_registry => Err(format!("the registry has no schema {id}").into()),
            None => Err(Failure::Fatal(anyhow!("the registry has no schema {id}; check the Store's schema_registry"))),
        }
    }
}

pub const NEEDS_REGISTRY: &str = "the message is in a schema registry's framing; set schema_registry in the Store";

fn as_json(bytes: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(bytes).map_err(|_| "the message is not UTF-8")?;
    let whole = serde_json::from_str::<&RawValue>(text.strip_prefix('\u{feff}').unwrap_or(text));
    whole.map(RawValue::get).map_err(|error| format!("the message is not JSON: {error}"))
}
