//! The statements that make and change a table.

use std::time::Duration;

use anyhow::{Context, Result};
use datakit_connector::{
    Round,
    table::{SOURCE_NAME, SYNC_TIME},
};
use tokio_postgres::error::SqlState;

use super::{drift::STAMPS, load::Load};
use crate::{
    connection::Connection,
    server_error,
    sql::{self, identifier, literal},
};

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
pub async fn create(connection: &Connection, load: &Load, round: &Round) -> Result<()> {
    if round.is_dry_run {
        round.notes.add(format!("created the table {}", load.target.name));
    }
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
