//! Finds the declared members in a message, within any envelope that Kafka Connect has put around them.

use std::{collections::BTreeSet, fmt};

use arrow_schema::Field;
use datakit_connector::{table, types};
use datakit_spec::names;
use serde::{
    Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

const MOST_NAMED: usize = 20;
const DEBEZIUM: [&str; 8] = ["before", "after", "op", "source", "transaction", "ts_ms", "ts_us", "ts_ns"];

type Members<'a> = Vec<(String, &'a RawValue)>;

/// What a message holds.
#[derive(Debug, PartialEq)]
pub enum Content {
    /// The text of each column.
    Cells(Vec<Option<String>>),
    Tombstone,
    /// A change, whose row is a level further in.
    Debezium,
}

pub struct Matcher {
    fields: Vec<Field>,
    /// The names of the last message's members, which the next is likely to have too.
    shape: Vec<String>,
    /// For each field, its member in such a message.
    positions: Vec<Option<usize>>,
    undeclared: BTreeSet<String>,
}

impl Matcher {
    pub fn new(fields: Vec<Field>) -> Matcher {
        Matcher { positions: vec![None; fields.len()], fields, shape: Vec::new(), undeclared: BTreeSet::new() }
    }

    /// The first few members that have been left out.
    pub fn undeclared(&self) -> String {
        Vec::from_iter(self.undeclared.iter().map(String::as_str)).join(", ")
    }

    /// Errors quote no value.
    pub fn content(&mut self, message: &RawValue) -> Result<Content, String> {
        let mut members = members_of(message).ok_or("the message is not a JSON object")?;
        if let Some(payload) = self.connect_payload(&members) {
            if payload.get() == "null" {
                return Ok(Content::Tombstone);
            }
            members = members_of(payload).ok_or("the payload of its envelope is not a JSON object")?;
        }
        if !members.iter().map(|(name, _)| name).eq(&self.shape) {
            self.learn_shape(&members)?;
        }
        if self.is_debezium() {
            return Ok(Content::Debezium);
        }
        if self.positions.iter().all(Option::is_none) {
            return Err(format!("the message has none of the declared members, such as {:?}", self.fields[0].name()));
        }
        let cell = |(field, position): (&Field, &Option<usize>)| match position.map(|it| members[it].1.get()) {
            None | Some("null") => Ok(None),
            Some(raw) if raw.starts_with('"') && types::name(field) != "json" => serde_json::from_str::<String>(raw)
                .map(Some)
                .map_err(|_| format!("member {:?} is not valid text", field.name())),
            Some(raw) => Ok(Some(raw.to_string())),
        };
        self.fields.iter().zip(&self.positions).map(cell).collect::<Result<_, String>>().map(Content::Cells)
    }

    /// Whoever declares the members of the envelope itself gets those.
    fn connect_payload<'a>(&self, members: &Members<'a>) -> Option<&'a RawValue> {
        let member = |wanted: &str| members.iter().find(|(name, _)| name == wanted).map(|(_, value)| *value);
        if members.len() != 2 || !member("schema")?.get().starts_with(['{', 'n']) {
            return None;
        }
        let declares = |name: &str| self.fields.iter().any(|field| field.name() == name);
        let payload = member("payload")?;
        // The row may have a member of that name, too.
        let has_inner = || members_of(payload).is_some_and(|inner| inner.iter().any(|(name, _)| declares(name)));
        let wants_envelope = self.fields.iter().all(|field| ["schema", "payload"].contains(&field.name().as_str()));
        (!wants_envelope && (!declares("payload") || has_inner())).then_some(payload)
    }

    fn learn_shape(&mut self, members: &Members) -> Result<(), String> {
        let found = Vec::from_iter(members.iter().map(|(name, _)| name.as_str()));
        let declared = Vec::from_iter(self.fields.iter().map(|field| field.name().as_str()));
        let positions = names::find_each(&declared, &found).map_err(|error| error.to_string())?;
        let taken = BTreeSet::from_iter(positions.iter().flatten().map(|position| found[*position]));
        let mut seen = BTreeSet::new();
        for name in found.iter().copied() {
            if taken.contains(name) && !seen.insert(name) {
                return Err(format!("the message has {name:?} twice"));
            }
            if !taken.contains(name) && self.undeclared.len() < MOST_NAMED && !table::is_internal(name) {
                self.undeclared.insert(name[..name.floor_char_boundary(64)].into());
            }
        }
        self.shape = found.into_iter().map(String::from).collect();
        self.positions = positions;
        Ok(())
    }

    /// It has the members of one, and some column is not among them, though none asks for the row as a whole.
    fn is_debezium(&self) -> bool {
        let is_row = |name: &String| DEBEZIUM[..2].contains(&name.as_str());
        let mut taken = self.positions.iter().flatten().map(|position| &self.shape[*position]);
        self.positions.contains(&None)
            && self.shape.iter().any(|name| name == "op")
            && self.shape.iter().any(is_row)
            && taken.all(|name| !is_row(name) && DEBEZIUM.contains(&name.as_str()))
    }
}

fn members_of(object: &RawValue) -> Option<Members<'_>> {
    serde_json::Deserializer::from_str(object.get()).deserialize_map(InOrder).ok()
}

/// Keeps members that come twice, and the very digits of numbers.
struct InOrder;

impl<'a> Visitor<'a> for InOrder {
    type Value = Members<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
