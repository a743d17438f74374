//! Where the keys of each Transform's rows are kept, for a table that has no column to say whose a row is.

use anyhow::{Context, Result};
use datakit_connector::Round;
use xxhash_rust::xxh3::xxh3_64;

use super::load::Load;
use crate::{
    connection::Connection,
    sql::{self, literal},
};

/// Quoted and qualified.
pub fn table(load: &Load) -> String {
    let name = sql::stored_name(&load.target.name);
    let own = format!("dk_rows_{}_{:016x}", &name[..name.floor_char_boundary(32)], xxh3_64(name.as_bytes()));
    sql::table(Some(&load.schema), &own)
}

pub async fn create(connection: &Connection, load: &Load) -> Result<()> {
    create_without_key(connection, load).await?;
    add_key(connection, load).await
}

/// Records the rows that this transaction has copied straight into the table.
pub async fn create_from_copied(connection: &Connection, round: &Round, load: &Load, key: &[String]) -> Result<()> {
    create_without_key(connection, load).await?;
    // The user may have committed rows since the table was seen empty. xmin is the low half of a transaction's number.
    let record = format!(
        "INSERT INTO {} SELECT {}::text, {}, '{}' FROM ONLY {} t
         WHERE t.xmin = (SELECT (txid_current() % 4294967296)::text::xid)",
        table(load),
        sql::row("t", key),
        literal(&round.source_name),
        round.sync_time,
        load.name
    );
    connection.run(&record).await?;
    add_key(connection, load).await
}

async fn create_without_key(connection: &Connection, load: &Load) -> Result<()> {
    // Keys are only tested for equality, and bytes sort much faster than a language does.
    let columns = "row_key text COLLATE \"C\", source_name text, sync_time timestamptz";
    connection.run(&format!("CREATE TABLE {} ({columns})", table(load))).await.context(
        "cannot create the table that records which of its rows are this Transform's; grant CREATE on the schema, \
         add the columns _cq_source_name text and _cq_sync_time timestamptz, or set cloudquery.writeMode to overwrite",
    )
}

async fn add_key(connection: &Connection, load: &Load) -> Result<()> {
    connection.run(&format!("ALTER TABLE {} ADD PRIMARY KEY (row_key)", table(load))).await
}
