//! What the server says about tables and their columns.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::{connection::Connection, sql, types::SqlType};

#[derive(Clone, Deserialize)]
pub struct Table {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `relkind`.
    pub kind: char,
    pub is_partition: bool,
    pub is_populated: bool,
    pub may_use_schema: bool,
    pub may_select: bool,
    pub hides_rows: bool,
    pub parents: Vec<u32>,
    pub storage: Storage,
    pub columns: Box<[Column]>,
    /// Set for the result of a statement, which is like a view that the catalog does not have.
    #[serde(skip)]
    pub query: Option<Box<str>>,
}

/// What keeps a table's rows. Only the heap's are sure to be in its own pages and in the log, with their `xmin`.
#[derive(Clone, Copy, PartialEq, Deserialize)]
pub enum Storage {
    Heap,
    /// A hypertable or a chunk of one, which may be compressed.
    Timescale,
    /// Its rows are in shards, mostly on other servers.
    Citus,
    /// Another table access method.
    Other,
}

#[derive(Clone, Deserialize)]
pub struct Column {
    pub name: String,
    /// As it was declared, which may name a domain.
    pub declared: String,
    /// With domains resolved.
    #[serde(rename = "type")]
    pub type_: SqlType,
    pub is_required: bool,
    pub is_key: bool,
    pub may_select: bool,
    pub has_default: bool,
    pub is_generated: bool,
    /// `GENERATED ALWAYS AS IDENTITY`.
    pub is_identity: bool,
}

impl Column {
    /// One that the catalog does not have.
    pub fn uncatalogued(name: &str, type_: SqlType) -> Column {
        Column {
            name: name.into(),
            declared: type_.to_string(),
            type_,
            is_required: false,
            is_key: false,
            may_select: true,
            has_default: false,
            is_generated: false,
            is_identity: false,
        }
    }
}

impl Table {
    pub fn sql_name(&self) -> String {
        match &self.query {
            // It may end in a comment.
            Some(query) => format!("({query}\n) AS {}", sql::identifier(&self.name)),
            None => sql::table(Some(&self.schema), &self.name),
        }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

/// Every table and view outside the server's own schemas.
pub const ALL: &str = "n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'";

/// Each domain's base type.
const DOMAINS: &str = "WITH RECURSIVE chain AS (
      SELECT oid, typbasetype AS base, typtypmod AS modifier FROM pg_type WHERE typtype = 'd'
      UNION ALL
      SELECT chain.oid, t.typbasetype, greatest(chain.modifier, t.typtypmod)
      FROM chain JOIN pg_type t ON t.oid = chain.base AND t.typtype = 'd'
    ), domains AS (SELECT chain.* FROM chain JOIN pg_type t ON t.oid = chain.base AND t.typtype <> 'd')";
/// The type of the column `a`, with domains resolved, and the joins that it takes.
const TYPE: &str = "format_type(coalesce(de.base, e.oid, t.oid), coalesce(de.modifier, d.modifier, a.atttypmod))
    || CASE WHEN e.oid IS NULL THEN '' ELSE '[]' END";
const TYPE_JOINS: &str = "LEFT JOIN domains d ON d.oid = a.atttypid
    JOIN pg_type t ON t.oid = coalesce(d.base, a.atttypid)
    LEFT JOIN pg_type e ON e.oid = t.typelem AND e.typarray = t.oid
    LEFT JOIN domains de ON de.oid = e.oid";

/// `filter` is a condition on `c`, the table's row of `pg_class`, and `n`, its schema's.
pub async fn tables(connection: &Connection, filter: &str) -> Result<Vec<Table>> {
    let is_generated = if connection.version >= 12 { "a.attgenerated <> ''" } else { "false" };
    let is_heap = match connection.version >= 12 {
        true => {
            "c.relkind NOT IN ('r', 'm')
             OR c.relam IN (SELECT oid FROM pg_am WHERE amhandler = 'pg_catalog.heap_tableam_handler'::regproc)"
        }
        false => "true",
    };
    // NOT NULL may be NOT VALID, and old rows then have nulls.
    let is_valid = match connection.version >= 18 {
        true => {
            "NOT EXISTS (SELECT FROM pg_constraint v
             WHERE v.conrelid = c.oid AND v.contype = 'n' AND NOT v.convalidated AND v.conkey[1] = a.attnum)"
        }
        false => "true",
    };
    let query = format!(
        "{DOMAINS}
         SELECT c.oid::int8, n.nspname AS schema, c.relname AS name, c.relkind AS kind,
           c.relispartition AS is_partition, c.relispopulated AS is_populated,
           has_schema_privilege(n.oid, 'USAGE') AS may_use_schema,
           coalesce(has_table_privilege(c.oid, 'SELECT'), false) AS may_select,
           row_security_active(c.oid) AS hides_rows,
           ARRAY(SELECT inhparent::int8 FROM pg_inherits WHERE inhrelid = c.oid) AS parents,
           CASE WHEN {is_heap} THEN 'Heap' ELSE 'Other' END AS storage,
           (SELECT coalesce(json_agg(described ORDER BY attnum), '[]') FROM (
              SELECT a.attnum, a.attname AS name, format_type(a.atttypid, a.atttypmod) AS declared,
                {TYPE} AS type,
                a.attnotnull AND c.relkind <> 'f' AND {is_valid} AS is_required,
                coalesce(a.attnum = ANY (k.conkey), false) AS is_key,
                coalesce(has_column_privilege(c.oid, a.attnum, 'SELECT'), false) AS may_select,
                a.atthasdef OR a.attidentity <> '' AS has_default,
                {is_generated} AS is_generated, a.attidentity = 'a' AS is_identity
              FROM pg_attribute a
              {TYPE_JOINS}
              WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
           ) described) AS columns
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
         LEFT JOIN pg_constraint k ON k.conrelid = c.oid AND k.contype = 'p'
         WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND {filter}"
    );
    connection.rows(&query).await
}

/// The result of a statement, as a table of this qualified name. The statement is not run.
pub async fn of_query(connection: &Connection, name: &str, query: &str) -> Result<Table> {
    let query = query.trim_end().trim_end_matches(';');
    // To prepare it alone shows that it is one whole statement, and so stays inside its brackets.
    connection.answer(connection.client.prepare(query)).await?;
    let wrapped = connection.answer(connection.client.prepare(&format!("SELECT * FROM ({query}\n) q"))).await;
    let described = wrapped.context("it is no query that only reads")?;
    let columns = described.columns();
    for (index, column) in columns.iter().enumerate() {
        let name = column.name();
        ensure!(
            columns[..index].iter().all(|it| it.name() != name),
            "it has the column {name:?} twice; rename one with AS"
        );
    }
    ensure!(!columns.is_empty(), "it has no columns");
    let rows = columns.iter().enumerate().map(|(index, column)| {
        format!(
            "({index}, {}, '{}'::oid, {})",
            sql::literal(column.name()),
            column.type_().oid(),
            column.type_modifier()
        )
    });
    let types = format!(
        "{DOMAINS} SELECT a.name, {TYPE} AS type FROM (VALUES {}) a (number, name, atttypid, atttypmod) {TYPE_JOINS} ORDER BY number",
        sql::list(rows)
    );
    #[derive(Deserialize)]
    struct Typed {
        name: String,
        r#type: SqlType,
    }
    let columns = connection.rows(&types).await?.into_iter().map(|it: Typed| Column::uncatalogued(&it.name, it.r#type));
    let (schema, name) = name.split_once('.').unwrap_or(("public", name));
    Ok(Table {
        oid: 0,
        schema: schema.into(),
        name: name.into(),
        kind: 'v',
        is_partition: false,
        is_populated: true,
        may_use_schema: true,
        may_select: true,
        hides_rows: false,
        parents: Vec::new(),
        storage: Storage::Other,
        columns: columns.collect(),
        query: Some(query.into()),
    })
}
