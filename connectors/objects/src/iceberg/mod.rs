//! Iceberg tables, in a catalog that speaks the REST protocol.

mod auth;
mod avro;
mod catalog;
mod commit;
mod deletes;
mod edits;
mod expiry;
mod files;
mod loaded;
mod log;
mod manifest;
mod metadata;
mod namespace;
mod partitions;
mod schema;
mod warehouse;

pub use self::{namespace::Namespace, warehouse::Warehouse};
