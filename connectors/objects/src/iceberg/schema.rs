//! Iceberg's schemas, in which an id and not a name says which column is which.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use arrow_schema::DataType::Decimal128;
use datakit_connector::types;
use serde_json::{Map, Value, json};

use super::metadata::Metadata;
use crate::lake::{
    mapping::{Mapping, parts_of},
    schema::Column,
};

/// The property that has each column's metadata, by its id. It is stored.
pub const COLUMNS: &str = "datakit.columns";
const NAME_MAPPING: &str = "schema.name-mapping.default";
const COMMENT: &str = "comment";
/// Iceberg's names, and ours. The others are the same.
const PRIMITIVES: [(&str, &str); 3] =
    [("int", "integer"), ("timestamptz", "timestamp"), ("timestamp", "timestamp_ntz")];

type Aliases = BTreeMap<i64, Vec<String>>;

/// `schema` is one of the table's.
pub fn parse(table: &Metadata, schema: &Value) -> Result<Vec<Column>> {
    let property = |name: &str| table.properties.get(name).and_then(|json| serde_json::from_str::<Value>(json).ok());
    let (mut aliases, said) = (Aliases::new(), property(COLUMNS).unwrap_or_default());
    collect_aliases(&property(NAME_MAPPING).unwrap_or_default(), &mut aliases);
    let column = |field: &Value| {
        let mut column = member(field, &aliases);
        column.metadata.extend(said[field["id"].to_string()].as_object().cloned().unwrap_or_default());
        column
    };
    Ok(schema["fields"].as_array().context("its schema is damaged")?.iter().map(column).collect())
}

fn collect_aliases(fields: &Value, aliases: &mut Aliases) {
    for field in fields.as_array().into_iter().flatten() {
        let names = field["names"].as_array().into_iter().flatten().filter_map(|name| Some(name.as_str()?.to_string()));
        aliases.extend(field["field-id"].as_i64().map(|id| (id, names.collect())));
        collect_aliases(&field["fields"], aliases);
    }
}

fn member(field: &Value, aliases: &Aliases) -> Column {
    let name = field["name"].as_str().unwrap_or_default();
    let (type_, mapping) = part(name, &field["id"], &field["type"], aliases);
    let metadata = field.get("doc").filter(|doc| doc.is_string()).map(|doc| (COMMENT.to_string(), doc.clone()));
    let (nullable, metadata) = (field["required"] != true, metadata.into_iter().collect());
    Column { name: name.into(), type_, nullable, metadata, mapping: Some(mapping) }
}

fn part(name: &str, id: &Value, type_: &Value, aliases: &Aliases) -> (Value, Mapping) {
    let mut parts = BTreeMap::new();
    let mut inner = |name: &str| {
        let (inner, mapping) = part(name, &type_[format!("{name}-id")], &type_[name], aliases);
        parts.insert(name.into(), mapping);
        inner
    };
    let ours = match type_["type"].as_str() {
        Some("list") => {
            json!({"type": "array", "elementType": inner("element"), "containsNull": type_["element-required"] != true})
        }
        Some("map") => {
            let has_nulls = type_["value-required"] != true;
            json!({"type": "map", "keyType": inner("key"), "valueType": inner("value"), "valueContainsNull": has_nulls})
        }
        Some(_) => {
            let mut members =
                Vec::from_iter(type_["fields"].as_array().into_iter().flatten().map(|it| member(it, aliases)));
            parts.extend(members.iter_mut().filter_map(|it| Some((it.name.clone(), it.mapping.take()?))));
            json!({"type": "struct", "fields": members})
        }
        None => {
            let theirs = type_.as_str().unwrap_or_default().replace(' ', "");
            PRIMITIVES.iter().find(|it| it.0 == theirs).map_or(theirs.as_str(), |it| it.1).into()
        }
    };
    let aliases = id.as_i64().and_then(|id| aliases.get(&id)).cloned().unwrap_or_default();
    (ours, Mapping { id: id.as_i64().map(|id| id as i32), name: name.into(), goes_by_id: true, aliases, parts })
}

/// The `fields` of a schema. The columns have been mapped.
pub fn encode(columns: &[Column]) -> Vec<Value> {
    let unmapped = Mapping::default();
    columns.iter().map(|it| encode_member(&json!(it), it.mapping.as_ref().unwrap_or(&unmapped))).collect()
}

fn encode_member(member: &Value, mapping: &Mapping) -> Value {
    let type_ = encode_type(&member["type"], mapping);
    let mut field =
        json!({"id": mapping.id, "name": member["name"], "required": member["nullable"] == false, "type": type_});
    if let Some(comment) = member["metadata"].get(COMMENT) {
        field["doc"] = comment.clone();
    }
    field
}

fn encode_type(type_: &Value, mapping: &Mapping) -> Value {
    let unmapped = Mapping::default();
    let part = |name: &str| mapping.parts.get(name).unwrap_or(&unmapped);
    let inner = |name: &str| encode_type(&type_[format!("{name}Type")], part(name));
    match type_["type"].as_str() {
        Some("array") => json!({
            "type": "list",
            "element-id": part("element").id,
            "element": inner("element"),
            "element-required": type_["containsNull"] == false,
        }),
        Some("map") => json!({
            "type": "map",
            "key-id": part("key").id,
            "key": inner("key"),
            "value-id": part("value").id,
            "value": inner("value"),
            "value-required": type_["valueContainsNull"] == false,
        }),
        Some(_) => {
            let members = type_["fields"].as_array().into_iter().flatten();
            let fields = members.map(|member| encode_member(member, part(member["name"].as_str().unwrap_or_default())));
            json!({"type": "struct", "fields": Vec::from_iter(fields)})
        }
        None => PRIMITIVES.iter().find(|it| *type_ == it.1).map_or(type_.clone(), |it| it.0.into()),
    }
}

/// The value of [`COLUMNS`].
pub fn encode_metadata(columns: &[Column]) -> String {
    let of_column = |column: &Column| {
        let mut metadata = column.metadata.clone();
        metadata.remove(COMMENT);
        Some((id_of(column)?.to_string(), Value::Object(metadata)))
    };
    Value::Object(Map::from_iter(columns.iter().filter_map(of_column))).to_string()
}

pub fn id_of(column: &Column) -> Option<i32> {
    column.mapping.as_ref()?.id
}

/// A column of `before` keeps its id while Iceberg can read its old values in its new type. Any other gets a new one.
pub fn map(mut highest_id: i32, before: &[Column], columns: &mut [Column]) {
    for column in columns {
        let old = before.iter().find(|old| id_of(old) == id_of(column));
        let old = old.and_then(|old| Some((old.mapping.as_ref()?, &old.type_)));
        column.mapping = Some(map_part(&column.name, &column.type_, old, &mut highest_id));
    }
}

fn map_part(name: &str, type_: &Value, old: Option<(&Mapping, &Value)>, highest_id: &mut i32) -> Mapping {
    let old = old.filter(|(_, before)| is_promotion(before, type_));
    let id = old.and_then(|(old, _)| old.id).unwrap_or_else(|| {
        *highest_id += 1;
        *highest_id
    });
    let part = |(name, inner): (&str, &Value)| {
        let before = |type_| parts_of(type_).into_iter().find(|it| it.0 == name).map(|it| it.1);
        let old = old.and_then(|(mapping, type_)| mapping.parts.get(name).zip(before(type_)));
        (name.into(), map_part(name, inner, old, highest_id))
    };
    let parts = parts_of(type_).into_iter().map(part).collect();
    let aliases = old.map(|(old, _)| old.aliases.clone()).unwrap_or_default();
    Mapping { id: Some(id), name: name.into(), goes_by_id: true, aliases, parts }
}

fn is_promotion(old: &Value, new: &Value) -> bool {
    let decimal = |type_: &Value| types::declared_decimal(type_.as_str()?);
    match (old.as_str(), new.as_str(), decimal(old).zip(decimal(new))) {
        // The members of a struct each have an id of their own to change.
        (None, None, _) if old["type"] == "struct" => new["type"] == "struct",
        (None, None, _) => {
            let mut parts = parts_of(old).into_iter().zip(parts_of(new));
            old["type"] == new["type"]
                && old["keyType"] == new["keyType"]
                && parts.all(|(old, new)| is_promotion(old.1, new.1))
        }
        (.., Some((Decimal128(digits, scale), Decimal128(new_digits, new_scale)))) => {
            digits <= new_digits && scale == new_scale
        }
        (Some("integer"), Some("long"), _) | (Some("float"), Some("double"), _) => true,
        _ => old == new,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_keeps_its_id_only_through_a_change_that_iceberg_allows() {
        let list = |item: &str| json!({"type": "array", "elementType": item, "containsNull": true});
        let cases = [
            (json!("integer"), json!("long"), true),
            (json!("long"), json!("integer"), false),
            (json!("long"), json!("string"), false),
            (json!("decimal(5,2)"), json!("decimal(9,2)"), true),
            (json!("decimal(5,2)"), json!("decimal(9,3)"), false),
            (json!("timestamp_ntz"), json!("timestamp"), false),
            (list("float"), list("double"), true),
            (list("long"), list("string"), false),
            (list("long"), json!("string"), false),
        ];
        for (old, new, keeps_id) in cases {
            let column =
                Column { name: "c".into(), type_: old.clone(), nullable: true, metadata: Map::new(), mapping: None };
            let mut before = [column];
            map(0, &[], &mut before);
            let mut after = [Column { type_: new.clone(), ..before[0].clone() }];
            map(7, &before, &mut after);
            assert_eq!(id_of(&after[0]), Some(if keeps_id { 1 } else { 8 }), "{old} to {new}");
            assert!(member(&encode(&after)[0], &Aliases::new()) == after[0], "{new}");
        }
    }
}
