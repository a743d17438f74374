//! Makes a table, or changes one to fit the rows. Of a table that the user made, nothing that is there is changed.

use std::time::Duration;

use anyhow::{Context, Result};
use datakit_connector::{
    Round, WriteMode,
    table::{self, SOURCE_NAME, SYNC_TIME},
};
use tokio_postgres::error::SqlState;

use super::{existing::Existing, load::Load};
use crate::{
    connection::Connection,
    server_error,
    sql::{self, identifier, literal},
    types::{SqlType, TIMESTAMP, TIMESTAMPTZ},
};

const STAMPS: [(&str, &str); 2] = [(SYNC_TIME, TIMESTAMPTZ), (SOURCE_NAME, "text")];
/// Readers queue behind a statement that waits for a lock, so it waits only briefly, and often.
const LOCK_WAIT_MILLISECONDS: u32 = 500;
const LOCK_ATTEMPTS: u32 = 200;

/// Unless it exists.
pub async fn create_schema(connection: &Connection, schema: &str) -> Result<()> {
    let schema = identifier(schema);
    let is_missing = format!("to_regnamespace({}) IS NULL", literal(&schema));
    if connection.is_true(&is_missing).await? {
        let create = format!("{}; CREATE SCHEMA IF NOT EXISTS {schema}", sql::lock_against_other_runs(&schema));
        connection.run(&create).await.with_context(|| format!("cannot create the schema {schema}"))?;
    }
    Ok(())
}

/// Without its key.
pub async fn create(connection: &Connection, load: &Load) -> Result<()> {
    create_schema(connection, &load.schema).await?;
    let columns = load
        .columns
        .iter()
        .map(|it| format!("{} {}{}", identifier(&it.name), it.wanted, if it.is_required { " NOT NULL" } else { "" }));
    let columns = sql::list(STAMPS.iter().map(|(name, type_)| format!("{name} {type_}")).chain(columns));
    connection.run(&format!("CREATE TABLE {} ({columns})", load.name)).await.context("cannot create it")
}

/// For a table that was just made. The server fills in a default faster than it reads the same value in each row.
pub async fn set_stamps_by_default(connection: &Connection, load: &Load, round: &Round) -> Result<()> {
    let (time, writer) = (round.sync_time, literal(&round.source_name));
    let defaults = format!("ALTER {SYNC_TIME} SET DEFAULT '{time}', ALTER {SOURCE_NAME} SET DEFAULT {writer}");
    connection.run(&format!("ALTER TABLE {} {defaults}", load.name)).await
}

/// Or a row that the user inserts would pass for this Transform's.
pub async fn drop_stamp_defaults(connection: &Connection, load: &Load) -> Result<()> {
    let defaults = sql::list(STAMPS.iter().map(|(name, _)| format!("ALTER {name} DROP DEFAULT")));
    connection.run(&format!("ALTER TABLE {} {defaults}", load.name)).await
}

pub async fn add_key(connection: &Connection, load: &Load) -> Result<()> {
    let key = sql::identifiers(load.key());
    if key.is_empty() {
        return Ok(());
    }
    connection.run(&format!("ALTER TABLE {} ADD PRIMARY KEY ({key})", load.name)).await
}

/// A unique key of the table whose columns all arrive: the source's own, if it is one.
pub fn unique_key(load: &Load, existing: &Existing) -> Option<Vec<String>> {
    let arrives =
        |name: &String| load.column(name).is_some() && existing.table.column(name).is_some_and(|it| !it.is_generated);
    let usable = || existing.links.unique_keys.iter().filter(|key| key.iter().all(arrives));
    usable().find(|key| is_same_set(key, &load.key())).or(usable().next()).cloned()
}

/// The source's key in the order of the table's columns, if the table holds it unique.
pub fn enforced_source_key(load: &Load, existing: &Existing) -> Option<Vec<String>> {
    unique_key(load, existing).filter(|key| is_same_set(key, &load.key()))
}

/// The clauses of an `ALTER TABLE`. None if the table is to be dropped and made again.
pub fn changes(load: &Load, existing: &Existing, round: &Round) -> Option<Vec<String>> {
    let (is_ours, mut changes) = (existing.is_made_by_sync(), Vec::new());
    let may_drop = is_ours && round.may_drop_tables && !load.columns.is_empty();
    if may_drop
        && !is_same_set(&load.key(), &existing.primary_key())
        && (!load.key().is_empty() || load.target.mode == WriteMode::Append)
    {
        return None;
    }
    for incoming in &load.columns {
        let name = identifier(&incoming.name);
        match existing.table.column(&incoming.name) {
            None if !is_ours && table::is_internal(&incoming.name) => {}
            None => changes.push(format!("ADD {name} {}", incoming.wanted)),
            Some(column) if !is_ours || column.is_generated || incoming.wanted.fits_in(&column.type_) => {}
            Some(column)
                if column.type_.fits_in(&incoming.wanted) && !is_how_plugins_store(&incoming.wanted, &column.type_) =>
            {
                // Where a view is in the way, the values are checked against the type that the column has.
                if !existing.links.pinned_columns.contains(&column.name) {
                    changes.push(format!("ALTER {name} TYPE {}", incoming.wanted));
                }
            }
            Some(column) if may_drop && !is_how_plugins_store(&incoming.wanted, &column.type_) => return None,
            Some(_) => {}
        }
    }
    let may_be_null = |name: &str| !table::is_internal(name) && load.column(name).is_none_or(|it| !it.is_required);
    let loosened = existing.table.columns.iter().filter(|it| it.is_required && !it.is_key && may_be_null(&it.name));
    // A column that the source does not have may be one that the user added, with a default.
    for column in loosened
        .filter(|it| is_ours && !load.columns.is_empty() && (load.column(&it.name).is_some() || !it.has_default))
    {
        changes.push(format!("ALTER {} DROP NOT NULL", identifier(&column.name)));
    }
    // With no key, there is no other way to tell this Transform's rows from the user's.
    if load.target.mode == WriteMode::Replace && !load.columns.is_empty() && unique_key(load, existing).is_none() {
        changes.extend(
            STAMPS.iter().filter(|(name, _)| !existing.has(name)).map(|(name, type_)| format!("ADD {name} {type_}")),
        );
    }
    Some(changes)
}

/// Runs a statement that locks out readers until the commit.
pub async fn change(connection: &Connection, statement: &str) -> Result<()> {
    let usual = literal(&connection.value("SHOW lock_timeout").await?.unwrap_or_default());
    let attempt = format!(
        "SAVEPOINT change; SET LOCAL lock_timeout = {LOCK_WAIT_MILLISECONDS}; {statement};
         SET LOCAL lock_timeout = {usual}; RELEASE change"
    );
    for _ in 1..LOCK_ATTEMPTS {
        match connection.run(&attempt).await {
            Err(error) if server_error::code(&error) == Some(&SqlState::LOCK_NOT_AVAILABLE) => {}
            outcome => return outcome.with_context(|| format!("cannot run {statement}")),
        }
        connection.run("ROLLBACK TO change; RELEASE change").await?;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    connection
        .run(&attempt)
        .await
        .with_context(|| format!("other sessions kept using the table, so cannot run {statement}"))
}

pub fn is_same_set(a: &[String], b: &[String]) -> bool {
    a.len() == b.len() && a.iter().all(|name| b.contains(name))
}

/// A table that a plugin made is taken over as it is.
fn is_how_plugins_store(wanted: &SqlType, stored: &SqlType) -> bool {
    matches!((wanted.name.as_str(), stored.name.as_str()), (_, "text") | (TIMESTAMPTZ, TIMESTAMP) | ("json", "jsonb"))
}
