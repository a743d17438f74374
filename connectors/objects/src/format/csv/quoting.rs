//! Whether a file of tabs has quoting. Spreadsheets write it, and to most other programs a quote is text.

use std::io;

use anyhow::Result;

use super::records::{Dialect, Record, Records};
use crate::format::{Input, text};

/// It has none if quoting would break or join its lines, while each line by itself is a whole row.
pub fn is_used(input: Input, dialect: Dialect, header_line: u64) -> Result<bool> {
    Ok(has_a_row_per_line(input, dialect, header_line)?
        || !has_a_row_per_line(input, Dialect { quote: None, ..dialect }, header_line)?)
}

fn has_a_row_per_line(input: Input, dialect: Dialect, header_line: u64) -> Result<bool> {
    let mut records = Records::new(text::buffered(text::open(input)?), dialect);
    let mut record = Record::default();
    let mut width = None;
    loop {
        match records.next(&mut record) {
            Ok(true) => {}
            Ok(false) => return Ok(true),
            Err(error) if error.is::<io::Error>() => return Err(error),
            Err(_) => return Ok(false),
        }
        if record.line < header_line || record.is_empty() {
            continue;
        }
        // With one column, any line is a whole row, so that proves nothing.
        if record.len() != *width.get_or_insert(record.len()) || (record.len() > 1 && record.has_line_break()) {
            return Ok(false);
        }
    }
}
