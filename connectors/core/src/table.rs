//! What the metadata of an Arrow schema says about a table. The keys that start with `cq:` are CloudQuery's.

use anyhow::{Context, Result, bail};
use arrow_array::{RecordBatch, cast::AsArray};
use arrow_schema::{DataType, Field, Schema};

/// On a schema: the table's name.
pub const NAME: &str = "cq:table_name";
/// On a schema: what the table is, for people.
pub const DESCRIPTION: &str = "cq:table_description";
/// On a schema: the name of its parent table.
pub const PARENT: &str = "cq:table_depends_on";
/// On a schema: with a cursor, only its new rows are sent.
pub const INCREMENTAL: &str = "cq:extension:incremental";
/// On a schema: the name of its primary key's constraint.
pub const CONSTRAINT_NAME: &str = "cq:extension:constraint_name";
/// On a field: it is part of the primary key.
pub const PRIMARY_KEY: &str = "cq:extension:primary_key";
/// On a field: no value comes twice.
pub const UNIQUE: &str = "cq:extension:unique";

/// On a table of a built-in source, whose columns are [plain](crate::plain) and may hold [special](crate::special) values.
pub const BUILT_IN: &str = "datakit:built_in";
/// The partitioned table that has this one's rows too.
pub const PARTITION_OF: &str = "datakit:partition_of";
/// The tables that this one inherits from, one per line. They have its rows too, but not always all of its columns.
pub const INHERITS: &str = "datakit:inherits";
/// On a view, which may show columns that the contract of a table leaves out.
pub const VIEW: &str = "datakit:view";
/// On a table or a column: why it may not be read. A glob passes over such a table, with a note.
pub const FORBIDDEN: &str = "datakit:forbidden";
/// Why the table cannot be described. To select it is an error.
pub const BROKEN: &str = "datakit:broken";
/// What a plugin passed over, for the notes of the run.
pub const NOTE: &str = "datakit:note";
/// Names the cursor that a read started from. A read that starts from the same one sends the same rows, and maybe more.
pub const RESUMES_FROM: &str = "datakit:resumes_from";
/// Why rows that an earlier run sent are being sent again.
pub const REPEATS: &str = "datakit:repeats";
/// Beside [`REPEATS`]: the cause is a file that was written again.
pub const REWRITTEN_FILE: &str = "datakit:rewritten_file";
/// On a table whose rows are [change records](crate::changes): `copy` or `log`; or `past`, for those that
/// are still due before a new copy, and have the columns that the table had then; or `rows`, which have no position.
pub const CHANGES: &str = "datakit:changes";
/// On a column of change records that is never null in the table itself.
pub const REQUIRED: &str = "datakit:required";
/// On a column of past change records: the table did not have it yet.
pub const ADDED_LATER: &str = "datakit:added_later";
/// On a column of the source's key, so that an error can name a row even where the table is written with no key.
pub const ROW_NAME: &str = "datakit:row_name";

/// The columns that say when a row was written, and by whom.
pub const SYNC_TIME: &str = "_cq_sync_time";
/// The column that says which Transform wrote a row.
pub const SOURCE_NAME: &str = "_cq_source_name";

/// The value of [`NAME`], which must be there.
pub fn name(schema: &Schema) -> Result<&str> {
    schema.metadata.get(NAME).map(String::as_str).context("a table has no name")
}

/// The value of [`PARENT`].
pub fn parent(schema: &Schema) -> Option<&str> {
    schema.metadata.get(PARENT).map(String::as_str).filter(|name| !name.is_empty())
}

/// Whether it is marked [`INCREMENTAL`].
pub fn is_incremental(schema: &Schema) -> bool {
    schema.metadata.get(INCREMENTAL).is_some_and(|value| value == "true")
}

/// Whether it is marked [`PRIMARY_KEY`].
pub fn is_key(field: &Field) -> bool {
    field.metadata().get(PRIMARY_KEY).is_some_and(|value| value == "true")
}

/// Whether messages name a row by this column.
pub fn identifies_row(field: &Field) -> bool {
    is_key(field) || field.metadata().contains_key(ROW_NAME)
}

/// For a destination that has no key to upsert by.
pub fn refuse_repeats(schema: &Schema) -> Result<()> {
    match schema.metadata.get(REPEATS) {
        Some(why) => bail!(
            "{why}, and with no key to upsert by, its rows would be there twice; {}give the output's table a primary \
             key, or turn off cloudquery.incremental",
            if schema.metadata.contains_key(REWRITTEN_FILE) { "write new data to new files, " } else { "" }
        ),
        None => Ok(()),
    }
}

/// Whether a column is CloudQuery's own bookkeeping.
pub fn is_internal(column: &str) -> bool {
    column.starts_with("_cq_")
}

/// A column of a small table as text, with nothing for null.
pub fn texts(batch: &RecordBatch, column: &str) -> Result<Vec<String>> {
    let values = batch.column_by_name(column).with_context(|| format!("a record lacks the column {column:?}"))?;
    let values = arrow_cast::cast(values, &DataType::Utf8)?;
    Ok(values.as_string::<i32>().iter().map(|text| text.unwrap_or_default().into()).collect())
}
