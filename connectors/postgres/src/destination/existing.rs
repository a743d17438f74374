//! A table that is at the destination already.

use anyhow::{Result, ensure};
use datakit_connector::table::{self, SOURCE_NAME, SYNC_TIME};
use serde::Deserialize;

use crate::{
    catalog::{self, Table},
    connection::Connection,
    sql::literal,
};

pub struct Existing {
    pub table: Table,
    pub links: Links,
}

/// What else in the database is tied to the table.
#[derive(Default, Deserialize)]
pub struct Links {
    /// Those whose columns cannot be null, the primary key first.
    pub unique_keys: Vec<Vec<String>>,
    /// It refers to a table, or is referred to.
    pub has_foreign_keys: bool,
    /// Deleting a row changes rows that refer to it, or is refused at once.
    pub has_cascades: bool,
    /// The columns whose type a view or a policy keeps from changing.
    pub pinned_columns: Vec<String>,
    /// Those whose collation takes some different texts for equal.
    pub loose_columns: Vec<String>,
    /// Each column that a sequence numbers, and that sequence's oid.
    pub sequences: Vec<(String, u32)>,
}

impl Existing {
    pub async fn find(connection: &Connection, name: &str) -> Result<Option<Existing>> {
        let Some(oid) = connection.value(&format!("SELECT to_regclass({})::oid", literal(name))).await? else {
            return Ok(None);
        };
        let Some(table) = catalog::tables(connection, &format!("c.oid = {oid}")).await?.pop() else { return Ok(None) };
        ensure!("rp".contains(table.kind), "it is a view or a foreign table; name a table in the output");
        let query = format!(
            "SELECT ARRAY(
               SELECT json_agg(a.attname ORDER BY a.attnum) FROM pg_index i
               JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
               WHERE i.indrelid = {oid} AND i.indisunique AND i.indisvalid AND i.indpred IS NULL AND i.indexprs IS NULL
               GROUP BY i.indexrelid, i.indisprimary HAVING bool_and(a.attnotnull)
               ORDER BY i.indisprimary DESC, i.indexrelid
             ) AS unique_keys,
             EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND {oid} IN (conrelid, confrelid)) AS has_foreign_keys,
             EXISTS (SELECT FROM pg_constraint WHERE contype = 'f' AND confrelid = {oid} AND confdeltype <> 'a') AS has_cascades,
             ARRAY(
               SELECT a.attname FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
               WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = {oid}
                 AND d.classid IN ('pg_rewrite'::regclass, 'pg_policy'::regclass, 'pg_trigger'::regclass)
             ) AS pinned_columns,
                 ARRAY(
                     SELECT a.attname FROM pg_attribute a JOIN pg_collation c ON c.oid = a.attcollation
                     WHERE a.attrelid = {oid} AND to_jsonb(c) ->> 'collisdeterministic' = 'false'
                 ) AS loose_columns,
             ARRAY(
               SELECT json_build_array(a.attname, s.seqrelid::int8) FROM pg_depend d
               JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
               JOIN pg_sequence s ON s.seqrelid = d.objid AND s.seqincrement > 0
               WHERE d.refclassid = 'pg_class'::regclass AND d.refobjid = {oid} AND d.classid = 'pg_class'::regclass
                 AND a.atttypid IN ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
             ) AS sequences"
        );
        Ok(Some(Existing { table, links: connection.rows(&query).await?.pop().unwrap_or_default() }))
    }

    /// Whether a sync made it, and so may change it. A sync puts its own columns first; added ones come last.
    pub fn is_made_by_sync(&self) -> bool {
        self.has(SOURCE_NAME) && self.has(SYNC_TIME) && table::is_internal(&self.table.columns[0].name)
    }

    /// Whether it has both `_cq_` columns, in types that take them as they are sent.
    pub fn has_usual_stamps(&self) -> bool {
        let has = |stamp, type_: &str| self.table.column(stamp).is_some_and(|it| it.type_.name.starts_with(type_));
        has(SYNC_TIME, "timestamp") && has(SOURCE_NAME, "text")
    }

    /// Whether keys that differ in the stage can be one key to the table, as `Ann` and `ann` are to `citext`.
    pub fn compares_loosely(&self, key: &[String], is_cast: impl Fn(&String) -> bool) -> bool {
        key.iter().any(|name| self.links.loose_columns.contains(name) || is_cast(name))
    }

    pub fn lacks_stamps(&self) -> bool {
        !self.has(SYNC_TIME) && !self.has(SOURCE_NAME)
    }

    pub fn has(&self, column: &str) -> bool {
        self.table.column(column).is_some()
    }

    pub fn primary_key(&self) -> Vec<String> {
        self.table.columns.iter().filter(|column| column.is_key).map(|column| column.name.clone()).collect()
    }
}
