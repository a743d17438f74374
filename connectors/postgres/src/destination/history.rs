//! Tables that keep [history](datakit_connector::history): from the staged records to versions of rows.

use anyhow::{Result, ensure};
use datakit_connector::{
    Round,
    changes::{COMMITTED_AT, OPERATION},
    history::{History, VALID_FROM},
    table::SOURCE_NAME,
};

use super::{
    drift,
    existing::Existing,
    load::{Load, ORDER},
    merge::{self, Merge},
};
use crate::{
    connection::Connection,
    sql::{self, identifier, literal},
};

/// Before the table's columns are changed: refuses what would lose its past, and empties it for a new kind of history.
pub async fn make_ready(connection: &Connection, round: &Round, load: &Load, existing: &Existing) -> Result<()> {
    let (table, stage) = (&load.name, &load.stage);
    let is_own = format!("{SOURCE_NAME} = {}", literal(&round.source_name));
    let is_given_up = |history: &History| load.absent_columns().any(|name| name == history.end());
    for former in
        History::ALL.into_iter().filter(|it| is_given_up(it) && existing.has(SOURCE_NAME) && !round.may_drop_tables)
    {
        if connection
            .is_true(&format!("EXISTS (SELECT FROM {table} WHERE {is_own} AND {} IS NOT NULL)", former.end()))
            .await?
        {
            return Err(former.would_be_lost());
        }
    }
    if load.target.history.is_none() {
        return Ok(());
    }
    ensure!(existing.is_made_by_sync(), "history is kept only in a table that a sync has made; write to a new one");
    if load.continues_history {
        ensure!(
            drift::is_same_set(&load.key(), &existing.primary_key()),
            "its history is kept by ({}), and the rows have another key now; write to a new table",
            sql::identifiers(existing.primary_key())
        );
        return Ok(());
    }
    ensure!(load.has_every_row(), "its history has to start with a copy; run: kubectl dk run --reload");
    let copy = format!("SELECT max({ORDER}) FROM {stage} WHERE {OPERATION} = 'truncate'");
    connection.run(&format!("DELETE FROM {table} WHERE {is_own}; DELETE FROM {stage} WHERE {ORDER} < ({copy})")).await
}

/// In the place of [`Merge::queries`], with the same names for those that write.
pub fn queries(merge: &Merge, history: History, n: usize) -> Vec<String> {
    if merge.load.columns.is_empty() {
        return Vec::new();
    }
    let (table, end) = (&merge.load.name, history.end());
    let own = Vec::from_iter(merge.values().into_iter().filter(|(name, _)| !history.adds(name)));
    let mut written = own.clone();
    written.push((end.into(), "s._dk_until".into()));
    written.extend((history == History::Scd2).then(|| (VALID_FROM.into(), "s._dk_since".into())));
    let (names, values) = merge::names_and_values(&written);
    let same_key = sql::joined(merge.key.iter().map(|name| format!("t.{0} = s.{0}", identifier(name))), " AND ");
    let mut queries = versions(merge, history, n);
    let (changed, settings, new) = match history {
        History::Scd2 => (
            format!(
                "versions_{n} s WHERE s.{ORDER} < 0 AND s._dk_until IS NOT NULL AND t.{VALID_FROM} = s._dk_since AND t.{end} IS NULL"
            ),
            merge::assignments(merge.stamps().iter().chain(&written[own.len()..=own.len()])),
            format!("versions_{n} s WHERE s.{ORDER} > 0"),
        ),
        History::SoftDelete => {
            let key = sql::identifiers(&merge.key);
            queries.push(format!(
                "last_{n} AS (SELECT DISTINCT ON ({key}) * FROM versions_{n} ORDER BY {key}, {ORDER} DESC)"
            ));
            (
                format!("last_{n} s WHERE (s.{ORDER} > 0 OR s._dk_until IS DISTINCT FROM t.{end})"),
                merge::assignments(written.iter()),
                format!("last_{n} s WHERE s.{ORDER} > 0 AND NOT EXISTS (SELECT FROM {table} t WHERE {same_key})"),
            )
        }
    };
    queries.push(format!("updated_{n} AS (UPDATE {table} t SET {settings} FROM {changed} AND {same_key} RETURNING 1)"));
    queries.push(format!("inserted_{n} AS (INSERT INTO {table} ({names}) SELECT {values} FROM {new} RETURNING 1)"));
    queries
}

/// They end in `versions_{n}`: each key's latest version in the table, with an order below 0, and then its new ones.
fn versions(merge: &Merge, history: History, n: usize) -> Vec<String> {
    let Load { name: table, stage, stale_before, .. } = merge.load;
    let casts = || merge.casts.iter().filter(|cast| !history.adds(&cast.name));
    let columns = sql::identifiers(casts().map(|cast| &cast.name));
    let converted = sql::list(casts().map(|cast| format!("{} AS {}", cast.expression, identifier(&cast.name))));
    let key = sql::identifiers(&merge.key);
    let end = history.end();
    let since = if history == History::Scd2 { VALID_FROM } else { "'-infinity'::timestamptz" };
    let scope = stale_before.map(|time| format!(" UNION ALL SELECT 0, '{time}'")).unwrap_or_default();
    let is_touched = if merge.load.has_every_row() {
        String::new()
    } else {
        format!(" AND ({key}) IN (SELECT {key} FROM staged_{n})")
    };
    let writer = literal(&merge.round.source_name);
    let by_key = format!("PARTITION BY {key} ORDER BY {ORDER}");
    let tick = "interval '1 microsecond'";
    [
        format!(
            "staged_{n} AS (SELECT {converted}, {ORDER}, {COMMITTED_AT} AS _dk_at, {OPERATION} <> 'delete' AS _dk_is_row
             FROM {stage} WHERE {OPERATION} <> 'truncate')"
        ),
        format!("truncates_{n} AS (SELECT {ORDER} AS _dk_cut, {COMMITTED_AT} AS _dk_cut_at FROM {stage} WHERE {OPERATION} = 'truncate'{scope})"),
        format!(
            "latest_{n} AS (SELECT DISTINCT ON ({key}) {columns}, {since} AS _dk_since, {end} AS _dk_until
             FROM {table} WHERE {SOURCE_NAME} = {writer}{is_touched} ORDER BY {key}, _dk_since DESC)"
        ),
        format!(
            "known_{n} AS (TABLE staged_{n} UNION ALL SELECT {columns}, -2, _dk_since, true FROM latest_{n}
             UNION ALL SELECT {columns}, -1, _dk_until, false FROM latest_{n} WHERE _dk_until IS NOT NULL)"
        ),
        format!(
            "events_{n} AS (SELECT *, lead(_dk_at) OVER ({by_key}) AS _dk_next_at FROM (TABLE known_{n} UNION ALL
               SELECT {columns}, _dk_cut, _dk_cut_at, false FROM known_{n} JOIN truncates_{n} ON {ORDER} < _dk_cut AND _dk_is_row) e)"
        ),
        format!(
            "states_{n} AS (SELECT *, lag(_dk_digest) OVER ({by_key}) AS _dk_before FROM (
               SELECT *, CASE WHEN _dk_is_row THEN sha256(textsend(ROW({columns})::text)) END AS _dk_digest
               FROM events_{n} WHERE {ORDER} < 0 OR _dk_next_at IS DISTINCT FROM _dk_at) e)"
        ),
        // Each time is at least a tick after the one before.
        format!(
            "timed_{n} AS (SELECT *, max(_dk_at - _dk_ticks) OVER ({by_key}) + _dk_ticks AS _dk_since FROM (
               SELECT *, row_number() OVER ({by_key}) * {tick} AS _dk_ticks
               FROM states_{n} WHERE _dk_digest IS DISTINCT FROM _dk_before) e)"
        ),
        format!(
            "versions_{n} AS (SELECT * FROM (
               SELECT {columns}, {ORDER}, _dk_is_row, _dk_since, lead(_dk_since) OVER ({by_key}) AS _dk_until FROM timed_{n}) e
             WHERE _dk_is_row)"
        ),
    ]
    .into()
}
