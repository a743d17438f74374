//! One file being written. A batch is encoded on another thread while the engine fetches the next.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use bytes::Bytes;
use datakit_connector::progress::note_movement;
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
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
        self.encode(move |encoder| encoder.write(&rows)).await
    }

    /// Takes the rows of a whole file of its own format and schema.
    pub async fn append(&mut self, file: Bytes) -> Result<()> {
        self.encode(move |encoder| encoder.append(file)).await
    }

    async fn encode(&mut self, work: impl FnOnce(&mut dyn Encoder) -> Result<()> + Send + 'static) -> Result<()> {
        note_movement();
        let mut encoder = (&mut self.encoder).await.context("the encoder failed")??;
        self.encoder = spawn_blocking(move || work(&mut *encoder).map(|()| encoder));
        self.upload.append(self.spool.take_full()).await
    }

    /// So far, without the rows that are still being encoded.
    pub fn size(&self) -> u64 {
        self.upload.unpublished.size
    }

    pub async fn finish(self) -> Result<Unpublished> {
        Ok(self.end().await?.0)
    }

    /// Gives the file's footer too.
    pub async fn finish_parquet(self) -> Result<(Unpublished, ParquetMetaData)> {
        let (file, last) = self.end().await?;
        Ok((file, ParquetMetaDataReader::new().parse_and_finish(&Bytes::from(last.concat()))?))
    }

    /// With all that the encoder wrote last.
    async fn end(mut self) -> Result<(Unpublished, Vec<Bytes>)> {
        let encoder = self.encoder.await.context("the encoder failed")??;
        spawn_blocking(move || encoder.finish()).await.context("the encoder failed")??;
        let last = self.spool.take_all();
        self.upload.append(last.clone()).await?;
        Ok((self.upload.finish().await?, last))
    }
}
