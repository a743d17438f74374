//! One spelling for values that can be written in several. Text that is no such value gives `None`.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::{limits, text};
use datakit_spec::Decimal;
use serde_json::value::RawValue;

const SECOND: i128 = 1_000_000_000;

/// Members in order, with no white space, and numbers by value. Of two members with one name the last counts.
pub fn json(text: &str) -> Option<String> {
    let mut out = String::with_capacity(text.len());
    write_json(serde_json::from_str(text).ok()?, limits::NESTING, &mut out)?;
    Some(out)
}

fn write_json(value: &RawValue, depth_left: usize, out: &mut String) -> Option<()> {
    let raw = value.get();
    match raw.as_bytes().first()? {
        b'{' => {
            out.push('{');
            for (name, member) in serde_json::from_str::<BTreeMap<String, &RawValue>>(raw).ok()? {
                text::write_json_string(&name, out);
                write_json(member, depth_left.checked_sub(1)?, out)?;
                out.push(',');
            }
            out.push('}');
        }
        b'[' => {
            out.push('[');
            for item in serde_json::from_str::<Vec<&RawValue>>(raw).ok()? {
                write_json(item, depth_left.checked_sub(1)?, out)?;
                out.push(',');
            }
            out.push(']');
        }
        b'"' => text::write_json_string(&serde_json::from_str::<String>(raw).ok()?, out),
        b't' | b'f' | b'n' => out.push_str(raw),
        _ => out.push_str(&Decimal::parse(raw)?.normal_form()),
    }
    Some(())
}

/// The items of an array of one dimension, as JSON or PostgreSQL writes it. Items that `are_json` keep their quotes.
pub fn items(text: &str, are_json: bool) -> Option<Vec<Option<String>>> {
    if let Some(inside) = text.strip_prefix('{') {
        return braced_items(inside.strip_suffix('}')?);
    }
    let item = |item: &RawValue| match item.get() {
        "null" => Some(None),
        raw if raw.starts_with('"') && !are_json => serde_json::from_str::<String>(raw).ok().map(Some),
        raw => Some(Some(raw.to_string())),
    };
    serde_json::from_str::<Vec<&RawValue>>(text).ok()?.into_iter().map(item).collect()
}

fn braced_items(inside: &str) -> Option<Vec<Option<String>>> {
    let mut items = Vec::new();
    let mut characters = inside.chars().peekable();
    while characters.peek().is_some() {
        let is_quoted = characters.next_if_eq(&'"').is_some();
        let mut item = String::new();
        while let Some(character) = characters.next_if(|next| *next != if is_quoted { '"' } else { ',' }) {
            match character {
                '\\' => item.push(characters.next()?),
                '{' if !is_quoted => return None,
                other => item.push(other),
            }
        }
        if is_quoted {
            characters.next()?;
        }
        if characters.next().is_some_and(|separator| separator != ',') {
            return None;
        }
        items.push((is_quoted || item != "NULL").then_some(item));
    }
    Some(items)
}

/// From PostgreSQL's `\x00ff`, or else from base64 if it may be that.
pub fn bytes(text: &str, may_be_base64: bool) -> Option<Vec<u8>> {
    let Some(digits) = text.strip_prefix("\\x") else {
        return if may_be_base64 { BASE64_STANDARD.decode(text).ok() } else { Some(text.into()) };
    };
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok()).collect()
}

/// `007` is a code, and no spelling of 7.
pub fn number(text: &str) -> Option<&str> {
    let text = text.trim();
    (!matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..])).then_some(text)
}

/// An IP or MAC address. The mask of a single host says nothing.
pub fn address(text: &str) -> String {
    text.strip_suffix(if text.contains(':') { "/128" } else { "/32" }).unwrap_or(text).to_lowercase()
}

/// Months, days and time stay apart, as they do in PostgreSQL.
pub fn interval(text: &str) -> Option<String> {
    let [months, days, nanoseconds] = if text.starts_with('P') { iso_interval(text)? } else { worded_interval(text)? };
    Some(format!("{months} {days} {nanoseconds}"))
}

fn iso_interval(text: &str) -> Option<[i128; 3]> {
    let span: jiff::Span = text.parse().ok()?;
    let minutes = i128::from(span.get_hours()) * 60 + i128::from(span.get_minutes());
    let milliseconds = (minutes * 60 + i128::from(span.get_seconds())) * 1000 + i128::from(span.get_milliseconds());
    Some([
        i128::from(span.get_years()) * 12 + i128::from(span.get_months()),
        i128::from(span.get_weeks()) * 7 + i128::from(span.get_days()),
        (milliseconds * 1000 + i128::from(span.get_microseconds())) * 1000 + i128::from(span.get_nanoseconds()),
    ])
}

fn worded_interval(text: &str) -> Option<[i128; 3]> {
    let whole = |word: &str| word.parse::<i64>().ok().map(i128::from);
    let nanoseconds = |word: &str| Decimal::parse(word)?.scaled(9).filter(|it| it.unsigned_abs() < 1 << 100);
    let mut parts = [0; 3];
    for part in Vec::from_iter(text.split_whitespace()).chunks(2) {
        let (index, amount) = match *part {
            [amount, unit] => match unit.strip_suffix('s').unwrap_or(unit) {
                "year" => (0, whole(amount)? * 12),
                "mon" | "month" => (0, whole(amount)?),
                "week" => (1, whole(amount)? * 7),
                "day" => (1, whole(amount)?),
                "hour" => (2, nanoseconds(amount)? * 3600),
                "min" | "minute" => (2, nanoseconds(amount)? * 60),
                "sec" | "second" => (2, nanoseconds(amount)?),
                _ => return None,
            },
            [clock] => {
                let (hours, rest) = clock.trim_start_matches(['-', '+']).split_once(':')?;
                let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
                let time = (whole(hours)? * 60 + whole(minutes)?) * 60 * SECOND + nanoseconds(seconds)?;
                (2, if clock.starts_with('-') { -time } else { time })
            }
            _ => return None,
        };
        parts[index] = i128::checked_add(parts[index], amount)?;
    }
    Some(parts).filter(|_| !text.trim().is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_compared_by_value() {
        let cases = [
            (r#"{"b": [1.50, "\u00e9"], "a": null}"#, r#"{"a":null,"b":[15e-1,"é"]}"#, true),
            (r#"{"a": 1, "a": 2}"#, r#"{"a": 2}"#, true),
            ("[1, 2]", "[2, 1]", false),
            ("[[1], 2]", "[[1, 2]]", false),
            (r#"{"a": "1"}"#, r#"{"a": 1}"#, false),
            ("10000000000000000000001", "10000000000000000000000", false),
        ];
        for (one, other, is_same) in cases {
            assert_eq!(json(one).unwrap() == json(other).unwrap(), is_same, "{one} and {other}");
        }
        assert_eq!(json(&format!("{}{}", "[".repeat(500), "]".repeat(500))), None);
    }

    #[test]
    fn both_spellings_of_an_array_have_the_same_items() {
        let expected = [Some("a,\"b"), None, Some("NULL"), Some(""), Some("7")].map(|it| it.map(String::from));
        for text in [r#"{"a,\"b",NULL,"NULL","",7}"#, r#"["a,\"b", null, "NULL", "", 7]"#] {
            assert_eq!(items(text, false).unwrap(), expected);
        }
        assert_eq!(items("{}", false), Some(Vec::new()));
        for text in ["{{1},{2}}", "[0:1]={1,2}", "{\"a}", "word"] {
            assert_eq!(items(text, false), None, "{text}");
        }
    }

    #[test]
    fn intervals_are_compared_by_their_parts() {
        let ours = interval("14 mons -3 days +25:00:01.500").unwrap();
        assert_eq!(interval("1 year 2 mons -3 days 25:00:01.5").unwrap(), ours);
        assert_eq!(interval("P1Y2DT90M").unwrap(), interval("12 months 2 days 1.5 hours").unwrap());
        assert_ne!(interval("1 day").unwrap(), interval("24:00:00").unwrap());
        assert_ne!(interval("-00:00:01").unwrap(), interval("00:00:01").unwrap());
    }
}
