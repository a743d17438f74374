//! Follows the binary log, and sends its changes as change records.
//!
//! The log names no columns, so a table's layout is saved with its copy. Whatever may have changed that layout, or has
//! changed rows without logging them, has the table copied again. Nothing is made on the server.

mod cascades;
mod cells;
mod dump;
mod events;
mod followed;
mod follower;
mod gaps;
mod json;
mod layout;
mod log;
mod position;
mod prerequisites;
mod records;
mod start;
mod statements;
mod tables;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    ReadRequest, Reading, Source, SourceState, SourceTable, Split, TableRequest, state::SavedCursors,
};

pub use self::prerequisites::unmet as unmet_prerequisites;
use self::start::Start;
use crate::{
    catalog::{Catalog, digest},
    connection::{Connection, Server},
    outbox,
};

pub struct BinlogSource {
    server: Arc<Server>,
    subscriber: String,
    listed: Arc<Catalog>,
    /// The one that listed them, until the read takes it.
    connection: Option<Connection>,
}

impl BinlogSource {
    pub fn new(server: Arc<Server>, subscriber: String) -> BinlogSource {
        BinlogSource { server, subscriber, listed: Arc::default(), connection: None }
    }
}

#[async_trait]
impl Source for BinlogSource {
    fn is_snapshot(&self) -> bool {
        false
    }

    fn is_log(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let mut connection = Connection::open(&self.server).await?;
        let fixes = unmet_prerequisites(&self.server, &mut connection).await?;
        ensure!(fixes.is_empty(), "its log cannot be followed; to replicate: {}", fixes.join("; "));
        self.listed = Arc::new(Catalog::read(&mut connection).await?);
        self.connection = Some(connection);
        Ok(self.listed.0.values().map(|table| followed::listed(&self.server, table)).collect())
    }

    /// The log itself shows whether the server and the table are still the same.
    async fn inspect(&mut self, table: &TableRequest, _: &SavedCursors) -> Result<Option<SourceState>> {
        let columns = self.listed.get(&table.name)?.columns.iter();
        let columns = columns.map(|column| (column.name.clone(), digest(&column.definition(&self.server)))).collect();
        let table = SourceTable { columns, ..SourceTable::default() };
        Ok(Some(SourceState { table, is_current_state: true, ..SourceState::default() }))
    }

    async fn read(&mut self, request: ReadRequest, _: Vec<Split>) -> Result<Box<dyn Reading>> {
        let connection =
            self.connection.take().context("one plugin would need the log read twice; split the Transform")?;
        let cursors = SavedCursors::load(request.cursors.as_ref().context("replication needs cursors")?).await?;
        let (server, subscriber, catalog) = (self.server.clone(), self.subscriber.clone(), self.listed.clone());
        Ok(outbox::reading(|out| async {
            let start = Start { server, subscriber, catalog, connection, request, cursors, out };
            Box::pin(start.run()).await?.run().await
        }))
    }
}
