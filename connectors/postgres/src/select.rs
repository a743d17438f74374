//! The rows of a query, by a binary `COPY`.

use std::pin::Pin;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use datakit_connector::progress::note_movement;
use futures::TryStreamExt;
use tokio_postgres::CopyOutStream;

use crate::{
    connection::Connection,
    copy_format::{HEADER, MALFORMED, TRAILER},
};

/// Dropping it before its end cuts the connection, whose next statement would otherwise wait for all the other rows.
pub struct Rows<'a> {
    connection: &'a Connection,
    /// The server sends one message for each row.
    messages: Pin<Box<CopyOutStream>>,
    current: Bytes,
    has_ended: bool,
}

impl Connection {
    pub async fn select(&self, query: &str) -> Result<Rows<'_>> {
        let statement = format!("COPY ({query}) TO STDOUT (FORMAT binary)");
        let messages = Box::pin(self.answer(self.client.copy_out(&statement)).await?);
        Ok(Rows { connection: self, messages, current: Bytes::new(), has_ended: false })
    }
}

impl Rows<'_> {
    /// A count of cells, then each with its length. None only once the server has said that it sent every row.
    pub async fn next(&mut self) -> Result<Option<&[u8]>> {
        ensure!(!self.has_ended, "the rows have ended");
        note_movement();
        let is_first = self.current.is_empty();
        self.current = self.message().await?.context(MALFORMED)?;
        let start = if is_first { HEADER.len() } else { 0 };
        if self.current.get(start..) != Some(TRAILER) {
            return Ok(Some(self.current.get(start..).context(MALFORMED)?));
        }
        ensure!(self.message().await?.is_none(), MALFORMED);
        Ok(None)
    }

    /// Reads to the end, so that the connection can be used again.
    pub async fn discard(mut self) {
        while let Ok(Some(_)) = self.next().await {}
    }

    async fn message(&mut self) -> Result<Option<Bytes>> {
        let message = self.connection.answer(self.messages.try_next()).await;
        self.has_ended = !matches!(message, Ok(Some(_)));
        message
    }
}

impl Drop for Rows<'_> {
    fn drop(&mut self) {
        if !self.has_ended {
            self.connection.driver.abort();
        }
    }
}
