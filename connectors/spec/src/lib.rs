//! What each connector is, as data, and the names and values that manifests and connectors must read alike.
//!
//! It does no I/O and needs no Arrow, so the operator can plan with it.

mod built_in;
pub mod calendar;
mod decimal;
mod descriptor;
mod format;
pub mod location;
pub mod names;
pub mod partition;
pub mod published;
pub mod scalar;
pub mod tables;
pub mod url;

pub use self::{
    built_in::*,
    decimal::Decimal,
    descriptor::{Descriptor, Holds, LineageName, Setting, StoreSettings},
    format::Format,
};
