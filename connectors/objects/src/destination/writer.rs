//! One file being written. A batch is encoded on another thread while the engine fetches the next.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use tokio::task::{JoinHandle, spawn_blocking};

use super::upload::{Unpublished, Upload};
use crate::format::{self, Encoder, Options, Spool};

pub struct FileWriter {
    upload: Upload,
    spool: Spool,
    /// It comes back when it has taken the last batch.
    encoder: JoinHandle<Result<Box<dyn Encoder>>>,
}

impl FileWriter {
    pub fn new(upload: Upload, schema: SchemaRef, options: Options) -> FileWriter {
        let spool = Spool::default();
        let out = spool.clone();
        FileWriter { upload, spool, encoder: spawn_blocking(move || format::encoder(&options, schema, out)) }
    }

    pub async fn write(&mut self, rows: RecordBatch) -> Result<()> {
        let mut encoder = (&mut self.encoder).await.context("the encoder failed")??;
        self.encoder = spawn_blocking(move || encoder.write(&rows).map(|()| encoder));
        self.upload.append(self.spool.take_full()).await
    }

    /// So far, without the rows that are still being encoded.
    pub fn size(&self) -> u64 {
        self.upload.unpublished.size
    }

    pub async fn finish(mut self) -> Result<Unpublished> {
        let encoder = self.encoder.await.context("the encoder failed")??;
        spawn_blocking(move || encoder.finish()).await.context("the encoder failed")??;
        self.upload.append(self.spool.take_all()).await?;
        self.upload.finish().await
    }
}
