//! The values that flags take, and those that requests carry.

use std::{hash::BuildHasher, time::Duration};

use anyhow::{Result, anyhow};
use datakit_api::duration;
use jiff::{Timestamp, civil, tz::TimeZone};

pub fn duration(text: &str) -> Result<Duration, String> {
    duration::parse(text).map(|parsed| parsed.unsigned_abs())
}

/// An RFC 3339 instant, or a date or time of day in `zone`. A date alone stands for `time_of_day`.
pub fn instant(text: &str, zone: Option<&str>, time_of_day: civil::Time) -> Result<Timestamp> {
    if let Ok(instant) = text.parse() {
        return Ok(instant);
    }
    let local = match text.contains(':') {
        true => text.parse::<civil::DateTime>(),
        false => text.parse::<civil::Date>().map(|date| date.to_datetime(time_of_day)),
    };
    let local =
        local.map_err(|_| anyhow!("{text:?} is not a time; write it like 2026-01-31 or 2026-01-31T09:00:00Z"))?;
    Ok(TimeZone::get(zone.filter(|zone| !zone.is_empty()).unwrap_or("UTC"))?.to_timestamp(local)?)
}

/// A value that no earlier request had, and that is valid in an object's name.
pub fn token() -> String {
    format!("{}-{}", Timestamp::now().strftime("%Y%m%d-%H%M%S"), random_suffix())
}

pub fn random_suffix() -> String {
    format!("{:08x}", std::hash::RandomState::new().hash_one(Timestamp::now()) as u32)
}
