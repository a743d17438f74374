//! Delta tables: Parquet files, and a log that says which of them make up each version.

mod action;
mod checkpoint;
mod features;
mod log;
mod scan;
mod schema;
mod snapshot;
mod write;

pub use self::{
    log::FOLDER as LOG_FOLDER,
    scan::{DataFile, Version},
    write::DeltaDestination,
};
