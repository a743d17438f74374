//! Parts as the rows of an unlogged table. A crash of the server empties it, and they are then read again.

use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::parts::PartStore;
use tokio::sync::Mutex;
use tokio_postgres::{
    Row,
    error::SqlState,
    types::{ToSql, Type},
};

use crate::{
    connection::{Connection, Server},
    server_error, sql, state,
};

pub struct PostgresParts {
    server: Arc<Server>,
    /// Quoted.
    table: String,
    idle: Mutex<Vec<Connection>>,
}

impl PostgresParts {
    pub fn new(server: Arc<Server>, table: String) -> PostgresParts {
        PostgresParts { server, table, idle: Mutex::default() }
    }

    async fn begin(&self) -> Result<Connection> {
        let idle = self.idle.lock().await.pop().filter(|connection| !connection.is_closed());
        let connection = match idle {
            Some(connection) => connection,
            None => self.server.connect().await?,
        };
        let begin = self.server.begin(&connection, "ISOLATION LEVEL READ COMMITTED");
        connection.run(&(begin + &self.server.set_search_path())).await?;
        Ok(connection)
    }

    async fn commit(&self, connection: Connection) -> Result<()> {
        connection.run("COMMIT").await?;
        self.idle.lock().await.push(connection);
        Ok(())
    }

    async fn query(&self, statement: &str, values: &[(&(dyn ToSql + Sync), Type)]) -> Result<Vec<Row>> {
        let connection = self.begin().await?;
        let rows = connection.answer(connection.client.query_typed(statement, values)).await?;
        self.commit(connection).await.map(|()| rows)
    }
}

#[async_trait]
impl PartStore for PostgresParts {
    async fn create(&self) -> Result<()> {
        let table = &self.table;
        let connection = self.begin().await?;
        connection.run(&sql::lock_against_other_runs(table)).await?;
        if !state::exists(&connection, table).await? {
            // To compress the blocks would take the server longer than all else.
            let create = format!(
                "CREATE UNLOGGED TABLE {table} (name text PRIMARY KEY, block bytea); ALTER TABLE {table} ALTER block SET STORAGE EXTERNAL"
            );
            connection
                .run(&create)
                .await
                .with_context(|| format!("cannot create {table}; grant CREATE on its schema"))?;
        }
        self.commit(connection).await
    }

    async fn put(&self, name: &str, block: Bytes) -> Result<()> {
        let insert = format!("INSERT INTO {} VALUES ($1, $2)", self.table);
        self.query(&insert, &[(&name, Type::TEXT), (&&block[..], Type::BYTEA)]).await.map(drop)
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        match self.query(&format!("SELECT block FROM {} WHERE name = $1", self.table), &[(&name, Type::TEXT)]).await {
            Err(error) if server_error::code(&error) == Some(&SqlState::UNDEFINED_TABLE) => Ok(None),
            rows => Ok(rows?.first().map(|row| row.try_get::<_, Vec<u8>>(0)).transpose()?.map(Bytes::from)),
        }
    }

    async fn remove(&self) -> Result<()> {
        let connection = self.begin().await?;
        connection.run(&format!("DROP TABLE IF EXISTS {}; COMMIT", self.table)).await?;
        connection.close().await;
        Ok(())
    }
}
