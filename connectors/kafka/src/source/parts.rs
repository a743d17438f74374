//! Shards divide a topic by its partitions.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use datakit_connector::{Error, Portion, Split};
use xxhash_rust::xxh3::xxh3_64;

use super::offsets::{Offsets, Position};

/// It is another split once the topic's cursor has moved from `saved`.
pub fn split(topic: &str, partition: i32, saved: Option<&str>) -> Split {
    Split {
        table: topic.into(),
        part: format!("{partition} after {:x}", xxh3_64(saved.unwrap_or_default().as_bytes())),
    }
}

/// Leaves in `offsets` the partitions that this read is for. Gives how far other shards have read the rest.
pub fn narrow(
    offsets: &mut Offsets,
    topic: &str,
    saved: Option<&str>,
    portion: &Portion,
    splits: &[Split],
) -> Result<BTreeMap<i32, Position>> {
    let mut elsewhere = BTreeMap::new();
    match portion {
        Portion::All => return Ok(elsewhere),
        Portion::Part => offsets.partitions.retain(|partition, _| splits.contains(&split(topic, *partition, saved))),
        Portion::Rest(reached) => {
            for point in reached.get(topic).into_iter().flatten() {
                let (from, part): (Option<String>, Offsets) = serde_json::from_str(point)?;
                ensure!(from.as_deref() == saved, moved());
                elsewhere.extend(part.partitions);
            }
            offsets.partitions.retain(|partition, _| !elsewhere.contains_key(partition));
        }
    }
    ensure!(offsets.partitions.len() >= splits.iter().filter(|split| split.table == topic).count(), moved());
    Ok(elsewhere)
}

/// What a part that started from the cursor `saved` has reached.
pub fn point(saved: Option<&str>, offsets: &Offsets) -> Result<String> {
    Ok(serde_json::to_string(&(saved, offsets))?)
}

fn moved() -> Error {
    Error::Outdated("another run of this Transform has moved its cursors".into())
}
