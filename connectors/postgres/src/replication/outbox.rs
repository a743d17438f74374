//! The queue from the task that reads the log to the engine.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use datakit_connector::Message;
use tokio::sync::mpsc::Sender;

const UNWANTED: &str = "the changes are no longer wanted";

/// A message, with its position if it is a checkpoint. None is the end.
pub type Sent = Result<Option<(Message, Option<u64>)>>;

#[derive(Clone)]
pub struct Outbox(pub Sender<Sent>);

impl Outbox {
    pub async fn send(&self, message: Message) -> Result<()> {
        self.0.send(Ok(Some((message, None)))).await.ok().context(UNWANTED)
    }

    pub async fn checkpoint(&self, cursors: RecordBatch, lsn: u64) -> Result<()> {
        self.0.send(Ok(Some((Message::Checkpoint(cursors), Some(lsn))))).await.ok().context(UNWANTED)
    }

    pub async fn end(&self, outcome: Result<()>) {
        drop(self.0.send(outcome.map(|()| None)).await);
    }
}
