//! The canonical text of a value, and its JSON: what CSV and JSON files hold, and what PostgreSQL reads back.

mod calendar;
mod decimal;
mod format;
mod parse;

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{Array, ArrayRef, RecordBatch, builder::StringBuilder};
use arrow_schema::{DataType, Field};

pub use self::{
    calendar::{interval, is_interval},
    decimal::Decimal,
    format::{write_json, write_json_string, write_text},
    parse::{declared_field, has_zone, parse},
};
use crate::{Error, RowError, plain};

/// Of a column of any type. Nothing for null.
pub fn of_cell(field: &Field, column: &ArrayRef, row: usize) -> Result<Option<String>> {
    let ((field, cell), mut text) = (plain::column(field, &column.slice(row, 1))?, String::new());
    if cell.is_null(0) {
        return Ok(None);
    }
    write_text(&field, &cell, 0, &mut text)?;
    Ok(Some(text))
}

/// Of a column of any type.
pub fn of_column(field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
    match plain::column(field, column)? {
        (_, column) if *column.data_type() == DataType::Utf8 => Ok(column),
        (field, column) => each(&field, &column, write_text),
    }
}

/// Each value of a plain column as a JSON document.
pub fn json_column(field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
    each(field, column, write_json)
}

/// Some columns of one row of a plain batch, as a JSON object.
pub fn write_json_object(rows: &RecordBatch, columns: &[usize], row: usize, out: &mut String) -> Result<()> {
    out.push('{');
    for (position, index) in columns.iter().enumerate() {
        let field = rows.schema_ref().field(*index);
        out.extend((position > 0).then_some(','));
        write_json_string(field.name(), out);
        out.push(':');
        write_json(field, rows.column(*index), row, out)
            .map_err(|error| Error::in_column(error, rows, field.name()))?;
    }
    out.push('}');
    Ok(())
}

type Write = fn(&Field, &dyn Array, usize, &mut String) -> Result<(), RowError>;

fn each(field: &Field, column: &ArrayRef, write: Write) -> Result<ArrayRef> {
    let (mut texts, mut text) = (StringBuilder::new(), String::new());
    for row in 0..column.len() {
        text.clear();
        let written = column.is_valid(row).then(|| write(field, column, row, &mut text)).transpose()?;
        texts.append_option(written.map(|()| &text));
    }
    Ok(Arc::new(texts.finish()))
}

#[cfg(test)]
mod tests;
