//! A database's tables, and the schemas that the engine knows them by.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{Error, table};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    connection::{Connection, Server},
    sql,
    types::{self, Kind},
    values::Builder,
};

/// It is stored, for a log.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    /// Such as `int unsigned`.
    pub type_: String,
    pub charset: Option<String>,
    /// What a generated one is made from.
    pub expression: String,
    pub is_key: bool,
    pub is_required: bool,
    pub may_select: bool,
}

#[derive(Clone, Default)]
pub struct Table {
    pub name: String,
    /// It stands after FROM.
    pub source: String,
    pub columns: Vec<Column>,
    /// None for a view or a query.
    pub engine: Option<String>,
    pub is_view: bool,
    /// MariaDB keeps its old rows in it.
    pub is_versioned: bool,
    /// As the server estimates them.
    pub rows: u64,
    pub bytes: u64,
    pub created: String,
}

#[derive(Default)]
pub struct Catalog(pub BTreeMap<String, Table>);

pub fn digest(text: &str) -> String {
    format!("{:x}", xxh3_64(text.as_bytes()))
}

impl Column {
    pub fn kind(&self) -> Option<Kind> {
        Kind::of(&self.type_)
    }

    /// Not a YEAR or a BIT, which the server compares in ways of their own.
    pub fn is_integer(&self) -> bool {
        types::name(&self.type_).ends_with("int") && self.kind() != Some(Kind::Binary)
    }

    /// It differs once old rows may read differently.
    pub fn definition(&self, server: &Server) -> String {
        format!("{} {:?} {} {}", self.type_, self.charset, self.expression, self.has_zero_as_null(server))
    }

    /// A key cannot be null.
    fn has_zero_as_null(&self, server: &Server) -> bool {
        server.has_zero_dates_as_null && !self.is_key && self.kind().is_some_and(Kind::is_dated)
    }

    pub fn builder(&self, server: &Server) -> Option<Builder> {
        Some(Builder::new(self.kind()?, self.has_zero_as_null(server)))
    }

    pub fn field(&self, server: &Server) -> Field {
        let field = self.kind().unwrap_or(Kind::Binary).field(&self.name);
        let mut field = field.with_nullable(!self.is_required || self.has_zero_as_null(server));
        if self.is_key {
            field.metadata_mut().insert(table::PRIMARY_KEY, "true");
            field.metadata_mut().insert(table::ROW_NAME, "true");
        }
        if let Some(why) = self.obstacle() {
            field.metadata_mut().insert(table::FORBIDDEN, why);
        }
        field
    }

    pub fn obstacle(&self) -> Option<String> {
        match self.kind() {
            None => Some(format!("its type {} is not supported; exclude it", self.type_)),
            _ => (!self.may_select).then(|| "this user lacks SELECT on it".into()),
        }
    }

    pub fn is_among(&self, wanted: Option<&BTreeSet<String>>) -> bool {
        wanted.map_or(self.obstacle().is_none(), |wanted| wanted.contains(&self.name))
    }
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    /// Whether a transaction sees it as it was at one instant.
    pub fn has_snapshots(&self) -> bool {
        self.engine.as_deref() == Some("InnoDB")
    }

    /// A column that is not `wanted` has the type `Null`.
    pub fn schema(&self, server: &Server, wanted: Option<&BTreeSet<String>>) -> Schema {
        let field = |column: &Column| match wanted.is_none() || column.is_among(wanted) {
            true => column.field(server),
            false => Field::new(&column.name, DataType::Null, true),
        };
        let fields = Vec::from_iter(self.columns.iter().map(field));
        let mut schema = Schema::new_with_metadata(fields, [(table::NAME, &*self.name), (table::BUILT_IN, "true")]);
        if self.is_view {
            schema.metadata.insert(table::VIEW, "true");
        }
        if self.columns.is_empty() && self.is_view {
            schema.metadata.insert(table::FORBIDDEN, "the view is not valid, or this user lacks SELECT on it");
        } else if !self.columns.iter().any(|column| column.may_select) {
            schema.metadata.insert(table::FORBIDDEN, "this user lacks SELECT on it");
        }
        schema
    }
}

impl Catalog {
    pub async fn read(connection: &mut Connection) -> Result<Catalog> {
        let query = "SELECT TABLE_NAME AS name, TABLE_TYPE AS type, ENGINE AS engine, TABLE_ROWS AS count,
            DATA_LENGTH AS bytes, CREATE_TIME AS created
            FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE NOT IN ('SEQUENCE', 'TEMPORARY')";
        let mut tables = BTreeMap::new();
        for found in connection.records(query).await? {
            let table = Table {
                name: found.text("name").into(),
                source: sql::identifier(found.text("name")),
                columns: Vec::new(),
                engine: found.get("engine").map(String::from),
                is_view: found.text("type").ends_with("VIEW"),
                is_versioned: found.text("type") == "SYSTEM VERSIONED",
                rows: found.number("count"),
                bytes: found.number("bytes"),
                created: found.text("created").into(),
            };
            tables.insert(table.name.clone(), table);
        }
        // With no primary key, the server marks the first unique one that has no null.
        let query =
            "SELECT TABLE_NAME AS of_table, COLUMN_NAME AS name, COLUMN_TYPE AS type, CHARACTER_SET_NAME AS charset,
            GENERATION_EXPRESSION AS expression, COLUMN_KEY AS role, IS_NULLABLE AS nullable, PRIVILEGES AS granted
            FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() ORDER BY ORDINAL_POSITION";
        for found in connection.records(query).await? {
            let Some(table) = tables.get_mut(found.text("of_table")) else { continue };
            table.columns.push(Column {
                name: found.text("name").into(),
                type_: found.text("type").into(),
                charset: found.get("charset").map(String::from),
                expression: found.text("expression").into(),
                is_key: found.text("role") == "PRI" && !table.is_view,
                is_required: found.text("nullable") == "NO" && !table.is_view,
                may_select: found.text("granted").contains("select"),
            });
        }
        Ok(Catalog(tables))
    }

    /// One whose only table is the result of a statement.
    pub async fn of_query(connection: &mut Connection, name: &str, query: &str) -> Result<Catalog> {
        let source = sql::derived(query);
        let described = connection.describe(&format!("SELECT * FROM {source}")).await.context("spec.query")?;
        let columns = described.into_iter().map(|it| Column {
            type_: it.column_type(),
            name: it.name,
            may_select: true,
            ..Column::default()
        });
        let table = Table { name: name.into(), source, columns: columns.collect(), ..Table::default() };
        Ok(Catalog([(name.into(), table)].into()))
    }

    pub fn get(&self, name: &str) -> Result<&Table> {
        Ok(self.0.get(name).ok_or_else(|| Error::Outdated(format!("{name} has just been dropped")))?)
    }
}
