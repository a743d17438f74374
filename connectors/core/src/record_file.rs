//! Records in a temporary file, which is made only when they outgrow a small buffer.

use std::{fs::File, os::unix::fs::FileExt};

use anyhow::{Context, Result};

use crate::spill::cannot_spill;

const BUFFER_BYTES: usize = 1 << 20;

/// Records of bytes in a temporary file.
#[derive(Default)]
pub struct RecordFile {
    file: Option<File>,
    written: u64,
    buffer: Vec<u8>,
}

impl RecordFile {
    /// Returns the record's place. The first is at 0.
    pub fn append(&mut self, parts: &[&[u8]]) -> Result<u64> {
        if self.buffer.len() >= BUFFER_BYTES {
            let file = self.file.take().map_or_else(tempfile::tempfile, Ok).with_context(cannot_spill)?;
            self.file.insert(file).write_all_at(&self.buffer, self.written).with_context(cannot_spill)?;
            self.written += self.buffer.len() as u64;
            self.buffer.clear();
        }
        let place = self.end();
        self.buffer.extend(u32::try_from(parts.iter().map(|part| part.len()).sum::<usize>())?.to_le_bytes());
        parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
        Ok(place)
    }

    /// Whether nothing has been appended.
    pub fn is_empty(&self) -> bool {
        self.end() == 0
    }

    /// The record that was appended at `place`.
    pub fn read(&self, place: u64) -> Result<Vec<u8>> {
        let length = u32::from_le_bytes(self.bytes(place, 4)?[..].try_into()?);
        self.bytes(place + 4, length as usize)
    }

    /// In the order in which they were appended.
    pub fn iter(&self) -> impl Iterator<Item = Result<Vec<u8>>> {
        let mut place = 0;
        std::iter::from_fn(move || {
            let record = (place < self.end()).then(|| self.read(place))?;
            place = record.as_ref().map_or(u64::MAX, |record| place + 4 + record.len() as u64);
            Some(record)
        })
    }

    fn end(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    fn bytes(&self, place: u64, length: usize) -> Result<Vec<u8>> {
        let Some(file) = self.file.as_ref().filter(|_| place < self.written) else {
            return Ok(self.buffer[(place - self.written) as usize..][..length].into());
        };
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, place).with_context(cannot_spill)?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_by_place_and_in_order() {
        let (mut random, mut file) = (fastrand::Rng::with_seed(3), RecordFile::default());
        let records = Vec::from_iter((0..200).map(|_| vec![random.u8(..); random.usize(0..40_000)]));
        let places = Vec::from_iter(records.iter().map(|record| file.append(&[&[], record]).unwrap()));
        assert!(file.written > 0);
        assert!(places.iter().zip(&records).all(|(place, record)| file.read(*place).unwrap() == *record));
        assert!(file.iter().map(Result::unwrap).eq(records));
    }
}
