//! Rows of both ends, sorted by key on disk, and what is wrong with each key.

use anyhow::{Context, Result};
use datakit_connector::{changes::Operation, spill::Sorter};

use super::{columns::seal, report::Difference};

/// In the place of a cell's hash: a change record left the value as it was, and does not say it.
pub const UNSENT: u128 = u128::MAX;
const HASH_BYTES: usize = 16;
const ORDER_BYTES: usize = 24;

/// When a row of the output was written: by which run, and for a change record, where in the source's log.
pub type Order = [i64; 3];

/// How the rows of one key are to be judged.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules {
    /// Of several in the source, only the last is wanted.
    pub later_row_counts: bool,
    /// Rows that the source lacks are no fault.
    pub keeps_deleted: bool,
    /// An earlier version that equals the latest was sent twice.
    pub refuses_repeats: bool,
    /// The output has versions and does not say which is the latest, so any will do.
    pub takes_any_version: bool,
}

/// The rows of one key, where they are not simply equal.
#[derive(Debug, Default, PartialEq)]
pub struct Finding {
    pub key: u128,
    /// The key, for people.
    pub text: String,
    /// Differs once the source's rows do.
    pub source: u128,
    pub difference: Difference,
    pub kept: u64,
    /// The change records do not have all of its values.
    pub is_unknown: bool,
}

/// What an entry is. The source's rows come first.
mod entry {
    pub const WANTED: u8 = 0;
    pub const FOUND: u8 = 1;
}

/// A sorter's key is the row's key, the kind of entry and its order. Its value is a count of hashes, those hashes, and
/// the key as text. A row has one hash, a change record one for each column, and a delete none.
#[derive(Default)]
pub struct Ledger {
    sorter: Sorter,
    has_changes: bool,
    /// No change record before this counts.
    truncated_at: [u8; ORDER_BYTES],
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Ledger {
    pub fn add_wanted(&mut self, key: u128, row: u128, text: &str) -> Result<()> {
        self.push(key, entry::WANTED, Order::default(), &[row], text)
    }

    /// Of the rows of one key, only those with the greatest `order` count.
    pub fn add_found(&mut self, key: u128, order: Order, row: u128, text: &str) -> Result<()> {
        self.push(key, entry::FOUND, order, &[row], text)
    }

    pub fn add_change(
        &mut self,
        key: u128,
        order: Order,
        operation: Operation,
        cells: &[u128],
        text: &str,
    ) -> Result<()> {
        self.has_changes = true;
        if operation == Operation::Truncate {
            self.truncated_at = self.truncated_at.max(sortable(order));
            return Ok(());
        }
        self.push(key, entry::FOUND, order, if operation.has_row() { cells } else { &[] }, text)
    }

    fn push(&mut self, key: u128, entry: u8, order: Order, hashes: &[u128], text: &str) -> Result<()> {
        self.key.clear();
        self.key.extend(key.to_be_bytes());
        self.key.push(entry);
        self.key.extend(sortable(order));
        self.value.clear();
        self.value.extend(u16::try_from(hashes.len())?.to_le_bytes());
        self.value.extend(hashes.iter().flat_map(|hash| hash.to_le_bytes()));
        self.value.extend(text.as_bytes());
        self.sorter.push(&self.key, &self.value)
    }

    /// Gives the findings in the order of their keys.
    pub fn judge(self, rules: Rules, mut take: impl FnMut(Finding) -> Result<()>) -> Result<()> {
        let mut sorted = self.sorter.finish()?;
        let mut group = Group::default();
        while let Some((key, value)) = sorted.next_record()? {
            let entry = Entry::decode(key, value).context("a sorted row is cut short")?;
            if entry.key != group.key {
                std::mem::take(&mut group).finding(rules).map_or(Ok(()), &mut take)?;
                group.key = entry.key;
            }
            if group.text.is_empty() {
                group.text.extend(entry.text);
            }
            let mut hashes = entry.hashes.iter().map(|bytes| u128::from_le_bytes(*bytes));
            match entry.kind {
                entry::WANTED => group.want(hashes.next().unwrap_or_default(), rules),
                _ if !self.has_changes => group.find(entry.order, hashes.next().unwrap_or_default()),
                _ if entry.order >= self.truncated_at => group.change(hashes.collect()),
                _ => {}
            }
        }
        group.finding(rules).map_or(Ok(()), take)
    }
}

fn sortable(order: Order) -> [u8; ORDER_BYTES] {
    let parts = order.map(|part| (part as u64 ^ (1 << 63)).to_be_bytes());
    std::array::from_fn(|index| parts[index / 8][index % 8])
}

struct Entry<'a> {
    key: u128,
    kind: u8,
    order: [u8; ORDER_BYTES],
    hashes: &'a [[u8; HASH_BYTES]],
    text: &'a [u8],
}

impl<'a> Entry<'a> {
    fn decode(key: &[u8], value: &'a [u8]) -> Option<Entry<'a>> {
        let (hash, rest) = key.split_first_chunk::<HASH_BYTES>()?;
        let (kind, order) = rest.split_first()?;
        let (count, rest) = value.split_first_chunk::<2>()?;
        let (hashes, text) = rest.split_at_checked(usize::from(u16::from_le_bytes(*count)) * HASH_BYTES)?;
        let order = *order.first_chunk::<ORDER_BYTES>()?;
        Some(Entry { key: u128::from_be_bytes(*hash), kind: *kind, order, hashes: hashes.as_chunks().0, text })
    }
}

/// How many rows, and the wrapping sum of their hashes.
#[derive(Clone, Copy, Default, PartialEq)]
struct Rows {
    count: u64,
    sum: u128,
}

impl Rows {
    fn add(&mut self, row: u128) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(row);
    }
}

/// The entries of one key so far. It takes the same room however many there are.
#[derive(Default)]
struct Group {
    key: u128,
    text: Vec<u8>,
    wanted: Rows,
    last_wanted: Option<u128>,
    /// Those of the latest version, which has this `order`.
    found: Rows,
    order: [u8; ORDER_BYTES],
    /// How many of them equal the source's row, and how many of earlier versions do.
    matching: u64,
    repeats: u64,
    /// What the change records come to. Empty for no row.
    cells: Vec<u128>,
}

impl Group {
    fn want(&mut self, row: u128, rules: Rules) {
        if rules.later_row_counts {
            self.wanted = Rows::default();
        }
        self.wanted.add(row);
        self.last_wanted = Some(row);
    }

    fn find(&mut self, order: [u8; ORDER_BYTES], row: u128) {
        if order != self.order {
            self.order = order;
            self.found = Rows::default();
            self.repeats += std::mem::take(&mut self.matching);
        }
        self.found.add(row);
        self.matching += u64::from(self.last_wanted == Some(row));
    }

    fn change(&mut self, mut cells: Vec<u128>) {
        for (cell, before) in cells.iter_mut().zip(&self.cells) {
            if *cell == UNSENT {
                *cell = *before;
            }
        }
        self.cells = cells;
    }

    fn finding(mut self, rules: Rules) -> Option<Finding> {
        if !self.cells.is_empty() {
            let row = seal(self.cells.iter().fold(0u128, |sum, cell| sum.wrapping_add(*cell)));
            self.find(self.order, row);
        }
        let wanted = self.wanted.count;
        let found = if rules.takes_any_version && wanted > 0 { self.found.count.min(wanted) } else { self.found.count };
        let mut finding = Finding::default();
        if wanted == 0 && rules.keeps_deleted {
            finding.kept = found;
        } else if wanted > 0 && self.cells.contains(&UNSENT) {
            finding.is_unknown = true;
        } else if self.wanted != self.found && !(rules.takes_any_version && wanted > 0 && self.matching >= wanted) {
            finding.difference = Difference {
                missing: wanted.saturating_sub(found),
                extra: found.saturating_sub(wanted),
                different: wanted.min(found).saturating_sub(self.matching).max(u64::from(wanted == found)),
            };
        }
        if rules.refuses_repeats && self.matching > 0 {
            finding.difference.extra += self.repeats;
        }
        (finding != Finding::default()).then(|| Finding {
            key: self.key,
            text: String::from_utf8_lossy(&self.text).into_owned(),
            source: self.wanted.sum,
            ..finding
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Missing, extra, different, kept and unknown rows.
    fn totals(ledger: Ledger, rules: Rules) -> [u64; 5] {
        let mut totals = [0; 5];
        let add = |Finding { difference, kept, is_unknown, .. }: Finding| {
            let counts = [difference.missing, difference.extra, difference.different, kept, u64::from(is_unknown)];
            totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
            Ok(())
        };
        ledger.judge(rules, add).unwrap();
        totals
    }

    /// The source's rows, the output's with their runs, and what they come to.
    type Case = (&'static [u128], &'static [(i64, u128)], Rules, [u64; 5]);

    #[test]
    fn the_rows_of_a_key_are_judged_by_the_rules() {
        let plain = Rules::default();
        let cases: [Case; 15] = [
            (&[1], &[(0, 1)], plain, [0; 5]),
            (&[1], &[], plain, [1, 0, 0, 0, 0]),
            (&[], &[(0, 1)], plain, [0, 1, 0, 0, 0]),
            (&[1], &[(0, 2)], plain, [0, 0, 1, 0, 0]),
            (&[1], &[(0, 1), (0, 1)], plain, [0, 1, 0, 0, 0]),
            (&[1, 1, 1], &[(0, 1)], plain, [2, 0, 0, 0, 0]),
            (&[1, 5], &[(0, 5), (0, 5)], plain, [0, 0, 1, 0, 0]),
            (&[], &[(0, 1)], Rules { keeps_deleted: true, ..plain }, [0, 0, 0, 1, 0]),
            (&[1, 2], &[(0, 2)], Rules { later_row_counts: true, ..plain }, [0; 5]),
            (&[2], &[(9, 2), (-1, 1)], plain, [0; 5]),
            (&[1], &[(9, 2), (1, 1)], plain, [0, 0, 1, 0, 0]),
            (&[1], &[(9, 1), (1, 1)], Rules { refuses_repeats: true, ..plain }, [0, 1, 0, 0, 0]),
            (&[1], &[(9, 2), (1, 1)], Rules { refuses_repeats: true, ..plain }, [0, 0, 1, 0, 0]),
            (&[1], &[(0, 2), (0, 1)], Rules { takes_any_version: true, ..plain }, [0; 5]),
            (&[1], &[(0, 2), (0, 3)], Rules { takes_any_version: true, ..plain }, [0, 0, 1, 0, 0]),
        ];
        for (wanted, found, rules, expected) in cases {
            let mut ledger = Ledger::default();
            found.iter().for_each(|(run, row)| ledger.add_found(7, [*run, 0, 0], *row, "id = 7").unwrap());
            wanted.iter().for_each(|row| ledger.add_wanted(7, *row, "id = 7").unwrap());
            assert_eq!(totals(ledger, rules), expected, "{wanted:?} against {found:?} by {rules:?}");
        }
    }

    #[test]
    fn change_records_are_folded() {
        let records = [
            (1, Operation::Insert, [1, 10]),
            (0, Operation::Truncate, [0, 0]),
            (2, Operation::Insert, [2, 20]),
            (2, Operation::Update, [3, UNSENT]),
            (3, Operation::Insert, [4, 40]),
            (3, Operation::Delete, [4, 0]),
            (4, Operation::Insert, [5, UNSENT]),
        ];
        let mut ledger = Ledger::default();
        for (position, (key, operation, cells)) in records.into_iter().enumerate().rev() {
            ledger.add_change(key, [0, position as i64, 0], operation, &cells, "").unwrap();
        }
        ledger.add_wanted(2, seal(23), "").unwrap();
        ledger.add_wanted(4, seal(45), "").unwrap();
        assert_eq!(totals(ledger, Rules::default()), [0, 0, 0, 0, 1]);
    }
}
