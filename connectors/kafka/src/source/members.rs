//! Finds the value of each column among the members of a message.

use std::{borrow::Cow, collections::BTreeSet, fmt, sync::Arc};

use arrow_schema::Field;
use datakit_connector::{table, types};
use datakit_spec::names;
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::schemas::{Encoding, Member, Members};

const MOST_NAMED: usize = 20;
const DEBEZIUM: [&str; 8] = ["before", "after", "op", "source", "transaction", "ts_ms", "ts_us", "ts_ns"];

/// The names in an object, and the JSON of their values.
pub type Entries<'a> = Vec<(Cow<'a, str>, &'a str)>;
pub type Cell<'a> = Option<Cow<'a, str>>;

#[derive(Clone)]
pub struct Matcher {
    pub fields: Vec<Field>,
    /// What the topic's latest schema says, where it has one.
    latest: Option<Members>,
    /// The names of the last message's members, which the next is likely to have too, and what its schema said.
    shape: (Vec<String>, Option<Members>),
    /// For each field, in such a message.
    origins: Vec<Origin>,
    undeclared: BTreeSet<String>,
}

#[derive(Clone, PartialEq)]
enum Origin {
    Member(usize, Encoding),
    /// The message is from before the field was added.
    Default(String, Encoding),
    Nowhere,
}

impl Matcher {
    pub fn new(fields: Vec<Field>, latest: Option<Members>) -> Matcher {
        let origins = vec![Origin::Nowhere; fields.len()];
        Matcher { fields, latest, shape: Default::default(), origins, undeclared: BTreeSet::new() }
    }

    /// The first few members that have been left out.
    pub fn undeclared(&self) -> String {
        Vec::from_iter(self.undeclared.iter().map(String::as_str)).join(", ")
    }

    /// Whether it is the `payload` of Connect's envelope that the columns mean, and not the envelope itself.
    pub fn wants_payload(&self, payload: &str) -> bool {
        let declares = |name: &str| self.fields.iter().any(|field| field.name() == name);
        // The row may have a member of that name, too.
        let has_inner = || entries_of(payload).is_some_and(|inner| inner.iter().any(|(name, _)| declares(name)));
        let wants_envelope = self.fields.iter().all(|field| ["schema", "payload"].contains(&field.name().as_str()));
        !wants_envelope && (!declares("payload") || has_inner())
    }

    /// Before the calls below, for each message. Says whether it is unlike the last.
    pub fn fit(&mut self, entries: &Entries, members: &Option<Members>) -> Result<bool, String> {
        let is_same = match (members, &self.shape.1) {
            (Some(its), Some(last)) => Arc::ptr_eq(its, last),
            (its, last) => its.is_none() && last.is_none(),
        };
        if is_same && entries.iter().map(|(name, _)| name).eq(&self.shape.0) {
            return Ok(false);
        }
        let latest = self.latest.as_deref().unwrap_or_default();
        let own = |name: &str| members.iter().flat_map(|all| all.iter()).find(|it| it.name() == name);
        let found =
            entries.iter().map(|(name, _)| own(name).and_then(|it| it.successor(latest)).map_or(&**name, Member::name));
        let (found, declared) =
            (Vec::from_iter(found), Vec::from_iter(self.fields.iter().map(|it| it.name().as_str())));
        let positions = names::find_each(&declared, &found).map_err(|error| error.to_string())?;
        let (taken, mut seen) = (BTreeSet::from_iter(positions.iter().flatten().map(|it| found[*it])), BTreeSet::new());
        for name in found.iter().copied() {
            if taken.contains(name) && !seen.insert(name) {
                return Err(format!("the message has {name:?} twice"));
            }
            if !taken.contains(name) && self.undeclared.len() < MOST_NAMED && !table::is_internal(name) {
                self.undeclared.insert(name[..name.floor_char_boundary(64)].into());
            }
        }
        let origin = |(field, position): (&Field, Option<usize>)| {
            // Whoever declares a date as a number, or as text, gets what the message has.
            let takes_it_raw = ["integer", "string", "binary"].contains(&types::name(field));
            let encoding = |it: Option<&Member>| it.filter(|_| !takes_it_raw).map_or(Encoding::Plain, |it| it.encoding);
            let added = latest.iter().find(|it| names::loose(it.name()) == names::loose(field.name()));
            match (position, added.filter(|_| members.is_some()).and_then(|it| it.default.clone())) {
                (Some(position), _) => Origin::Member(position, encoding(own(&entries[position].0))),
                (None, Some(default)) => Origin::Default(default, encoding(added)),
                (None, None) => Origin::Nowhere,
            }
        };
        self.origins = self.fields.iter().zip(positions).map(origin).collect();
        self.shape = (entries.iter().map(|(name, _)| name.to_string()).collect(), members.clone());
        Ok(true)
    }

    /// The text of each column. Errors quote no value.
    pub fn cells<'a>(&self, entries: &Entries<'a>) -> Result<Vec<Cell<'a>>, String> {
        if self.positions().next().is_none() {
            return Err(format!("the message has none of the declared members, such as {:?}", self.fields[0].name()));
        }
        let cell = |(field, origin): (&Field, &Origin)| match origin {
            Origin::Member(position, encoding) => text_of(field, entries[*position].1, *encoding),
            Origin::Default(json, encoding) => {
                Ok(text_of(field, json, *encoding)?.map(|text| text.into_owned().into()))
            }
            Origin::Nowhere => Ok(None),
        };
        self.fields.iter().zip(&self.origins).map(cell).collect()
    }

    /// The position of a column's member, if the message has one.
    pub fn position(&self, column: usize) -> Option<usize> {
        if let Origin::Member(position, _) = self.origins[column] { Some(position) } else { None }
    }

    /// It has the members of a change, and some column is not among them, though none asks for the row as a whole.
    pub fn is_debezium(&self) -> bool {
        let is_row = |name: &String| DEBEZIUM[..2].contains(&name.as_str());
        let shape = &self.shape.0;
        self.origins.contains(&Origin::Nowhere)
            && shape.iter().any(|name| name == "op")
            && shape.iter().any(is_row)
            && self.positions().map(|it| &shape[it]).all(|name| !is_row(name) && DEBEZIUM.contains(&name.as_str()))
    }

    fn positions(&self) -> impl Iterator<Item = usize> {
        (0..self.origins.len()).filter_map(|column| self.position(column))
    }
}

fn text_of<'a>(field: &Field, json: &'a str, encoding: Encoding) -> Result<Cell<'a>, String> {
    let unreadable = || format!("member {:?} is not valid text, or not what its schema says", field.name());
    Ok(Some(match json.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        _ if json == "null" => return Ok(None),
        _ if encoding != Encoding::Plain => encoding.decode(json).ok_or_else(unreadable)?.into(),
        Some(_) if field.extension_type_name().is_some() && types::name(field) == "json" => json.into(),
        Some(text) if !text.contains('\\') => text.into(),
        Some(_) => serde_json::from_str::<String>(json).map_err(|_| unreadable())?.into(),
        None => json.into(),
    }))
}

pub fn find<'a>(entries: &Entries<'a>, name: &str) -> Option<&'a str> {
    entries.iter().find(|(its, _)| its == name).map(|(_, json)| *json)
}

pub fn entries_of(object: &str) -> Option<Entries<'_>> {
    serde_json::Deserializer::from_str(object).deserialize_map(InOrder).ok()
}

/// Keeps members that come twice, and the very digits of numbers.
struct InOrder;

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Visitor<'a> for InOrder {
    type Value = Entries<'a>;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut entries = Vec::with_capacity(16);
        while let Some((Name(name), value)) = map.next_entry::<_, &RawValue>()? {
            entries.push((name, value.get()));
        }
        Ok(entries)
    }
}
