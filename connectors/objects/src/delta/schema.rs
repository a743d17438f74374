//! A table's `schemaString`, and its column mapping.

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::action::Metadata;
use crate::lake::{
    file::Properties,
    mapping::{Mapping, parts_of},
    schema::Column,
};

pub const MODE: &str = "delta.columnMapping.mode";
pub const HIGHEST_ID: &str = "delta.columnMapping.maxColumnId";
const ID: &str = "delta.columnMapping.id";
const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
/// Without column mapping, Spark refuses a name that has one of these.
const NEEDS_MAPPING: [char; 10] = [' ', ',', ';', '{', '}', '(', ')', '\n', '\t', '='];

pub fn is_mapped(metadata: &Metadata) -> bool {
    metadata.property(MODE).is_some_and(|mode| !mode.eq_ignore_ascii_case("none"))
}

pub fn parse(metadata: &Metadata) -> Result<Vec<Column>> {
    let mut schema: Value = serde_json::from_str(&metadata.schema_string).context("its schema is damaged")?;
    let goes_by_id = metadata.property(MODE).is_some_and(|mode| mode.eq_ignore_ascii_case("id"));
    let mut mapping = is_mapped(metadata).then(|| take_mapping(&mut schema, goes_by_id));
    let mut columns = Vec::<Column>::deserialize(&schema["fields"]).context("its schema is damaged")?;
    for column in &mut columns {
        column.mapping = mapping.as_mut().and_then(|mapping| mapping.parts.remove(&column.name));
    }
    Ok(columns)
}

pub fn encode(columns: &[Column]) -> String {
    let bare = Vec::from_iter(columns.iter().map(|column| Column { mapping: None, ..column.clone() }));
    let mut schema = json!({"type": "struct", "fields": bare});
    let parts = columns.iter().filter_map(|column| Some((column.name.clone(), column.mapping.clone()?))).collect();
    put_mapping(&mut schema, &Mapping { parts, ..Mapping::default() });
    schema.to_string()
}

/// The types within a type, each with its metadata if it is a member of a struct.
fn parts_mut(type_: &mut Value) -> Vec<(String, &mut Value, Option<&mut Value>)> {
    let mut parts = Vec::new();
    for (key, value) in type_.as_object_mut().into_iter().flatten() {
        if let Some(name) = key.strip_suffix("Type") {
            parts.push((name.into(), value, None));
            continue;
        }
        for member in value.as_array_mut().into_iter().flatten() {
            let name = member["name"].as_str().unwrap_or_default().to_string();
            let (mut inner, mut metadata) = (None, None);
            for (key, value) in member.as_object_mut().into_iter().flatten() {
                match key.as_str() {
                    "type" => inner = Some(value),
                    "metadata" => metadata = Some(value),
                    _ => {}
                }
            }
            parts.extend(inner.map(|inner| (name, inner, metadata)));
        }
    }
    parts
}

fn take_mapping(type_: &mut Value, goes_by_id: bool) -> Mapping {
    let part = |(name, inner, metadata): (String, &mut Value, Option<&mut Value>)| {
        let mut metadata = metadata.and_then(Value::as_object_mut);
        let mut take = |key: &str| metadata.as_mut()?.remove(key);
        let id = take(ID).and_then(|id| i32::deserialize(id).ok());
        let physical = take(PHYSICAL_NAME).and_then(|it| String::deserialize(it).ok()).unwrap_or(name.clone());
        (name, Mapping { id, name: physical, ..take_mapping(inner, goes_by_id) })
    };
    Mapping { goes_by_id, parts: parts_mut(type_).into_iter().map(part).collect(), ..Mapping::default() }
}

fn put_mapping(type_: &mut Value, mapping: &Mapping) {
    for (name, inner, metadata) in parts_mut(type_) {
        let Some(part) = mapping.parts.get(&name) else { continue };
        put_mapping(inner, part);
        if let Some(metadata) = metadata {
            metadata[ID] = part.id.into();
            metadata[PHYSICAL_NAME] = part.name.as_str().into();
        }
    }
}

/// Maps the columns if the table is mapped, or gets a name that needs it. `before` are the table's.
pub fn map(metadata: Option<&Metadata>, before: &[Column], columns: &mut [Column]) {
    fn needs_mapping((name, type_): (&str, &Value)) -> bool {
        name.contains(NEEDS_MAPPING) || parts_of(type_).into_iter().any(needs_mapping)
    }
    let is_old = |column: &Column| before.iter().any(|it| it.name == column.name);
    let was_mapped = metadata.is_some_and(is_mapped);
    if !was_mapped && !columns.iter().any(|it| !is_old(it) && needs_mapping((&it.name, &it.type_))) {
        return;
    }
    let said = metadata.and_then(|it| it.property(HIGHEST_ID)?.parse().ok());
    let used = before.iter().filter_map(|column| Some(column.mapping.as_ref()?.highest_id()));
    let mut mapper = Mapper {
        highest_id: used.chain(said).max().unwrap_or(0),
        goes_by_id: metadata.and_then(|it| it.property(MODE)).is_some_and(|mode| mode.eq_ignore_ascii_case("id")),
        is_first_time: !was_mapped,
        is_in_files: false,
    };
    for column in columns {
        mapper.is_in_files = !was_mapped && is_old(column);
        column.mapping = Some(mapper.map(&column.name, &column.type_, column.mapping.as_ref(), true));
    }
}

struct Mapper {
    highest_id: i32,
    goes_by_id: bool,
    /// No file has a dropped column, so a plain name can serve as it is.
    is_first_time: bool,
    /// Files have the column under its own name.
    is_in_files: bool,
}

impl Mapper {
    fn map(&mut self, name: &str, type_: &Value, old: Option<&Mapping>, is_member: bool) -> Mapping {
        let (id, physical) = match old.filter(|old| old.id.is_some() == is_member) {
            Some(old) => (old.id, old.name.clone()),
            None if !is_member => (None, name.into()),
            None => {
                self.highest_id += 1;
                let keeps_name = self.is_in_files || (self.is_first_time && !name.contains(NEEDS_MAPPING));
                (Some(self.highest_id), if keeps_name { name.into() } else { format!("col-{}", self.highest_id) })
            }
        };
        let part = |(name, inner): (&str, &Value)| {
            (name.into(), self.map(name, inner, old.and_then(|old| old.parts.get(name)), type_["type"] == "struct"))
        };
        let parts = parts_of(type_).into_iter().map(part).collect();
        Mapping { id, name: physical, goes_by_id: self.goes_by_id, aliases: Vec::new(), parts }
    }
}

pub fn physical_name(column: &Column) -> &str {
    column.mapping.as_ref().map_or(&column.name, |mapping| &mapping.name)
}

/// A file's partition values, from the names that users see to those of the log.
pub fn to_physical(values: &Properties, columns: &[Column]) -> Properties {
    let physical =
        |name: &String| columns.iter().find(|it| it.name == *name).map_or(name.as_str(), physical_name).into();
    values.iter().map(|(name, value)| (physical(name), value.clone())).collect()
}

/// The reverse of [`to_physical`].
pub fn to_logical(values: Properties, columns: &[Column]) -> Properties {
    let logical = |name: String| columns.iter().find(|it| physical_name(it) == name).map_or(name, |it| it.name.clone());
    values.into_iter().map(|(name, value)| (logical(name), value)).collect()
}
