//! The cursors that a source has saved, held until the rows before them are safe.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
    time::{Duration, Instant},
};

use anyhow::Result;
use arrow_array::RecordBatch;
use bytes::Bytes;
use datakit_connector::table;

use crate::ipc;

/// Where a delay is trusted, so much more from the source counts as that delay: a busy source is never waited on.
const SETTLING_BYTES: f64 = 128.0 * 1024.0 * 1024.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    /// As a checkpoint, behind its rows.
    InStream,
    /// On a connection of its own, so it can overtake rows that the source still holds. Only the end of the sync shows
    /// that they have all come.
    ByBackend,
}

#[derive(Default)]
pub struct HeldCursors {
    /// The user's word for how long the source may hold rows after it has saved their cursor.
    delay: Option<Duration>,
    fresh: Generation,
    /// Oldest first, each with the drain at which its rows have all arrived.
    settling: VecDeque<(f64, Generation)>,
    count: u64,
    /// How far the source has been drained, in units that settle a cursor.
    drained: f64,
    waiting_since: Option<Instant>,
}

#[derive(Default)]
struct Generation {
    /// For each key the last record that set it, numbered, so that memory does not grow with the number of saves.
    latest: BTreeMap<String, (u64, RecordBatch)>,
    may_be_ahead: bool,
}

impl HeldCursors {
    pub fn new(delay: Option<Duration>) -> HeldCursors {
        HeldCursors { delay, ..HeldCursors::default() }
    }

    /// Whether some cursor will be saved only once the source has ended.
    pub fn waits_for_end(&self) -> bool {
        self.drained.is_finite() && self.settling.iter().any(|(due, _)| due.is_infinite())
    }

    pub fn hold(&mut self, record: &[u8], arrival: Arrival) -> Result<()> {
        // A copy, as the original would keep a whole receive buffer alive.
        for batch in ipc::decode(Bytes::copy_from_slice(record))? {
            self.count += 1;
            let keys = table::texts(&batch, "key")?;
            self.fresh.latest.extend(keys.into_iter().map(|key| (key, (self.count, batch.clone()))));
        }
        self.fresh.may_be_ahead |= arrival == Arrival::ByBackend;
        Ok(())
    }

    pub fn start_waiting(&mut self, now: Instant) {
        self.waiting_since = Some(now);
    }

    pub fn received(&mut self, bytes: usize, now: Instant) {
        self.drained = self.drain(now) + bytes as f64 / SETTLING_BYTES;
        self.waiting_since = None;
    }

    pub fn source_ended(&mut self) {
        self.drained = f64::INFINITY;
    }

    /// Starts the settling of the cursors saved since the last call.
    pub fn seal(&mut self, now: Instant) {
        let fresh = mem::take(&mut self.fresh);
        let drain = self.drain(now);
        let due = match (fresh.may_be_ahead, self.delay) {
            (false, _) => drain,
            (true, Some(_)) => drain + 1.0,
            (true, None) => f64::INFINITY,
        };
        match self.settling.back_mut() {
            // None is saved before an earlier one.
            Some((last_due, last)) if last_due.is_infinite() => last.latest.extend(fresh.latest),
            _ if fresh.latest.is_empty() => {}
            _ => self.settling.push_back((due, fresh)),
        }
        // Those that have settled become one, so that memory does not grow with the length of a run.
        while self.settling.len() > 1 && self.settling.iter().take(2).all(|(due, _)| *due <= drain) {
            if let Some((_, later)) = self.settling.remove(1) {
                self.settling[0].1.latest.extend(later.latest);
            }
        }
    }

    /// The records whose rows have all been read, in the order in which they were saved.
    pub fn take_settled(&mut self, now: Instant) -> Vec<RecordBatch> {
        self.seal(now);
        let drain = self.drain(now);
        let settled = self.settling.iter().take_while(|(due, _)| *due <= drain).count();
        let latest: BTreeMap<_, _> = self.settling.drain(..settled).flat_map(|(_, it)| it.latest).collect();
        latest.into_values().collect::<BTreeMap<_, _>>().into_values().collect()
    }

    fn drain(&self, now: Instant) -> f64 {
        self.drained
            + self.waiting_since.zip(self.delay).map_or(0.0, |(since, delay)| (now - since).div_duration_f64(delay))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{ArrayRef, StringArray};

    use super::*;

    const SETTLING_TIME: Duration = Duration::from_secs(10);

    fn batch(key: &str, value: &str) -> RecordBatch {
        let cell = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
        RecordBatch::try_from_iter([("key", cell(key)), ("value", cell(value))]).unwrap()
    }

    fn record(key: &str, value: &str) -> Bytes {
        let batch = batch(key, value);
        ipc::Encoder::new(batch.schema()).unwrap().encode(&batch).unwrap().joined()
    }

    #[test]
    fn only_the_last_value_of_a_key_is_kept() {
        let mut held = HeldCursors::default();
        for (key, value) in [("a", "1"), ("b", "1"), ("a", "2")] {
            held.hold(&record(key, value), Arrival::InStream).unwrap();
        }
        assert_eq!(held.take_settled(Instant::now()), [batch("b", "1"), batch("a", "2")]);
    }

    #[test]
    fn with_no_delay_only_the_end_of_the_source_settles_a_cursor_that_may_be_ahead() {
        let mut held = HeldCursors::default();
        let mut now = Instant::now();
        for value in 0..100 {
            held.hold(&record("a", &value.to_string()), Arrival::ByBackend).unwrap();
            held.start_waiting(now);
            now += 100 * SETTLING_TIME;
            held.received(1 << 30, now);
            assert!(held.take_settled(now).is_empty() && held.waits_for_end());
        }
        assert_eq!(held.settling.len(), 1);
        held.source_ended();
        assert_eq!(held.take_settled(now), [batch("a", "99")]);
    }

    #[test]
    fn time_held_up_by_a_destination_settles_nothing() {
        let mut held = HeldCursors::new(Some(SETTLING_TIME));
        let start = Instant::now();
        held.hold(&record("a", "1"), Arrival::ByBackend).unwrap();
        held.seal(start);
        held.hold(&record("b", "1"), Arrival::InStream).unwrap();
        let later = start + 100 * SETTLING_TIME;
        held.start_waiting(later);
        assert!(held.take_settled(later + SETTLING_TIME / 2).is_empty());
        assert_eq!(held.take_settled(later + SETTLING_TIME), [batch("a", "1"), batch("b", "1")]);
    }

    #[test]
    fn enough_later_rows_or_the_end_of_the_source_settle_a_cursor() {
        let now = Instant::now();
        let events: [&dyn Fn(&mut HeldCursors); 2] =
            [&|held| held.received(128 << 20, now), &HeldCursors::source_ended];
        for event in events {
            let mut held = HeldCursors::new(Some(SETTLING_TIME));
            held.hold(&record("a", "1"), Arrival::ByBackend).unwrap();
            assert!(held.take_settled(now).is_empty());
            event(&mut held);
            assert_eq!(held.take_settled(now), [batch("a", "1")]);
        }
    }
}
