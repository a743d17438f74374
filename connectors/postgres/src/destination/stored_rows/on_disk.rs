//! The hashes of a table of any size.
//!
//! A copy has its rows in about the order in which they come, so most are found just after the last that was. The
//! others are put aside, and sorted at the end together with the stored rows that were passed over.

use std::{collections::VecDeque, mem};

use anyhow::{Context, Result};
use datakit_connector::{record_file::RecordFile, spill::Sorter};

use super::{Arrived, BLOCK_BYTES};
use crate::copy_format::{self, MALFORMED};

pub const BLOCK_HASHES: usize = 4096;
/// How far ahead a row is looked for.
const NEAR: usize = 256;
/// After so many misses in a row it is looked for further, as a run of rows may have been deleted.
const MISSES_TO_LOOK_FAR: usize = 1024;
const FAR: usize = 1 << 16;
/// Of the rows that are put aside. Any more are sent, which costs time and no room.
const MAX_ASIDE_BYTES: u64 = 4 << 30;

#[derive(Default)]
pub struct OnDisk {
    /// In blocks, in the order of their rows' numbers.
    stored: RecordFile,
    /// The places of the blocks that have yet to be read back.
    blocks: VecDeque<u64>,
    ahead: VecDeque<u128>,
    /// The number of the first of those.
    number: usize,
    misses: usize,
    /// By hash: whether a row is one that has come, and its number among the stored ones or those put aside.
    unmatched: Sorter,
    aside: RecordFile,
    aside_block: Vec<u8>,
    aside_rows: usize,
    aside_bytes: u64,
}

impl OnDisk {
    /// Those of the next stored rows.
    pub fn store(&mut self, hashes: &[u128]) -> Result<()> {
        for block in hashes.chunks(BLOCK_HASHES) {
            let bytes = Vec::from_iter(block.iter().map(|hash| hash.to_le_bytes()));
            self.blocks.push_back(self.stored.append(&[bytes.as_flattened()])?);
        }
        Ok(())
    }

    /// False if the row is to be sent now.
    pub fn take(&mut self, hash: u128, row: &[u8], arrived: &mut Arrived) -> Result<bool> {
        self.read_ahead()?;
        let reach = if self.misses % MISSES_TO_LOOK_FAR == MISSES_TO_LOOK_FAR - 1 { FAR } else { NEAR };
        if let Some(skipped) = self.ahead.iter().take(reach).position(|stored| *stored == hash) {
            self.pass_over(skipped)?;
            self.ahead.pop_front();
            arrived.add(self.number);
            self.number += 1;
            self.misses = 0;
            return Ok(true);
        }
        self.misses += 1;
        if self.aside_bytes >= MAX_ASIDE_BYTES {
            return Ok(false);
        }
        self.unmatched.push(&hash.to_be_bytes(), &entry(true, self.aside_rows))?;
        self.aside_rows += 1;
        self.aside_bytes += row.len() as u64;
        self.aside_block.extend_from_slice(row);
        if self.aside_block.len() >= BLOCK_BYTES {
            self.aside.append(&[&mem::take(&mut self.aside_block)])?;
        }
        Ok(true)
    }

    /// The rows that were put aside and that the table lacks, in blocks, each with its count.
    pub fn finish(
        &mut self,
        arrived: &mut Arrived,
    ) -> Result<impl Iterator<Item = Result<(Vec<u8>, usize)>> + use<'_>> {
        while self.aside_rows > 0 && self.read_ahead()? {
            self.pass_over(self.ahead.len())?;
        }
        let mut sorted = mem::take(&mut self.unmatched).finish()?;
        let mut found = Arrived(vec![0; self.aside_rows.div_ceil(64)]);
        let mut last: Option<(u128, bool, usize)> = None;
        while let Some((hash, value)) = sorted.next_record()? {
            let hash = u128::from_be_bytes(hash.try_into()?);
            let value = usize::from_le_bytes(value.try_into()?);
            let (has_come, number) = (value & 1 == 1, value >> 1);
            last = match last {
                Some((same, other_has_come, other)) if same == hash && other_has_come != has_come => {
                    found.add(if has_come { number } else { other });
                    arrived.add(if has_come { other } else { number });
                    None
                }
                _ => Some((hash, has_come, number)),
            };
        }
        self.aside.append(&[&mem::take(&mut self.aside_block)])?;
        let mut number = 0;
        Ok(self.aside.iter().map(move |block| {
            let block = block?;
            let mut rows = block.as_slice();
            let (mut differing, mut count) = (Vec::new(), 0);
            while !rows.is_empty() {
                let row = copy_format::row(&mut rows).context(MALFORMED)?;
                if !found.has(number) {
                    differing.extend_from_slice(row);
                    count += 1;
                }
                number += 1;
            }
            Ok((differing, count))
        }))
    }

    /// False once no stored row is left.
    fn read_ahead(&mut self) -> Result<bool> {
        while self.ahead.len() < FAR
            && let Some(place) = self.blocks.pop_front()
        {
            self.ahead.extend(self.stored.read(place)?.as_chunks().0.iter().map(|bytes| u128::from_le_bytes(*bytes)));
        }
        Ok(!self.ahead.is_empty())
    }

    fn pass_over(&mut self, rows: usize) -> Result<()> {
        for hash in self.ahead.drain(..rows) {
            self.unmatched.push(&hash.to_be_bytes(), &entry(false, self.number))?;
            self.number += 1;
        }
        Ok(())
    }
}

fn entry(has_come: bool, number: usize) -> [u8; size_of::<usize>()] {
    (number << 1 | usize::from(has_come)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn row(value: u32) -> Vec<u8> {
        [&[0, 1, 0, 0, 0, 4][..], &value.to_be_bytes()].concat()
    }

    /// The rows that would be sent, the stored ones that did not arrive, and how many were put aside.
    fn compare(stored: &[u32], incoming: &[u32]) -> (BTreeSet<u32>, BTreeSet<u32>, usize) {
        let mut hashes = OnDisk::default();
        hashes.store(&Vec::from_iter(stored.iter().map(|value| u128::from(*value)))).unwrap();
        let mut arrived = Arrived(vec![0; stored.len().div_ceil(64)]);
        for value in incoming {
            assert!(hashes.take(u128::from(*value), &row(*value), &mut arrived).unwrap());
        }
        let sent = Vec::from_iter(hashes.finish(&mut arrived).unwrap().flat_map(|block| block.unwrap().0));
        let sent = sent.chunks(10).map(|row| u32::from_be_bytes(row[6..].try_into().unwrap())).collect();
        let missing = (0..stored.len()).filter(|number| !arrived.has(*number)).map(|number| stored[number]).collect();
        (sent, missing, hashes.aside_rows)
    }

    #[test]
    fn only_what_differs_is_sent_in_whatever_order_rows_come() {
        let stored = Vec::from_iter(0..80_000);
        let edited =
            Vec::from_iter((0..80_000).filter(|it| it % 997 != 5 && !(2000..9000).contains(it)).chain(90_000..90_010));
        let mut moved = edited.clone();
        moved.rotate_left(70_000);
        let reversed = Vec::from_iter(edited.iter().rev().copied());
        for (incoming, most_aside) in [(&stored, 0), (&edited, 1100), (&moved, 80_000), (&reversed, 80_000)] {
            let [before, after] = [&stored, incoming].map(|values| BTreeSet::from_iter(values.iter().copied()));
            let (sent, missing, aside) = compare(&stored, incoming);
            assert!(sent == &after - &before && missing == &before - &after);
            assert!(aside <= most_aside, "{aside}");
        }
    }
}
