//! Which runs have appended to a table. An attempt may commit and die before it can say so, and is then tried again.

use anyhow::Result;
use datakit_connector::Round;
use xxhash_rust::xxh3::xxh3_64;

use super::load::Load;
use crate::{
    connection::Connection,
    sql::{self, literal},
    state,
};

/// Longer than any run goes on being retried.
const KEPT_FOR: &str = "30 days";

/// Records this attempt, with its rows. False if an earlier one has committed.
pub async fn is_first_to_append(connection: &Connection, round: &Round, load: &Load) -> Result<bool> {
    let (name, shard) = (&load.target.name, round.shard.map_or(0, |shard| shard.number));
    // Each shard has a table of its own, so that none waits for another to create it.
    let own = format!("dk_runs_{:016x}", xxh3_64(format!("{} {shard}", round.source_name).as_bytes()));
    let records = sql::table(Some(&load.schema), &own);
    if !state::exists(connection, &records).await? {
        connection.run(&sql::lock_against_other_runs(&records)).await?;
        super::migrate::create_schema(connection, &load.schema).await?;
        if !connection.is_true(&format!("has_schema_privilege({}, 'CREATE')", literal(&load.schema))).await? {
            round
                .notes
                .add(format!("without CREATE on the schema {}, a retried run may append its rows twice", load.schema));
            return Ok(true);
        }
        let columns = "run text, table_name text, at timestamptz DEFAULT now(), PRIMARY KEY (run, table_name)";
        connection.run(&format!("CREATE TABLE IF NOT EXISTS {records} ({columns})")).await?;
    }
    let record = format!(
        "DELETE FROM {records} WHERE at < now() - interval '{KEPT_FOR}';
         INSERT INTO {records} VALUES ({}, {}) ON CONFLICT DO NOTHING RETURNING 1",
        literal(&round.id),
        literal(name)
    );
    let is_first = connection.value(&record).await?.is_some();
    if !is_first {
        round.notes.add(format!("{name} has this run's rows from an earlier attempt, so they were not added again"));
    }
    Ok(is_first)
}
