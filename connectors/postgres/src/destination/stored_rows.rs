//! Hashes of the rows that a table has, so that a row which arrives unchanged need not be sent to the server.
//!
//! Reading a row costs the server a third of what staging and comparing it does. A row that is not known here is staged
//! and compared as any other, so the same value in other bytes costs only time.

use anyhow::{Context, Result};
use datakit_connector::{Round, record_file::RecordFile};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::{copy::Copier, incoming::Incoming};
use crate::{
    connection::Connection,
    copy_format::{self, MALFORMED},
    sql::{self, literal},
};

/// For all the tables that are open at once. Each row takes 16 bytes.
pub const MAX_ROWS: usize = 3_000_000;
/// What any table counts as, which bounds the temporary files too.
pub const MIN_SHARE: usize = MAX_ROWS / 32;
/// A smaller table is compared quickly by the server.
const MIN_TABLE_BYTES: u64 = 1 << 20;
const KEY_BLOCK_BYTES: usize = 64 << 10;
/// Of an entry. The 96 bits above them are the hash.
const NUMBER_BITS: u32 = 32;
/// About how many entries share the first bits of their hashes.
const BUCKET_ROWS: usize = 16;

/// One Transform's rows in one table.
pub struct StoredRows {
    /// Quoted. Only rows of these columns, in this order, can be looked for.
    pub columns: String,
    seed: u64,
    /// Each row's hash and number, sorted.
    entries: Vec<u128>,
    /// Where the entries of each bucket start, and where the last ends.
    buckets: Vec<u32>,
    /// One bit for each row, by its number.
    arrived: Vec<u64>,
    /// Each row's key as a row of a `COPY`, by its number, in blocks.
    keys: RecordFile,
}

impl StoredRows {
    /// The rows that meet `condition`. None if the table is too small to gain, or has more rows than `room`.
    pub async fn read(
        connection: &Connection,
        round: &Round,
        table: &str,
        columns: &[Incoming],
        condition: &str,
        room: usize,
    ) -> Result<Option<StoredRows>> {
        // The key of a table does not bind its children.
        let is_suitable = format!(
            "EXISTS (SELECT FROM pg_class WHERE oid = {}::regclass AND NOT relhassubclass AND reltuples <= {room}
               AND pg_relation_size(oid) >= {MIN_TABLE_BYTES})",
            literal(table)
        );
        if !connection.is_true(&is_suitable).await? {
            return Ok(None);
        }
        let key = Vec::from_iter((0..columns.len()).filter(|index| columns[*index].is_key));
        let columns = sql::identifiers(columns.iter().map(|it| &it.name));
        let query = format!("SELECT {columns} FROM {table} WHERE {condition} LIMIT {}", room + 1);
        let mut rows = connection.select(&query).await?;
        let (seed, mut keys) = (round.sync_time.as_nanosecond() as u64, RecordFile::default());
        let (mut entries, mut block) = (Vec::new(), Vec::new());
        while let Some(row) = rows.next().await? {
            entries.push(hash(row, seed) << NUMBER_BITS | entries.len() as u128);
            block.extend_from_slice(&(key.len() as u16).to_be_bytes());
            copy_format::put_cells(row, &key, &mut block).context(MALFORMED)?;
            if block.len() >= KEY_BLOCK_BYTES {
                keys.append(&[&std::mem::take(&mut block)])?;
            }
        }
        keys.append(&[&block])?;
        Ok((entries.len() <= room).then(|| StoredRows::new(columns, seed, entries, keys)))
    }

    fn new(columns: String, seed: u64, mut entries: Vec<u128>, keys: RecordFile) -> StoredRows {
        entries.sort_unstable();
        let count = entries.len() / BUCKET_ROWS + 1;
        let mut buckets = vec![0; count + 1];
        entries.iter().for_each(|entry| buckets[bucket(entry >> NUMBER_BITS, count) + 1] += 1);
        (0..count).for_each(|index| buckets[index + 1] += buckets[index]);
        StoredRows { columns, seed, arrived: vec![0; entries.len().div_ceil(64)], entries, buckets, keys }
    }

    /// How much of [`MAX_ROWS`] it takes.
    pub fn share(&self) -> usize {
        self.entries.len().max(MIN_SHARE)
    }

    /// The rows that the table does not have as they are, and how many they are.
    pub fn differing(&mut self, mut rows: &[u8]) -> Result<(Vec<u8>, usize)> {
        let (mut kept, mut count) = (Vec::new(), 0);
        while !rows.is_empty() {
            let row = copy_format::row(&mut rows).context(MALFORMED)?;
            match self.number_of(row).filter(|number| !self.has_arrived(*number)) {
                Some(number) => self.arrived[number / 64] |= 1 << (number % 64),
                None => {
                    kept.extend_from_slice(row);
                    count += 1;
                }
            }
        }
        Ok((kept, count))
    }

    /// Fills `table` with the keys of the rows that did not arrive as they are. Each has changed, or is gone.
    pub async fn send_missing_keys(&self, connection: &Connection, table: &str) -> Result<()> {
        let (statement, mut copier) = (format!("COPY {table} FROM STDIN (FORMAT binary)"), Copier::default());
        let mut number = 0;
        for block in self.keys.iter() {
            let (block, mut missing) = (block?, Vec::new());
            let mut keys = block.as_slice();
            while !keys.is_empty() {
                let key = copy_format::row(&mut keys).context(MALFORMED)?;
                if !self.has_arrived(number) {
                    missing.extend_from_slice(key);
                }
                number += 1;
            }
            copier.send(connection, &statement, table, missing).await?;
        }
        copier.finish(connection).await
    }

    fn number_of(&self, row: &[u8]) -> Option<usize> {
        let hash = hash(row, self.seed);
        let index = bucket(hash, self.buckets.len() - 1);
        let near = &self.entries[self.buckets[index] as usize..self.buckets[index + 1] as usize];
        near.iter().find(|entry| *entry >> NUMBER_BITS == hash).map(|entry| *entry as u32 as usize)
    }

    fn has_arrived(&self, number: usize) -> bool {
        self.arrived[number / 64] & 1 << (number % 64) != 0
    }
}

fn hash(row: &[u8], seed: u64) -> u128 {
    xxh3_128_with_seed(row, seed) >> NUMBER_BITS
}

/// It rises with the hash, so sorted entries are in the order of their buckets.
fn bucket(hash: u128, count: usize) -> usize {
    ((hash * count as u128) >> (u128::BITS - NUMBER_BITS)) as usize
}
