//! Where an encoder writes, and an upload takes from.

use std::{
    io::{self, Write},
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;

const BLOCK_BYTES: usize = 64 << 10;

/// Clones share their bytes.
#[derive(Clone, Default)]
pub struct Spool(Arc<Mutex<Blocks>>);

#[derive(Default)]
struct Blocks {
    full: Vec<Bytes>,
    last: Vec<u8>,
}

impl Spool {
    pub fn take_full(&self) -> Vec<Bytes> {
        mem::take(&mut self.blocks().full)
    }

    pub fn take_all(&self) -> Vec<Bytes> {
        let Blocks { mut full, last } = mem::take(&mut *self.blocks());
        full.extend((!last.is_empty()).then(|| last.into()));
        full
    }

    fn blocks(&self) -> MutexGuard<'_, Blocks> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for Spool {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut blocks = self.blocks();
        let taken = bytes.len().min(BLOCK_BYTES - blocks.last.len());
        blocks.last.extend_from_slice(&bytes[..taken]);
        if blocks.last.len() == BLOCK_BYTES {
            let full = mem::replace(&mut blocks.last, Vec::with_capacity(BLOCK_BYTES));
            blocks.full.push(full.into());
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
