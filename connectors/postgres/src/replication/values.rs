//! The values of one column of change records, in either of the forms that the server sends.

use std::{mem, str::FromStr, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, PrimitiveArray, StringArray,
    builder::StringBuilder,
    types::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type},
};
use arrow_schema::{DataType, Field};
use datakit_connector::{Error, RowError, limits, text, types::POSTGRES_TYPE};

use super::pgoutput::Cell;
use crate::{array_builder::ArrayBuilder, replication_connection::MALFORMED, types::SqlType};

const DOES_NOT_FIT: &str = "a value does not fit its column's type";

/// How all values of one read of the log are sent.
#[derive(Clone, Copy)]
pub enum Format {
    /// With the digits after the point in the server's `money`.
    Text {
        money_scale: usize,
    },
    Binary,
}

pub enum Values {
    Text { texts: StringBuilder, money_scale: usize },
    Binary(ArrayBuilder),
}

impl Values {
    pub fn new(field: &Field, format: Format) -> Values {
        match format {
            Format::Text { money_scale } => Values::Text { texts: StringBuilder::with_capacity(0, 0), money_scale },
            Format::Binary => Values::Binary(builder(field)),
        }
    }

    /// Gives the size of the value. One that was not sent becomes null.
    pub fn push(&mut self, cell: Cell) -> Result<usize> {
        match (self, cell) {
            (_, Cell::Text(bytes) | Cell::Binary(bytes)) if bytes.len() > limits::VALUE_BYTES => {
                bail!(limits::too_large("a value"))
            }
            (Values::Text { texts, .. }, Cell::Text(bytes)) => texts.append_value(str::from_utf8(bytes)?),
            (Values::Text { texts, .. }, Cell::Null | Cell::Unchanged) => texts.append_null(),
            (Values::Binary(values), Cell::Binary(_) | Cell::Null | Cell::Unchanged) => {
                values.push(cell.value()).context(DOES_NOT_FIT)?
            }
            _ => bail!(MALFORMED),
        }
        Ok(cell.value().map_or(0, <[u8]>::len))
    }

    /// It keeps no room for the next batch, since there may be many tables.
    pub fn finish(&mut self, field: &Field) -> Result<ArrayRef> {
        let refusal = |problem| Error::Value { column: field.name().clone(), key: None, problem }.into();
        match self {
            Values::Text { texts, money_scale } => {
                parse(field, texts.finish(), *money_scale).map_err(|error| refusal(error.problem))
            }
            Values::Binary(values) => {
                mem::replace(values, builder(field)).finish(field.data_type()).map_err(|it| refusal(it.to_string()))
            }
        }
    }
}

fn builder(field: &Field) -> ArrayBuilder {
    ArrayBuilder::new(field.data_type(), SqlType::for_field(field).form())
}

fn parse(field: &Field, texts: StringArray, money_scale: usize) -> Result<ArrayRef, RowError> {
    let is_money = field.metadata().get(POSTGRES_TYPE).is_some_and(|type_| type_ == "money");
    Ok(match field.data_type() {
        DataType::Int16 => number::<Int16Type>(&texts)?,
        DataType::Int32 => number::<Int32Type>(&texts)?,
        DataType::Int64 => number::<Int64Type>(&texts)?,
        DataType::Float32 => number::<Float32Type>(&texts)?,
        DataType::Float64 => number::<Float64Type>(&texts)?,
        DataType::Binary => Arc::new(each::<_, BinaryArray>(&texts, hex)?),
        DataType::Utf8 if is_money => Arc::new(each::<_, StringArray>(&texts, |text| Some(money(text, money_scale)))?),
        DataType::Utf8 => Arc::new(texts),
        _ => text::parse(field, &texts)?,
    })
}

fn number<T: ArrowPrimitiveType<Native: FromStr>>(texts: &StringArray) -> Result<ArrayRef, RowError> {
    Ok(Arc::new(each::<T::Native, PrimitiveArray<T>>(texts, |text| text.parse().ok())?))
}

fn each<T, C: FromIterator<Option<T>>>(texts: &StringArray, parse: impl Fn(&str) -> Option<T>) -> Result<C, RowError> {
    let refusal = |row| RowError::new(row, DOES_NOT_FIT);
    texts
        .iter()
        .enumerate()
        .map(|(row, text)| text.map(|it| parse(it).ok_or_else(|| refusal(row))).transpose())
        .collect()
}

fn hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|value| value as u8);
    let (pairs, _) = text.strip_prefix("\\x")?.as_bytes().as_chunks();
    pairs.iter().map(|[high, low]| Some(digit(*high)? << 4 | digit(*low)?)).collect()
}

/// Its text has the symbol, the separators and the sign of the server's locale.
fn money(text: &str, scale: usize) -> String {
    let digits = format!("{:0>width$}", text.replace(|it: char| !it.is_ascii_digit(), ""), width = scale + 1);
    let (whole, fraction) = digits.split_at(digits.len() - scale);
    let sign = if text.contains(['-', '(', '\u{2212}']) { "-" } else { "" };
    format!("{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
}

#[cfg(test)]
mod tests {
    #[test]
    fn money_loses_its_locale() {
        let cases =
            [("$1,234.50", 2, "1234.50"), ("-0,05 €", 2, "-0.05"), ("($7.00)", 2, "-7.00"), ("￥1,200", 0, "1200")];
        for (text, scale, expected) in cases {
            assert_eq!(super::money(text, scale), expected);
        }
    }
}
