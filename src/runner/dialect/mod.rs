//! From a Store, which is written for people, to the spec and the table names that its plugin wants.

mod files;
pub mod postgres;
#[cfg(test)]
mod tests;

use anyhow::Result;
use serde_json::Value;
use wildmatch::WildMatch;

pub use self::files::{fix_file_names, is_own_table};
use super::store::Store;
use crate::api::{JsonMap, Role, SyncOptions, connection, run_spec::DataSetBinding};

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
        type_ if connection::holds_files(type_) => Dialect::Files,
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
            let schema = namespace(output).or(store.field(&["schema"])?);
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

/// The PostgreSQL schema that an output's table names.
pub fn namespace(output: &DataSetBinding) -> Option<String> {
    let named = output.table.as_deref().and_then(|table| table.split_once('.')).map(|(schema, _)| schema);
    named.filter(|schema| !is_glob(schema)).map(String::from)
}

pub fn only_appends(store: &Store) -> bool {
    connection::only_appends(&store.access.type_)
}

pub fn is_glob(table: &str) -> bool {
    table.contains(['*', '?'])
}

pub fn unqualified(table: &str) -> &str {
    table.split_once('.').map_or(table, |(_, name)| name)
}

/// What a DataSet calls the table that a source plugin calls `table`.
pub fn qualified_name(store: &Store, table: &str) -> String {
    if dialect(store) == Dialect::Postgres && !table.contains('.') { format!("public.{table}") } else { table.into() }
}

/// What a destination plugin is to call `table`. For PostgreSQL the schema is in the spec.
pub fn destination_name<'t>(store: &Store, table: &'t str) -> &'t str {
    if dialect(store) == Dialect::Postgres { unqualified(table) } else { table }
}

/// Those of a source plugin's `tables` that a DataSet means by `pattern`.
pub fn matching<'t>(store: &Store, pattern: &str, tables: &[&'t str]) -> Result<Vec<&'t str>> {
    let those = |pattern: &str, qualify: bool| {
        let pattern = WildMatch::new(pattern);
        let matches = |table: &&str| match qualify {
            true => pattern.matches(&qualified_name(store, table)),
            false => pattern.matches(table),
        };
        tables.iter().copied().filter(matches).collect::<Vec<_>>()
    };
    if dialect(store) != Dialect::Postgres {
        let found = those(pattern, false);
        let may_be_qualified = found.is_empty() && !is_glob(pattern);
        return Ok(if may_be_qualified { those(unqualified(pattern), false) } else { found });
    }
    Ok(match store.field(&["schema"])? {
        Some(schema) if !pattern.contains('.') => those(&format!("{schema}.{pattern}"), true),
        _ => those(pattern, pattern.contains('.')),
    })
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
