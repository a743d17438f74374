//! Parquet.

mod chunks;
mod legacy;
mod read;
mod write;

pub use self::{
    read::{describe, read},
    write::Writer,
};

/// How the files that are written here sign themselves. A tool that rewrites one changes this, and keeps the metadata.
const CREATED_BY: &str = "datakit version ";
