//! How far each partition has been read.

use std::{collections::BTreeMap, ops::Range};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
pub const RECREATED: &str = "the topic has been made anew, or has lost messages";
const START_AGAIN: &str = "to read it from its start, run: kubectl dk reset";

/// The cursor of one topic. It is stored.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offsets {
    format: u32,
    pub partitions: BTreeMap<i32, Position>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    pub next: i64,
    /// The offset and the time of the last message. It is read again, to tell the topic from a new one of its name.
    pub last: Option<(i64, Option<i64>)>,
    /// How many messages have been read, unless that began before they were counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub count: Option<i64>,
}

/// The key of a topic's cursor. It is stored.
pub fn key(topic: &str) -> String {
    format!("kafka/{topic}")
}

impl Offsets {
    pub fn parse(saved: &str) -> Result<Offsets> {
        let offsets = serde_json::from_str(saved).ok().filter(|it: &Offsets| it.format == FORMAT);
        offsets.context("its cursor is damaged, or from a later release; to drop it, run: kubectl dk reset")
    }

    /// Whether the topic reaches as far as it has been read.
    pub fn are_within(&self, bounds: &[Range<i64>]) -> bool {
        self.partitions.iter().all(|(at, position)| bounds.get(*at as usize).is_some_and(|it| position.next <= it.end))
    }

    /// Says where a read with no cursor starts. The names of appended files follow from it.
    pub fn describe_start(&self) -> Result<String> {
        let mut start = self.clone();
        start.partitions.values_mut().for_each(|position| position.count = None);
        Ok(serde_json::to_string(&start)?)
    }

    /// A partition that is new starts at its first message. `lost` is told of those that the broker has removed unread.
    pub fn resume(
        saved: Option<&str>,
        bounds: &[Range<i64>],
        mut lost: impl FnMut(String) -> Result<()>,
    ) -> Result<Offsets> {
        let empty = Offsets { format: FORMAT, partitions: BTreeMap::new() };
        let mut offsets = saved.map_or(Ok(empty), Offsets::parse)?;
        ensure!(offsets.are_within(bounds), "it ends before the saved offsets: {RECREATED}; {START_AGAIN}");
        for (partition, &Range { start, .. }) in (0..).zip(bounds) {
            let unread = Position { next: start, last: None, count: Some(0) };
            let position = offsets.partitions.entry(partition).or_insert(unread);
            if position.next < start {
                lost(format!(
                    "partition {partition} lost the offsets {} to {} before they were read",
                    position.next,
                    start - 1
                ))?;
                position.next = start;
            }
            position.last.take_if(|(offset, _)| *offset < start);
        }
        Ok(offsets)
    }
}

impl Position {
    pub fn start(&self) -> i64 {
        self.last.map_or(self.next, |(offset, _)| offset)
    }

    /// Says whether the message is new.
    pub fn take(&mut self, offset: i64, time: Option<i64>) -> Result<bool> {
        if offset < self.next {
            ensure!(
                self.last == Some((offset, time)),
                "offset {offset} is not the message that it was: {RECREATED}; {START_AGAIN}"
            );
            return Ok(false);
        }
        *self = Position { next: offset + 1, last: Some((offset, time)), count: self.count.map(|count| count + 1) };
        Ok(true)
    }
}
