//! From the rows of a query to record batches.

use std::{mem, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{DataType, SchemaRef};
use datakit_connector::{Error, RowError, limits};

use crate::{
    array_builder::ArrayBuilder,
    copy_format::{MALFORMED, cell, take},
    types::Form,
};

pub struct Decoder {
    schema: SchemaRef,
    /// Of the columns that are sent.
    builders: Vec<ArrayBuilder>,
    rows: usize,
    bytes: usize,
}

impl Decoder {
    pub fn new(schema: SchemaRef, forms: &[Option<Form>]) -> Decoder {
        let sent = schema.fields().iter().zip(forms).filter_map(|(field, form)| Some((field, (*form)?)));
        let builders = sent.map(|(field, form)| ArrayBuilder::new(field.data_type(), form)).collect();
        Decoder { schema, builders, rows: 0, bytes: 0 }
    }

    pub fn push(&mut self, mut row: &[u8]) -> Result<()> {
        self.bytes += row.len();
        ensure!(take(&mut row).map(u16::from_be_bytes) == Some(self.builders.len() as u16), MALFORMED);
        if row.len() > limits::VALUE_BYTES {
            self.check_sizes(row)?;
        }
        for (index, builder) in self.builders.iter_mut().enumerate() {
            if cell(&mut row).and_then(|cell| builder.push(cell)).is_none() {
                bail!("column {:?}: a value does not fit its column's type", self.column_name(index));
            }
        }
        self.rows += 1;
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows >= limits::BATCH_ROWS
    }

    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        let (rows, mut builders) = (mem::take(&mut self.rows), self.builders.iter_mut());
        self.bytes = 0;
        if rows == 0 {
            return Ok(None);
        }
        let columns = self.schema.fields().iter().map(|field| match field.data_type() {
            DataType::Null => Ok(new_null_array(&DataType::Null, rows)),
            type_ => {
                builders.next().context(MALFORMED)?.finish(type_).with_context(|| format!("column {:?}", field.name()))
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(Some(RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?))
    }

    fn column_name(&self, index: usize) -> &str {
        let mut sent = self.schema.fields().iter().filter(|field| *field.data_type() != DataType::Null);
        sent.nth(index).map_or("", |field| field.name())
    }

    /// The row is decoded without its large values, so that the error can give its key.
    #[cold]
    fn check_sizes(&mut self, mut row: &[u8]) -> Result<()> {
        let cells: Vec<_> = self.builders.iter().map(|_| cell(&mut row)).collect::<Option<_>>().context(MALFORMED)?;
        let is_large = |cell: &Option<&[u8]>| cell.is_some_and(|bytes| bytes.len() > limits::VALUE_BYTES);
        let Some(index) = cells.iter().position(is_large) else { return Ok(()) };
        for (builder, cell) in self.builders.iter_mut().zip(cells) {
            builder.push(cell.filter(|_| !is_large(&cell)));
        }
        let fields: Vec<_> =
            self.schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        self.schema = Arc::new(arrow_schema::Schema::new(fields));
        let error = RowError::new(self.rows, limits::too_large("the value"));
        self.rows += 1;
        let batch = self.finish()?.context(MALFORMED)?;
        Err(Error::in_column(error, &batch, self.column_name(index)))
    }
}
