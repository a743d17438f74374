//! The keys that differed at one look, on disk, each with what the source had for it.

use anyhow::Result;
use datakit_connector::spill::{Sorted, Sorter};

use super::ledger::Finding;

#[derive(Default)]
pub struct Suspects(Sorter);

/// It is asked in the order of tables, and within one, of keys.
pub struct SortedSuspects {
    sorted: Sorted,
    /// The first that no question has passed. None after the last.
    next: Option<(Vec<u8>, Vec<u8>)>,
}

fn key(table: usize, finding: &Finding) -> Vec<u8> {
    [&(table as u64).to_be_bytes()[..], &finding.key.to_be_bytes()[..]].concat()
}

impl Suspects {
    pub fn add(&mut self, table: usize, finding: &Finding) -> Result<()> {
        self.0.push(&key(table, finding), &finding.source.to_le_bytes())
    }

    pub fn finish(self) -> Result<SortedSuspects> {
        Ok(SortedSuspects { sorted: self.0.finish()?, next: Some(Default::default()) })
    }
}

impl SortedSuspects {
    /// Whether this key differed then too, with the same rows in the source.
    pub fn confirm(&mut self, table: usize, finding: &Finding) -> Result<bool> {
        let wanted = key(table, finding);
        while self.next.as_ref().is_some_and(|(key, _)| *key < wanted) {
            self.next = self.sorted.next_record()?.map(|(key, source)| (key.to_vec(), source.to_vec()));
        }
        Ok(self.next == Some((wanted, finding.source.to_le_bytes().to_vec())))
    }
}
