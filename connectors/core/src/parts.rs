//! Rows that are durable and show to no reader, until some process commits them: those of a shard, or of a first copy.

use anyhow::Result;
use arrow_array::RecordBatch;
use async_trait::async_trait;
use bytes::Bytes;

/// Named blocks of bytes in a destination's Store, apart from its tables.
#[async_trait]
pub trait PartStore: Send + Sync {
    /// Before the first `put`.
    async fn create(&self) -> Result<()>;
    /// No name is given twice.
    async fn put(&self, name: &str, block: Bytes) -> Result<()>;
    /// None if it is gone.
    async fn get(&self, name: &str) -> Result<Option<Bytes>>;
    /// Removes every block, and all that `create` made.
    async fn remove(&self) -> Result<()>;
}

/// Turns rows into blocks.
pub trait BlockEncoder: Send {
    /// Gives the size of the rows in bytes, and a block if they have filled one.
    fn push(&mut self, rows: &RecordBatch) -> Result<(usize, Option<Bytes>)>;
    /// The rows that are in no block yet. More may be pushed afterwards.
    fn flush(&mut self) -> Result<Option<Bytes>>;
}
