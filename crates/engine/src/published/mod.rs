//! From a Store, which is written for people, to the spec that the published plugin of its type wants.

mod files;
mod postgres;
#[cfg(test)]
mod tests;

use anyhow::Result;
use datakit_api::{JsonMap, Role, SyncOptions, run_spec::DataSetBinding};
use datakit_spec::tables;
use serde_json::Value;

pub use self::{
    files::{fix_file_names, is_own_table},
    postgres::dsn_parameters,
};
use super::store::Store;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Postgres,
    Files,
    Kafka,
    Other,
}

fn dialect(store: &Store) -> Dialect {
    match store.access.type_.as_str() {
        _ if store.access.is_postgres() => Dialect::Postgres,
        type_ if datakit_spec::holds_files(type_) => Dialect::Files,
        "kafka" => Dialect::Kafka,
        _ => Dialect::Other,
    }
}

pub fn source(store: &Store, input: &DataSetBinding, options: &SyncOptions) -> Result<Value> {
    let mut spec = match dialect(store) {
        Dialect::Postgres => postgres::spec(store, None)?,
        Dialect::Files => files::source(store, input)?,
        Dialect::Kafka => kafka(store, input)?,
        Dialect::Other => store.settings()?,
    };
    spec.extend(options.concurrency.map(|count| ("concurrency".into(), count.into())));
    merge(&mut spec, &options.source_spec);
    Ok(spec.into())
}

/// `run` goes into the names of files.
pub fn destination(store: &Store, output: &DataSetBinding, run: &str, overrides: &JsonMap) -> Result<Value> {
    let mut spec = match dialect(store) {
        Dialect::Postgres => {
            let schema =
                output.table.as_deref().and_then(tables::schema_of).map(String::from).or(store.field(&["schema"])?);
            postgres::spec(store, schema.as_deref())?
        }
        Dialect::Files => files::destination(store, output, run)?,
        Dialect::Kafka => kafka(store, output)?,
        Dialect::Other => store.settings()?,
    };
    merge(&mut spec, overrides);
    Ok(spec.into())
}

/// The settings of the Store's built-in connector, which takes nearly all of them as they are written.
pub fn built_in(store: &Store, role: Option<Role>, options: &SyncOptions) -> Result<Value> {
    let mut spec = if store.access.is_postgres() { postgres::built_in(store)? } else { store.settings()? };
    match role {
        Some(Role::Source) => {
            spec.extend(options.concurrency.map(|count| ("concurrency".into(), count.into())));
            merge(&mut spec, &options.source_spec);
        }
        Some(Role::Destination) => merge(&mut spec, &options.destination_spec),
        None => {}
    }
    Ok(spec.into())
}

fn kafka(store: &Store, data: &DataSetBinding) -> Result<JsonMap> {
    let mut spec = store.settings()?;
    for (ours, theirs) in
        [("bootstrapServers", "brokers"), ("username", "sasl_username"), ("password", "sasl_password")]
    {
        rename(&mut spec, ours, theirs);
    }
    if let Some(brokers) = store.field(&["brokers", "bootstrapServers"])? {
        spec.insert("brokers".into(), brokers.split(',').map(str::trim).collect());
    }
    set_format(&mut spec, data, "json");
    Ok(spec)
}

fn rename(spec: &mut JsonMap, from: &str, to: &str) {
    if let Some(value) = spec.remove(from) {
        spec.entry(to).or_insert(value);
    }
}

fn set_format(spec: &mut JsonMap, data: &DataSetBinding, default: &str) {
    spec.extend(data.format.as_deref().map(|format| ("format".into(), format.into())));
    spec.entry("format").or_insert_with(|| default.into());
}

/// A JSON merge patch: objects merge, and null removes a key.
fn merge(spec: &mut JsonMap, overrides: &JsonMap) {
    for (key, value) in overrides {
        match (spec.get_mut(key), value) {
            (_, Value::Null) => drop(spec.remove(key)),
            (Some(Value::Object(inner)), Value::Object(overrides)) => merge(inner, overrides),
            _ => drop(spec.insert(key.clone(), value.clone())),
        }
    }
}
