//! The binary form of `numeric`: a count of digits, the first one's weight, a sign and a scale, then digits to base 10,000.

use datakit_connector::special::DECIMAL_NAN;
use datakit_spec::Decimal;

const NEGATIVE: u16 = 0x4000;
const NOT_FINITE: [(u16, &str); 3] = [(0xC000, "NaN"), (0xD000, "Infinity"), (0xF000, "-Infinity")];
const MAX_SCALE: i64 = 0x3FFF;
const POWERS: [u16; 4] = [1, 10, 100, 1000];

struct Numeric<'a> {
    weight: i32,
    sign: u16,
    scale: i32,
    digits: &'a [[u8; 2]],
}

fn split(bytes: &[u8]) -> Option<Numeric<'_>> {
    let ([_, weight, sign, scale], digits) = bytes.as_chunks().0.split_first_chunk()?;
    let (weight, scale) = (i16::from_be_bytes(*weight).into(), u16::from_be_bytes(*scale).into());
    Some(Numeric { weight, sign: u16::from_be_bytes(*sign), scale, digits })
}

/// The value times ten to the power of `scale`. None if that is not whole, or does not fit.
pub fn to_scaled(bytes: &[u8], scale: i8) -> Option<i128> {
    let Numeric { weight, sign, digits, .. } = split(bytes)?;
    if sign & !NEGATIVE != 0 {
        return (sign == NOT_FINITE[0].0).then_some(DECIMAL_NAN);
    }
    // `power` is that of the last decimal digit of the next group, once scaled.
    let (mut value, mut power) = (0u128, 4 * weight + i32::from(scale));
    for digit in digits.iter().map(|digit| u16::from_be_bytes(*digit)) {
        // Each arm divides by a constant, which is several times as fast.
        let (base, kept, cut) = match power {
            0.. => (10_000, digit, 0),
            -1 => (1000, digit / 10, digit % 10),
            -2 => (100, digit / 100, digit % 100),
            -3 => (10, digit / 1000, digit % 1000),
            _ => return None,
        };
        value = value.checked_mul(base)?.checked_add((cut == 0).then_some(kept)?.into())?;
        power -= 4;
    }
    if value != 0 && power > -4 {
        value = value.checked_mul(10u128.checked_pow((power + 4) as u32)?)?;
    }
    i128::try_from(value).ok().map(|value| if sign == NEGATIVE { -value } else { value })
}

/// The text that PostgreSQL would print.
pub fn to_text(bytes: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let Numeric { weight, sign, scale, digits } = split(bytes)?;
    if let Some((_, word)) = NOT_FINITE.iter().find(|(mark, _)| *mark == sign) {
        out.extend(word.bytes());
        return Some(());
    }
    let digit = |power: i32| {
        let group = usize::try_from(weight - power.div_euclid(4)).ok().and_then(|index| digits.get(index));
        b'0' + (group.map_or(0, |it| u16::from_be_bytes(*it)) / POWERS[power.rem_euclid(4) as usize] % 10) as u8
    };
    out.extend((sign == NEGATIVE).then_some(b'-'));
    out.extend((1..4 * weight + 4).rev().map(digit).skip_while(|digit| *digit == b'0'));
    out.push(digit(0));
    out.extend((scale > 0).then_some(b'.'));
    out.extend((-scale..0).rev().map(digit));
    Some(())
}

pub fn from_scaled(value: i128, scale: i8, out: &mut Vec<u8>) {
    if value == DECIMAL_NAN {
        return put(out, 0, NOT_FINITE[0].0, 0, &[]);
    }
    // Division of 64 bits is several times as fast, and nearly always enough.
    let divide = |value: u128, by: u16| match u64::try_from(value) {
        Ok(small) => (u128::from(small / u64::from(by)), (small % u64::from(by)) as u16),
        Err(_) => (value / u128::from(by), (value % u128::from(by)) as u16),
    };
    let (mut digits, mut start, mut rest, partial) = ([0; 12], 12, value.unsigned_abs(), scale as usize % 4);
    if partial > 0 {
        start -= 1;
        (rest, digits[start]) = divide(rest, POWERS[partial]);
        digits[start] *= POWERS[4 - partial];
    }
    while rest > 0 {
        start -= 1;
        (rest, digits[start]) = divide(rest, 10_000);
    }
    let weight = 11 - start as i16 - (i16::from(scale) + 3) / 4;
    put(out, weight, if value < 0 { NEGATIVE } else { 0 }, scale as u16, &digits[start..]);
}

/// None if it is not a number that PostgreSQL can hold.
pub fn from_text(text: &str, out: &mut Vec<u8>) -> Option<()> {
    if let Some((sign, _)) = NOT_FINITE.iter().find(|(_, word)| *word == text) {
        put(out, 0, *sign, 0, &[]);
        return Some(());
    }
    let decimal = Decimal::parse(text).filter(|decimal| decimal.scale() <= MAX_SCALE)?;
    let (weight, mut digits) = (decimal.first_power().div_euclid(4), Vec::new());
    for (power, digit) in (i64::MIN..=decimal.first_power()).rev().zip(decimal.digits()) {
        let index = (weight - power.div_euclid(4)) as usize;
        digits.resize(index + 1, 0);
        digits[index] += u16::from(digit) * POWERS[power.rem_euclid(4) as usize];
    }
    put(
        out,
        weight.try_into().ok()?,
        if decimal.is_negative { NEGATIVE } else { 0 },
        decimal.scale().max(0) as u16,
        &digits,
    );
    Some(())
}

/// The server strips zeros from both ends.
/// With no zeros at the end, as the server sends it, so that a stored row can be known by its bytes.
fn put(out: &mut Vec<u8>, weight: i16, sign: u16, scale: u16, digits: &[u16]) {
    let digits = &digits[..digits.iter().rposition(|digit| *digit != 0).map_or(0, |last| last + 1)];
    let weight = if digits.is_empty() { 0 } else { weight };
    for word in [digits.len() as u16, weight as u16, sign, scale].iter().chain(digits) {
        out.extend_from_slice(&word.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scaled_and_text_forms_agree() {
        let mut random = fastrand::Rng::with_seed(12);
        for _ in 0..20_000 {
            let limit = 10i128.pow(random.u32(0..=38));
            let (value, scale) = (random.i128(1 - limit..limit), random.i8(0..=38));
            let (mut binary, mut text, mut again) = (Vec::new(), Vec::new(), Vec::new());
            from_scaled(value, scale, &mut binary);
            assert_eq!(to_scaled(&binary, scale), Some(value));
            to_text(&binary, &mut text).unwrap();
            let text = String::from_utf8(text).unwrap();
            assert_eq!(Decimal::parse(&text).unwrap().scaled(scale), Some(value), "{text}");
            from_text(&text, &mut again).unwrap();
            assert_eq!(to_scaled(&again, scale), Some(value), "{text}");
        }
    }

    #[test]
    fn digits_past_the_scale_are_not_cut_off() {
        let mut binary = Vec::new();
        from_text("1.005", &mut binary).unwrap();
        assert_eq!([2, 3].map(|scale| to_scaled(&binary, scale)), [None, Some(1005)]);
    }
}
