//! Rows sorted by some of their columns, in bounded memory.

use std::mem;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::{Field, SchemaRef};
use datakit_connector::{
    Error, RowError,
    encoding::RowEncoding,
    limits,
    spill::{Sorted, Sorter},
    table,
};

/// What becomes of rows that are equal in those columns.
#[derive(Clone, Copy, PartialEq)]
pub enum Ties {
    /// They come together, in batches of their own.
    Grouped,
    Kept,
    LastWins,
    Refused,
}

pub struct RowSorter {
    schema: SchemaRef,
    key: RowEncoding,
    row: RowEncoding,
    ties: Ties,
    sorter: Sorter,
}

impl RowSorter {
    /// `key` is some of the schema's columns.
    pub fn new<'a>(schema: &SchemaRef, key: impl IntoIterator<Item = &'a Field>, ties: Ties) -> Result<RowSorter> {
        let key = RowEncoding::new(key)?;
        let row = RowEncoding::new(schema.fields().iter().map(AsRef::as_ref))?;
        Ok(RowSorter { schema: schema.clone(), key, row, ties, sorter: Sorter::default() })
    }

    pub fn push(&mut self, rows: &RecordBatch) -> Result<()> {
        let (keys, rows) = (self.key.encode(rows)?, self.row.encode_columns(rows.columns())?);
        keys.iter().zip(&rows).try_for_each(|(key, row)| self.sorter.push(key.data(), row.data()))
    }

    pub fn finish(mut self) -> Result<SortedRows> {
        let sorted = mem::take(&mut self.sorter).finish()?;
        Ok(SortedRows { of: self, sorted, key: Vec::new(), rows: Vec::new(), bytes: 0 })
    }
}

pub struct SortedRows {
    of: RowSorter,
    sorted: Sorted,
    /// That of the last of `rows`.
    key: Vec<u8>,
    rows: Vec<Vec<u8>>,
    bytes: usize,
}

impl SortedRows {
    pub fn ties(&self) -> Ties {
        self.of.ties
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        while let Some((key, row)) = self.sorted.next_record()? {
            let (is_tie, is_full) = (key == self.key, self.bytes >= limits::BATCH_BYTES);
            let ends_batch = match self.of.ties {
                Ties::Grouped => is_full || !is_tie,
                Ties::Kept => is_full,
                _ if !is_tie => is_full,
                Ties::LastWins => self.rows.pop().is_none(),
                Ties::Refused => return Err(self.of.refuse(row)?),
            };
            let ended =
                (ends_batch && !self.rows.is_empty()).then(|| (mem::take(&mut self.rows), mem::take(&mut self.bytes)));
            key.clone_into(&mut self.key);
            self.rows.push(row.into());
            self.bytes += row.len();
            if let Some((rows, _)) = ended {
                return self.of.decode(&rows).map(Some);
            }
        }
        let rows = mem::take(&mut self.rows);
        (!rows.is_empty()).then(|| self.of.decode(&rows)).transpose()
    }
}

impl RowSorter {
    fn decode(&self, rows: &[Vec<u8>]) -> Result<RecordBatch> {
        Ok(RecordBatch::try_new(self.schema.clone(), self.row.decode(rows.iter().map(Vec::as_slice))?)?)
    }

    fn refuse(&self, row: &[u8]) -> Result<anyhow::Error> {
        let key = self.key.fields.iter().map(|field| field.clone().with_metadata([(table::ROW_NAME, "true")]));
        let values = self.key.encode(&self.decode(&[row.into()])?)?;
        let schema = arrow_schema::Schema::new(Vec::from_iter(key));
        let key = RecordBatch::try_new(schema.into(), self.key.decode([values.row(0).data()])?)?;
        let problem = RowError::new(0, "two incoming rows have this key; narrow the inputs, or set writeMode append");
        Ok(Error::in_column(problem, &key, self.key.fields[0].name()))
    }
}
