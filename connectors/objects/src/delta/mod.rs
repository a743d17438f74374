//! Delta tables, whose log is a folder beside their files.

mod action;
mod checkpoint;
mod edits;
mod entry;
mod features;
mod folder;
mod kernel;
mod log;
mod removal;
mod retention;
mod schema;
mod stats;

pub use self::{
    folder::NAME as LOG_FOLDER,
    log::{DeltaLog, DeltaTables},
    removal::own_files,
};
