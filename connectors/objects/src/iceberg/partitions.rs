//! Partition specs, and the values that a file has for one.

use anyhow::{Context, Result, anyhow};
use apache_avro::types::Value;
use arrow_array::types::Date32Type;
use arrow_cast::parse::Parser;
use arrow_schema::DataType;
use datakit_spec::partition::{Function, Term};
use jiff::Timestamp;
use serde_json::{Value as Json, json};

use super::{
    avro,
    manifest::{Entry, Summary},
    metadata::{Metadata, Spec, SpecField},
    schema::id_of,
};
use crate::lake::{file::Properties, partitions::result_type, schema::Column};

/// A field that has been taken out of a spec of format 1. Its value is null.
const VOID: &str = "void";
const BEFORE_FIRST_ID: i32 = 999;

/// None if it is void, of a column that is gone or within another, or has a function that we do not know.
fn term(field: &SpecField, columns: &[Column]) -> Option<Term> {
    let (name, size) = match field.transform.strip_suffix(']').and_then(|it| it.split_once('[')) {
        Some((name, size)) => (name, Some(size.parse().ok()?)),
        None => (field.transform.as_str(), None),
    };
    let column = columns.iter().find(|column| id_of(column) == Some(field.source_id))?;
    Some(Term { column: column.name.clone(), function: Function::named(name, size)? })
}

/// As `partitionBy` would say it.
pub fn terms(spec: &Spec, columns: &[Column]) -> Vec<String> {
    spec.fields.iter().filter_map(|field| Some(term(field, columns)?.to_string())).collect()
}

/// The name of a field that we could not give values for.
pub fn unwritable<'a>(spec: &'a Spec, columns: &[Column]) -> Option<&'a str> {
    spec.fields.iter().find(|it| it.transform != VOID && term(it, columns).is_none()).map(|it| it.name.as_str())
}

/// One of the table's, or else a new one.
pub fn spec_for(table: &Metadata, columns: &[Column], partition_by: &[String]) -> Result<Spec> {
    let fits = |spec: &&Spec| terms(spec, columns) == partition_by && unwritable(spec, columns).is_none();
    let specs = [table.spec(table.default_spec_id)?].into_iter().chain(&table.partition_specs);
    if let Some(spec) = specs.into_iter().find(fits) {
        return Ok(spec.clone());
    }
    let mut last_id = table.last_partition_id.unwrap_or(BEFORE_FIRST_ID).max(BEFORE_FIRST_ID);
    let field = |Term { column, function }: Term| {
        let source_id =
            columns.iter().find(|it| it.name == column).and_then(id_of).context("a partition has no column")?;
        let (transform, mut name) = match function.name() {
            (transform, None) if function == Function::Identity => (transform.into(), column),
            (transform, None) => (transform.into(), format!("{column}_{transform}")),
            (transform, Some(size)) => (format!("{transform}[{size}]"), format!("{column}_{transform}_{size}")),
        };
        let mut known = table.partition_specs.iter().flat_map(|spec| &spec.fields);
        let field_id = known.find(|it| it.source_id == source_id && it.transform == transform).map(|it| it.field_id);
        let field_id = field_id.unwrap_or_else(|| {
            last_id += 1;
            last_id
        });
        if function != Function::Identity && columns.iter().any(|column| column.name == name) {
            name = format!("{name}_{field_id}");
        }
        Ok(SpecField { source_id, field_id, name, transform })
    };
    let spec_id = table.partition_specs.iter().map(|spec| spec.spec_id + 1).max().unwrap_or(0);
    Ok(Spec { spec_id, fields: partition_by.iter().map(|text| Term::parse(text)).map(field).collect::<Result<_>>()? })
}

/// Of a spec that we can write.
fn types(spec: &Spec, columns: &[Column]) -> Result<Vec<(Option<Term>, DataType)>> {
    let of_field = |field: &SpecField| {
        let term = term(field, columns);
        let source =
            columns.iter().find(|column| id_of(column) == Some(field.source_id)).map(Column::stored).transpose()?;
        let function = term.as_ref().map_or(Function::Identity, |term| term.function);
        let type_ = match source.map(|source| result_type(function, source.data_type())) {
            Some(Err(usable)) if term.is_some() => return Err(anyhow!("{}: partition by {usable}", field.name)),
            found => found.and_then(Result::ok).unwrap_or(DataType::Int32),
        };
        Ok((term, type_))
    };
    spec.fields.iter().map(of_field).collect()
}

pub fn avro_type(spec: &Spec, columns: &[Column]) -> Result<Json> {
    let field = |(field, (_, type_)): (&SpecField, (_, DataType))| {
        let type_ = match type_ {
            DataType::Utf8 => json!("string"),
            DataType::Boolean => json!("boolean"),
            DataType::Int64 => json!("long"),
            DataType::Date32 => json!({"type": "int", "logicalType": "date"}),
            _ => json!("int"),
        };
        let is_name = !field.name.starts_with(|it: char| it.is_ascii_digit())
            && field.name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
        avro::optional(
            field.field_id,
            &if is_name { field.name.clone() } else { format!("_{}", field.field_id) },
            type_,
        )
    };
    Ok(avro::record_type("r102", spec.fields.iter().zip(types(spec, columns)?).map(field).collect()))
}

pub fn to_avro(values: &Properties, spec: &Spec, columns: &[Column]) -> Result<Vec<Value>> {
    let value = |(term, type_): (Option<Term>, DataType)| {
        let Some(term) = term else { return Ok(Value::Null) };
        let Some(text) = values.get(&term.to_string()).context("a file is of other partitions")? else {
            return Ok(Value::Null);
        };
        Ok(match type_ {
            DataType::Utf8 => Value::String(text.clone()),
            DataType::Boolean => Value::Boolean(text.parse()?),
            DataType::Int64 => Value::Long(text.parse()?),
            DataType::Date32 => Value::Date(Date32Type::parse(text).context("a partition's date is damaged")?),
            _ => Value::Int(text.parse()?),
        })
    };
    types(spec, columns)?.into_iter().map(value).collect()
}

/// The reverse of [`to_avro`], for any spec.
pub fn from_avro(values: &[Value], spec: &Spec, columns: &[Column]) -> Properties {
    let of_field =
        |(field, value): (&SpecField, &Value)| Some((term(field, columns)?.to_string(), text(value, &field.transform)));
    spec.fields.iter().zip(values).filter_map(of_field).collect()
}

/// The same for the same partition, whichever tool has written it.
pub type Key = (i32, Vec<Option<String>>);

pub fn key(values: &[Value], spec: &Spec) -> Key {
    (spec.spec_id, spec.fields.iter().zip(values).map(|(field, value)| text(value, &field.transform)).collect())
}

fn text(value: &Value, transform: &str) -> Option<String> {
    let date = |days: i32| Timestamp::from_second(i64::from(days) * 86_400).map(|it| it.strftime("%F").to_string());
    Some(match value {
        Value::Null => return None,
        Value::String(text) => text.clone(),
        Value::Boolean(flag) => flag.to_string(),
        Value::Date(days) => date(*days).unwrap_or(days.to_string()),
        Value::Int(days) if transform == "day" => date(*days).unwrap_or(days.to_string()),
        Value::Int(number) => number.to_string(),
        Value::Long(number) => number.to_string(),
        other => format!("{other:?}"),
    })
}

/// For the list of manifests. None if a value is of a type that we do not partition by.
pub fn summarize(entries: &[Entry], partition_type: &Json) -> Option<Vec<Summary>> {
    let of_field = |(index, field): (usize, &Json)| {
        let values = entries.iter().filter_map(|entry| entry.partition.get(index));
        let is_long = field["type"][1] == "long";
        // Each is what it sorts by, and its bytes.
        let spell = |value: &Value| match value {
            Value::String(text) => Some((0, text.as_bytes().to_vec())),
            Value::Boolean(flag) => Some((0, vec![u8::from(*flag)])),
            Value::Int(number) | Value::Date(number) if !is_long => {
                Some(((*number).into(), number.to_le_bytes().into()))
            }
            other => avro::number(other.clone()).map(|number| (number, number.to_le_bytes().into())),
        };
        let spelt: Vec<(i64, Vec<u8>)> =
            values.clone().filter(|it| **it != Value::Null).map(spell).collect::<Option<_>>()?;
        let bounds = [spelt.iter().min(), spelt.iter().max()].map(|it| it.map(|(_, bytes)| bytes.clone()));
        Some(Summary { has_null: values.count() > spelt.len(), has_nan: Some(false), bounds })
    };
    partition_type["fields"].as_array()?.iter().enumerate().map(of_field).collect()
}
