//! Rows by the binary protocol, in which a FLOAT keeps all its digits.

use anyhow::{Result, bail};

use super::packets::{Packets, is_end};
use crate::{
    input::{self, Input},
    values::{DateTime, Value},
};

const UNSIGNED: u64 = 32;
const BINARY_CHARSET: u64 = 63;

/// A column of a result.
pub struct Described {
    pub name: String,
    /// The protocol's number for its type.
    code: u8,
    is_unsigned: bool,
    is_binary: bool,
    length: u64,
    decimals: u8,
}

impl Described {
    pub async fn read_all(packets: &mut Packets, count: usize) -> Result<Vec<Described>> {
        let mut columns = Vec::new();
        if count > 0 {
            for _ in 0..count {
                columns.push(Described::parse(Input(packets.next().await?))?);
            }
            packets.next().await?;
        }
        Ok(columns)
    }

    fn parse(mut input: Input) -> Result<Described> {
        let [_, _, _, _, name, _] = [(); 6].map(|()| input.counted());
        input.count()?;
        let (charset, length, code, flags) =
            (input.unsigned(2)?, input.unsigned(4)?, input.byte()?, input.unsigned(2)?);
        Ok(Described {
            name: String::from_utf8_lossy(name?).into(),
            code,
            is_unsigned: flags & UNSIGNED != 0,
            is_binary: charset == BINARY_CHARSET,
            length,
            decimals: input.byte()?,
        })
    }

    /// As a table would declare it.
    pub fn column_type(&self) -> String {
        let name = match self.code {
            0 | 246 => {
                let marks = u64::from(self.decimals > 0) + u64::from(!self.is_unsigned);
                return format!("decimal({},{})", self.length.saturating_sub(marks).max(1), self.decimals);
            }
            16 => return format!("bit({})", self.length),
            1 => "tinyint",
            2 => "smallint",
            3 => "int",
            4 => "float",
            5 => "double",
            7 => "timestamp",
            8 => "bigint",
            9 => "mediumint",
            10 => "date",
            11 => "time",
            12 => "datetime",
            13 => "year",
            245 => "json",
            _ if self.is_binary => "blob",
            _ => "text",
        };
        format!("{name}{}", if self.is_unsigned { " unsigned" } else { "" })
    }

    #[inline]
    fn value<'a>(&self, input: &mut Input<'a>) -> Result<Value<'a>> {
        let mut integer = |bytes| match self.is_unsigned {
            true => input.unsigned(bytes).map(Value::Unsigned),
            false => input.signed(bytes).map(Value::Signed),
        };
        Ok(match self.code {
            1 => integer(1)?,
            2 | 13 => integer(2)?,
            3 | 9 => integer(4)?,
            8 => integer(8)?,
            4 => Value::Float(f32::from_le_bytes(input.array()?).into()),
            5 => Value::Float(f64::from_le_bytes(input.array()?)),
            7 | 10 | 12 => {
                let [low, high, month, day, hour, minute, second, fraction @ ..] = padded::<11>(input)?;
                let time = microseconds(hour.into(), minute, second, fraction);
                Value::DateTime(DateTime { year: u16::from_le_bytes([low, high]), month, day, time })
            }
            11 => {
                let [is_negative, days, _, _, _, hour, minute, second, fraction @ ..] = padded::<12>(input)?;
                let time = microseconds(24 * i64::from(days) + i64::from(hour), minute, second, fraction);
                Value::Microseconds(if is_negative == 1 { -time } else { time })
            }
            16 => Value::Unsigned(input::big_endian(input.counted()?)),
            _ => Value::Bytes(input.counted()?),
        })
    }
}

/// The server leaves out the parts at the end that are zero.
#[inline]
fn padded<const N: usize>(input: &mut Input) -> Result<[u8; N]> {
    let (mut parts, sent) = ([0; N], input.prefixed(1)?);
    let Some(start) = parts.get_mut(..sent.len()) else { bail!(input::MALFORMED) };
    start.copy_from_slice(sent);
    Ok(parts)
}

fn microseconds(hours: i64, minute: u8, second: u8, fraction: [u8; 4]) -> i64 {
    ((hours * 60 + i64::from(minute)) * 60 + i64::from(second)) * 1_000_000 + i64::from(u32::from_le_bytes(fraction))
}

/// A result that is being read.
pub struct Rows<'a> {
    pub(super) packets: &'a mut Packets,
    pub(super) columns: Vec<Described>,
    pub(super) is_unfinished: &'a mut bool,
}

pub struct Row<'a> {
    /// They are the same for equal rows.
    pub bytes: &'a [u8],
    columns: &'a [Described],
}

impl Rows<'_> {
    pub async fn next(&mut self) -> Result<Option<Row<'_>>> {
        let payload = self.packets.next().await;
        *self.is_unfinished = payload.as_ref().is_ok_and(|payload| !is_end(payload));
        let bytes = payload?;
        Ok(self.is_unfinished.then_some(Row { bytes, columns: &self.columns }))
    }
}

impl<'a> Row<'a> {
    #[inline]
    pub fn each_value(&self, mut take: impl FnMut(usize, Value<'a>)) -> Result<()> {
        let mut input = Input(self.bytes);
        // A byte of header, and two bits that are not used.
        let nulls = input.take(1 + (self.columns.len() + 2).div_ceil(8))?;
        for (index, column) in self.columns.iter().enumerate() {
            take(index, if input::has_bit(nulls, 10 + index) { Value::Null } else { column.value(&mut input)? });
        }
        Ok(())
    }
}
