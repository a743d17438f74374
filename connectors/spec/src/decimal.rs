//! A decimal number of any length, taken apart but not converted.

use std::cmp::Ordering;

/// As many digits as PostgreSQL's `numeric` has before the point.
const MAX_EXPONENT: i32 = 131_072;

/// A number as it was written, with no loss of digits.
#[derive(Debug, PartialEq)]
pub struct Decimal<'a> {
    /// It has a minus sign.
    pub is_negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i32,
}

impl<'a> Decimal<'a> {
    /// A finite number, such as `-12.50` or `1e-3`.
    pub fn parse(text: &'a str) -> Option<Decimal<'a>> {
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent = exponent.parse().ok().filter(|it| (-MAX_EXPONENT..=MAX_EXPONENT).contains(it))?;
        let is_number =
            whole.len() + fraction.len() > 0 && whole.bytes().chain(fraction.bytes()).all(|it| it.is_ascii_digit());
        is_number.then_some(Decimal { is_negative: text.starts_with('-'), whole, fraction, exponent })
    }

    /// Each digit that was written, from the left.
    pub fn digits(&self) -> impl DoubleEndedIterator<Item = u8> + use<'a> {
        self.whole.bytes().chain(self.fraction.bytes()).map(|byte| byte - b'0')
    }

    /// The power of ten of the first of [`digits`](Self::digits).
    pub fn first_power(&self) -> i64 {
        self.whole.len() as i64 - 1 + i64::from(self.exponent)
    }

    /// How many of the digits come after the point. It is negative if zeros were left to the exponent.
    pub fn scale(&self) -> i64 {
        self.fraction.len() as i64 - i64::from(self.exponent)
    }

    /// The number of digits from the first that is not zero to the last.
    pub fn significant_digits(&self) -> usize {
        let zeros =
            self.digits().take_while(|it| *it == 0).count() + self.digits().rev().take_while(|it| *it == 0).count();
        (self.whole.len() + self.fraction.len()).saturating_sub(zeros)
    }

    /// The number times ten to the power of `scale`, if that is whole and fits.
    pub fn scaled(&self, scale: i8) -> Option<i128> {
        let (mut value, mut power) = (0i128, self.first_power() + i64::from(scale));
        for digit in self.digits() {
            match power {
                0.. => value = value.checked_mul(10)?.checked_add(digit.into())?,
                _ if digit != 0 => return None,
                _ => {}
            }
            power -= 1;
        }
        if value != 0 && power >= 0 {
            value = value.checked_mul(10i128.checked_pow(u32::try_from(power + 1).ok()?)?)?;
        }
        Some(if self.is_negative { -value } else { value })
    }

    /// The whole numbers just below and just above the number times ten to the power of `scale`. They are equal if that
    /// is whole, and stop at the ends of their type.
    pub fn bracket(&self, scale: i8) -> [i128; 2] {
        let Some((power, digits)) = self.significand() else { return [0, 0] };
        let whole_digits = (power + i64::from(scale) + 1).clamp(0, 40) as usize;
        let whole = digits.iter().chain(std::iter::repeat(&0)).take(whole_digits);
        let below = whole.fold(0i128, |value, digit| value.saturating_mul(10).saturating_add((*digit).into()));
        let above = below.saturating_add((digits.len() > whole_digits).into());
        if self.is_negative { [-above, -below] } else { [below, above] }
    }

    /// By value, however each is written.
    pub fn compare(&self, other: &Decimal) -> Ordering {
        let (ours, theirs) = (self.significand(), other.significand());
        match (self.is_negative && ours.is_some(), other.is_negative && theirs.is_some()) {
            (false, false) => ours.cmp(&theirs),
            (true, true) => theirs.cmp(&ours),
            (is_negative, is_other_negative) => is_other_negative.cmp(&is_negative),
        }
    }

    /// The same text for every way to write one number.
    pub fn normal_form(&self) -> String {
        let Some((power, digits)) = self.significand() else { return "0".into() };
        let digits = String::from_iter(digits.iter().map(|digit| char::from(b'0' + digit)));
        format!("{}.{digits}e{}", if self.is_negative { "-" } else { "" }, power + 1)
    }

    /// The significant digits, and the power of ten of the first. None for zero.
    fn significand(&self) -> Option<(i64, Vec<u8>)> {
        let zeros = self.digits().position(|digit| digit != 0)?;
        Some((self.first_power() - zeros as i64, self.digits().skip(zeros).take(self.significant_digits()).collect()))
    }

    /// The double that stands for this number, unless it has more digits than a double keeps.
    pub fn exact_double(text: &str) -> Option<f64> {
        let (decimal, double) = (Decimal::parse(text)?, text.parse::<f64>().ok()?);
        let digits = decimal.significant_digits();
        if digits == 0 || (digits <= 15 && double.is_normal()) {
            return Some(double);
        }
        let significant =
            |it: &Decimal| it.digits().skip_while(|digit| *digit == 0).take(digits + 1).collect::<Vec<_>>();
        let mut given = significant(&decimal);
        given.truncate(digits);
        // Programs print either the fewest digits that read back, or so many digits rounded.
        let forms = [format!("{double:e}"), format!("{:.*e}", digits.min(800) - 1, double)];
        forms.iter().filter_map(|form| Decimal::parse(form)).any(|form| significant(&form) == given).then_some(double)
    }
}
