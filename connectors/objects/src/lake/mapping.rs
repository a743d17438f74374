//! What files call a column, in a table where that is not simply its name: Iceberg's field ids, and Delta's column mapping.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use arrow_array::{Array, ArrayRef, ListArray, MapArray, StructArray, cast::AsArray};
use arrow_schema::{DataType, DataType::*, Field, FieldRef};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY as FIELD_ID;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// It is stored with a staged commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mapping {
    /// Delta has none for the parts of a list or a map.
    pub id: Option<i32>,
    /// What it is written as.
    pub name: String,
    /// In a file that has ids, only its id counts.
    pub goes_by_id: bool,
    /// Its other names in files that have none.
    pub aliases: Vec<String>,
    /// By the names that [`parts_of`] gives.
    pub parts: BTreeMap<String, Mapping>,
}

/// The members of a struct, the element of a list, or the key and the value of a map, each with its type.
pub fn parts_of(type_: &Value) -> Vec<(&str, &Value)> {
    match type_["type"].as_str() {
        Some("array") => vec![("element", &type_["elementType"])],
        Some("map") => vec![("key", &type_["keyType"]), ("value", &type_["valueType"])],
        _ => {
            let members = type_["fields"].as_array().into_iter().flatten();
            members.map(|member| (member["name"].as_str().unwrap_or_default(), &member["type"])).collect()
        }
    }
}

impl Mapping {
    pub fn highest_id(&self) -> i32 {
        self.parts.values().map(Mapping::highest_id).chain(self.id).max().unwrap_or(0)
    }

    /// The field as it is written.
    pub fn physical(&self, field: &Field) -> Field {
        let type_ = with_parts(field.data_type(), &mut |name, part| match self.parts.get(name) {
            Some(mapping) => mapping.physical(part),
            None => part.clone(),
        });
        let mut field = field.clone().with_name(&self.name).with_data_type(type_);
        self.id.map(|id| field.metadata_mut().insert(FIELD_ID, id.to_string()));
        field
    }

    /// Its position among a file's columns, or among the members of one.
    pub fn find(&self, among: &[FieldRef]) -> Option<usize> {
        let id = |field: &FieldRef| field.metadata().get(FIELD_ID).and_then(|id| id.parse::<i32>().ok());
        if self.goes_by_id && among.iter().any(|field| id(field).is_some()) {
            return among.iter().position(|field| id(field) == self.id);
        }
        let names = if self.aliases.is_empty() { std::slice::from_ref(&self.name) } else { &self.aliases[..] };
        among.iter().position(|field| names.contains(field.name()))
    }

    /// `wanted`, with the names that its members have in the file's column `found`.
    pub fn as_found(&self, wanted: &DataType, found: &DataType) -> DataType {
        let found = parts(found);
        with_parts(wanted, &mut |name, part| {
            let mapping = self.parts.get(name);
            let index = match wanted {
                Struct(_) => mapping.and_then(|mapping| mapping.find(&found)),
                _ => Some(usize::from(name == "value")),
            };
            match mapping.zip(index.and_then(|index| found.get(index))) {
                Some((mapping, found)) => {
                    let type_ = mapping.as_found(part.data_type(), found.data_type());
                    part.clone().with_name(found.name()).with_data_type(type_)
                }
                // The file may have this name for another member, which has been dropped or renamed.
                None => part.clone().with_name(format!("\0{name}")),
            }
        })
    }
}

fn parts(type_: &DataType) -> Vec<FieldRef> {
    match type_ {
        List(item) | LargeList(item) | FixedSizeList(item, _) => vec![item.clone()],
        Struct(members) => members.to_vec(),
        Map(entries, _) => parts(entries.data_type()),
        _ => Vec::new(),
    }
}

fn with_parts(type_: &DataType, change: &mut dyn FnMut(&str, &Field) -> Field) -> DataType {
    match type_ {
        List(item) => List(Arc::new(change("element", item))),
        Struct(members) => Struct(members.iter().map(|member| change(member.name(), member)).collect()),
        Map(entries, is_sorted) => {
            let both = parts(type_).into_iter().zip(["key", "value"]).map(|(part, name)| change(name, &part));
            Map(Arc::new(entries.as_ref().clone().with_data_type(Struct(both.collect()))), *is_sorted)
        }
        other => other.clone(),
    }
}

/// The same values, in a type that differs only in the names and metadata of its parts.
pub fn relabel(values: &ArrayRef, type_: &DataType) -> Result<ArrayRef> {
    Ok(match type_ {
        _ if values.data_type() == type_ => values.clone(),
        List(item) => {
            let (_, offsets, items, nulls) = values.as_list::<i32>().clone().into_parts();
            Arc::new(ListArray::try_new(item.clone(), offsets, relabel(&items, item.data_type())?, nulls)?)
        }
        Struct(members) => {
            let columns = values.as_struct().columns().iter().zip(members);
            let columns = columns.map(|(values, member)| relabel(values, member.data_type())).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(members.clone(), columns, values.nulls().cloned(), values.len())?)
        }
        Map(entry, is_sorted) => {
            let (_, offsets, entries, nulls, _) = values.as_map().clone().into_parts();
            let entries = relabel(&(Arc::new(entries) as ArrayRef), entry.data_type())?.as_struct().clone();
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries, nulls, *is_sorted)?)
        }
        _ => values.clone(),
    })
}
