//! Durations in Go's notation (`1h30m`), with `d` for 24 hours.

use jiff::SignedDuration;

const UNITS: [(&str, f64); 8] =
    [("ns", 1e-9), ("us", 1e-6), ("µs", 1e-6), ("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86400.0)];
/// Keeps every sum of a time and a duration in range.
const MAX_SECONDS: f64 = 100.0 * 365.0 * 86400.0;

/// Reads the likes of `90s` and `1h30m`. The error says what to write.
pub fn parse(text: &str) -> Result<SignedDuration, String> {
    let invalid = || format!("{text:?} is not a duration; write it like 90s, 30m or 1h30m");
    if text == "0" {
        return Ok(SignedDuration::ZERO);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut seconds) = (text, 0.0);
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c)).ok_or_else(invalid)?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(invalid)?;
        seconds += number.parse::<f64>().map_err(|_| invalid())? * scale;
        if tail.is_empty() {
            break;
        }
        rest = tail;
    }
    if seconds > MAX_SECONDS {
        return Err(format!("{text:?} is over the limit of 100 years"));
    }
    Ok(SignedDuration::from_secs_f64(seconds))
}

/// The value of an optional field. Validation has already reported one that does not parse.
pub fn optional(text: Option<&String>) -> Option<SignedDuration> {
    parse(text?).ok()
}

/// As a manifest would have it.
pub fn format(duration: SignedDuration) -> String {
    let total = duration.as_secs().max(0);
    let parts = [(total / 3600, 'h'), (total / 60 % 60, 'm'), (total % 60, 's')];
    let text: String =
        parts.iter().filter(|(count, _)| *count > 0).map(|(count, unit)| format!("{count}{unit}")).collect();
    if text.is_empty() { "0s".into() } else { text }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_go_notation() {
        for (text, millis) in [("0", 0), ("30m", 1_800_000), ("1h30m", 5_400_000), ("1.5s", 1500), ("2d", 172_800_000)]
        {
            assert_eq!(parse(text), Ok(SignedDuration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn refuses_the_rest() {
        for text in ["", "30", "m", "-1s", "1 h", "1h30", "1..2s", "1w", "999999999999999999999h", "1e3s"] {
            assert!(parse(text).unwrap_err().contains(&format!("{text:?}")), "{text}");
        }
    }

    #[test]
    fn what_is_formatted_reads_back_and_noise_never_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let duration = SignedDuration::from_secs(random.i64(0..10_000_000));
            assert_eq!(parse(&format(duration)), Ok(duration));
            let noise: String = (0..random.usize(0..8))
                .map(|_| random.choice("019.hmsµd-".chars().collect::<Vec<_>>()).unwrap())
                .collect();
            assert!(parse(&noise).map_or(true, |duration| !duration.is_negative()));
        }
    }
}
