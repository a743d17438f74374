//! Where a field belongs that is unknown where it stands.

use std::{collections::BTreeMap, sync::LazyLock};

use datakit_api::Kind;
use serde_json::Value;

use super::{schema, suggestion};

const PLACES_SHOWN: usize = 3;

/// For the name of each field, the kinds and paths that have it.
type Places = BTreeMap<&'static str, Vec<(Kind, String)>>;

static PLACES: LazyLock<Places> = LazyLock::new(|| {
    let mut places = Places::new();
    Kind::ALL.into_iter().for_each(|kind| collect(kind, "", &schema::compiled(kind).schema, &mut places));
    places
});

fn collect(kind: Kind, path: &str, schema: &'static Value, places: &mut Places) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
        collect(kind, &path, field, places);
        places.entry(name).or_default().push((kind, path));
    }
    if let Some(items) = schema.get("items") {
        collect(kind, &format!("{path}[]"), items, places);
    }
    if let Some(values) = schema.get("additionalProperties") {
        collect(kind, &format!("{path}.*"), values, places);
    }
}

/// The message for `key`, found in the object at `parent`, whose fields are `known`.
pub fn unknown<'a>(kind: Kind, parent: &str, key: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let all = PLACES.get(key).map_or(&[][..], Vec::as_slice);
    let mut own = Vec::from_iter(all.iter().filter(|(other, _)| *other == kind).map(|(_, path)| path.as_str()));
    // Few people mistake an object for an item of one of its lists.
    own.sort_by_key(|path| distance(parent, path) + usize::from(path.contains("[]") && !parent.contains('[')));
    own.truncate(PLACES_SHOWN);
    let typo = suggestion(key, known.clone());
    if !own.is_empty() {
        return format!("unknown field here; move it to {}{typo}", own.join(" or "));
    }
    if !typo.is_empty() {
        return format!("unknown field{typo}");
    }
    let elsewhere = all.iter().min_by_key(|(_, path)| distance(parent, path));
    let elsewhere = elsewhere.map(|(other, path)| format!("a {other} has it, as {path}; ")).unwrap_or_default();
    format!("unknown field; {elsewhere}those here are {}", Vec::from_iter(known).join(", "))
}

/// The steps up from `parent`, and then down to `path`.
fn distance(parent: &str, path: &str) -> usize {
    fn steps(path: &str) -> Vec<&str> {
        path.split('.').filter_map(|step| step.split('[').next()).filter(|step| !step.is_empty()).collect()
    }
    let (from, to) = (steps(parent), steps(path));
    from.len() + to.len() - 2 * from.iter().zip(&to).take_while(|(a, b)| a == b).count()
}
