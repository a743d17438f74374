//! Dates and times as ISO 8601, with PostgreSQL's `BC` and its years of any length, which date libraries stop short of.

use std::fmt::Write;

/// In nanoseconds.
pub const SECOND: i128 = 1_000_000_000;
/// In nanoseconds.
pub const DAY: i128 = 86_400 * SECOND;
/// From the year 1 to 9999, in nanoseconds since 1970. Every database reads these as they are written.
pub const SQL_TIMES: std::ops::Range<i128> = -719_162 * DAY..2_932_897 * DAY;
/// The calendar repeats every 400 years, so any date can be moved to where the library knows it.
const CYCLE_DAYS: i64 = 146_097;
const EPOCH: jiff::civil::Date = jiff::civil::date(1970, 1, 1);

/// Writes the date, and returns what is to follow the whole value.
pub fn write_date(days: i64, out: &mut String) -> &'static str {
    let date = EPOCH.saturating_add(jiff::SignedDuration::from_hours(24 * days.rem_euclid(CYCLE_DAYS)));
    let year = i64::from(date.year()) + 400 * days.div_euclid(CYCLE_DAYS);
    let _ = write!(out, "{:04}-{:02}-{:02}", if year > 0 { year } else { 1 - year }, date.month(), date.day());
    if year > 0 { "" } else { " BC" }
}

/// The hours are not limited to a day.
pub fn write_time(nanoseconds: u128, out: &mut String) {
    let (seconds, fraction) = ((nanoseconds / SECOND as u128) as u64, (nanoseconds % SECOND as u128) as u32);
    let _ = write!(out, "{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    let _ = match fraction {
        0 => Ok(()),
        _ if fraction % 1_000_000 == 0 => write!(out, ".{:03}", fraction / 1_000_000),
        _ if fraction % 1000 == 0 => write!(out, ".{:06}", fraction / 1000),
        _ => write!(out, ".{fraction:09}"),
    };
}

/// Nanoseconds since 1970.
pub fn write_timestamp(nanoseconds: i128, is_utc: bool, out: &mut String) {
    let era = write_date(nanoseconds.div_euclid(DAY) as i64, out);
    out.push('T');
    write_time(nanoseconds.rem_euclid(DAY) as u128, out);
    out.push_str(if is_utc { "Z" } else { "" });
    out.push_str(era);
}

/// An interval, as text that PostgreSQL reads.
pub fn interval(months: i32, days: i32, nanoseconds: i128) -> String {
    let mut out = String::new();
    for (count, unit) in [(months, "mons"), (days, "days")].into_iter().filter(|(count, _)| *count != 0) {
        let _ = write!(out, "{count} {unit} ");
    }
    match nanoseconds {
        ..0 => out.push('-'),
        _ if months < 0 || days < 0 => out.push('+'),
        _ => {}
    }
    write_time(nanoseconds.unsigned_abs(), &mut out);
    out
}

/// As PostgreSQL writes one, such as `1 year -2 days 100:00:00.5`, or as ISO 8601 does.
pub fn is_interval(text: &str) -> bool {
    const UNITS: [&str; 10] = ["year", "mon", "month", "week", "day", "hour", "min", "minute", "sec", "second"];
    let is_amount = |word: &str| super::Decimal::parse(word).is_some();
    let is_clock = |word: &str| {
        let parts = word.strip_prefix(['-', '+']).unwrap_or(word).split_once(':');
        parts.is_some_and(|(hours, rest)| number(hours, 1..=18).and(parse_time(&format!("00:{rest}"))).is_some())
    };
    if text.starts_with('P') {
        return text.parse::<jiff::Span>().is_ok();
    }
    let words: Vec<_> = text.split_whitespace().collect();
    let is_part = |part: &[&str]| match *part {
        [amount, unit] => is_amount(amount) && UNITS.contains(&unit.strip_suffix('s').unwrap_or(unit)),
        [clock] => is_clock(clock),
        _ => false,
    };
    !words.is_empty() && words.chunks(2).all(is_part)
}

fn number(text: &str, digits: std::ops::RangeInclusive<usize>) -> Option<i64> {
    (digits.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

/// Nanoseconds since midnight, up to 24:00.
pub fn parse_time(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').map_or((text, None), |(whole, fraction)| (whole, Some(fraction)));
    let mut parts = whole.split(':');
    let (hours, minutes) = (number(parts.next()?, 1..=2)?, number(parts.next()?, 2..=2)?);
    let seconds = parts.next().map_or(fraction.is_none().then_some(0), |text| number(text, 2..=2))?;
    let fraction = fraction.map_or(Some(0), |text| Some(number(text, 1..=9)? * 10i64.pow(9 - text.len() as u32)))?;
    let time = i128::from(hours * 3600 + minutes * 60 + seconds) * SECOND + i128::from(fraction);
    (parts.next().is_none() && minutes < 60 && seconds < 60 && time <= DAY).then_some(time)
}

/// Nanoseconds since 1970, and whether the text gave a zone. A date alone is its midnight.
pub fn parse_timestamp(text: &str) -> Option<(i128, bool)> {
    let (text, is_bc) = text.strip_suffix(" BC").map_or((text, false), |rest| (rest, true));
    let (date, clock) = text.split_once(['T', 't', ' ']).unwrap_or((text, "00:00"));
    let mut parts = date.splitn(3, ['-', '/']);
    let (year, month, day) =
        (number(parts.next()?, 4..=7)?, number(parts.next()?, 1..=2)?, number(parts.next()?, 1..=2)?);
    let since_2000 = if is_bc { 1 - year } else { year } - 2000;
    let date = jiff::civil::Date::new(2000 + since_2000.rem_euclid(400) as i16, month as i8, day as i8).ok()?;
    let days = date.duration_since(EPOCH).as_hours() / 24 + since_2000.div_euclid(400) * CYCLE_DAYS;
    let (time, zone) = clock.split_at(clock.find(['Z', 'z', '+', '-', ' ']).unwrap_or(clock.len()));
    let offset = match zone.trim_start() {
        "" | "Z" | "z" | "UTC" => 0,
        zone => parse_offset(zone)?,
    };
    Some((i128::from(days) * DAY + parse_time(time)? - offset, !zone.is_empty()))
}

fn parse_offset(text: &str) -> Option<i128> {
    let (sign, digits) =
        text.strip_prefix('+').map(|rest| (1, rest)).or(text.strip_prefix('-').map(|rest| (-1, rest)))?;
    let digits = digits.replace(':', "");
    let padded = number(&digits, 2..=6).filter(|_| digits.len() % 2 == 0)? * 10i64.pow(6 - digits.len() as u32);
    let (hours, minutes, seconds) = (padded / 10_000, padded / 100 % 100, padded % 100);
    (hours < 24 && minutes < 60 && seconds < 60)
        .then(|| i128::from(sign * (hours * 3600 + minutes * 60 + seconds)) * SECOND)
}
