//! When files are deleted by age, and which are old enough.

use jiff::{SignedDuration, Timestamp};
use object_store::ObjectMeta;

/// A stream commits far more often than files come of age.
const INTERVAL: SignedDuration = SignedDuration::from_hours(1);

#[derive(Default)]
pub struct Schedule {
    last: Option<Timestamp>,
}

impl Schedule {
    /// The time before which files are too old, if they are to be looked at now.
    pub fn due(&mut self, days: Option<u32>, now: Timestamp) -> Option<Timestamp> {
        let days = days.filter(|_| self.last.is_none_or(|last| now >= last + INTERVAL))?;
        self.last = Some(now);
        // On the hour, so that frequent runs seldom find anything to do.
        let hour = now.as_second() - now.as_second().rem_euclid(INTERVAL.as_secs());
        Timestamp::from_second(hour - 86_400 * i64::from(days)).ok()
    }
}

pub fn is_older(file: &ObjectMeta, cutoff: Timestamp) -> bool {
    file.last_modified.timestamp_micros() < cutoff.as_microsecond()
}
