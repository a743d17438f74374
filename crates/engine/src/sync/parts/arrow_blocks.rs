//! Rows as Arrow's own streams. They lack the two columns that say who wrote them and when, which the commit adds.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::{reader::StreamDecoder, writer::StreamWriter};
use arrow_schema::SchemaRef;
use bytes::Bytes;
use datakit_connector::parts::BlockEncoder;

use crate::rows::sync_columns::{COLUMNS, SyncColumns};

const BLOCK_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct ArrowBlocks(Option<StreamWriter<Vec<u8>>>);

impl BlockEncoder for ArrowBlocks {
    fn push(&mut self, rows: &RecordBatch) -> Result<(usize, Option<Bytes>)> {
        let is_own = |index: &usize| !COLUMNS.contains(&rows.schema_ref().field(*index).name().as_str());
        let rows = rows.project(&Vec::from_iter((0..rows.num_columns()).filter(is_own)))?;
        let writer = self.0.take().map_or_else(|| StreamWriter::try_new(Vec::new(), rows.schema_ref()), Ok)?;
        let writer = self.0.insert(writer);
        let before = writer.get_ref().len();
        writer.write(&rows)?;
        let after = writer.get_ref().len();
        Ok((after - before, if after >= BLOCK_BYTES { self.flush()? } else { None }))
    }

    fn flush(&mut self) -> Result<Option<Bytes>> {
        Ok(self.0.take().map(StreamWriter::into_inner).transpose()?.map(Bytes::from))
    }
}

/// `schema` is that of the rows as they were pushed.
pub fn decode(block: Bytes, schema: &SchemaRef, stamp: &mut SyncColumns) -> Result<Vec<RecordBatch>> {
    let (mut decoder, mut rest) = (StreamDecoder::new(), Buffer::from(block));
    let mut batches = Vec::new();
    while let Some(rows) = decoder.decode(&mut rest)? {
        let mut own = rows.columns().iter().cloned();
        let columns = schema.fields().iter().map(|field| match COLUMNS.iter().position(|name| name == field.name()) {
            Some(index) => Some(stamp.column(index, rows.num_rows())),
            None => own.next(),
        });
        let columns = columns.collect::<Option<_>>().context("staged rows lack a column")?;
        batches.push(RecordBatch::try_new(schema.clone(), columns)?);
    }
    decoder.finish()?;
    Ok(batches)
}
