//! `primaryKey` is checked and never assumed: rows that shared a key would be folded into one.

use anyhow::{Context, Result, bail};
use arrow_array::{Array, RecordBatch};
use arrow_schema::Schema;
use datakit_api::run_spec::RunSpec;
use datakit_connector::{Error, RowError, spill::Sorter, table};

use super::keys::Keys;

#[derive(Default)]
pub struct DeclaredKeys {
    /// Each with its table, in words.
    tables: Vec<(String, Keys)>,
    /// A record's key is the number of its table, and then the row's key.
    sorter: Sorter,
}

/// The key of one table, ready for batches of one schema.
pub struct KeyCheck {
    columns: Vec<usize>,
    /// None where a key may come again.
    table: Option<u32>,
}

impl DeclaredKeys {
    pub fn prepare(
        &mut self,
        spec: &RunSpec,
        output: usize,
        schema: &Schema,
        key: &[String],
        comes_once: bool,
    ) -> Result<Option<KeyCheck>> {
        if key.is_empty() {
            return Ok(None);
        }
        let columns = key.iter().map(|name| schema.index_of(name)).collect::<Result<Vec<_>, _>>()?;
        let output = &spec.outputs[output];
        let title = format!("table {:?} of output {:?}", table::name(schema)?, output.dataset);
        let number = self.tables.iter().position(|(known, _)| *known == title).unwrap_or(self.tables.len());
        if number == self.tables.len() {
            self.tables.push((title, Keys::new(schema, &columns, output, &spec.pii_columns())?));
        }
        Ok(Some(KeyCheck { columns, table: comes_once.then_some(number as u32) }))
    }

    pub fn inspect(&mut self, check: &KeyCheck, batch: &RecordBatch) -> Result<()> {
        for index in &check.columns {
            if let Some(row) = batch.column(*index).logical_nulls().and_then(|nulls| nulls.iter().position(|it| !it)) {
                let problem =
                    RowError::new(row, "it is null, and spec.primaryKey has it; correct the data, or the key");
                return Err(Error::in_column(problem, batch, batch.schema_ref().field(*index).name()));
            }
        }
        let Some(number) = check.table else { return Ok(()) };
        let mut record = Vec::from(number.to_be_bytes());
        self.tables[number as usize].1.each(batch, 0, |_, key| {
            record.truncate(size_of::<u32>());
            record.extend_from_slice(key);
            self.sorter.push(&record, &[])
        })
    }

    /// The rows since the last call.
    pub fn judge(&mut self) -> Result<()> {
        let mut sorted = std::mem::take(&mut self.sorter).finish()?;
        let mut last = Vec::new();
        while let Some((record, _)) = sorted.next_record()? {
            if record == last {
                let (number, key) = record.split_first_chunk().context("a record is cut short")?;
                let (title, keys) = &self.tables[u32::from_be_bytes(*number) as usize];
                bail!(
                    "{title}: several rows have {}, so spec.primaryKey is no key; correct the data, or the key",
                    keys.show(key)?
                );
            }
            record.clone_into(&mut last);
        }
        Ok(())
    }
}
