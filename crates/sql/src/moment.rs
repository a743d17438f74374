//! The parts of dates and timestamps. An instant is taken apart in UTC.

use datakit_spec::calendar::{DAY, SECOND};
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use crate::{
    Fraction,
    value::{INFINITY, Outcome},
};

const TOO_FAR: &str = "the date is infinite, or outside the years -9999 to 9999";

pub const PARTS: [&str; 11] =
    ["year", "quarter", "month", "week", "day", "hour", "minute", "second", "dow", "doy", "epoch"];
/// Those that a timestamp can be cut to.
pub const UNITS: &[&str] = PARTS.split_at(8).0;

fn civil(time: i128) -> Outcome<DateTime> {
    Ok(TimeZone::UTC.to_datetime(Timestamp::from_nanosecond(time).map_err(|_| TOO_FAR)?))
}

fn nanoseconds(time: DateTime) -> Outcome<i128> {
    Ok(TimeZone::UTC.to_timestamp(time).map_err(|_| TOO_FAR)?.as_nanosecond())
}

/// The length of a unit that has only one.
pub fn length(unit: &str) -> Option<i128> {
    Some(match unit {
        "week" => 7 * DAY,
        "day" => DAY,
        "hour" => 3600 * SECOND,
        "minute" => 60 * SECOND,
        "second" => SECOND,
        _ => return None,
    })
}

/// The start of the unit that `time` is in. A week starts on Monday.
pub fn truncate(time: i128, unit: &str) -> Outcome<i128> {
    // 1970 began on a Thursday.
    let offset = if unit == "week" { 3 * DAY } else { 0 };
    let months = match (length(unit), unit) {
        _ if time.abs() == INFINITY => return Ok(time),
        (Some(length), _) => return Ok(time - (time + offset).rem_euclid(length)),
        (None, "year") => 12,
        (None, "quarter") => 3,
        (None, _) => 1,
    };
    let date = civil(time)?.date();
    nanoseconds(jiff::civil::date(date.year(), date.month() - (date.month() - 1) % months, 1).into())
}

pub fn extract(time: i128, part: &str) -> Outcome<Fraction> {
    let civil = civil(time)?;
    let seconds = |nanoseconds: i128| Fraction::from(nanoseconds).over(SECOND.into()).ok_or(TOO_FAR.into());
    let number: i16 = match part {
        "epoch" => return seconds(time),
        "second" => return seconds(time.rem_euclid(60 * SECOND)),
        // There was no year 0.
        "year" => civil.year() - i16::from(civil.year() < 1),
        "quarter" => (i16::from(civil.month()) + 2) / 3,
        "month" => civil.month().into(),
        "week" => civil.iso_week_date().week().into(),
        "day" => civil.day().into(),
        "hour" => civil.hour().into(),
        "minute" => civil.minute().into(),
        "dow" => civil.weekday().to_sunday_zero_offset().into(),
        _ => civil.day_of_year(),
    };
    Ok(i128::from(number).into())
}

/// From an instant to the time on the zone's clocks, or the other way.
pub fn at_zone(time: i128, is_instant: bool, zone: &TimeZone) -> Outcome<i128> {
    if time.abs() == INFINITY {
        return Ok(time);
    }
    if is_instant {
        return nanoseconds(zone.to_datetime(Timestamp::from_nanosecond(time).map_err(|_| TOO_FAR)?));
    }
    let instant = zone.to_ambiguous_timestamp(civil(time)?).unambiguous();
    Ok(instant.map_err(|_| "the clocks of that zone skip the time, or show it twice")?.as_nanosecond())
}

pub fn shift(time: i128, by: i128) -> Outcome<i128> {
    if time.abs() == INFINITY {
        return Ok(time);
    }
    civil(time + by).map(|_| time + by)
}
