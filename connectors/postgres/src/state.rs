//! State tables, laid out as a destination plugin lays them out, so that either can take over from the other.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::{Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    state::{self, Entries, StateStore},
    table,
};
use serde::Deserialize;

use crate::{
    connection::{Connection, Server},
    sql::{self, identifier, literal},
};

pub struct PostgresState {
    pub server: Arc<Server>,
    pub schema: Option<String>,
}

#[async_trait]
impl StateStore for PostgresState {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let connection = self.begin().await?;
        let entries = read(&connection, self.schema.as_deref(), schema).await?;
        finish(connection).await?;
        Ok(vec![state::record(schema, &entries)?])
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        let connection = self.begin().await?;
        check_unmoved(&connection, self.schema.as_deref(), records).await?;
        save(&connection, self.schema.as_deref(), records).await?;
        finish(connection).await
    }
}

impl PostgresState {
    async fn begin(&self) -> Result<Connection> {
        let connection = self.server.connect().await?;
        let begin = self.server.begin(&connection, "ISOLATION LEVEL READ COMMITTED");
        connection.run(&(begin + &self.server.set_search_path())).await?;
        Ok(connection)
    }
}

async fn finish(connection: Connection) -> Result<()> {
    connection.run("COMMIT").await?;
    connection.close().await;
    Ok(())
}

pub async fn exists(connection: &Connection, table: &str) -> Result<bool> {
    connection.is_true(&format!("to_regclass({}) IS NOT NULL", literal(table))).await
}

pub async fn read(connection: &Connection, namespace: Option<&str>, schema: &Schema) -> Result<Entries> {
    #[derive(Deserialize)]
    struct Entry {
        key: String,
        value: Option<String>,
    }
    let (name, [key, value]) = (sql::table(namespace, table::name(schema)?), state::columns(schema)?.map(identifier));
    let entries: Vec<Entry> = match exists(connection, &name).await? {
        true => connection.rows(&format!("SELECT {key} AS key, {value} AS value FROM {name}")).await?,
        false => Vec::new(),
    };
    Ok(entries.into_iter().map(|it| (it.key, it.value.unwrap_or_default())).collect())
}

/// Fails if the tables no longer hold what the records were read from. Until the transaction ends, they stay so.
pub async fn check_unmoved(connection: &Connection, schema: Option<&str>, records: &[RecordBatch]) -> Result<()> {
    for (name, records) in state::by_table(records)? {
        let expected = state::expected(&records)?;
        if !expected.is_empty() {
            connection.run(&sql::lock_against_other_runs(&sql::table(schema, name))).await?;
            state::check_unmoved(&expected, &read(connection, schema, records[0].schema_ref()).await?)?;
        }
    }
    Ok(())
}

/// Within the connection's transaction.
pub async fn save(connection: &Connection, schema: Option<&str>, records: &[RecordBatch]) -> Result<()> {
    for (name, records) in state::by_table(records)? {
        let (name, [key, value]) = (sql::table(schema, name), state::columns(records[0].schema_ref())?.map(identifier));
        connection.run(&sql::lock_against_other_runs(&name)).await?;
        // IF NOT EXISTS would need the right to create tables even where this one is there.
        if !exists(connection, &name).await? {
            connection.run(&format!("CREATE TABLE {name} ({key} text PRIMARY KEY, {value} text)")).await?;
        }
        let entries = format!("json_each_text({})", literal(&serde_json::to_string(&state::entries(records)?)?));
        let statements = format!(
            "DELETE FROM {name} WHERE {key} IN (SELECT e.key FROM {entries} e);
             INSERT INTO {name} ({key}, {value}) SELECT * FROM {entries}"
        );
        connection.run(&statements).await?;
    }
    Ok(())
}
