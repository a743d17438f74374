//! Some columns of a row as bytes that sort, and are equal, as their values do.

use anyhow::Result;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_row::{RowConverter, Rows, SortField};
use arrow_schema::Field;

/// Turns rows into bytes that can be compared, and back.
pub struct RowEncoding {
    /// The columns that it takes.
    pub fields: Vec<Field>,
    converter: RowConverter,
}

impl RowEncoding {
    /// For rows of these columns.
    pub fn new<'a>(fields: impl IntoIterator<Item = &'a Field>) -> Result<RowEncoding> {
        let fields = Vec::from_iter(fields.into_iter().cloned());
        let converter = RowConverter::new(fields.iter().map(|it| SortField::new(it.data_type().clone())).collect())?;
        Ok(RowEncoding { fields, converter })
    }

    /// The batch has the columns under their names, among any others.
    pub fn encode(&self, batch: &RecordBatch) -> Result<Rows> {
        let column = |field: &Field| Ok(batch.column(batch.schema_ref().index_of(field.name())?).clone());
        self.encode_columns(&self.fields.iter().map(column).collect::<Result<Vec<_>>>()?)
    }

    /// One array for each field.
    pub fn encode_columns(&self, columns: &[ArrayRef]) -> Result<Rows> {
        Ok(self.converter.convert_columns(columns)?)
    }

    /// The reverse of encoding.
    pub fn decode<'a>(&self, rows: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let parser = self.converter.parser();
        Ok(self.converter.convert_rows(rows.into_iter().map(|row| parser.parse(row)))?)
    }
}
