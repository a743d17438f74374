//! From a table's changes, whose values are PostgreSQL's text, to batches of change records.

use std::{iter, str::FromStr, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, Int64Array, PrimitiveArray, RecordBatch, StringArray,
    builder::{Int64Builder, StringBuilder},
    new_null_array,
    types::{Float32Type, Float64Type, Int16Type, Int32Type, Int64Type},
};
use arrow_schema::{DataType, Field, SchemaRef};
use datakit_connector::{Error, RowError, changes::Operation, limits, table, text, types::POSTGRES_TYPE};

use super::pgoutput::{Cell, Tuple};
use crate::replication_connection::MALFORMED;

/// The columns that change records have after the table's own.
const ADDED: usize = 4;

/// Where a record is in the log.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub lsn: u64,
    pub sequence: i64,
}

/// Where each column of the table is in a relation's tuples, if it is.
pub type Positions = Vec<Option<usize>>;

pub struct Records {
    pub schema: SchemaRef,
    /// None for a column that is not read.
    values: Vec<Option<StringBuilder>>,
    key: Vec<usize>,
    operations: StringBuilder,
    positions: Int64Builder,
    sequences: Int64Builder,
    unchanged: StringBuilder,
    /// The digits after the point in the server's `money`.
    money_scale: usize,
    rows: usize,
    pub bytes: usize,
}

impl Records {
    pub fn new(schema: SchemaRef, money_scale: usize) -> Records {
        let own = &schema.fields()[..schema.fields().len() - ADDED];
        let empty = || StringBuilder::with_capacity(0, 0);
        Records {
            values: own.iter().map(|field| (*field.data_type() != DataType::Null).then(empty)).collect(),
            key: (0..own.len()).filter(|index| table::is_key(&own[*index])).collect(),
            operations: empty(),
            positions: Int64Builder::with_capacity(0),
            sequences: Int64Builder::with_capacity(0),
            unchanged: empty(),
            schema,
            money_scale,
            rows: 0,
            bytes: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows >= limits::BATCH_ROWS
    }

    pub fn push_change(
        &mut self,
        place: &mut Place,
        positions: &Positions,
        is_update: bool,
        old: Option<Tuple>,
        new: Option<Tuple>,
    ) -> Result<()> {
        let Some(mut new) = new else {
            return self.push(place, Operation::Delete, positions, &old.context(MALFORMED)?);
        };
        let mut operation = if is_update { Operation::Update } else { Operation::Insert };
        if let Some(old) = old {
            for (cell, before) in new.iter_mut().zip(&old) {
                if let (Cell::Unchanged, Cell::Text(_)) = (*cell, before) {
                    *cell = *before;
                }
            }
            if self.key.iter().filter_map(|index| positions[*index]).any(|at| old.get(at) != new.get(at)) {
                self.push(place, Operation::Delete, positions, &old)?;
                operation = Operation::Insert;
            }
        }
        self.push(place, operation, positions, &new)
    }

    pub fn push_truncate(&mut self, place: &mut Place) -> Result<()> {
        self.push(place, Operation::Truncate, &vec![None; self.values.len()], &[])
    }

    fn push(&mut self, place: &mut Place, operation: Operation, positions: &Positions, tuple: &[Cell]) -> Result<()> {
        let mut unchanged = Vec::new();
        for ((values, position), field) in self.values.iter_mut().zip(positions).zip(self.schema.fields()) {
            let Some(values) = values else { continue };
            match position.map_or(Some(&Cell::Null), |at| tuple.get(at)).context(MALFORMED)? {
                Cell::Text(bytes) => {
                    let named = || format!("column {:?}", field.name());
                    ensure!(bytes.len() <= limits::VALUE_BYTES, limits::too_large(&format!("a value of {}", named())));
                    values.append_value(str::from_utf8(bytes).with_context(named)?);
                    self.bytes += bytes.len();
                }
                Cell::Unchanged if table::is_key(field) => {
                    bail!("the server did not send the key column {:?} of a change; update PostgreSQL", field.name())
                }
                cell => {
                    values.append_null();
                    unchanged.extend((*cell == Cell::Unchanged).then_some(field.name()));
                }
            }
        }
        self.unchanged.append_option((!unchanged.is_empty()).then(|| serde_json::to_string(&unchanged)).transpose()?);
        self.operations.append_value(operation.name());
        self.positions.append_value(place.lsn as i64);
        self.sequences.append_value(place.sequence);
        place.sequence += 1;
        self.rows += 1;
        self.bytes += 4 * self.values.len() + 32;
        Ok(())
    }

    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        if rows == 0 {
            return Ok(None);
        }
        let mut columns = Vec::new();
        for (values, field) in self.values.iter_mut().zip(self.schema.fields()) {
            columns.push(match values {
                None => new_null_array(&DataType::Null, rows),
                Some(values) => {
                    parse(field, values.finish(), self.money_scale).map_err(|RowError { problem, .. }| {
                        Error::Value { column: field.name().clone(), key: None, problem }
                    })?
                }
            });
        }
        let added: [ArrayRef; ADDED] = [
            Arc::new(self.operations.finish()),
            Arc::new(self.positions.finish()),
            Arc::new(self.sequences.finish()),
            Arc::new(self.unchanged.finish()),
        ];
        columns.extend(added);
        Ok(Some(RecordBatch::try_new(self.schema.clone(), columns)?))
    }
}

/// Rows of a copy, as inserts.
pub fn inserts(schema: &SchemaRef, rows: &RecordBatch, place: &mut Place) -> Result<RecordBatch> {
    let (count, first) = (rows.num_rows(), place.sequence);
    place.sequence += count as i64;
    let added: [ArrayRef; ADDED] = [
        Arc::new(StringArray::from_iter_values(iter::repeat_n(Operation::Insert.name(), count))),
        Arc::new(Int64Array::from_value(place.lsn as i64, count)),
        Arc::new(Int64Array::from_iter_values(first..place.sequence)),
        Arc::new(StringArray::new_null(count)),
    ];
    Ok(RecordBatch::try_new(schema.clone(), rows.columns().iter().cloned().chain(added).collect())?)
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
    let refusal = |row| RowError::new(row, "a value does not fit its column's type");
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
