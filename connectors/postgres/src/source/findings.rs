//! What the splits of a read follow from, besides its snapshot. Shards share it, so that all divide a table alike.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::describe::Database;
use crate::{connection::Connection, sql};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Findings {
    /// By oid.
    pub sizes: BTreeMap<u32, Size>,
    /// By table: the columns whose arrays are not all lists.
    pub irregular_arrays: BTreeMap<String, Vec<String>>,
    /// By table: whether an index finds the rows that are wanted.
    pub is_indexed: BTreeMap<String, bool>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Size {
    oid: u32,
    pub pages: u64,
    /// With values that are stored out of line.
    pub bytes: u64,
}

/// Of these tables, and all beneath them.
pub async fn sizes(connection: &Connection, database: &Database, tables: &[&str]) -> Result<BTreeMap<u32, Size>> {
    let mut oids = Vec::new();
    for table in tables {
        oids.extend(database.family(database.get(table)?).keys().map(u32::to_string));
    }
    let query = format!(
        "SELECT oid::int8, pg_relation_size(oid) / current_setting('block_size')::int AS pages,
           pg_relation_size(oid) + coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0) AS bytes
         FROM pg_class WHERE oid = ANY ('{{{}}}') AND relkind IN ('r', 'm') AND pg_relation_size(oid) IS NOT NULL",
        sql::list(oids)
    );
    Ok(connection.rows(&query).await?.into_iter().map(|size: Size| (size.oid, size)).collect())
}

/// Of a table, with all beneath it.
pub fn bytes(sizes: &BTreeMap<u32, Size>, database: &Database, table: &str) -> Result<u64> {
    Ok(database.family(database.get(table)?).keys().filter_map(|oid| sizes.get(oid)).map(|size| size.bytes).sum())
}
