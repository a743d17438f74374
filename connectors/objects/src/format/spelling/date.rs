//! Dates that do not start with the year, and times with AM or PM.

use jiff::fmt::strtime::BrokenDownTime;

const DAY_FIRST: [&str; 4] = ["%d.%m.%Y", "%d. %m. %Y", "%d/%m/%Y", "%d-%m-%Y"];
const MONTH_FIRST: [&str; 4] = ["%m.%d.%Y", "%m. %d. %Y", "%m/%d/%Y", "%m-%d-%Y"];
const UNMISTAKABLE: [&str; 13] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d %b %Y",
    "%d %B %Y",
    "%d. %b %Y",
    "%d. %B %Y",
    "%d-%b-%Y",
    "%d/%b/%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
];

/// The canonical text of a date, and of any time after it.
pub fn read(text: &str, is_day_first: bool) -> Option<String> {
    let formats = if is_day_first { DAY_FIRST } else { MONTH_FIRST };
    formats.iter().find_map(|format| parse(format, text)).or_else(|| unmistakable(text))
}

/// A time may follow a `format` that has none.
pub fn read_as(format: &str, text: &str) -> Option<String> {
    parse(format, text).or_else(|| unmistakable(text))
}

fn unmistakable(text: &str) -> Option<String> {
    // With the year last, such digits would have 19 or 20 for a month.
    let is_compact = text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit());
    let formats: &[&str] = if is_compact { &["%Y%m%d"] } else { &UNMISTAKABLE };
    formats.iter().find_map(|format| parse(format, text))
}

fn parse(format: &str, text: &str) -> Option<String> {
    let (parsed, length) = BrokenDownTime::parse_prefix(format, text).ok()?;
    let rest = text.get(length..)?;
    if let Some(instant) = parsed.timestamp() {
        return rest.is_empty().then(|| instant.to_string());
    }
    // `%Y` takes a year of two digits for one of the first century.
    let date = parsed.to_date().ok().filter(|date| date.year() >= 1000)?;
    if parsed.hour().is_some() {
        let zone = if parsed.offset().is_some() { parsed.to_string("%:z").ok()? } else { String::new() };
        return Some(format!("{date} {}{zone}{rest}", parsed.to_time().ok()?));
    }
    match rest.strip_prefix([' ', 'T', ',']) {
        Some(time) => Some(format!("{date} {}", clock(time.trim_start()))),
        None => rest.is_empty().then(|| date.to_string()),
    }
}

/// A time on the clock of 24 hours.
pub fn clock(text: &str) -> String {
    let of_twelve = || {
        let (time, half) = text.split_at_checked(text.len().checked_sub(2)?)?;
        let is_afternoon = ["am", "pm"].iter().position(|it| half.eq_ignore_ascii_case(it))? == 1;
        let (hour, rest) = time.trim_end().split_once(':')?;
        let hour = hour.parse::<u8>().ok().filter(|hour| (1..=12).contains(hour))?;
        Some(format!("{}:{rest}", hour % 12 + if is_afternoon { 12 } else { 0 }))
    };
    of_twelve().unwrap_or_else(|| text.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reading_of_a_date() {
        let ides = Some("2024-03-15");
        let cases = [
            ("15.03.2024", ides, None),
            ("3/15/2024", None, ides),
            ("01/02/2024", Some("2024-02-01"), Some("2024-01-02")),
            ("15 Mar 2024", ides, ides),
            ("March 15, 2024", ides, ides),
            ("20240315", ides, ides),
            ("3/15/2024 12:05 AM", None, Some("2024-03-15 0:05")),
            ("15.03.24", None, None),
            ("15.03.20245", None, None),
            ("30.02.2024", None, None),
        ];
        for (text, day_first, month_first) in cases {
            assert_eq!(read(text, true).as_deref(), day_first, "{text}");
            assert_eq!(read(text, false).as_deref(), month_first, "{text}");
        }
    }

    #[test]
    fn a_format_may_have_a_time_or_leave_it_out() {
        assert_eq!(read_as("%d/%m/%y", "01/02/24 1:30 pm").as_deref(), Some("2024-02-01 13:30"));
        assert_eq!(read_as("%d/%m/%y %Hh%M %z", "01/02/24 13h30 +0100").as_deref(), Some("2024-02-01 13:30:00+01:00"));
    }
}
