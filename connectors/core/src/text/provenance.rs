//! What the metadata of a schema says of the files that its rows are from.

use arrow_schema::Schema;

/// The one file that the rows are from.
pub const FILE: &str = "datakit:file";
/// Followed by the name of a declared column: a file that lacks it, so that it is null in that file's rows.
const LACKS: &str = "datakit:lacks:";

/// Says that `file` has no such column.
pub fn mark_lacking(schema: &mut Schema, column: &str, file: &str) {
    schema.metadata.insert(format!("{LACKS}{column}"), file);
}

/// A file that has no such column.
pub fn file_lacking<'a>(schema: &'a Schema, column: &str) -> Option<&'a str> {
    schema.metadata.get(&format!("{LACKS}{column}")).map(String::as_str)
}

/// Removes all that it says of files.
pub fn clear(schema: &mut Schema) {
    schema.metadata.retain(|key, _| key != FILE && !key.starts_with(LACKS));
}

/// The error of a destination that upserts, where the nulls of such a column would replace values.
pub fn would_erase(column: &str, file: &str) -> String {
    format!(
        "file {file} has no column {column:?}, and its rows would replace values there with null; add the column to \
         the file, or correct its name"
    )
}
