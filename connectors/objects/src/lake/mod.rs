//! What Delta and Iceberg tables have in common: Parquet files, and a log that says which of them make up each version.

pub mod authors;
pub mod bounds;
pub mod file;
pub mod log;
pub mod mapping;
pub mod partitions;
pub mod place;
pub mod scan;
pub mod schema;
pub mod snapshot;
pub mod version;
pub mod write;
