//! The one `COPY FROM`, or long statement, that a connection can have under way.

use std::pin::Pin;

use anyhow::{Context, Result};
use bytes::Bytes;
use datakit_connector::{FailedTable, progress::note_movement};
use futures::{SinkExt, TryStreamExt};
use tokio_postgres::{CopyInSink, SimpleQueryStream};

use crate::{
    connection::Connection,
    copy_format::{HEADER, TRAILER},
};

/// Of the rows that wait for a statement to end.
const MAX_WAITING_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct Copier {
    open: Option<OpenCopy>,
    running: Option<Running>,
}

struct OpenCopy {
    statement: String,
    table: String,
    sink: Pin<Box<CopyInSink<Bytes>>>,
}

struct Running {
    answer: Pin<Box<SimpleQueryStream>>,
    table: String,
    waiting: Vec<Waiting>,
}

struct Waiting {
    statement: String,
    table: String,
    rows: Vec<u8>,
}

impl Copier {
    /// Goes on with the copy that is under way if it has the same statement.
    pub async fn send(&mut self, connection: &Connection, statement: &str, table: &str, rows: Vec<u8>) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let Some(Running { waiting, .. }) = &mut self.running else {
            return self.send_now(connection, statement, table, rows).await;
        };
        waiting.push(Waiting { statement: statement.into(), table: table.into(), rows });
        if waiting.iter().map(|it| it.rows.capacity()).sum::<usize>() < MAX_WAITING_BYTES {
            return Ok(());
        }
        self.end_statement(connection).await
    }

    /// Does not wait for the statements, so that the next rows are made ready meanwhile. They are sent after it.
    pub async fn start_statement(&mut self, connection: &Connection, statements: &str, table: &str) -> Result<()> {
        self.finish(connection).await?;
        let answer = Box::pin(connection.answer(connection.client.simple_query_raw(statements)).await?);
        self.running = Some(Running { answer, table: table.into(), waiting: Vec::new() });
        Ok(())
    }

    /// Afterwards all has taken effect, and the connection is free.
    pub async fn finish(&mut self, connection: &Connection) -> Result<()> {
        self.end_statement(connection).await?;
        self.end_copy(connection).await
    }

    async fn send_now(&mut self, connection: &Connection, statement: &str, table: &str, rows: Vec<u8>) -> Result<()> {
        if self.open.as_ref().is_some_and(|open| open.statement != statement) {
            self.end_copy(connection).await?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            None => {
                let mut sink = Box::pin(connection.answer(connection.client.copy_in(statement)).await?);
                connection.answer(sink.feed(Bytes::from_static(HEADER))).await?;
                self.open.insert(OpenCopy { statement: statement.into(), table: table.into(), sink })
            }
        };
        note_movement();
        connection.answer(open.sink.send(rows.into())).await
    }

    async fn end_statement(&mut self, connection: &Connection) -> Result<()> {
        let Some(Running { answer, table, waiting }) = self.running.take() else { return Ok(()) };
        connection.answer(answer.try_collect::<Vec<_>>()).await.with_context(|| FailedTable(table))?;
        for Waiting { statement, table, rows } in waiting {
            self.send_now(connection, &statement, &table, rows).await?;
        }
        Ok(())
    }

    /// The server reports a bad row only here.
    async fn end_copy(&mut self, connection: &Connection) -> Result<()> {
        let Some(OpenCopy { table, mut sink, .. }) = self.open.take() else { return Ok(()) };
        let finished = async {
            sink.feed(Bytes::from_static(TRAILER)).await?;
            sink.as_mut().finish().await
        };
        connection.answer(finished).await.map(drop).with_context(|| FailedTable(table))
    }
}
