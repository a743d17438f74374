//! How far each partition has been read.

use std::{collections::BTreeMap, ops::Range};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
const RECREATED: &str =
    "the topic has been made anew, or has lost messages; to read it from its start, run: kubectl dk reset";

/// The cursor of one topic. It is stored.
#[derive(Serialize, Deserialize)]
pub struct Offsets {
    format: u32,
    pub partitions: BTreeMap<i32, Position>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    pub next: i64,
    /// The offset and the time of the last message. It is read again, to tell the topic from a new one of its name.
    pub last: Option<(i64, Option<i64>)>,
}

impl Offsets {
    /// A partition that is new starts at its first message. `lost` is told of those that the broker has removed unread.
    pub fn resume(
        saved: Option<&str>,
        bounds: &[Range<i64>],
        mut lost: impl FnMut(String) -> Result<()>,
    ) -> Result<Offsets> {
        let empty = Offsets { format: FORMAT, partitions: BTreeMap::new() };
        let offsets = saved.map_or(Ok(empty), serde_json::from_str).ok().filter(|it: &Offsets| it.format == FORMAT);
        let mut offsets =
            offsets.context("its cursor is damaged, or from a later release; to drop it, run: kubectl dk reset")?;
        ensure!(offsets.partitions.len() <= bounds.len(), RECREATED);
        for (partition, &Range { start, end }) in (0..).zip(bounds) {
            let position = offsets.partitions.entry(partition).or_insert(Position { next: start, last: None });
            ensure!(
                position.next <= end,
                "partition {partition} ends before the saved offset {}: {RECREATED}",
                position.next
            );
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
            ensure!(self.last == Some((offset, time)), "offset {offset} is not the message that it was: {RECREATED}");
            return Ok(false);
        }
        *self = Position { next: offset + 1, last: Some((offset, time)) };
        Ok(true)
    }
}
