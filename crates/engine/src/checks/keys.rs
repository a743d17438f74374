//! How a failure names its rows: by the table's key, or else by a `unique` column, or else by their order of arrival.

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::Schema;
use datakit_api::run_spec::DataSetBinding;
use datakit_connector::{encoding::RowEncoding, plain, table};

const LONGEST_VALUE: usize = 40;

pub struct Keys {
    encoding: RowEncoding,
    is_pii: Vec<bool>,
}

impl Keys {
    /// `upsert_key` is that of the destination's table, and is empty unless it stands in for one of the source.
    pub fn new(schema: &Schema, upsert_key: &[usize], output: &DataSetBinding, pii: &[String]) -> Result<Keys> {
        let mut fields = Vec::from_iter(upsert_key.iter().map(|index| &schema.fields()[*index]));
        if fields.is_empty() {
            fields.extend(schema.fields().iter().filter(|field| table::identifies_row(field)));
        }
        if fields.is_empty() {
            let unique = output.schema.iter().filter(|column| column.unique && !pii.contains(&column.name));
            fields.extend(unique.filter_map(|column| Some(schema.fields().find(&column.name)?.1)).take(1));
        }
        let fields = Vec::from_iter(fields.into_iter().map(|field| plain::field(field)));
        let is_pii = fields.iter().map(|field| pii.contains(field.name())).collect();
        Ok(Keys { encoding: RowEncoding::new(&fields)?, is_pii })
    }

    pub fn is_like(&self, other: &Keys) -> bool {
        self.encoding.fields == other.encoding.fields
    }

    /// Gives `visit` the index and the key of each row. `first` is the number of the table's rows that came before.
    pub fn each(
        &self,
        batch: &RecordBatch,
        first: u64,
        mut visit: impl FnMut(usize, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.encoding.fields.is_empty() {
            return (0..batch.num_rows()).try_for_each(|row| visit(row, &(first + row as u64 + 1).to_be_bytes()));
        }
        let columns = self.encoding.fields.iter().map(|field| {
            let index = batch.schema_ref().index_of(field.name())?;
            Ok(plain::column(batch.schema_ref().field(index), batch.column(index))?.1)
        });
        let keys = self.encoding.encode_columns(&columns.collect::<Result<Vec<_>>>()?)?;
        keys.iter().enumerate().try_for_each(|(row, key)| visit(row, key.data()))
    }

    pub fn show(&self, key: &[u8]) -> Result<String> {
        if self.encoding.fields.is_empty() {
            return Ok(format!("row {}", u64::from_be_bytes(*key.first_chunk().context("a key is cut short")?)));
        }
        let mut parts = Vec::new();
        for ((field, column), is_pii) in self.encoding.fields.iter().zip(self.encoding.decode([key])?).zip(&self.is_pii)
        {
            let value =
                if *is_pii { "***".into() } else { plain::text_of_cell(field, &column, 0)?.unwrap_or("null".into()) };
            // A part of a credential would get past the scrubber.
            let value = if value.len() > LONGEST_VALUE { format!("({} bytes)", value.len()) } else { value };
            parts.push(format!("{} = {value}", field.name()));
        }
        Ok(parts.join(", "))
    }
}
