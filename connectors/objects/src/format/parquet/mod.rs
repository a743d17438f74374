//! Parquet.

mod as_text;
mod calendar;
mod chunks;
mod leaves;
mod legacy;
mod read;
mod spark_intervals;
mod write;

pub use self::{
    as_text::is_any_written_as_text,
    calendar::SparkCalendar,
    read::{describe, describe_with_ids, has_native_types, read},
    write::{ROW_GROUP_ROWS, Writer},
};

/// How the files that are written here sign themselves. A tool that rewrites one changes this, and keeps the metadata.
const CREATED_BY: &str = "datakit version ";
