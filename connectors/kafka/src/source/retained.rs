//! What a topic still has of the messages that were read. Retention and compaction leave no other trace, so it counts.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Result, ensure};
use rdkafka::Message;

use super::offsets::Offsets;
use crate::client::{Consumer, QUIET, STALL};

#[derive(PartialEq)]
pub enum Retained {
    All,
    Part,
    Nothing,
    /// It is a new topic, or one that has lost its newest messages.
    OtherMessages,
}

pub fn compare(consumer: &Consumer, topic: &str, saved: &Offsets) -> Result<Retained> {
    let bounds = consumer.bounds_of(topic)?;
    let mut seems_new = !saved.are_within(&bounds);
    let mut has_a_last_message = false;
    let mut counts: BTreeMap<i32, i64> = BTreeMap::new();
    // By partition: the offsets that were read and are still there.
    let mut unfinished = BTreeMap::from_iter((0..).zip(&bounds).filter_map(|(partition, bounds)| {
        let offsets = bounds.start..bounds.end.min(saved.partitions.get(&partition)?.next);
        (!offsets.is_empty()).then_some((partition, offsets))
    }));
    consumer.start_at(unfinished.iter().map(|(partition, offsets)| (topic, *partition, offsets.start)))?;
    let mut progressed = Instant::now();
    while !unfinished.is_empty() {
        ensure!(progressed.elapsed() < STALL, consumer.stalled());
        let Some(message) = consumer.next()? else {
            for (_, partition, next) in consumer.positions()? {
                unfinished.retain(|at, offsets| *at != partition || next < offsets.end);
            }
            if progressed.elapsed() >= QUIET {
                for (partition, offsets) in unfinished.clone() {
                    if consumer.has_none_in(topic, partition, offsets)? {
                        unfinished.remove(&partition);
                    }
                }
            }
            continue;
        };
        let partition = message.partition();
        let Some(end) = unfinished.get(&partition).map(|offsets| offsets.end) else { continue };
        if let Some((_, time)) = saved.partitions[&partition].last.filter(|(offset, _)| *offset == message.offset()) {
            let is_same = time == message.timestamp().to_millis();
            has_a_last_message |= is_same;
            seems_new |= !is_same;
        }
        *counts.entry(partition).or_default() += i64::from(message.offset() < end);
        if message.offset() + 1 >= end {
            unfinished.remove(&partition);
        }
        unfinished.entry(partition).and_modify(|offsets| offsets.start = message.offset() + 1);
        progressed = Instant::now();
    }
    // Where they were not counted, any offset may have had one.
    let has_all =
        saved.partitions.iter().all(|(at, it)| counts.get(at).copied().unwrap_or(0) == it.count.unwrap_or(it.next));
    Ok(if has_all && !seems_new {
        Retained::All
    } else if seems_new && !has_a_last_message {
        Retained::OtherMessages
    } else if counts.values().all(|count| *count == 0) {
        Retained::Nothing
    } else {
        Retained::Part
    })
}
