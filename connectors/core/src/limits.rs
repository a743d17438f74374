//! The stated limits of the built-in connectors.

use anyhow::{Result, ensure};
use arrow_schema::{DataType, Schema};

/// One value, and one record of a CSV or JSON file.
pub const VALUE_BYTES: usize = 128 << 20;
/// As many as PostgreSQL allows.
pub const COLUMNS: usize = 1600;
/// Lists, structs and maps within each other.
pub const NESTING: usize = 64;

/// A source sends a batch once it has this many bytes or rows.
pub const BATCH_BYTES: usize = 512 << 10;
/// See [`BATCH_BYTES`].
pub const BATCH_ROWS: usize = 8192;

/// The message for something over [`VALUE_BYTES`].
pub fn too_large(what: &str) -> String {
    format!("{what} is over the limit of {} MiB", VALUE_BYTES >> 20)
}

/// Fails over [`COLUMNS`].
pub fn check_columns(count: usize) -> Result<()> {
    ensure!(count <= COLUMNS, "there are over {COLUMNS} columns, which is the limit");
    Ok(())
}

/// Fails over [`COLUMNS`] or [`NESTING`].
pub fn check_schema(schema: &Schema) -> Result<()> {
    check_columns(schema.fields().len())?;
    for field in schema.fields() {
        let name = field.name();
        ensure!(
            depth(field.data_type()) <= NESTING,
            "column {name:?} is nested over {NESTING} deep, which is the limit"
        );
    }
    Ok(())
}

fn depth(type_: &DataType) -> usize {
    match type_ {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            1 + depth(item.data_type())
        }
        DataType::Map(entries, _) => depth(entries.data_type()),
        DataType::Struct(fields) => 1 + fields.iter().map(|field| depth(field.data_type())).max().unwrap_or(0),
        _ => 0,
    }
}
