//! A Transform's slot and publication, which have one name.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    connection::{Connection, Server},
    sql::{self, literal},
};

/// The server may take a moment to notice that a runner which was killed is gone.
const RELEASE_WAIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(100);

/// How the name of `owner`'s slot starts. The database's oid follows, since all databases share the names. It is stored.
pub fn slot_prefix(owner: &str) -> String {
    let readable = owner.replace(|it: char| !it.is_ascii_lowercase() && !it.is_ascii_digit(), "_");
    format!("dk_{}_{:016x}_", &readable[..readable.len().min(24)], xxh3_64(owner.as_bytes()))
}

pub async fn name(connection: &Connection, owner: &str) -> Result<String> {
    let oid = connection.value("SELECT oid FROM pg_database WHERE datname = current_database()").await?;
    Ok(slot_prefix(owner) + &oid.unwrap_or_default())
}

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

/// Makes the publication hold every change of exactly these tables, by oid. One that does so already is left alone, so
/// an administrator may make it.
pub async fn publish(connection: &Connection, name: &str, tables: &BTreeMap<u32, &str>) -> Result<()> {
    #[derive(Deserialize)]
    struct Publication {
        has_every_kind: bool,
        /// None for one that has a row filter or a column list.
        tables: Vec<Option<u32>>,
    }
    let query = format!(
        "SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT puballtables
           AND to_jsonb(p) ->> 'pubviaroot' IS DISTINCT FROM 'true' AS has_every_kind,
           ARRAY(SELECT CASE WHEN coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NULL THEN prrelid::int8 END
                 FROM pg_publication_rel r WHERE prpubid = p.oid ORDER BY prrelid) AS tables
         FROM pg_publication p WHERE pubname = {}",
        literal(name)
    );
    let list = sql::list(tables.values().map(|table| format!("ONLY {table}")));
    let create = format!("CREATE PUBLICATION {name}{}{list}", if list.is_empty() { "" } else { " FOR TABLE " });
    let statement = match connection.rows(&query).await?.pop() {
        None => create,
        Some(Publication { has_every_kind: false, .. }) => {
            bail!("the publication {name} leaves out some changes; drop it, and the next run makes it again")
        }
        Some(found) if list.is_empty() || found.tables.iter().copied().eq(tables.keys().copied().map(Some)) => {
            return Ok(());
        }
        Some(_) => format!("ALTER PUBLICATION {name} SET TABLE {list}"),
    };
    connection.run(&statement).await.with_context(|| {
        format!("cannot publish the tables; use their owner, or have an administrator run {statement}")
    })
}

pub async fn check_server(connection: &Connection) -> Result<()> {
    ensure!(connection.version >= 11, "logical replication needs PostgreSQL 11 or later");
    ensure!(!connection.is_true("pg_is_in_recovery()").await?, "the server is a standby; replicate from the primary");
    let level = connection.value("SHOW wal_level").await?.unwrap_or_default();
    ensure!(level == "logical", "the server's wal_level is {level}; set it to logical, and restart the server");
    Ok(())
}

pub async fn drop_all(server: &Server, owner: &str) -> Result<Vec<String>> {
    let connection = server.connect().await?;
    let (name, mut done) = (name(&connection, owner).await?, Vec::new());
    if drop_slot(&connection, &name).await? {
        done.push(format!("dropped the slot {name}"));
    }
    let owns = format!("SELECT pg_has_role(pubowner, 'USAGE') FROM pg_publication WHERE pubname = {}", literal(&name));
    match connection.value(&owns).await?.as_deref() {
        Some("t") => {
            connection.run(&format!("DROP PUBLICATION {name}")).await?;
            done.push(format!("dropped the publication {name}"));
        }
        Some(_) => done.push(format!("left the publication {name}, which another user owns")),
        None => {}
    }
    connection.close().await;
    Ok(done)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_name_is_pinned_and_fits() {
        assert_eq!(super::slot_prefix("team/copy"), "dk_team_copy_6447a6dd47415827_");
        assert!(super::slot_prefix(&"é".repeat(300)).len() + "4294967295_copy".len() <= crate::MAX_NAME_BYTES);
    }
}
