//! Hashes of the rows that a table has, so that a row which arrives unchanged need not be sent to the server.
//!
//! Reading a row costs the server a third of what staging and comparing it does. A row that is not known here is staged
//! and compared as any other, so the same value in other bytes costs only time.

mod in_memory;
mod on_disk;

use anyhow::{Context, Result};
use datakit_connector::{Round, record_file::RecordFile};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use self::{in_memory::InMemory, on_disk::OnDisk};
use super::{copy::Copier, incoming::Incoming};
use crate::{
    connection::Connection,
    copy_format::{self, MALFORMED},
    sql::{self, literal},
};

/// The hashes in memory, for all the tables that are open at once. Each takes 16 bytes.
pub const MAX_ROWS: usize = 3_000_000;
/// What any table counts as, which bounds the temporary files too.
pub const MIN_SHARE: usize = MAX_ROWS / 32;
/// What one counts as whose hashes are on disk.
const DISK_SHARE: usize = MAX_ROWS / 4;
/// A smaller table is compared quickly by the server.
const MIN_TABLE_BYTES: u64 = 1 << 20;
const BLOCK_BYTES: usize = 64 << 10;

/// One Transform's rows in one table.
pub struct StoredRows {
    /// Quoted. Only rows of these columns, in this order, can be looked for.
    pub columns: String,
    seed: u64,
    hashes: Hashes,
    arrived: Arrived,
    /// Each row's key as a row of a `COPY`, by its number, in blocks.
    keys: RecordFile,
}

enum Hashes {
    InMemory(InMemory),
    OnDisk(Box<OnDisk>),
}

/// One bit for each stored row, by its number.
struct Arrived(Vec<u64>);

/// Which of a table's rows to read.
pub struct Wanted<'a> {
    /// Quoted.
    pub table: &'a str,
    pub columns: &'a [Incoming],
    pub condition: &'a str,
    /// With more rows than this, it is not worth it.
    pub most: Option<usize>,
}

impl Arrived {
    fn has(&self, number: usize) -> bool {
        self.0[number / 64] & 1 << (number % 64) != 0
    }

    /// False if it had already.
    fn add(&mut self, number: usize) -> bool {
        let is_new = !self.has(number);
        self.0[number / 64] |= 1 << (number % 64);
        is_new
    }
}

impl StoredRows {
    /// None if there is nothing to gain. `room` is how many hashes may stay in memory.
    pub async fn read(
        connection: &Connection,
        round: &Round,
        wanted: Wanted<'_>,
        room: usize,
    ) -> Result<Option<StoredRows>> {
        let Wanted { table, columns, condition, most } = wanted;
        let most =
            if room < DISK_SHARE { room.min(most.unwrap_or(room)) } else { most.unwrap_or(i64::MAX as usize - 1) };
        // The key of a table does not bind its children.
        let is_suitable = format!(
            "EXISTS (SELECT FROM pg_class WHERE oid = {}::regclass AND NOT relhassubclass
                       AND reltuples <= {most} AND pg_relation_size(oid) >= {MIN_TABLE_BYTES})",
            literal(table)
        );
        if !connection.is_true(&is_suitable).await? {
            return Ok(None);
        }
        let key = Vec::from_iter((0..columns.len()).filter(|index| columns[*index].is_key));
        let columns = sql::identifiers(columns.iter().map(|it| &it.name));
        // Workers would mix up the order of the rows.
        connection.run("SET LOCAL max_parallel_workers_per_gather = 0").await?;
        let mut rows =
            connection.select(&format!("SELECT {columns} FROM {table} WHERE {condition} LIMIT {}", most + 1)).await?;
        let seed = round.sync_time.as_nanosecond() as u64;
        let mut keys = RecordFile::default();
        let mut block = Vec::new();
        let mut hashes = Vec::new();
        let mut on_disk: Option<OnDisk> = None;
        let mut count: usize = 0;
        while let Some(row) = rows.next().await? {
            count += 1;
            hashes.push(xxh3_128_with_seed(row, seed));
            if hashes.len() > if on_disk.is_some() { on_disk::BLOCK_HASHES } else { room } {
                on_disk.get_or_insert_default().store(&std::mem::take(&mut hashes))?;
            }
            block.extend_from_slice(&(key.len() as u16).to_be_bytes());
            copy_format::put_cells(row, &key, &mut block).context(MALFORMED)?;
            if block.len() >= BLOCK_BYTES {
                keys.append(&[&std::mem::take(&mut block)])?;
            }
        }
        connection.run("SET LOCAL max_parallel_workers_per_gather = DEFAULT").await?;
        keys.append(&[&block])?;
        let hashes = match on_disk {
            Some(mut on_disk) => on_disk.store(&hashes).map(|()| Hashes::OnDisk(on_disk.into()))?,
            None => Hashes::InMemory(InMemory::new(hashes)),
        };
        let arrived = Arrived(vec![0; count.div_ceil(64)]);
        Ok((count <= most).then_some(StoredRows { columns, seed, hashes, arrived, keys }))
    }

    /// How much of [`MAX_ROWS`] it takes.
    pub fn share(&self) -> usize {
        match &self.hashes {
            Hashes::InMemory(hashes) => hashes.len().max(MIN_SHARE),
            Hashes::OnDisk(_) => DISK_SHARE,
        }
    }

    /// The rows that are to be sent now, as the table does not have them as they are, and how many they are.
    pub fn differing(&mut self, mut rows: &[u8]) -> Result<(Vec<u8>, usize)> {
        let (mut kept, mut count) = (Vec::new(), 0);
        while !rows.is_empty() {
            let row = copy_format::row(&mut rows).context(MALFORMED)?;
            let hash = xxh3_128_with_seed(row, self.seed);
            let is_dealt_with = match &mut self.hashes {
                Hashes::InMemory(hashes) => hashes.number_of(hash).is_some_and(|number| self.arrived.add(number)),
                Hashes::OnDisk(hashes) => hashes.take(hash, row, &mut self.arrived)?,
            };
            if !is_dealt_with {
                kept.extend_from_slice(row);
                count += 1;
            }
        }
        Ok((kept, count))
    }

    /// Once all rows have come: sends `stage` those that were put aside and do differ. Gives how many they are.
    pub async fn send_rest(&mut self, connection: &Connection, stage: &str) -> Result<usize> {
        let Hashes::OnDisk(hashes) = &mut self.hashes else { return Ok(0) };
        let statement = format!("COPY {stage} ({}) FROM STDIN (FORMAT binary)", self.columns);
        let mut copier = Copier::default();
        let mut count = 0;
        for block in hashes.finish(&mut self.arrived)? {
            let (rows, differing) = block?;
            count += differing;
            copier.send(connection, &statement, stage, rows).await?;
        }
        copier.finish(connection).await.map(|()| count)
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
                if !self.arrived.has(number) {
                    missing.extend_from_slice(key);
                }
                number += 1;
            }
            copier.send(connection, &statement, table, missing).await?;
        }
        copier.finish(connection).await
    }
}
