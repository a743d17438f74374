//! Change records at a table: which are still to be applied, and from those in the stage, the last word on each key.

use anyhow::{Context, Result, bail};
use arrow_schema::SchemaRef;
use datakit_connector::{
    Round,
    changes::{self, Applied, OPERATION, UNCHANGED},
    history::{History, VALID_FROM},
    state::{cursor_schema, record},
};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    load::{Load, ORDER},
    merge::Merge,
    stage_checks,
    staged_changes::StagedChanges,
};
use crate::{
    connection::Connection,
    sql::{self, identifier, literal},
    state,
};

/// A state table beside the tables: for each, its oid and its position.
fn positions(round: &Round) -> SchemaRef {
    cursor_schema(&format!("dk_state_applied_{:016x}", xxh3_64(round.source_name.as_bytes())))
}

async fn oid(connection: &Connection, load: &Load) -> Result<String> {
    Ok(connection.value(&format!("SELECT to_regclass({})::oid", literal(&load.name))).await?.unwrap_or_default())
}

impl StagedChanges {
    pub async fn start(connection: &Connection, round: &Round, load: &Load) -> Result<StagedChanges> {
        connection.run(&sql::lock_against_other_runs(&load.name)).await?;
        let (saved, oid) =
            (state::read(connection, Some(&load.schema), &positions(round)).await?, oid(connection, load).await?);
        let position =
            saved.get(&load.target.name).and_then(|text| text.strip_prefix(&format!("{oid} "))?.parse().ok());
        Ok(StagedChanges { applied: Applied::at(position), ..StagedChanges::default() })
    }

    pub async fn save_position(&self, connection: &Connection, round: &Round, load: &Load) -> Result<()> {
        let Some(position) = self.applied.position() else { return Ok(()) };
        let entry = (load.target.name.clone(), format!("{} {position}", oid(connection, load).await?));
        state::save(connection, Some(&load.schema), &[record(&positions(round), &[entry].into())?]).await
    }

    /// Puts every value in place, and unless the table keeps history, leaves one record for each key.
    pub async fn fold(&self, connection: &Connection, merge: &Merge<'_>) -> Result<()> {
        if !self.has_log || merge.load.staged_rows == 0 {
            return Ok(());
        }
        let (stage, key) = (&merge.load.stage, sql::identifiers(&merge.key));
        if !self.unchanged.is_empty() {
            connection
                .run(&format!("CREATE INDEX ON {stage} ({key}, {ORDER}); CREATE INDEX ON {stage} ({ORDER})"))
                .await?;
        }
        let written =
            || self.unchanged.iter().filter(|it| merge.casts.iter().any(|cast| cast.name == sql::stored_name(it)));
        for column in written() {
            fill(connection, merge, column).await?;
        }
        if merge.load.target.history.is_some() {
            return Ok(());
        }
        stage_checks::drop_earlier_rows(connection, stage, &key).await?;
        for column in written() {
            check_filled(connection, stage, column, "true").await?;
        }
        Ok(())
    }
}

fn lacks(alias: &str, column: &str) -> String {
    let (name, listed) = (identifier(column), literal(column));
    format!("({alias}.{name} IS NULL AND coalesce({alias}.{UNCHANGED}::jsonb ? {listed}, false))")
}

/// A value that was not sent is never null.
async fn check_filled(connection: &Connection, stage: &str, column: &str, among: &str) -> Result<()> {
    if connection.is_true(&format!("EXISTS (SELECT FROM {stage} s WHERE {among} AND {})", lacks("s", column))).await? {
        bail!(changes::lacks_row(column));
    }
    Ok(())
}

/// First where a key has changed, one at a time, as each may take its value from the one before. Then the last records.
async fn fill(connection: &Connection, merge: &Merge<'_>, column: &str) -> Result<()> {
    let (stage, table, name) = (&merge.load.stage, &merge.load.name, identifier(column));
    let wire = &merge.load.column(sql::stored_name(column)).context("a change names an unknown column")?.wire;
    let key = || merge.key.iter().map(|name| identifier(name));
    let same = |a: &str, b: &str| sql::joined(key().map(|name| format!("{a}.{name} = {b}.{name}")), " AND ");
    let history = merge.load.target.history;
    let latest =
        if history == Some(History::Scd2) { format!(" ORDER BY {VALID_FROM} DESC LIMIT 1") } else { String::new() };
    // What the row with the key of `row` held before that record.
    let earlier = |row: &str| {
        let in_table = merge.casts.iter().filter(|cast| merge.key.contains(&cast.name)).map(|cast| {
            format!("t.{0} = (SELECT {1} FROM (SELECT {row}.{0}) staged)", identifier(&cast.name), cast.expression)
        });
        format!(
            "coalesce(
               (SELECT e.{name} FROM {stage} e WHERE {} AND e.{ORDER} < {row}.{ORDER} AND e.{OPERATION} <> 'delete'
                  AND NOT {} ORDER BY e.{ORDER} DESC LIMIT 1),
               (SELECT t.{name}::{wire} FROM {table} t WHERE {}{latest}))",
            same("e", row),
            lacks("e", column),
            sql::joined(in_table, " AND ")
        )
    };
    let (is_moved, is_lacking) = (format!("s.{OPERATION} = 'insert'"), lacks("s", column));
    // Each record of a table with history becomes a row.
    let in_turn = if history.is_some() { "true" } else { &is_moved };
    let moves = format!(
        "DECLARE _dk_row record; BEGIN
           FOR _dk_row IN SELECT s.{ORDER} AS _dk_lacking, p.{ORDER}, {} FROM {stage} s
               JOIN {stage} p ON p.{ORDER} = s.{ORDER} - ({is_moved})::int
               WHERE {in_turn} AND {is_lacking} ORDER BY s.{ORDER} LOOP
             UPDATE {stage} s SET {name} = {} WHERE s.{ORDER} = _dk_row._dk_lacking;
           END LOOP;
         END",
        sql::qualified("p", &merge.key),
        earlier("_dk_row")
    );
    connection.run(&format!("DO {}", literal(&moves))).await?;
    if history.is_some() {
        // The copy that follows has the row, whose earlier version the table has lost.
        let copy = format!("SELECT max({ORDER}) FROM {stage} WHERE {OPERATION} = 'truncate'");
        connection.run(&format!("DELETE FROM {stage} s WHERE {is_lacking} AND s.{ORDER} < ({copy})")).await?;
    }
    check_filled(connection, stage, column, in_turn).await?;
    let is_last = format!("NOT EXISTS (SELECT FROM {stage} l WHERE {} AND l.{ORDER} > s.{ORDER})", same("l", "s"));
    connection.run(&format!("UPDATE {stage} s SET {name} = {} WHERE {is_lacking} AND {is_last}", earlier("s"))).await
}
