//! Exact numbers. A quotient stays a fraction until it is rounded, so no step loses a digit.

use std::cmp::Ordering;

use datakit_spec::Decimal;
use num_integer::Integer;

/// Every whole number up to this is a double.
const LAST_WHOLE_DOUBLE: u128 = 1 << 53;

/// It is not reduced, so that `1.50` keeps its last digit. Operations give None past 38 digits.
#[derive(Clone, Copy, Debug)]
pub struct Fraction {
    numerator: i128,
    /// Above zero.
    denominator: i128,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rounding {
    /// Halves go away from zero.
    Nearest,
    Down,
    Up,
    TowardZero,
}

impl From<i128> for Fraction {
    fn from(numerator: i128) -> Fraction {
        Fraction { numerator, denominator: 1 }
    }
}

impl Fraction {
    /// `unscaled`, with its last `scale` digits after the point.
    pub fn decimal(unscaled: i128, scale: u32) -> Option<Fraction> {
        Some(Fraction { numerator: unscaled, denominator: 10i128.checked_pow(scale)? })
    }

    /// From such text as `-12.50` or `1e-3`.
    pub fn parse(text: &str) -> Option<Fraction> {
        let decimal = Decimal::parse(text)?;
        let scale = i8::try_from(decimal.scale().max(0)).ok()?;
        Fraction::decimal(decimal.scaled(scale)?, scale as u32)
    }

    /// None if it is no whole number.
    pub fn whole(self) -> Option<i128> {
        match self.denominator {
            1 => Some(self.numerator),
            _ => (self.numerator % self.denominator == 0).then(|| self.numerator / self.denominator),
        }
    }

    /// The nearest double, unless that would lose digits which were written out.
    pub(crate) fn double(self) -> Option<f64> {
        let is_short = self.numerator.unsigned_abs().max(self.denominator as u128) <= LAST_WHOLE_DOUBLE;
        if is_short {
            Some(self.numerator as f64 / self.denominator as f64)
        } else {
            Decimal::exact_double(&self.text()?)
        }
    }

    /// None if its digits do not end.
    pub(crate) fn text(self) -> Option<String> {
        let scale = (0..=38).find(|scale| 10i128.pow(*scale) % self.denominator == 0)?;
        let unscaled = self.numerator.checked_mul(10i128.pow(scale) / self.denominator)?;
        let mut text = format!("{:01$}", unscaled.unsigned_abs(), scale as usize + 1);
        if scale > 0 {
            text.insert(text.len() - scale as usize, '.');
        }
        Some(if unscaled < 0 { format!("-{text}") } else { text })
    }

    pub(crate) fn is_zero(self) -> bool {
        self.numerator == 0
    }

    pub(crate) fn negated(self) -> Option<Fraction> {
        Some(Fraction { numerator: self.numerator.checked_neg()?, ..self })
    }

    pub(crate) fn absolute(self) -> Option<Fraction> {
        Some(Fraction { numerator: self.numerator.checked_abs()?, ..self })
    }

    /// Both numerators, and the denominator that they then share.
    fn aligned(self, other: Fraction) -> Option<(i128, i128, i128)> {
        if self.denominator == other.denominator {
            return Some((self.numerator, other.numerator, self.denominator));
        }
        let common = (self.denominator / self.denominator.gcd(&other.denominator)).checked_mul(other.denominator)?;
        let raised = |it: Fraction| it.numerator.checked_mul(common / it.denominator);
        Some((raised(self)?, raised(other)?, common))
    }

    pub(crate) fn compare(self, other: Fraction) -> Option<Ordering> {
        self.aligned(other).map(|(ours, theirs, _)| ours.cmp(&theirs))
    }

    pub(crate) fn plus(self, other: Fraction) -> Option<Fraction> {
        let (ours, theirs, denominator) = self.aligned(other)?;
        Some(Fraction { numerator: ours.checked_add(theirs)?, denominator })
    }

    pub(crate) fn times(self, other: Fraction) -> Option<Fraction> {
        let numerator = self.numerator.checked_mul(other.numerator)?;
        Some(Fraction { numerator, denominator: self.denominator.checked_mul(other.denominator)? })
    }

    /// `other` is not zero.
    pub(crate) fn over(self, other: Fraction) -> Option<Fraction> {
        let (ours, theirs, _) = self.aligned(other)?;
        let divisor = ours.checked_abs()?.gcd(&theirs.checked_abs()?) * theirs.signum();
        Some(Fraction { numerator: ours / divisor, denominator: theirs / divisor })
    }

    pub(crate) fn remainder(self, other: Fraction) -> Option<Fraction> {
        let (ours, theirs, denominator) = self.aligned(other)?;
        Some(Fraction { numerator: ours.checked_rem(theirs)?, denominator })
    }

    /// To so many digits after the point, or with a negative number, before it.
    pub(crate) fn rounded(self, digits: i32, rounding: Rounding) -> Option<Fraction> {
        let power = 10i128.checked_pow(digits.unsigned_abs())?;
        let unit = if digits < 0 { Fraction::from(power) } else { Fraction { numerator: 1, denominator: power } };
        let Fraction { numerator, denominator } = self.over(unit)?;
        let (units, rest) = (numerator / denominator, numerator % denominator);
        let goes_on = match rounding {
            Rounding::Nearest => rest.unsigned_abs() * 2 >= denominator as u128,
            Rounding::Down => rest < 0,
            Rounding::Up => rest > 0,
            Rounding::TowardZero => false,
        };
        Fraction::from(units + if goes_on { rest.signum() } else { 0 }).times(unit)
    }
}
