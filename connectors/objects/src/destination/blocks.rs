//! A shard's rows as small Parquet files, whose row groups the committing process joins without decoding them.

use std::mem;

use anyhow::Result;
use arrow_array::RecordBatch;
use bytes::{Buf, Bytes};
use datakit_connector::parts::BlockEncoder;

use crate::format::{self, Encoder, Options, Spool, parquet::ROW_GROUP_ROWS};

/// Of its rows in memory.
const BLOCK_BYTES: usize = 64 << 20;

/// Rows as the file has them.
pub struct Stored {
    pub rows: RecordBatch,
    /// As they count in a report.
    pub size: usize,
    /// Those of several batches add up, wrapping.
    pub hash: u64,
}

#[derive(Default)]
pub struct Block {
    pub rows: u64,
    pub hash: u64,
    pub file: Bytes,
}

pub struct ParquetBlocks<F> {
    options: Options,
    block_rows: usize,
    store: F,
    open: Option<(Box<dyn Encoder>, Spool)>,
    /// So far, and without its file.
    block: Block,
    size: usize,
}

impl Block {
    pub fn decode(mut bytes: Bytes) -> Result<Block> {
        Ok(Block { rows: bytes.try_get_u64()?, hash: bytes.try_get_u64()?, file: bytes })
    }
}

impl<F: FnMut(&RecordBatch) -> Result<Stored> + Send> ParquetBlocks<F> {
    pub fn new(mut options: Options, store: F) -> ParquetBlocks<F> {
        let block_rows = options.row_group_rows.unwrap_or(ROW_GROUP_ROWS);
        // The batch that fills a block would otherwise leave it a second, tiny row group.
        options.row_group_rows.get_or_insert(2 * ROW_GROUP_ROWS);
        ParquetBlocks { options, block_rows, store, open: None, block: Block::default(), size: 0 }
    }
}

impl<F: FnMut(&RecordBatch) -> Result<Stored> + Send> BlockEncoder for ParquetBlocks<F> {
    fn push(&mut self, rows: &RecordBatch) -> Result<(usize, Option<Bytes>)> {
        let Stored { rows, size, hash } = (self.store)(rows)?;
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let out = Spool::default();
                (format::encoder(&self.options, rows.schema(), out.clone())?, out)
            }
        };
        self.open.insert(open).0.write(&rows)?;
        self.block.rows += rows.num_rows() as u64;
        self.block.hash = self.block.hash.wrapping_add(hash);
        self.size += size;
        let is_full = self.block.rows >= self.block_rows as u64 || self.size >= BLOCK_BYTES;
        Ok((size, if is_full { self.flush()? } else { None }))
    }

    fn flush(&mut self) -> Result<Option<Bytes>> {
        let Some((encoder, out)) = self.open.take() else { return Ok(None) };
        encoder.finish()?;
        self.size = 0;
        let Block { rows, hash, .. } = mem::take(&mut self.block);
        let header = Bytes::from([rows, hash].map(u64::to_be_bytes).concat());
        Ok(Some([vec![header], out.take_all()].concat().concat().into()))
    }
}
