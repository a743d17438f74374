//! A replication slot, and positions in the log.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use crate::{connection::Connection, sql::literal};

/// The server may take a moment to notice that a runner which was killed is gone.
const RELEASE_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(100);

/// As a number, in a query.
pub fn position(lsn: &str) -> String {
    format!("({lsn} - '0/0'::pg_lsn)::int8")
}

pub fn parse_position(text: &str) -> Option<u64> {
    let (high, low) = text.split_once('/')?;
    Some(u64::from_str_radix(high, 16).ok()? << 32 | u64::from_str_radix(low, 16).ok()?)
}

#[derive(Deserialize)]
pub struct Slot {
    /// None while it is being made.
    pub confirmed: Option<u64>,
    /// The server has removed log that it needs.
    pub is_lost: bool,
    pub reader: Option<u32>,
}

pub async fn find(connection: &Connection, name: &str) -> Result<Option<Slot>> {
    let query = format!(
        "SELECT {} AS confirmed, active_pid AS reader,
           restart_lsn IS NULL OR coalesce(to_jsonb(s) ->> 'wal_status' = 'lost', false)
             OR to_jsonb(s) ->> 'invalidation_reason' IS NOT NULL AS is_lost
         FROM pg_replication_slots s WHERE slot_name = {}",
        position("confirmed_flush_lsn"),
        literal(name)
    );
    Ok(connection.rows(&query).await?.pop())
}

/// Waits until nobody reads it.
pub async fn find_idle(connection: &Connection, name: &str) -> Result<Option<Slot>> {
    let deadline = tokio::time::Instant::now() + RELEASE_WAIT;
    loop {
        match find(connection, name).await? {
            Some(Slot { reader: Some(_), .. }) if tokio::time::Instant::now() < deadline => {
                tokio::time::sleep(POLL).await
            }
            Some(Slot { reader: Some(process), .. }) => {
                bail!("the slot {name} is being read, by server process {process}; stop the Transform's other run")
            }
            idle => return Ok(idle),
        }
    }
}

/// Says whether there was one.
pub async fn drop_slot(connection: &Connection, name: &str) -> Result<bool> {
    let exists = find_idle(connection, name).await?.is_some();
    if exists {
        connection.run(&format!("SELECT pg_drop_replication_slot({})", literal(name))).await?;
    }
    Ok(exists)
}

pub async fn check_server(connection: &Connection) -> Result<()> {
    ensure!(connection.version >= 11, "logical replication needs PostgreSQL 11 or later");
    ensure!(!connection.is_true("pg_is_in_recovery()").await?, "the server is a standby; replicate from the primary");
    let level = connection.value("SHOW wal_level").await?.unwrap_or_default();
    ensure!(level == "logical", "the server's wal_level is {level}; set it to logical, and restart the server");
    Ok(())
}
