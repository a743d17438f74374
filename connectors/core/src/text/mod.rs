//! The canonical text of a value, and its JSON: what CSV and JSON files hold, and what PostgreSQL reads back.

mod format;
mod parse;
pub mod provenance;

use std::sync::Arc;

use anyhow::Result;
use arrow_array::{Array, ArrayRef, builder::StringBuilder};
use arrow_schema::Field;

pub use self::{
    format::{write_json, write_json_string, write_text},
    parse::{declared_field, has_zone, parse},
};
use crate::RowError;

/// Each value of a plain column as a JSON document.
pub fn json_column(field: &Field, column: &ArrayRef) -> Result<ArrayRef> {
    each(field, column, write_json)
}

type Write = fn(&Field, &dyn Array, usize, &mut String) -> Result<(), RowError>;

pub(crate) fn each(field: &Field, column: &ArrayRef, write: Write) -> Result<ArrayRef> {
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
