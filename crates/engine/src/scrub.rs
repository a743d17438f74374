//! Takes credentials out of text, however a plugin has escaped them.
//!
//! Encoders disagree on which characters to escape, and errors are quoted inside errors. So a credential is matched a
//! character at a time, each in any spelling.

use std::collections::BTreeSet;

const MASK: &str = "***";
/// A shorter credential is masked only as a whole word, or a user named `a` would make every message unreadable.
const MASKED_ANYWHERE: usize = 8;

/// Takes credentials out of text.
#[derive(Clone, Default)]
pub struct Scrubber {
    credentials: BTreeSet<String>,
}

impl Scrubber {
    /// For these values, in any of their usual encodings.
    pub fn new(values: impl IntoIterator<Item = String>) -> Scrubber {
        let mut credentials = BTreeSet::new();
        for value in values {
            // A key may be quoted in part, or wrapped anew.
            credentials.extend(value.lines().map(str::trim).filter(|line| line.len() >= 16).map(String::from));
            credentials.insert(value.trim().to_string());
        }
        credentials.remove("");
        Scrubber { credentials }
    }

    /// With each one masked.
    pub fn scrub(&self, text: &str) -> String {
        let (mut clean, mut masked_to) = (String::with_capacity(text.len()), 0);
        for (start, character) in text.char_indices() {
            let end = self.credentials.iter().filter_map(|credential| match_end(text, start, credential)).max();
            if start >= masked_to {
                if end.is_some() { clean.push_str(MASK) } else { clean.push(character) }
            }
            masked_to = masked_to.max(end.unwrap_or(0));
        }
        clean
    }
}

fn match_end(text: &str, start: usize, credential: &str) -> Option<usize> {
    let bytes = text.as_bytes();
    if !(text[start..].starts_with(['%', '\\']) || bytes.get(start) == credential.as_bytes().first()) {
        return None;
    }
    let mut ends = BTreeSet::from([start]);
    for character in credential.chars() {
        let after = |at: usize| spellings(&bytes[at..], character).map(move |length| at + length);
        ends = ends.into_iter().flat_map(after).collect();
        ends.first()?;
    }
    if credential.len() >= MASKED_ANYWHERE {
        return ends.pop_last();
    }
    let is_boundary = |byte: Option<&u8>| !byte.is_some_and(u8::is_ascii_alphanumeric);
    let follows_escape = matches!(bytes[..start], [.., b'%', _, _] | [.., b'\\', _]);
    let starts_word = follows_escape || is_boundary(bytes[..start].last());
    ends.into_iter().rev().find(|end| starts_word && is_boundary(bytes.get(*end)))
}

/// The length of each spelling of `character` that `text` starts with.
fn spellings(text: &[u8], character: char) -> impl Iterator<Item = usize> + use<> {
    let (mut utf8, mut utf16) = ([0; 4], [0; 2]);
    let utf8 = character.encode_utf8(&mut utf8).as_bytes();
    let bytes = || utf8.iter().map(|byte| u32::from(*byte));
    let units = character.encode_utf16(&mut utf16).iter().map(|unit| u32::from(*unit));
    let slashes = backslashes(text);
    let letter = match character {
        '\n' => Some(b'n'),
        '\r' => Some(b'r'),
        '\t' => Some(b't'),
        '\x08' => Some(b'b'),
        '\x0c' => Some(b'f'),
        '\\' => None,
        _ => utf8.first().copied().filter(u8::is_ascii_punctuation),
    };
    let lengths = [
        text.starts_with(utf8).then_some(utf8.len()),
        (character == ' ' && text.starts_with(b"+")).then_some(1),
        (character == '\'' && text.starts_with(b"''")).then_some(2),
        (slashes > 0 && letter.is_some() && text.get(slashes).copied() == letter).then_some(slashes + 1),
        escaped(text, bytes(), 2, |text| text.starts_with(b"%").then_some(1)),
        escaped(text, bytes(), 2, |text| text.starts_with(b"%25").then_some(3)),
        escaped(text, bytes(), 2, backslash_and(b'x')),
        escaped(text, [character.into()], 2, backslash_and(b'x')),
        escaped(text, units, 4, backslash_and(b'u')),
        escaped(text, [character.into()], 8, backslash_and(b'U')),
    ];
    let doubled = if character == '\\' { slashes.min(8) } else { 0 };
    lengths.into_iter().flatten().chain(2..=doubled)
}

fn backslashes(text: &[u8]) -> usize {
    text.iter().take_while(|byte| **byte == b'\\').count()
}

fn backslash_and(letter: u8) -> impl Fn(&[u8]) -> Option<usize> {
    move |text| Some(backslashes(text)).filter(|count| *count > 0 && text.get(*count) == Some(&letter)).map(|n| n + 1)
}

/// The length of `values` at the start of `text`, each as an introducer and so many hexadecimal digits.
fn escaped(
    text: &[u8],
    values: impl IntoIterator<Item = u32>,
    digits: usize,
    introducer: impl Fn(&[u8]) -> Option<usize>,
) -> Option<usize> {
    values.into_iter().try_fold(0, |at, value| {
        let at = at + introducer(&text[at..])?;
        let written = u32::from_str_radix(str::from_utf8(text.get(at..at + digits)?).ok()?, 16).ok()?;
        (written == value).then_some(at + digits)
    })
}

#[cfg(test)]
mod tests {
    use datakit_spec::url::percent_encode;

    use super::*;

    fn scrub(credential: &str, text: &str) -> String {
        Scrubber::new([credential.to_string()]).scrub(text)
    }

    #[test]
    fn masks_the_spellings_of_go_and_python() {
        for spelt in [r"p@'é <\x", r"p%40'%c3%a9+%3C%5Cx", r"p@\'\xe9 <\\x", r"p@'\xc3\xa9 \u003c\\\\x"] {
            assert_eq!(scrub(r"p@'é <\x", &format!("dial u:{spelt}@db")), "dial u:***@db", "{spelt}");
        }
    }

    #[test]
    fn a_short_credential_is_masked_only_as_a_word() {
        assert_eq!(scrub("app", "user=app: cannot append u%3Aapp"), "user=***: cannot append u%3A***");
        assert_eq!(scrub("long-enough", "xlong-enoughx"), "x***x");
        assert_eq!(scrub("", "nothing"), "nothing");
    }

    #[test]
    fn masks_overlapping_credentials_and_single_lines_of_a_key() {
        let scrubber = Scrubber::new(["abcdefgh", "efghijkl", "BEGIN\n0123456789abcdef\nEND"].map(String::from));
        assert_eq!(scrubber.scrub("<abcdefghijkl> bad line 0123456789abcdef"), "<***> bad line ***");
    }

    #[test]
    fn any_credential_is_masked_in_any_encoding() {
        let mut random = fastrand::Rng::with_seed(7);
        let alphabet: Vec<char> = "ab25%\\\"'/ \n\té😀${}@:+".chars().collect();
        let json = |text: &str| serde_json::to_string(text).map(|it| it[1..it.len() - 1].to_string()).unwrap();
        for _ in 0..1000 {
            let middle: String = (0..random.usize(0..12)).map(|_| *random.choice(&alphabet).unwrap()).collect();
            let secret = format!("x{middle}y");
            let encoded = percent_encode(&secret);
            for spelt in [&secret, &encoded, &percent_encode(&encoded), &json(&secret), &json(&json(&secret))] {
                assert_eq!(scrub(&secret, &format!("<{spelt}>")), "<***>", "{spelt}");
            }
        }
    }
}
