//! Spark's legacy calendar, which is Julian before 15 October 1582. Everyone else counts days in the Gregorian.

use std::sync::Arc;

use anyhow::{Result, bail};
use arrow_array::{
    Array, ArrayRef,
    cast::AsArray,
    types::{Date32Type, TimestampMicrosecondType},
};
use arrow_schema::{DataType, Field, TimeUnit::Microsecond};
use datakit_spec::scalar::DAY_MICROSECONDS;
use jiff::{
    Timestamp,
    tz::{Offset, TimeZone},
};

use super::leaves;

/// 1582-10-15.
const FIRST_GREGORIAN_DAY: i64 = -141_427;
/// 1 March of the year 0, in the Julian calendar.
const JULIAN_ORIGIN: i64 = -719_470;
/// Before this, the legacy calendar gives a zone its present standard offset, and not the one that it had.
const YEAR_1900: i64 = -25_567 * DAY_MICROSECONDS;
/// 1 January and 1 July of 2020, in seconds. Spark's table of offsets is from that year.
const SEASONS: [i64; 2] = [1_577_836_800, 1_593_561_600];

const UTC: [&str; 5] = ["UTC", "Etc/UTC", "GMT", "Etc/GMT", "Z"];
/// Editions of the time zone database disagree on the early offsets of one zone in five. On these they agree with Spark.
const SETTLED_ZONES: &str = "America/Chicago America/Denver America/Los_Angeles America/Mexico_City America/New_York \
    America/Phoenix America/Sao_Paulo America/Toronto America/Vancouver Asia/Dubai Asia/Hong_Kong Asia/Kolkata Asia/Seoul \
    Asia/Shanghai Asia/Singapore Asia/Tokyo Australia/Melbourne Australia/Sydney Europe/Berlin Europe/Helsinki \
    Europe/London Europe/Madrid Europe/Moscow Europe/Paris Europe/Rome Europe/Warsaw Europe/Zurich";

/// What a file's metadata says of how Spark counted its dates and timestamps.
pub struct SparkCalendar {
    has_legacy_dates: bool,
    has_legacy_int96: bool,
    /// The writer's. Old files do not say, and are read as a Spark in UTC reads them.
    zone: String,
}

impl SparkCalendar {
    /// `metadata` gives the value of a key of the file.
    pub fn new<'a>(metadata: impl Fn(&str) -> Option<&'a str>) -> SparkCalendar {
        let version = metadata("org.apache.spark.version").and_then(|version| {
            let mut parts = version.split('.').map(|part| part.parse::<u32>().ok());
            Some((parts.next()??, parts.next()??))
        });
        let is_legacy = |key, until| metadata(key).is_some() || version.is_some_and(|version| version < until);
        SparkCalendar {
            has_legacy_dates: is_legacy("org.apache.spark.legacyDateTime", (3, 0)),
            has_legacy_int96: is_legacy("org.apache.spark.legacyINT96", (3, 1)),
            zone: metadata("org.apache.spark.timeZone").unwrap_or("UTC").into(),
        }
    }

    /// A plain column in the Gregorian calendar. `int96` says of each of its leaves in turn whether it is an INT96.
    pub fn rebase(&self, field: &Field, values: &ArrayRef, int96: &mut dyn Iterator<Item = bool>) -> Result<ArrayRef> {
        if !self.has_legacy_dates && !self.has_legacy_int96 {
            return Ok(values.clone());
        }
        leaves::map_values(values, field, &mut |values, _| {
            let is_int96 = int96.next() == Some(true);
            let is_legacy = if is_int96 { self.has_legacy_int96 } else { self.has_legacy_dates };
            let rebased: ArrayRef = match values.data_type() {
                DataType::Date32 if is_legacy => {
                    let days = values.as_primitive::<Date32Type>();
                    Arc::new(days.unary::<_, Date32Type>(|day| gregorian_day(day.into()) as i32))
                }
                // Spark never wrote a timestamp without a zone in the legacy calendar.
                DataType::Timestamp(Microsecond, zone) if is_legacy && (is_int96 || zone.is_some()) => {
                    let instants = values.as_primitive::<TimestampMicrosecondType>();
                    let instants = instants.try_unary::<_, TimestampMicrosecondType, _>(|it| self.instant(it))?;
                    Arc::new(instants.with_timezone_opt(zone.clone()))
                }
                _ => values.clone(),
            };
            Ok(rebased)
        })
    }

    /// The instant at which the writer's clock and calendar show what they showed for `legacy`.
    fn instant(&self, legacy: i64) -> Result<i64> {
        if legacy >= YEAR_1900 {
            return Ok(legacy);
        }
        if UTC.contains(&self.zone.as_str()) {
            return Ok(gregorian_time(legacy));
        }
        let is_settled = SETTLED_ZONES.split_whitespace().any(|zone| zone == self.zone);
        match is_settled.then(|| in_zone(legacy, &self.zone)).flatten() {
            Some(instant) => Ok(instant),
            None => bail!(
                "a timestamp before 1900 is in Spark's legacy calendar for the zone {}, and cannot be converted exactly; \
                 leave the column out, or write the file again with spark.sql.parquet.datetimeRebaseModeInWrite and \
                 int96RebaseModeInWrite set to CORRECTED",
                self.zone
            ),
        }
    }
}

/// The Gregorian day with the same year, month and day. A 29 February that it lacks becomes 1 March, as in Spark.
fn gregorian_day(day: i64) -> i64 {
    if day >= FIRST_GREGORIAN_DAY {
        return day;
    }
    // Years start in March here, so that a leap day is the last of its year.
    let year = (4 * (day - JULIAN_ORIGIN) + 3).div_euclid(4 * 365 + 1);
    day + 2 - year.div_euclid(100) + year.div_euclid(400)
}

fn gregorian_time(microseconds: i64) -> i64 {
    let day = microseconds.div_euclid(DAY_MICROSECONDS);
    microseconds + (gregorian_day(day) - day) * DAY_MICROSECONDS
}

fn in_zone(legacy: i64, zone: &str) -> Option<i64> {
    let zone = TimeZone::get(zone).ok()?;
    let offset = |second| Some(zone.to_offset(Timestamp::from_second(second).ok()?).seconds());
    let standard = offset(SEASONS[0])?.min(offset(SEASONS[1])?);
    let clock = gregorian_time(legacy.checked_add(i64::from(standard) * 1_000_000)?);
    let clock = Offset::UTC.to_datetime(Timestamp::from_microsecond(clock).ok()?);
    Some(zone.to_ambiguous_timestamp(clock).later().ok()?.as_microsecond())
}

#[cfg(test)]
mod tests {
    use jiff::civil::{Date, date};

    use super::*;

    #[test]
    fn a_julian_day_keeps_its_date() {
        let day = |date: Date| date.duration_since(Date::constant(1970, 1, 1)).as_hours() / 24;
        let cases = [
            (-719_164, date(1, 1, 1)),
            (-719_165, date(0, 12, 31)),
            (-354_222, date(1000, 2, 28)),
            (-354_221, date(1000, 3, 1)),
            (-354_220, date(1000, 3, 1)),
            (-141_428, date(1582, 10, 4)),
            (-141_427, date(1582, 10, 15)),
            (0, date(1970, 1, 1)),
        ];
        for (julian, expected) in cases {
            assert_eq!(gregorian_day(julian), day(expected), "{expected}");
        }
    }

    #[test]
    fn the_version_or_a_key_says_which_calendar() {
        let cases = [
            (None, None, (false, false)),
            (Some("2.4.8"), None, (true, true)),
            (Some("3.0.3"), None, (false, true)),
            (Some("3.1.0"), None, (false, false)),
            (Some("10.0.0"), None, (false, false)),
            (Some("4.1.1"), Some("org.apache.spark.legacyDateTime"), (true, false)),
            (Some("4.1.1"), Some("org.apache.spark.legacyINT96"), (false, true)),
        ];
        for (version, flag, expected) in cases {
            let calendar = SparkCalendar::new(|key| match key {
                "org.apache.spark.version" => version,
                _ => (Some(key) == flag).then_some(""),
            });
            assert_eq!((calendar.has_legacy_dates, calendar.has_legacy_int96), expected, "{version:?} {flag:?}");
        }
    }
}
