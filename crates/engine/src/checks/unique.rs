//! Finds the values that several rows share, by sorting those of all `unique` columns together.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    mem,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use arrow_array::{ArrayRef, RecordBatch, StringArray, cast::AsArray, types::Float64Type};
use arrow_schema::{DataType, Field};
use datakit_connector::{convert, encoding::RowEncoding, spill::Sorter, types};
use datakit_spec::Decimal;

use super::keys::Keys;

#[derive(Default)]
pub struct Duplicates {
    /// A record's key is the number of its check, a value, and the row's key. Its value is a [`Label`].
    sorter: Sorter,
    /// By the number of the check.
    encodings: BTreeMap<u32, RowEncoding>,
}

/// Where the row's key starts, and the number of its origin: the [`Keys`] that made it, and its file.
type Label = [[u8; 4]; 2];

/// The rows of one batch.
pub struct Rows<'a> {
    pub batch: &'a RecordBatch,
    pub first: u64,
    pub keys: (u32, &'a Keys),
}

impl Duplicates {
    /// `column` is plain.
    pub fn add(&mut self, check: u32, field: &Field, column: &ArrayRef, rows: &Rows) -> Result<()> {
        let column = normalised(field, column)?;
        let own = Field::new("", column.data_type().clone(), true);
        let encoding = match self.encodings.entry(check) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(RowEncoding::new([&own])?),
        };
        ensure!(
            encoding.fields[0] == own,
            "unique cannot compare {} with {}; declare the column as string",
            encoding.fields[0].data_type(),
            own.data_type()
        );
        let (values, mut record) = (encoding.encode_columns(std::slice::from_ref(&column))?, Vec::new());
        let (nulls, (number, keys)) = (column.nulls(), rows.keys);
        keys.each(rows.batch, rows.first, |row, key| {
            if nulls.is_some_and(|nulls| nulls.is_null(row)) {
                return Ok(());
            }
            record.clear();
            record.extend_from_slice(&check.to_be_bytes());
            record.extend_from_slice(values.row(row).data());
            let label: Label = [(record.len() as u32).to_le_bytes(), number.to_le_bytes()];
            record.extend_from_slice(key);
            self.sorter.push(&record, label.as_flattened())
        })
    }

    /// Gives `found` the check, the number of the origin and the key of each row that shares its value, and forgets
    /// all values. Where `is_upserted` says so of a check, rows with one key are one row.
    pub fn drain(
        &mut self,
        is_upserted: &[bool],
        mut found: impl FnMut(usize, usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut sorted = mem::take(&mut self.sorter).finish()?;
        let (mut last, mut last_label, mut is_last_found) = (Vec::new(), [0; 2], false);
        while let Some((record, label)) = sorted.next_record()? {
            let label = [0, 1].map(|index| u32::from_le_bytes(label.as_chunks().0[index]) as usize);
            let is_shared = label[0] == last_label[0] && record[..label[0]] == last[..label[0]];
            if is_shared {
                let check = u32::from_be_bytes(*record.first_chunk().context("a record is cut short")?) as usize;
                if is_upserted[check] && record == last {
                    continue;
                }
                if !is_last_found {
                    found(check, last_label[1], &last[label[0]..])?;
                }
                found(check, label[1], &record[label[0]..])?;
            }
            record.clone_into(&mut last);
            (last_label, is_last_found) = (label, is_shared);
        }
        Ok(())
    }
}

/// One spelling for each value, and one width for each kind of number.
fn normalised(field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
    Ok(match column.data_type() {
        DataType::Int16 | DataType::Int32 => convert::cast(column, &DataType::Int64)?,
        DataType::Float32 | DataType::Float64 => {
            let one = |value: f64| if value.is_nan() { f64::NAN } else { value + 0.0 };
            let floats = convert::cast(column, &DataType::Float64)?;
            Arc::new(floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(one))
        }
        DataType::Utf8 if types::name(field) == "decimal" => {
            let one = |text: &str| Decimal::parse(text).map_or(text.into(), |number| number.normal_form());
            Arc::new(StringArray::from_iter(column.as_string::<i32>().iter().map(|text| text.map(one))))
        }
        _ => column.clone(),
    })
}
