//! Values as the log has them, which is nearly as they are stored.

use std::io::Write;

use anyhow::{Context, Result};

use crate::{
    input::{self, Input, MALFORMED, big_endian},
    types,
    values::{DateTime, Value},
};

/// The bytes that so many decimal digits take.
const DIGIT_BYTES: [usize; 10] = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    /// Most have their number of bytes.
    Integer(usize),
    Float,
    Double,
    /// Its precision and its scale.
    Decimal(usize, usize),
    Bit(usize),
    Year,
    Date,
    /// These three have the bytes of their fraction.
    DateTime(usize),
    Timestamp(usize),
    Time(usize),
    Enum(usize),
    Set(usize),
    /// CHAR and BINARY, by their length. The padding is left out.
    Padded(usize),
    /// These two have the bytes of their length.
    Varying(usize),
    Json(usize),
}

impl Storage {
    /// From a table map. None for a type that is not known here.
    pub fn read(code: u8, metadata: &mut Input) -> Option<Storage> {
        let mut byte = || metadata.byte().ok().map(usize::from);
        Some(match code {
            1 => Storage::Integer(1),
            2 => Storage::Integer(2),
            9 => Storage::Integer(3),
            3 => Storage::Integer(4),
            8 => Storage::Integer(8),
            4 => byte().map(|_| Storage::Float)?,
            5 => byte().map(|_| Storage::Double)?,
            246 => Some((byte()?, byte()?))
                .filter(|(precision, scale)| scale <= precision)
                .map(|it| Storage::Decimal(it.0, it.1))?,
            16 => Storage::Bit(usize::from(byte()? > 0) + byte()?),
            13 => Storage::Year,
            10 | 14 => Storage::Date,
            17 => Storage::Timestamp(byte()?.div_ceil(2).min(3)),
            18 => Storage::DateTime(byte()?.div_ceil(2).min(3)),
            19 => Storage::Time(byte()?.div_ceil(2).min(3)),
            15 | 253 => Storage::Varying(if byte()? | byte()? << 8 > 255 { 2 } else { 1 }),
            242 | 252 | 255 => Storage::Varying(byte()?),
            245 => Storage::Json(byte()?),
            254 => match (byte()?, byte()?) {
                (247, bytes) => Storage::Enum(bytes),
                (248, bytes) => Storage::Set(bytes),
                // Two bits of the length are borrowed from the type.
                (type_, low) => Storage::Padded((type_ & 0x30 ^ 0x30) << 4 | low),
            },
            _ => return None,
        })
    }

    /// Whether a column of this type could be stored so.
    pub fn holds(self, column_type: &str) -> bool {
        let name = types::name(column_type);
        match self {
            Storage::Integer(bytes) => {
                ["tinyint", "smallint", "mediumint", "int", "", "", "", "bigint"][bytes - 1] == name
            }
            Storage::Decimal(precision, scale) => column_type.starts_with(&format!("decimal({precision},{scale})")),
            Storage::Float => name == "float",
            Storage::Double => name == "double",
            Storage::Bit(_) => name == "bit",
            Storage::Year => name == "year",
            Storage::Date => name == "date",
            Storage::DateTime(_) => name == "datetime",
            Storage::Timestamp(_) => name == "timestamp",
            Storage::Time(_) => name == "time",
            Storage::Enum(_) => name == "enum",
            Storage::Set(_) => name == "set",
            Storage::Json(_) => name == "json",
            Storage::Padded(_) => matches!(name, "char" | "binary" | "uuid" | "inet4" | "inet6"),
            Storage::Varying(_) => {
                matches!(types::Kind::of(column_type), Some(types::Kind::Text | types::Kind::Binary))
                    && !matches!(name, "char" | "binary" | "enum" | "set")
            }
        }
    }

    #[inline]
    fn cell<'a>(self, input: &mut Input<'a>) -> Result<&'a [u8]> {
        match self {
            Storage::Integer(bytes) | Storage::Bit(bytes) | Storage::Enum(bytes) | Storage::Set(bytes) => {
                input.take(bytes)
            }
            Storage::Float => input.take(4),
            Storage::Double => input.take(8),
            Storage::Decimal(precision, scale) => input.take(packed_bytes(precision - scale) + packed_bytes(scale)),
            Storage::Year => input.take(1),
            Storage::Date => input.take(3),
            Storage::DateTime(fraction) => input.take(5 + fraction),
            Storage::Timestamp(fraction) => input.take(4 + fraction),
            Storage::Time(fraction) => input.take(3 + fraction),
            Storage::Padded(length) => input.prefixed(if length > 255 { 2 } else { 1 }),
            Storage::Varying(bytes) | Storage::Json(bytes) => input.prefixed(bytes),
        }
    }

    /// Of a cell that needs nothing from the catalog but its sign. Any other stays bytes.
    #[inline]
    pub fn value<'a>(self, cell: &'a [u8], is_unsigned: bool, scratch: &'a mut Vec<u8>) -> Result<Value<'a>> {
        let mut input = Input(cell);
        // Each byte of a fraction has two digits.
        let unit = |bytes: usize| 100i64.pow(3 - bytes as u32);
        let fraction = |start: usize| big_endian(&cell[start..]) as i64 * unit(cell.len() - start);
        Ok(match self {
            Storage::Integer(bytes) if !is_unsigned => Value::Signed(input.signed(bytes)?),
            Storage::Integer(bytes) | Storage::Enum(bytes) | Storage::Set(bytes) => {
                Value::Unsigned(input.unsigned(bytes)?)
            }
            Storage::Float => Value::Float(f32::from_le_bytes(input.array()?).into()),
            Storage::Double => Value::Float(f64::from_le_bytes(input.array()?)),
            Storage::Decimal(precision, scale) => {
                write_decimal(cell, precision, scale, scratch)?;
                Value::Bytes(scratch)
            }
            Storage::Bit(_) => Value::Unsigned(big_endian(cell)),
            Storage::Year => Value::Signed(if cell[0] == 0 { 0 } else { 1900 + i64::from(cell[0]) }),
            Storage::Date => {
                let bits = input.unsigned(3)?;
                Value::DateTime(DateTime {
                    year: (bits >> 9) as u16,
                    month: (bits >> 5 & 15) as u8,
                    day: (bits & 31) as u8,
                    time: 0,
                })
            }
            Storage::DateTime(_) => Value::DateTime(date_time(big_endian(&cell[..5]) & !(1 << 39), fraction(5))),
            Storage::Timestamp(_) => match big_endian(&cell[..4]) as i64 * 1_000_000 + fraction(4) {
                0 => Value::DateTime(DateTime::default()),
                time => Value::Microseconds(time),
            },
            Storage::Time(bytes) => {
                let signed = big_endian(cell) as i64 - (1 << (8 * cell.len() - 1));
                let (whole, part) = (signed.abs() >> (8 * bytes), signed.abs() & ((1 << (8 * bytes)) - 1));
                Value::Microseconds(signed.signum() * (clock(whole as u64) + part * unit(bytes)))
            }
            Storage::Padded(_) | Storage::Varying(_) | Storage::Json(_) => Value::Bytes(cell),
        })
    }
}

/// Takes one row off the input. None is a null.
#[inline]
pub fn split_image<'a>(input: &mut Input<'a>, columns: &[Storage], cells: &mut Vec<Option<&'a [u8]>>) -> Result<()> {
    let nulls = input.take(columns.len().div_ceil(8))?;
    cells.clear();
    for (index, storage) in columns.iter().enumerate() {
        cells.push(if input::has_bit(nulls, index) { None } else { Some(storage.cell(input)?) });
    }
    Ok(())
}

/// In microseconds, from hours and then six bits each of minutes and seconds.
pub fn clock(bits: u64) -> i64 {
    (((bits >> 12) * 60 + (bits >> 6 & 63)) * 60 + (bits & 63)) as i64 * 1_000_000
}

pub fn date_time(bits: u64, microseconds: i64) -> DateTime {
    let (months, day) = (bits >> 22, (bits >> 17 & 31) as u8);
    DateTime {
        year: (months / 13) as u16,
        month: (months % 13) as u8,
        day,
        time: clock(bits & 0x1_ffff) + microseconds,
    }
}

fn packed_bytes(digits: usize) -> usize {
    digits / 9 * 4 + DIGIT_BYTES[digits % 9]
}

/// It is groups of up to nine digits. The first bit is set unless it is negative, and then all bits are inverted.
pub fn write_decimal(cell: &[u8], precision: usize, scale: usize, out: &mut Vec<u8>) -> Result<()> {
    let whole = precision.checked_sub(scale).context(MALFORMED)?;
    let is_negative = cell.first().context(MALFORMED)? & 0x80 == 0;
    let (mut input, mut is_first) = (Input(cell), true);
    let mut group = |digits: usize| {
        let bytes = input.take(DIGIT_BYTES[digits])?;
        let all = (1u64 << (8 * bytes.len())) - 1;
        let sign = if bytes.is_empty() || !std::mem::take(&mut is_first) { 0 } else { all / 2 + 1 };
        anyhow::Ok(big_endian(bytes) ^ sign ^ if is_negative { all } else { 0 })
    };
    out.extend(is_negative.then_some(b'-'));
    let start = out.len();
    for digits in [whole % 9].into_iter().chain(std::iter::repeat_n(9, whole / 9)) {
        match group(digits)? {
            number if out.len() > start => write!(out, "{number:09}")?,
            0 => {}
            number => write!(out, "{number}")?,
        }
    }
    out.extend((out.len() == start).then_some(b'0').into_iter().chain((scale > 0).then_some(b'.')));
    for digits in std::iter::repeat_n(9, scale / 9).chain([scale % 9]).filter(|digits| *digits > 0) {
        write!(out, "{:0digits$}", group(digits)?)?;
    }
    Ok(())
}
