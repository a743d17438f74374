//! Numbers with a decimal comma, or with their digits in groups.

use datakit_spec::Decimal;

const GROUP_MARKS: [char; 7] = ['.', ',', ' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The canonical text of a number whose decimal separator is `point`.
pub fn read(text: &str, point: char) -> Option<String> {
    let unsigned = text.strip_prefix(['-', '−', '+']).unwrap_or(text);
    let sign = if text.starts_with(['-', '−']) { "-" } else { "" };
    let (whole, fraction) = unsigned.split_once(point).map_or((unsigned, None), |(whole, rest)| (whole, Some(rest)));
    let whole = match whole.chars().find(|it| GROUP_MARKS.contains(it)) {
        Some(mark) => ungrouped(whole, mark)?,
        None => whole.to_string(),
    };
    let number = fraction.map_or_else(|| format!("{sign}{whole}"), |fraction| format!("{sign}{whole}.{fraction}"));
    (!whole.starts_with(['-', '+']) && Decimal::parse(&number).is_some()).then_some(number)
}

/// The groups are of three digits, or as in India, of two before the last.
fn ungrouped(whole: &str, mark: char) -> Option<String> {
    let groups = Vec::from_iter(whole.split(mark));
    let [first, middle @ .., last] = groups.as_slice() else { return None };
    let has_groups_of = |size: usize| (1..=size).contains(&first.len()) && middle.iter().all(|it| it.len() == size);
    let digits = groups.concat();
    let is_grouped =
        last.len() == 3 && !first.starts_with('0') && (has_groups_of(3) || (mark == ',' && has_groups_of(2)));
    (is_grouped && digits.bytes().all(|byte| byte.is_ascii_digit())).then_some(digits)
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_reading_of_a_number() {
        let cases = [
            ("12", Some("12"), Some("12")),
            ("1234,50", None, Some("1234.50")),
            ("-1.234,5", None, Some("-1234.5")),
            ("1,234.5", Some("1234.5"), None),
            ("1,234", Some("1234"), Some("1.234")),
            ("0,234", None, Some("0.234")),
            ("1\u{a0}234,5", None, Some("1234.5")),
            ("−1'234", Some("-1234"), Some("-1234")),
            ("12,34,567", Some("1234567"), None),
            ("1,5E+03", None, Some("1.5E+03")),
            ("1.2.3", None, None),
            ("10.20.300", None, None),
            ("+-1", None, None),
            ("1 2", None, None),
        ];
        for (text, with_point, with_comma) in cases {
            assert_eq!(super::read(text, '.').as_deref(), with_point, "{text}");
            assert_eq!(super::read(text, ',').as_deref(), with_comma, "{text}");
        }
    }
}
