//! Delta tables: Parquet files, and a log that says which of them make up each version.

mod action;
mod authors;
mod checkpoint;
mod features;
mod log;
mod removal;
mod scan;
mod schema;
mod snapshot;
mod write;

pub use self::{
    log::FOLDER as LOG_FOLDER,
    removal::own_files,
    scan::{DataFile, Version},
    write::DeltaDestination,
};
