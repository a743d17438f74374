//! Whether a topic still has every message that was read. Retention and compaction leave no other trace, so it counts.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Result, ensure};
use rdkafka::Message;

use super::offsets::Offsets;
use crate::client::{Consumer, STALL};

pub fn has_all(consumer: &Consumer, topic: &str, saved: &Offsets) -> Result<bool> {
    let bounds = consumer.bounds_of(topic)?;
    if !saved.are_within(&bounds) {
        return Ok(false);
    }
    // Where they were not counted, any offset may have had one.
    let mut missing: BTreeMap<i32, i64> =
        saved.partitions.iter().map(|(partition, it)| (*partition, it.count.unwrap_or(it.next))).collect();
    let start = |partition: i32| bounds[partition as usize].start;
    let mut unfinished = saved.partitions.clone();
    unfinished.retain(|partition, position| start(*partition) < position.next);
    consumer.start_at(unfinished.keys().map(|partition| (topic, *partition, start(*partition))))?;
    let mut progressed = Instant::now();
    while !unfinished.is_empty() {
        ensure!(progressed.elapsed() < STALL, consumer.stalled());
        let Some(message) = consumer.next()? else {
            for (_, partition, next) in consumer.positions()? {
                unfinished.retain(|at, position| *at != partition || next < position.next);
            }
            continue;
        };
        let partition = message.partition();
        let Some(position) = unfinished.get(&partition).copied() else { continue };
        if position
            .last
            .is_some_and(|(offset, time)| offset == message.offset() && time != message.timestamp().to_millis())
        {
            return Ok(false);
        }
        if message.offset() < position.next {
            *missing.entry(partition).or_default() -= 1;
        }
        if message.offset() + 1 >= position.next {
            unfinished.remove(&partition);
        }
        progressed = Instant::now();
    }
    Ok(missing.values().all(|count| *count == 0))
}
