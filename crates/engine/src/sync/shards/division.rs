//! Which splits make which part. It names them only by their digests, so each shard reads just what it has planned itself.

use std::collections::BTreeMap;

use datakit_connector::Split;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

/// Enough for shards to end at about the same time, and for a lost one to cost little.
const PARTS_PER_SHARD: usize = 4;
const SPLITS_PER_PART: usize = 128;
/// Each has a place in the ledger.
const MOST_PARTS: usize = 2048;

/// It is stored.
#[derive(Serialize, Deserialize)]
pub struct Division {
    /// For each source: what its splits follow from, if that has to be shared.
    pub plans: Vec<Option<String>>,
    /// In the order of their rows.
    pub parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
pub struct Part {
    /// An index into the plan's.
    pub source: usize,
    /// By table.
    pub splits: BTreeMap<String, Vec<u128>>,
}

pub fn digest(split: &Split) -> u128 {
    xxh3_128(split.part.as_bytes())
}

/// A part has neighbours, so that rows keep their order.
pub fn divide(sources: &[(usize, &[Split])], shards: usize) -> Vec<Part> {
    let count: usize = sources.iter().map(|(_, splits)| splits.len()).sum();
    let parts = (count / SPLITS_PER_PART).clamp(shards * PARTS_PER_SHARD, MOST_PARTS);
    let mut divided = Vec::new();
    for (source, splits) in sources {
        for chunk in splits.chunks(count.div_ceil(parts).max(1)) {
            let mut part = Part { source: *source, splits: BTreeMap::new() };
            chunk.iter().for_each(|split| part.splits.entry(split.table.clone()).or_default().push(digest(split)));
            divided.push(part);
        }
    }
    divided
}
