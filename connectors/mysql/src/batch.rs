//! Rows on their way to being a batch.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{ArrayRef, NullArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema, SchemaRef};
use datakit_connector::{Error, RowError, limits};

use crate::values::{Builder, Value};

pub struct Batch {
    /// None for a column that is not read.
    builders: Vec<Option<Builder>>,
    pub rows: usize,
    pub bytes: usize,
    /// The first, with its column. It waits for the rest of its row, so that the key can be named.
    problem: Option<(usize, RowError)>,
}

/// A finished one, to which columns may yet be added.
pub struct Columns {
    pub arrays: Vec<ArrayRef>,
    rows: usize,
    problem: Option<(usize, RowError)>,
}

impl Batch {
    pub fn new(builders: impl IntoIterator<Item = Option<Builder>>) -> Batch {
        Batch { builders: builders.into_iter().collect(), rows: 0, bytes: 0, problem: None }
    }

    #[inline]
    pub fn push(&mut self, column: usize, value: Value) {
        if let Some(Err(problem)) = self.builders[column].as_mut().map(|builder| builder.push(value)) {
            self.problem.get_or_insert((column, RowError::new(self.rows, problem)));
        }
        self.bytes += if let Value::Bytes(bytes) = value { 4 + bytes.len() } else { 8 };
    }

    pub fn end_row(&mut self) {
        self.rows += 1;
    }

    pub fn is_due(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows >= limits::BATCH_ROWS || self.problem.is_some()
    }

    pub fn finish(&mut self) -> Columns {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        let array = |builder: &mut Option<Builder>| match builder {
            Some(builder) => builder.finish(),
            None => Arc::new(NullArray::new(rows)) as ArrayRef,
        };
        Columns { arrays: self.builders.iter_mut().map(array).collect(), rows, problem: self.problem.take() }
    }
}

impl Columns {
    pub fn into_batch(self, schema: &SchemaRef) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows));
        let Some((column, problem)) = self.problem else {
            return Ok(RecordBatch::try_new_with_options(schema.clone(), self.arrays, &options)?);
        };
        let lenient = Vec::from_iter(schema.fields().iter().map(|field| Field::clone(field).with_nullable(true)));
        let rows = RecordBatch::try_new_with_options(Arc::new(Schema::new(lenient)), self.arrays, &options)?;
        Err(Error::in_column(problem, &rows, schema.field(column).name()))
    }
}
