//! A database's tables, under the names and with the schemas that the engine knows them by.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result};
use arrow_schema::{Field, Metadata, Schema, SchemaRef};
use datakit_connector::table;
use serde::Deserialize;

use crate::{
    catalog::{self, Column, Storage, Table},
    connection::Connection,
    sql,
};

#[derive(Default)]
pub struct Database {
    tables: BTreeMap<u32, Table>,
    oids: BTreeMap<String, u32>,
    /// A parent and a child.
    inheritance: BTreeSet<(u32, u32)>,
}

impl Database {
    pub async fn read(connection: &Connection) -> Result<Database> {
        let mut database = Database::default();
        for table in catalog::tables(connection, catalog::ALL).await? {
            database.oids.insert(name(&table), table.oid);
            database.inheritance.extend(table.parents.iter().map(|parent| (*parent, table.oid)));
            database.tables.insert(table.oid, table);
        }
        database.find_extensions_tables(connection).await?;
        database.allow_childrens_nulls();
        Ok(database)
    }

    /// One whose only table is the result of a statement.
    pub async fn of_query(connection: &Connection, table: &str, query: &str) -> Result<Database> {
        let table = catalog::of_query(connection, table, query).await.context("spec.query")?;
        let oids = [(name(&table), table.oid)].into();
        Ok(Database { oids, tables: [(table.oid, table)].into(), inheritance: BTreeSet::new() })
    }

    /// What this one is now.
    pub async fn read_again(&self, connection: &Connection) -> Result<Database> {
        match self.tables.values().next() {
            Some(Table { schema, name, query: Some(query), .. }) => {
                Database::of_query(connection, &format!("{schema}.{name}"), query).await
            }
            _ => Database::read(connection).await,
        }
    }

    /// To the server's own catalog they are ordinary tables.
    async fn find_extensions_tables(&mut self, connection: &Connection) -> Result<()> {
        #[derive(Deserialize)]
        struct Found {
            oid: u32,
        }
        let mut queries = Vec::new();
        if connection.is_true("to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL").await? {
            queries.push((Storage::Citus, "SELECT logicalrelid::oid::int8 AS oid FROM pg_catalog.pg_dist_partition"));
        }
        if let Ok(list) = self.get("_timescaledb_catalog.hypertable") {
            let query = match list.may_select && list.may_use_schema {
                true => {
                    "SELECT c.oid::int8 FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                     JOIN _timescaledb_catalog.hypertable h ON h.schema_name = n.nspname AND h.table_name = c.relname"
                }
                false => "SELECT oid::int8 FROM pg_class WHERE relkind = 'r' AND relhassubclass",
            };
            queries.push((Storage::Timescale, query));
        }
        for (storage, query) in queries {
            let found: Vec<Found> = connection.rows(query).await?;
            let roots = found.iter().filter_map(|it| self.tables.get(&it.oid));
            let members = BTreeSet::from_iter(roots.flat_map(|root| self.family(root).into_keys()));
            for table in self.tables.values_mut().filter(|table| members.contains(&table.oid)) {
                table.storage = storage;
            }
        }
        Ok(())
    }

    /// A child's rows are its parent's too, and it need not share its parent's NOT NULL.
    fn allow_childrens_nulls(&mut self) {
        for oid in BTreeSet::from_iter(self.inheritance.iter().map(|(parent, _)| *parent)) {
            let Some(parent) = self.tables.get(&oid) else { continue };
            let columns = self.family(parent).into_values().flat_map(|member| member.columns.iter());
            let nullable = BTreeSet::from_iter(columns.filter(|it| !it.is_required).map(|it| it.name.clone()));
            for column in self.tables.get_mut(&oid).into_iter().flat_map(|parent| parent.columns.iter_mut()) {
                column.is_required &= !nullable.contains(&column.name);
            }
        }
    }

    pub fn get(&self, name: &str) -> Result<&Table> {
        self.oids
            .get(name)
            .map(|oid| &self.tables[oid])
            .with_context(|| format!("table {name:?} has just been dropped"))
    }

    /// The table, and every partition or child beneath it.
    pub fn family<'a>(&'a self, table: &'a Table) -> BTreeMap<u32, &'a Table> {
        let (mut family, mut unvisited) = (BTreeMap::new(), vec![table]);
        while let Some(table) = unvisited.pop() {
            let children = self.inheritance.range((table.oid, 0)..=(table.oid, u32::MAX));
            unvisited.extend(children.map(|(_, child)| &self.tables[child]));
            family.insert(table.oid, table);
        }
        family
    }

    /// All but the engine's own.
    pub fn tables(&self) -> impl Iterator<Item = &Table> {
        self.tables.values().filter(|table| !sql::is_own_table(&table.name))
    }

    pub fn schemas(&self) -> Vec<SchemaRef> {
        self.tables().map(|table| self.schema(table)).collect()
    }

    fn schema(&self, table: &Table) -> SchemaRef {
        let fields: Vec<_> = table.columns.iter().map(field).collect();
        let mut schema = Schema::new_with_metadata(fields, [(table::NAME, &*name(table)), (table::BUILT_IN, "true")]);
        let parents = sql::joined(table.parents.iter().filter_map(|oid| self.tables.get(oid)).map(name), "\n");
        if !parents.is_empty() {
            schema.metadata.insert(if table.is_partition { table::PARTITION_OF } else { table::INHERITS }, parents);
        }
        if matches!(table.kind, 'v' | 'm') {
            schema.metadata.insert(table::VIEW, "true");
        }
        let obstacles = [
            (!table.may_use_schema, "this user lacks USAGE on its schema"),
            (
                !table.may_select && !table.columns.iter().any(|column| column.may_select),
                "this user lacks SELECT on it",
            ),
            (!table.is_populated, "the materialized view has never been refreshed"),
        ];
        if let Some((_, why)) = obstacles.into_iter().find(|(is_there, _)| *is_there) {
            schema.metadata.insert(table::FORBIDDEN, why);
        }
        Arc::new(schema)
    }
}

pub fn name(table: &Table) -> String {
    match table.schema == "public" && !table.name.contains('.') {
        true => table.name.clone(),
        false => format!("{}.{}", table.schema, table.name),
    }
}

pub fn field(column: &Column) -> Field {
    let mut field = column.type_.field(&column.name).with_nullable(!column.is_required);
    if column.is_key {
        field.metadata_mut().insert(table::PRIMARY_KEY, "true");
        field.metadata_mut().insert(table::ROW_NAME, "true");
    }
    if !column.may_select {
        field.metadata_mut().insert(table::FORBIDDEN, "this user lacks SELECT on it");
    }
    let metadata = shared(field.metadata());
    field.with_metadata(metadata)
}

/// A map takes 600 bytes, and all the columns of a database have only a few dozen different ones.
fn shared(metadata: &Metadata) -> Metadata {
    static KNOWN: Mutex<BTreeSet<Metadata>> = Mutex::new(BTreeSet::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.get(metadata).cloned().unwrap_or_else(|| {
        known.insert(metadata.clone());
        metadata.clone()
    })
}
