//! Puts rows that come nearly in the order of their key into that order, on their way straight into a table.
//!
//! The server adds to an index quickly, and leaves its pages full, only at its last page. A table's rows are seldom
//! stored in key order, since a later row goes into any gap that fits it. Once a few dozen have come early, the rest
//! miss that page until their keys catch up. So the rows with the highest keys wait here.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::{
    copy_format::{self, MALFORMED},
    types::{SqlType, TIMESTAMP, TIMESTAMPTZ},
};

/// Of the rows that go on waiting when the others are sent.
const WINDOW_BYTES: usize = 1 << 20;
/// Rows are in no order if more than one in this many has a lower key than the row before it.
const ROWS_PER_DESCENT: usize = 4;

pub struct KeySorter {
    /// The `COPY` that the rows are for.
    pub statement: String,
    /// Of the key among a row's cells.
    place: usize,
    is_signed: bool,
    held: Vec<u8>,
    rows: Vec<HeldRow>,
}

struct HeldRow {
    /// It sorts as the key does.
    rank: u128,
    bytes: Range<usize>,
}

impl KeySorter {
    /// None for a type whose order is not that of its bytes, such as text.
    pub fn new(statement: &str, place: usize, type_: &SqlType) -> Option<KeySorter> {
        let is_signed = match type_.name.as_str() {
            _ if type_.is_array => return None,
            "smallint" | "integer" | "bigint" | "date" | TIMESTAMP | TIMESTAMPTZ => true,
            "uuid" => false,
            _ => return None,
        };
        Some(KeySorter { statement: statement.into(), place, is_signed, held: Vec::new(), rows: Vec::new() })
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    /// Takes rows of the `COPY`, and gives those that are to be sent now.
    pub fn push(&mut self, rows: Vec<u8>) -> Result<Vec<u8>> {
        // Beside rows this large the index costs nothing, and a copy of them would.
        if rows.len() > 2 * WINDOW_BYTES {
            return Ok(rows);
        }
        let (first, mut rest) = (self.rows.len(), rows.as_slice());
        while !rest.is_empty() {
            let start = self.held.len() + rows.len() - rest.len();
            let row = copy_format::row(&mut rest).context(MALFORMED)?;
            self.rows.push(HeldRow { rank: self.rank(row).context(MALFORMED)?, bytes: start..start + row.len() });
        }
        let added = &self.rows[first..];
        let descents = added.windows(2).filter(|pair| pair[1].rank < pair[0].rank).count();
        // Sorting random keys gains nothing, and would undo an order that another index has use for.
        if descents > added.len() / ROWS_PER_DESCENT {
            self.rows.truncate(first);
            return Ok(rows);
        }
        self.held.extend_from_slice(&rows);
        Ok(if self.held.len() < 2 * WINDOW_BYTES { Vec::new() } else { self.take_lowest(WINDOW_BYTES) })
    }

    /// Gives every row that waits, and frees their memory.
    pub fn finish(&mut self) -> Vec<u8> {
        let rest = self.take_lowest(0);
        (self.held, self.rows) = Default::default();
        rest
    }

    /// Leaves at most `keep` bytes.
    fn take_lowest(&mut self, keep: usize) -> Vec<u8> {
        self.rows.sort_by_key(|row| row.rank);
        let (mut lowest, mut kept) = (Vec::with_capacity(self.held.len()), Vec::with_capacity(keep));
        self.rows.retain_mut(|row| {
            let (bytes, is_kept) = (&self.held[row.bytes.clone()], self.held.len() - lowest.len() <= keep);
            row.bytes = kept.len()..kept.len() + bytes.len();
            if is_kept { &mut kept } else { &mut lowest }.extend_from_slice(bytes);
            is_kept
        });
        self.held.clear();
        self.held.extend_from_slice(&kept);
        lowest
    }

    /// A null key, which the server will refuse, has any rank.
    fn rank(&self, row: &[u8]) -> Option<u128> {
        let (mut cells, mut rank) = (row.get(2..)?, [0; 16]);
        for _ in 0..self.place {
            copy_format::cell(&mut cells)?;
        }
        let key = copy_format::cell(&mut cells)?.unwrap_or_default();
        rank.get_mut(..key.len())?.copy_from_slice(key);
        Some(u128::from_be_bytes(rank) ^ u128::from(self.is_signed) << 127)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BATCH_ROWS: usize = 500;

    /// The keys of the rows in the order in which they are sent. Each row's padding must arrive with its key.
    fn sent(keys: &[i32], padding: impl Fn(i32) -> usize) -> Vec<i32> {
        let put_row = |key: i32, out: &mut Vec<u8>| {
            out.extend_from_slice(&[0, 2]);
            copy_format::put_cell(&[&vec![key as u8; padding(key)]], out);
            copy_format::put_cell(&[&key.to_be_bytes()], out);
        };
        let (mut sorter, mut out) = (KeySorter::new("", 1, &"integer".into()).unwrap(), Vec::new());
        for batch in keys.chunks(BATCH_ROWS) {
            let mut rows = Vec::new();
            batch.iter().for_each(|key| put_row(*key, &mut rows));
            out.extend(sorter.push(rows).unwrap());
            assert!(sorter.held_bytes() < 2 * WINDOW_BYTES);
        }
        out.extend(sorter.finish());
        assert!(sorter.finish().is_empty());
        let (mut rows, mut order) = (out.as_slice(), Vec::new());
        while !rows.is_empty() {
            let (row, mut expected) = (copy_format::row(&mut rows).unwrap(), Vec::new());
            let key = i32::from_be_bytes(*row.last_chunk().unwrap());
            put_row(key, &mut expected);
            assert!(row == expected, "the row of {key}");
            order.push(key);
        }
        order
    }

    #[test]
    fn rows_that_come_early_by_any_distance_wait_for_their_turn() {
        for seed in 0..10 {
            let (mut chance, sorted) = (fastrand::Rng::with_seed(seed), Vec::from_iter(-10_000..10_000));
            let mut keys = sorted.clone();
            for _ in 0..200 {
                let from = chance.usize(1..keys.len());
                keys[chance.usize(..from)..=from].rotate_right(1);
            }
            assert!(sent(&keys, |_| 400) == sorted, "seed {seed}");
        }
    }

    #[test]
    fn rows_in_no_order_stay_as_they_are() {
        let mut keys = Vec::from_iter(0..20_000);
        fastrand::Rng::with_seed(1).shuffle(&mut keys);
        assert!(sent(&keys, |_| 400) == keys);
    }

    #[test]
    fn every_row_is_sent_once_whatever_the_order_and_the_sizes() {
        for seed in 0..40 {
            let mut chance = fastrand::Rng::with_seed(seed);
            let mut keys = Vec::from_iter((0..chance.i32(0..30_000)).map(|number| number / 2));
            for _ in 0..chance.usize(..6) {
                let (start, end) = (chance.usize(..=keys.len()), chance.usize(..=keys.len()));
                let part = &mut keys[start.min(end)..start.max(end)];
                match chance.u8(..3) {
                    0 => chance.shuffle(part),
                    1 => part.reverse(),
                    _ => part.rotate_left(part.len() / 3),
                }
            }
            let large = [0, WINDOW_BYTES / 2, WINDOW_BYTES + 1, 3 * WINDOW_BYTES][seed as usize % 4];
            let mut order = sent(&keys, |key| if key % 5000 == 77 { large } else { key as usize % 600 });
            order.sort();
            keys.sort();
            assert!(order == keys, "seed {seed}");
        }
    }

    #[test]
    fn ranks_are_in_the_order_of_the_values() {
        let rank = |type_: &str, key: &[u8]| {
            let mut row = vec![0, 1];
            copy_format::put_cell(&[key], &mut row);
            KeySorter::new("", 0, &type_.into()).unwrap().rank(&row).unwrap()
        };
        assert!([i16::MIN, -1, 0, 255, 256, i16::MAX].map(|it| rank("smallint", &it.to_be_bytes())).is_sorted());
        assert!([i64::MIN, -1, 0, 1 << 32, i64::MAX].map(|it| rank(TIMESTAMPTZ, &it.to_be_bytes())).is_sorted());
        assert!([0, 1, 1 << 127, u128::MAX].map(|it| rank("uuid", &it.to_be_bytes())).is_sorted());
        assert!(["text", "numeric", "integer[]"].iter().all(|it| KeySorter::new("", 0, &(*it).into()).is_none()));
    }
}
