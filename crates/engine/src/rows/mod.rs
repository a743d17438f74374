//! What is done to rows between a source and a destination.

mod cells;
pub mod contract;
mod filter;
pub mod hash;
pub mod mapping;
pub mod sync_columns;
