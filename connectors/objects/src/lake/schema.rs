//! A table's columns, and the Arrow types that they are written from and read into. Types are spelt as in Delta's log.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_schema::{
    DataType::{self, *},
    Field,
    TimeUnit::Microsecond,
};
use datakit_connector::{plain, types};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::mapping::Mapping;

/// In a column's metadata: the type that its values, or those of its lists, had before they became the table's.
const ORIGINAL_TYPE: &str = "datakit.type";
const POSTGRES_TYPE: &str = "datakit.postgresType";
/// Likewise, before a source name: that writer's [`Role`].
const WRITER: &str = "datakit.writer.";

const PRIMITIVES: [(&str, DataType); 11] = [
    ("string", Utf8),
    ("long", Int64),
    ("integer", Int32),
    ("short", Int16),
    ("byte", Int8),
    ("float", Float32),
    ("double", Float64),
    ("boolean", Boolean),
    ("binary", Binary),
    ("date", Date32),
    ("timestamp_ntz", Timestamp(Microsecond, None)),
];

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    #[serde(rename = "type")]
    pub type_: Value,
    pub nullable: bool,
    #[serde(default)]
    pub metadata: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mapping: Option<Mapping>,
}

/// How a writer came to write a column.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Role {
    Maker,
    /// It was there already.
    Guest,
}

pub fn position(columns: &[Column], name: &str) -> Option<usize> {
    let exact = columns.iter().position(|column| column.name == name);
    exact.or_else(|| columns.iter().position(|column| column.name.to_lowercase() == name.to_lowercase()))
}

impl Column {
    /// For a plain field.
    pub fn new(field: &Field) -> Result<Column> {
        let mut leaf = field;
        while let List(item) = leaf.data_type() {
            leaf = item;
        }
        let original = match (leaf.data_type(), types::name(leaf)) {
            (UInt64, _) => Some("uint64"),
            (Time64(Microsecond), _) => Some("time64"),
            (Utf8 | FixedSizeBinary(_) | Time64(_), name) if name != "string" => Some(name),
            _ => None,
        };
        let metadata = [
            (ORIGINAL_TYPE, original),
            (POSTGRES_TYPE, field.metadata().get(types::POSTGRES_TYPE).map(String::as_str)),
        ];
        let metadata = metadata.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into()))).collect();
        let type_ = type_name(field.data_type()).with_context(|| format!("column {:?}", field.name()))?;
        Ok(Column { name: field.name().clone(), type_, nullable: true, metadata, mapping: None })
    }

    /// For a format whose smallest integer has 32 bits.
    pub fn without_shorts(mut self) -> Column {
        fn widen(type_: &mut Value) {
            match type_ {
                Value::String(name) if name == "short" => *name = "integer".into(),
                Value::Array(members) => members.iter_mut().for_each(widen),
                Value::Object(parts) => {
                    parts.iter_mut().filter(|(key, _)| *key != "name").for_each(|(_, it)| widen(it))
                }
                _ => {}
            }
        }
        let mut leaf = &self.type_;
        while let Some(item) = leaf.get("elementType") {
            leaf = item;
        }
        self.metadata.extend((leaf == "short").then(|| (ORIGINAL_TYPE.into(), "int16".into())));
        widen(&mut self.type_);
        self
    }

    /// As its files have it.
    pub fn stored(&self) -> Result<Field> {
        arrow_field(&self.name, &self.type_, self.nullable).with_context(|| format!("column {:?}", self.name))
    }

    /// As it was before it was written, where that is known.
    pub fn restored(&self) -> Result<Field> {
        let said = |key| self.metadata.get(key).and_then(Value::as_str);
        let mut field = restore(&plain::field(&self.stored()?), said(ORIGINAL_TYPE));
        said(POSTGRES_TYPE).map(|original| field.metadata_mut().insert(types::POSTGRES_TYPE, original));
        Ok(field)
    }

    /// Values of two origins have only the table's type in common.
    pub fn forget_origin_unless_like(&mut self, other: &Column) {
        let keys = [ORIGINAL_TYPE, POSTGRES_TYPE];
        if let Some(first) = keys.iter().position(|key| self.metadata.get(*key) != other.metadata.get(*key)) {
            self.metadata.retain(|key, _| !keys[first..].contains(&key.as_str()));
        }
    }

    /// Whether it has the same name, type and origin.
    pub fn is_like(&self, other: &Column) -> bool {
        (&self.name, &self.type_) == (&other.name, &other.type_)
            && [ORIGINAL_TYPE, POSTGRES_TYPE].iter().all(|key| self.metadata.get(*key) == other.metadata.get(*key))
    }

    /// Its origin too. Other metadata, such as a comment, stays.
    pub fn take_type_of(&mut self, other: &Column) {
        self.type_ = other.type_.clone();
        self.metadata.retain(|key, _| key != ORIGINAL_TYPE && key != POSTGRES_TYPE);
        self.metadata.extend(other.metadata.clone());
    }

    pub fn role_of(&self, writer: &str) -> Option<Role> {
        Role::deserialize(self.metadata.get(&format!("{WRITER}{writer}"))?).ok()
    }

    pub fn set_role(&mut self, writer: &str, role: Option<Role>) {
        let key = format!("{WRITER}{writer}");
        self.metadata.remove(&key);
        self.metadata.extend(role.map(|role| (key, json!(role))));
    }

    /// Whether this writer made it, and no other Transform writes it.
    pub fn is_only_of(&self, writer: &str) -> bool {
        let writers = self.metadata.keys().filter(|key| key.starts_with(WRITER));
        self.role_of(writer) == Some(Role::Maker) && writers.count() == 1
    }

    pub fn has_no_zone(&self) -> bool {
        self.type_ == "timestamp_ntz" || self.type_.to_string().contains("ype\":\"timestamp_ntz\"")
    }
}

fn restore(field: &Field, original: Option<&str>) -> Field {
    match (field.data_type(), original) {
        (List(item), _) => field.clone().with_data_type(List(Arc::new(restore(item, original)))),
        (Decimal128(20, 0), Some("uint64")) => field.clone().with_data_type(UInt64),
        (Int32, Some("int16")) => field.clone().with_data_type(Int16),
        (Utf8, Some("time64")) => field.clone().with_data_type(Time64(Microsecond)),
        (Utf8, Some(name)) => types::retyped(field, &types::named_field("", name)),
        _ => field.clone(),
    }
}

/// Of a plain type. Whatever is inside it may be null.
pub fn type_name(type_: &DataType) -> Result<Value> {
    Ok(match type_ {
        FixedSizeBinary(_) | Time64(_) => "string".into(),
        UInt64 => "decimal(20,0)".into(),
        Decimal128(digits, scale) => format!("decimal({digits},{scale})").into(),
        Timestamp(_, zone) => if zone.is_some() { "timestamp" } else { "timestamp_ntz" }.into(),
        List(item) => json!({"type": "array", "elementType": type_name(item.data_type())?, "containsNull": true}),
        Struct(members) => {
            let member = |it: &Arc<Field>| Ok(Column { metadata: Map::new(), ..Column::new(it)? });
            json!({"type": "struct", "fields": members.iter().map(member).collect::<Result<Vec<_>>>()?})
        }
        DataType::Map(entries, _) if let Struct(parts) = entries.data_type() => {
            let (key, value) = (type_name(parts[0].data_type())?, type_name(parts[1].data_type())?);
            json!({"type": "map", "keyType": key, "valueType": value, "valueContainsNull": true})
        }
        other => PRIMITIVES
            .iter()
            .find(|it| it.1 == *other)
            .with_context(|| format!("a lake table has no type for {other}"))?
            .0
            .into(),
    })
}

/// `uuid`, `time` and `fixed` are Iceberg's. We make no such column, as Spark cannot read them all.
fn arrow_field(name: &str, type_: &Value, is_nullable: bool) -> Result<Field> {
    let field =
        if type_ == "uuid" { types::named_field(name, "uuid") } else { Field::new(name, arrow_type(type_)?, true) };
    Ok(field.with_nullable(is_nullable))
}

fn arrow_type(type_: &Value) -> Result<DataType> {
    let inner = |name: &str, key: &str, is_nullable| arrow_field(name, &type_[key], is_nullable);
    Ok(match type_.as_str().or(type_["type"].as_str()).unwrap_or_default() {
        "timestamp" => Timestamp(Microsecond, Some("UTC".into())),
        "void" => Null,
        "time" => Time64(Microsecond),
        name if name.starts_with("fixed[") => Binary,
        "array" => List(Arc::new(inner("element", "elementType", type_["containsNull"] != false)?)),
        "struct" => Struct(Vec::deserialize(&type_["fields"])?.iter().map(Column::stored).collect::<Result<_>>()?),
        "map" => {
            let (key, value) =
                (inner("key", "keyType", false)?, inner("value", "valueType", type_["valueContainsNull"] != false)?);
            Field::new_map("", "key_value", key, value, false, true).data_type().clone()
        }
        name if let Some(decimal) = types::declared_decimal(name).filter(|_| name.starts_with("decimal")) => decimal,
        name if let Some((_, found)) = PRIMITIVES.iter().find(|it| it.0 == name) => found.clone(),
        other => bail!("the type {other} is not supported"),
    })
}
