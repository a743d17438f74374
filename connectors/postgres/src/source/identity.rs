//! What a table and its columns are, as far as rows that were read earlier depend on it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use datakit_connector::SourceTable;
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::{catalog::Table, connection::Connection, sql};

/// A promoted standby keeps the system's identifier, and may lack transactions that were read from its primary.
const SERVER: &str = "SELECT concat(system_identifier, '/', CASE
        WHEN pg_is_in_recovery() THEN greatest(
            (SELECT timeline_id FROM pg_control_checkpoint()),
            (SELECT min_recovery_end_timeline FROM pg_control_recovery()))
        ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END)
    FROM pg_control_system()";
/// Types below this come with the server, and never change.
const FIRST_USER_OID: u32 = 16384;

#[derive(Deserialize)]
struct Described {
    oid: u32,
    /// Of a view.
    query: Option<String>,
    columns: Option<BTreeMap<String, String>>,
}

/// By oid. A change that rewrites the table does not show here, as `VACUUM FULL` would then look like one.
pub async fn read(connection: &Connection, oids: &[u32]) -> Result<BTreeMap<u32, SourceTable>> {
    let server = connection.value(SERVER).await?.context("the server gave no answer")?;
    let oids = sql::list(oids.iter().map(u32::to_string));
    let ranges = if connection.version >= 14 { "rngtypid, rngmultitypid" } else { "rngtypid" };
    let is_generated = if connection.version >= 12 { "a.attgenerated <> ''" } else { "false" };
    // A label that is renamed, used and renamed back is in the log by its passing name, so its xmin counts too.
    let query = format!(
        "WITH RECURSIVE within (root, type) AS (
             SELECT atttypid, atttypid FROM pg_attribute
             WHERE attrelid = ANY ('{{{oids}}}') AND atttypid >= {FIRST_USER_OID}
             UNION
             SELECT root, part.oid FROM within JOIN pg_type t ON t.oid = within.type, LATERAL (
                 VALUES (t.typelem), (t.typbasetype)
                 UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN ({ranges})
                 UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0
             ) part (oid) WHERE part.oid >= {FIRST_USER_OID}
         ), types AS (
             SELECT root, string_agg(concat(
                 ARRAY(SELECT concat(enumlabel, ' ', xmin) FROM pg_enum WHERE enumtypid = t.oid ORDER BY oid),
                 ARRAY(SELECT concat(attnum, ' ', atttypid) FROM pg_attribute
                       WHERE attrelid = t.typrelid AND attnum > 0 ORDER BY attnum)
             ), ' ' ORDER BY t.oid) AS parts
             FROM within JOIN pg_type t ON t.oid = within.type GROUP BY root
         )
         SELECT c.oid::int8, CASE WHEN c.relkind IN ('v', 'm') THEN pg_get_viewdef(c.oid) END AS query,
             (SELECT json_object_agg(a.attname, concat_ws(' ', a.attnum, a.atttypid, a.atttypmod, types.parts,
                  CASE WHEN {is_generated} THEN pg_get_expr(d.adbin, d.adrelid) END))
              FROM pg_attribute a LEFT JOIN types ON types.root = a.atttypid
              LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
              WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped) AS columns
         FROM pg_class c WHERE c.oid = ANY ('{{{oids}}}')"
    );
    let identify = |Described { oid, query, columns }| {
        let id = query.map_or_else(|| oid.to_string(), |query| format!("{oid} {}", digest(&query)));
        let columns = columns.into_iter().flatten().map(|(name, column)| (name, digest(&column))).collect();
        (oid, SourceTable { server: server.clone(), id, columns })
    };
    Ok(connection.rows(&query).await?.into_iter().map(identify).collect())
}

/// Of the result of a statement.
pub async fn of_query(connection: &Connection, table: &Table) -> Result<SourceTable> {
    let server = connection.value(SERVER).await?.context("the server gave no answer")?;
    let columns = table.columns.iter().map(|column| (column.name.clone(), digest(&column.declared))).collect();
    Ok(SourceTable { server, id: digest(&table.sql_name()), columns })
}

fn digest(text: &str) -> String {
    format!("{:x}", xxh3_64(text.as_bytes()))
}
