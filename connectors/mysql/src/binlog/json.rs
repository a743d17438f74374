//! MySQL's binary JSON, as the very text that a SELECT gives.

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::cells;
use crate::input::{Input, MALFORMED};

/// The server allows 100.
const DEEPEST: usize = 200;

pub fn write(document: &[u8], out: &mut Vec<u8>) -> Result<()> {
    match document {
        // A column that may not be null has this, where a null was put in all the same.
        [] => Ok(out.write_all(b"null")?),
        [type_, data @ ..] => value(*type_, Input(data), 0, out),
    }
}

fn value(type_: u8, mut input: Input, depth: usize, out: &mut Vec<u8>) -> Result<()> {
    match type_ {
        0..=3 => container(type_ < 2, 2 + 2 * usize::from(type_ % 2), input.0, depth, out)?,
        4 => out.extend(["null", "true", "false"].get(usize::from(input.byte()?)).context(MALFORMED)?.bytes()),
        5 | 7 | 9 => write!(out, "{}", input.signed(2 << ((type_ - 5) / 2))?)?,
        6 | 8 | 10 => write!(out, "{}", input.unsigned(2 << ((type_ - 6) / 2))?)?,
        11 => double(f64::from_le_bytes(input.array()?), out)?,
        12 => string(sized(&mut input)?, out)?,
        15 => opaque(input.byte()?, sized(&mut input)?, out)?,
        _ => bail!(MALFORMED),
    }
    Ok(())
}

/// `width` is that of its counts and offsets.
fn container(is_object: bool, width: usize, data: &[u8], depth: usize, out: &mut Vec<u8>) -> Result<()> {
    ensure!(depth < DEEPEST, MALFORMED);
    let at = |offset: u64| data.get(offset as usize..).map(Input).context(MALFORMED);
    let mut entries = Input(data);
    let (count, _size) = (entries.unsigned(width)? as usize, entries.take(width)?);
    let mut keys = Input(entries.take(if is_object { count * (width + 2) } else { 0 })?);
    out.push(if is_object { b'{' } else { b'[' });
    for index in 0..count {
        out.extend(if index > 0 { ", " } else { "" }.bytes());
        if is_object {
            string(at(keys.unsigned(width)?)?.take(keys.unsigned(2)? as usize)?, out)?;
            out.extend(b": ");
        }
        let (type_, mut entry) = (entries.byte()?, Input(entries.take(width)?));
        let is_inline = matches!((type_, width), (4..=6, _) | (7 | 8, 4));
        value(type_, if is_inline { entry } else { at(entry.unsigned(width)?)? }, depth + 1, out)?;
    }
    out.push(if is_object { b'}' } else { b']' });
    Ok(())
}

/// Its length has seven bits in each byte.
fn sized<'a>(input: &mut Input<'a>) -> Result<&'a [u8]> {
    let mut length = 0;
    for shift in (0..35).step_by(7) {
        let byte = input.byte()?;
        length |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
    }
    input.take(length)
}

fn string(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    Ok(serde_json::to_writer(out, str::from_utf8(bytes)?)?)
}

fn double(number: f64, out: &mut Vec<u8>) -> Result<()> {
    let scientific = format!("{number:e}");
    let power: i32 = scientific.split_once('e').context(MALFORMED)?.1.parse()?;
    let has_fraction = number.fract() != 0.0;
    match power >= -15 && (power < 15 || has_fraction) {
        true => write!(out, "{number}{}", if has_fraction { "" } else { ".0" })?,
        false => out.extend(scientific.bytes()),
    }
    Ok(())
}

/// A value of one of the server's own types, by the protocol's number for that.
fn opaque(type_: u8, data: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let mut input = Input(data);
    match type_ {
        246 => {
            let (precision, scale) = (input.byte()?, input.byte()?);
            cells::write_decimal(input.0, precision.into(), scale.into(), out)?;
        }
        7 | 10 | 11 | 12 => {
            let packed = input.signed(8)?;
            let (whole, fraction) = (packed.unsigned_abs() >> 24, packed.unsigned_abs() & 0xff_ffff);
            let moment = cells::date_time(whole, 0);
            let date = format!("{:04}-{:02}-{:02}", moment.year, moment.month, moment.day);
            let seconds = if type_ == 11 { cells::clock(whole) } else { moment.time } / 1_000_000;
            let time = format!("{:02}:{:02}:{:02}.{fraction:06}", seconds / 3600, seconds / 60 % 60, seconds % 60);
            match type_ {
                10 => write!(out, "\"{date}\"")?,
                11 => write!(out, "\"{}{time}\"", if packed < 0 { "-" } else { "" })?,
                _ => write!(out, "\"{date} {time}\"")?,
            }
        }
        253 => string(data, out)?,
        _ => {
            let encoded = BASE64_STANDARD.encode(data).into_bytes();
            let lines = Vec::from_iter(encoded.chunks(76)).join(&b'\n');
            string(&[format!("base64:type{type_}:").as_bytes(), &lines].concat(), out)?;
        }
    }
    Ok(())
}
