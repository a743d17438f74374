//! The hashes of a table whose rows may come in any order, for the same cost.

/// Of an entry. The 96 bits above them are those of the hash.
const NUMBER_BITS: u32 = 32;
/// About how many entries share the first bits of their hashes.
const BUCKET_ROWS: usize = 16;

pub struct InMemory {
    /// Each row's hash and number, sorted.
    entries: Vec<u128>,
    /// Where the entries of each bucket start, and where the last ends.
    buckets: Vec<u32>,
}

impl InMemory {
    /// The hashes are in the order of their rows' numbers.
    pub fn new(mut entries: Vec<u128>) -> InMemory {
        entries.iter_mut().zip(0..).for_each(|(entry, number)| *entry = *entry >> NUMBER_BITS << NUMBER_BITS | number);
        entries.sort_unstable();
        let count = entries.len() / BUCKET_ROWS + 1;
        let mut buckets = vec![0; count + 1];
        entries.iter().for_each(|entry| buckets[bucket(*entry, count) + 1] += 1);
        (0..count).for_each(|index| buckets[index + 1] += buckets[index]);
        InMemory { entries, buckets }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn number_of(&self, hash: u128) -> Option<usize> {
        let index = bucket(hash, self.buckets.len() - 1);
        let near = &self.entries[self.buckets[index] as usize..self.buckets[index + 1] as usize];
        near.iter().find(|entry| *entry >> NUMBER_BITS == hash >> NUMBER_BITS).map(|entry| *entry as u32 as usize)
    }
}

/// It rises with the hash, so sorted entries are in the order of their buckets.
fn bucket(hash: u128, count: usize) -> usize {
    (((hash >> NUMBER_BITS) * count as u128) >> (u128::BITS - NUMBER_BITS)) as usize
}
