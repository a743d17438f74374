//! Sorts more records than fit in memory. What does not fit goes to a file in `TMPDIR` that has no name.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, binary_heap::PeekMut},
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Cursor, Read, Seek, Write},
    mem,
    ops::Range,
    os::unix::fs::FileExt,
    sync::Arc,
};

use anyhow::{Context, Result};

use crate::progress::note_movement;

const MEMORY_BYTES: usize = 4 << 20;
const RUNS_AT_ONCE: usize = 128;
const BUFFER_BYTES: usize = 32 << 10;
/// The lengths of a record's key and of its value.
const HEADER_BYTES: usize = 8;

/// Records with equal keys keep their order.
pub struct Sorter {
    memory_bytes: usize,
    records: Vec<u8>,
    /// The start of each record's key, which settles most comparisons, and where the record is.
    index: Vec<([u64; 2], usize)>,
    file: Option<Arc<File>>,
    /// The sorted parts of the file, oldest first.
    runs: Vec<Range<u64>>,
}

impl Default for Sorter {
    fn default() -> Sorter {
        Sorter { memory_bytes: MEMORY_BYTES, records: Vec::new(), index: Vec::new(), file: None, runs: Vec::new() }
    }
}

impl Sorter {
    /// Adds one record.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.index.push((prefix(key), self.records.len()));
        write_record(&mut self.records, key, value)?;
        if self.records.len() + mem::size_of_val(self.index.as_slice()) >= self.memory_bytes {
            self.spill().with_context(cannot_spill)?;
        }
        Ok(())
    }

    /// Ends the input.
    pub fn finish(mut self) -> Result<Sorted> {
        let mut last = Vec::with_capacity(self.records.len());
        self.write_sorted(&mut last)?;
        self.records = Vec::new();
        let mut readers = self.few_runs().with_context(cannot_spill)?;
        readers.push(Box::new(Cursor::new(last)));
        Ok(Sorted::new(readers)?)
    }

    fn write_sorted(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let parts = |start: usize| {
            let [key, value] = lengths(&self.records[start..]);
            (&self.records[start + HEADER_BYTES..][..key], &self.records[start..][..HEADER_BYTES + key + value])
        };
        self.index.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| parts(a.1).0.cmp(parts(b.1).0)));
        self.index.drain(..).try_for_each(|(_, start)| out.write_all(parts(start).1))?;
        self.records.clear();
        Ok(())
    }

    fn spill(&mut self) -> io::Result<()> {
        let file = self.file.clone().map_or_else(|| tempfile::tempfile().map(Arc::new), Ok)?;
        let run = append(&file, |out| self.write_sorted(out))?;
        self.runs.push(run);
        self.file = Some(file);
        Ok(())
    }

    /// Merges runs until so few are left that each can have a buffer.
    fn few_runs(&mut self) -> io::Result<Vec<Run>> {
        let Some(mut file) = self.file.take() else { return Ok(Vec::new()) };
        let open = |file: &Arc<File>, runs: &[Range<u64>]| {
            let section = |run: &Range<u64>| Section { file: file.clone(), left: run.clone() };
            Vec::from_iter(runs.iter().map(|run| Box::new(BufReader::with_capacity(BUFFER_BYTES, section(run))) as Run))
        };
        while self.runs.len() > RUNS_AT_ONCE {
            let next = tempfile::tempfile()?;
            let merge = |runs: &[Range<u64>]| {
                let mut sorted = Sorted::new(open(&file, runs))?;
                append(&next, |out| {
                    while let Some((key, value)) = sorted.next_record()? {
                        write_record(out, key, value)?;
                    }
                    Ok(())
                })
            };
            self.runs = self.runs.chunks(RUNS_AT_ONCE).map(merge).collect::<io::Result<_>>()?;
            file = Arc::new(next);
        }
        Ok(open(&file, &self.runs))
    }
}

pub(crate) fn cannot_spill() -> String {
    let directory = std::env::temp_dir();
    format!("cannot sort in {}; make room there, or raise spec.resources.ephemeralStorage", directory.display())
}

fn append(mut file: &File, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<Range<u64>> {
    note_movement();
    let (start, mut out) = (file.stream_position()?, BufWriter::with_capacity(8 * BUFFER_BYTES, file));
    write(&mut out)?;
    Ok(start..out.stream_position()?)
}

fn write_record(out: &mut (impl Write + ?Sized), key: &[u8], value: &[u8]) -> io::Result<()> {
    for part in [key, value] {
        out.write_all(&u32::try_from(part.len()).map_err(io::Error::other)?.to_le_bytes())?;
    }
    out.write_all(key)?;
    out.write_all(value)
}

fn lengths(header: &[u8]) -> [usize; 2] {
    [0, 1].map(|index| u32::from_le_bytes(header.as_chunks().0[index]) as usize)
}

fn prefix(key: &[u8]) -> [u64; 2] {
    let (mut bytes, length) = ([0; 16], key.len().min(16));
    bytes[..length].copy_from_slice(&key[..length]);
    [0, 1].map(|index| u64::from_be_bytes(bytes.as_chunks().0[index]))
}

struct Section {
    file: Arc<File>,
    left: Range<u64>,
}

impl Read for Section {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        note_movement();
        let length = (self.left.end - self.left.start).min(into.len() as u64);
        self.file.read_exact_at(&mut into[..length as usize], self.left.start)?;
        self.left.start += length;
        Ok(length as usize)
    }
}

type Run = Box<dyn BufRead + Send + Sync>;

/// A sorter's records, in the order of their keys.
pub struct Sorted {
    heads: BinaryHeap<Box<Head>>,
    /// The first head's record has been handed out.
    is_taken: bool,
}

impl Sorted {
    fn new(runs: Vec<Run>) -> io::Result<Sorted> {
        let mut heads = BinaryHeap::new();
        for (number, run) in runs.into_iter().enumerate() {
            let mut head = Box::new(Head { prefix: [0; 2], record: Vec::new(), key_length: 0, number, run });
            heads.extend(head.advance()?.then_some(head));
        }
        Ok(Sorted { heads, is_taken: false })
    }

    /// Its key and its value.
    pub fn next_record(&mut self) -> io::Result<Option<(&[u8], &[u8])>> {
        if mem::replace(&mut self.is_taken, true)
            && let Some(mut first) = self.heads.peek_mut()
            && !first.advance()?
        {
            PeekMut::pop(first);
        }
        Ok(self.heads.peek().map(|head| head.record.split_at(head.key_length)))
    }
}

/// A run, and its next record.
struct Head {
    prefix: [u64; 2],
    record: Vec<u8>,
    key_length: usize,
    number: usize,
    run: Run,
}

impl Head {
    fn advance(&mut self) -> io::Result<bool> {
        if self.run.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let mut header = [0; HEADER_BYTES];
        self.run.read_exact(&mut header)?;
        let [key, value] = lengths(&header);
        self.record.resize(key + value, 0);
        self.run.read_exact(&mut self.record)?;
        (self.prefix, self.key_length) = (prefix(&self.record[..key]), key);
        Ok(true)
    }
}

/// Reversed, as the heap gives its greatest first.
impl Ord for Head {
    fn cmp(&self, other: &Head) -> Ordering {
        let keys = || other.record[..other.key_length].cmp(&self.record[..self.key_length]);
        other.prefix.cmp(&self.prefix).then_with(keys).then(other.number.cmp(&self.number))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Head) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head {
    fn eq(&self, other: &Head) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorts_stably_in_memory_on_disk_and_in_several_merges() {
        let mut random = fastrand::Rng::with_seed(3);
        for (memory_bytes, count) in [(MEMORY_BYTES, 0), (MEMORY_BYTES, 3000), (4000, 3000), (100, 3000), (1, 17_000)] {
            // Keys that differ only past the prefix, or only by zeros at the end.
            let mut key = || [vec![0; random.usize(0..2) * 15], vec![random.u8(0..3); random.usize(0..4)]].concat();
            let mut records = Vec::from_iter((0..count).map(|number: u32| (key(), number.to_be_bytes().to_vec())));
            let mut sorter = Sorter { memory_bytes, ..Sorter::default() };
            records.iter().for_each(|(key, value)| sorter.push(key, value).unwrap());
            assert!(sorter.records.len() < memory_bytes);
            let (mut sorted, mut found) = (sorter.finish().unwrap(), Vec::new());
            while let Some((key, value)) = sorted.next_record().unwrap() {
                found.push((key.to_vec(), value.to_vec()));
            }
            records.sort();
            assert!(found == records, "with {memory_bytes} bytes");
        }
    }
}
