//! The one `COPY FROM` that a connection can have under way.

use std::pin::Pin;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures::SinkExt;
use tokio_postgres::CopyInSink;

use crate::{
    connection::{Connection, explain},
    copy_format::{HEADER, TRAILER},
};

#[derive(Default)]
pub struct Copier(Option<OpenCopy>);

struct OpenCopy {
    statement: String,
    table: String,
    sink: Pin<Box<CopyInSink<Bytes>>>,
}

impl Copier {
    /// Goes on with the copy that is under way if it has the same statement.
    pub async fn send(&mut self, connection: &Connection, statement: &str, table: &str, rows: Vec<u8>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        if self.0.as_ref().is_some_and(|open| open.statement != statement) {
            self.finish().await?;
        }
        let open = match &mut self.0 {
            Some(open) => open,
            None => {
                let mut sink = Box::pin(connection.client.copy_in(statement).await.map_err(explain)?);
                sink.feed(Bytes::from_static(HEADER)).await.map_err(explain)?;
                self.0.insert(OpenCopy { statement: statement.into(), table: table.into(), sink })
            }
        };
        open.sink.send(rows.into()).await.map_err(explain)
    }

    /// The server reports a bad row only here.
    pub async fn finish(&mut self) -> Result<()> {
        let Some(OpenCopy { table, mut sink, .. }) = self.0.take() else { return Ok(()) };
        let finished = async {
            sink.feed(Bytes::from_static(TRAILER)).await?;
            sink.as_mut().finish().await
        };
        finished.await.map(drop).map_err(explain).with_context(|| format!("table {table:?}"))
    }
}
