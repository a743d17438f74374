//! Semantic versions, and ranges as npm reads them.

pub use nodejs_semver::Version;

/// Reads three numbers, with or without a `v` before them. The error says what to write.
pub fn parse(text: &str) -> Result<Version, String> {
    let bare = text.trim().trim_start_matches('v');
    let core = bare.split(['-', '+']).next().unwrap_or_default();
    let complete = core.split('.').count() == 3 && core.split('.').all(is_number);
    Version::parse(bare)
        .ok()
        .filter(|_| complete)
        .ok_or_else(|| format!("{text:?} is not a semantic version; write three numbers, like 1.2.0"))
}

/// An npm-style range of versions.
#[derive(Clone, Debug)]
pub struct Range(nodejs_semver::Range);

impl Range {
    /// Commas between its parts are allowed. The error says what to write.
    pub fn parse(text: &str) -> Result<Range, String> {
        let spaced = text.replace(',', " ").replace("||", " || ");
        // npm passes over words that it cannot read, which would turn a typing mistake into a wider range.
        let readable = spaced.split_whitespace().all(is_range_word)
            && (text.trim().is_empty() || spaced.split("||").all(ends_in_a_version));
        let range = readable.then(|| nodejs_semver::Range::parse(&spaced).ok()).flatten();
        range.map(Range).ok_or_else(|| {
            format!("{text:?} is not a version range; write it like 1.2.3, ^1.0.0, 1.2.x or \">=1.2.0 <2.0.0\"")
        })
    }

    /// Whether the version is in the range.
    pub fn admits(&self, version: Option<&Version>) -> bool {
        version.is_some_and(|version| self.0.satisfies(version))
    }
}

fn is_number(part: &str) -> bool {
    !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit())
}

fn ends_in_a_version(alternative: &str) -> bool {
    alternative.trim_end().ends_with(|c: char| c.is_ascii_alphanumeric() || c == '*')
}

fn is_range_word(word: &str) -> bool {
    let operators = [">=", "<=", "~>", ">", "<", "=", "^", "~"];
    let version = operators.iter().find_map(|operator| word.strip_prefix(operator)).unwrap_or(word);
    if version.is_empty() || word == "||" || word == "-" {
        return true;
    }
    let version = version.strip_prefix('v').unwrap_or(version);
    if version.contains(['-', '+']) {
        return parse(version).is_ok();
    }
    version.split('.').count() <= 3 && version.split('.').all(|part| is_number(part) || matches!(part, "x" | "X" | "*"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_ranges_with_a_mistake_in_them() {
        for text in ["latest", ">=1.2 <two", ">=", "1.2.3.4", "=>1.0", "^1 ||", "1.0 -", "!=1.0.0", ">=1.0.0 && <2"] {
            assert!(Range::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn versions_have_three_numbers() {
        assert_eq!(parse("v1.2.3"), parse("1.2.3"));
        assert!(parse("2.0.0-rc.1").unwrap() < parse("2.0.0").unwrap());
        for text in ["", "1", "1.0", "1.x.0", "one"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn comparisons_agree_with_the_order_of_numbers() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut triple = || [random.u8(0..12), random.u8(0..12), random.u8(0..12)];
        let text = |[a, b, c]: [u8; 3]| format!("{a}.{b}.{c}");
        for _ in 0..1000 {
            let (low, high, version) = (triple(), triple(), triple());
            if low < high {
                let range = Range::parse(&format!(">= v{},<{}", text(low), text(high))).unwrap();
                assert_eq!(range.admits(parse(&text(version)).ok().as_ref()), low <= version && version < high);
            }
        }
    }
}
