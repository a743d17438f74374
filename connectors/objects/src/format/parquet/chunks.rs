//! The bytes of a row group, fetched a block of each column at a time, so that memory does not follow its size.

use std::{
    io::{self, Read},
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::{Context, Result};
use bytes::Bytes;
use parquet::{
    errors::ParquetError,
    file::reader::{ChunkReader, Length},
};

use crate::storage::{BLOCK_BYTES, File};

#[derive(Clone)]
pub struct Chunks(Arc<Inner>);

struct Inner {
    file: File,
    /// For each column: where it is in the file, and the part of it that is at hand, with where that starts.
    columns: Mutex<Vec<(Range<u64>, u64, Bytes)>>,
}

impl Chunks {
    /// `tail` is the end of the file, which may hold them all already.
    pub fn fetch(file: &File, mut columns: Vec<Range<u64>>, tail: &Bytes) -> Result<Chunks> {
        let held = file.meta.size - tail.len() as u64;
        columns.sort_by_key(|column| column.start);
        let blocks = match columns.first() {
            Some(first) if first.start >= held => vec![(first.start..file.meta.size, held, tail.clone())],
            _ => {
                let starts: Vec<_> = columns.iter().map(|it| it.start..it.end.min(it.start + BLOCK_BYTES)).collect();
                columns
                    .into_iter()
                    .zip(file.ranges(&starts)?)
                    .map(|(column, block)| (column.clone(), column.start, block))
                    .collect()
            }
        };
        Ok(Chunks(Arc::new(Inner { file: file.clone(), columns: Mutex::new(blocks) })))
    }

    /// At least `length` bytes from `start`.
    fn at(&self, start: u64, length: u64) -> Result<Bytes> {
        let mut columns = self.0.columns.lock().unwrap_or_else(PoisonError::into_inner);
        let index = columns.partition_point(|(column, ..)| column.start <= start).checked_sub(1);
        let (column, held, block) = &mut columns[index.context("a page is outside its column")?];
        if start < *held || start + length > *held + block.len() as u64 {
            *block = self.0.file.range(start..column.end.min(start + BLOCK_BYTES).max(start + length))?;
            *held = start;
        }
        Ok(block.slice((start - *held) as usize..))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.file.meta.size
    }
}

impl ChunkReader for Chunks {
    type T = HeaderReader;

    fn get_read(&self, start: u64) -> Result<HeaderReader, ParquetError> {
        Ok(HeaderReader(self.clone(), start))
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.at(start, length as u64)
            .map(|bytes| bytes.slice(..length))
            .map_err(|error| ParquetError::External(error.into()))
    }
}

/// Reads the header of a page.
pub struct HeaderReader(Chunks, u64);

impl Read for HeaderReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let read = (&self.0.at(self.1, 1).map_err(io::Error::other)?[..]).read(into)?;
        self.1 += read as u64;
        Ok(read)
    }
}
