//! Reads tables in parallel, all under one snapshot.

mod chunks;
mod cursor;
mod decode;
mod describe;
mod reading;
mod snapshot;

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{ReadRequest, Reading, Source, TableRequest};

pub use self::{
    chunks::field_as_read,
    describe::{Database, name as table_name},
    snapshot::Snapshot,
};
use crate::connection::{Connection, Server};

pub struct PostgresSource {
    server: Arc<Server>,
    readers: usize,
    /// The tables as they were last seen, for `begin` to lock.
    listed: Arc<Database>,
    idle: Option<Connection>,
    snapshot: Option<Arc<Snapshot>>,
}

impl PostgresSource {
    pub fn new(server: Arc<Server>, readers: usize) -> PostgresSource {
        PostgresSource { server, readers, listed: Arc::default(), idle: None, snapshot: None }
    }

    async fn connection(&mut self) -> Result<Connection> {
        match self.idle.take().filter(|connection| !connection.client.is_closed()) {
            Some(connection) => Ok(connection),
            None => self.server.connect().await,
        }
    }
}

pub async fn read_with_arrays_as_text(
    snapshot: Arc<Snapshot>,
    request: &ReadRequest,
    readers: usize,
) -> Result<Box<dyn Reading>> {
    let tables = chunks::plan(&snapshot, request, true).await?;
    Ok(Box::new(reading::start(snapshot, tables, readers, false)))
}

#[async_trait]
impl Source for PostgresSource {
    fn is_snapshot(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let connection = self.connection().await?;
        connection.run(&self.server.begin(&connection, "READ ONLY")).await?;
        self.listed = Arc::new(Database::read(&connection).await?);
        connection.run("COMMIT").await?;
        self.idle = Some(connection);
        Ok(self.listed.schemas())
    }

    async fn begin(&mut self, tables: &[TableRequest]) -> Result<()> {
        self.snapshot = None;
        let connection = self.connection().await?;
        let snapshot = Snapshot::take(self.server.clone(), connection, &self.listed, tables, None).await?;
        (self.listed, self.snapshot) = (snapshot.database.clone(), Some(Arc::new(snapshot)));
        Ok(())
    }

    async fn read(&mut self, request: ReadRequest) -> Result<Box<dyn Reading>> {
        let snapshot = self.snapshot.clone().context("a read came before its round began")?;
        let tables = chunks::plan(&snapshot, &request, false).await.map_err(|error| snapshot.explain(error))?;
        Ok(Box::new(reading::start(snapshot, tables, self.readers, request.allows_errors)))
    }

    async fn end(&mut self) {
        if let Some(snapshot) = self.snapshot.take().and_then(Arc::into_inner) {
            snapshot.release().await;
        }
        if let Some(connection) = self.idle.take() {
            connection.close().await;
        }
    }
}
