//! What happens to rows between a source and a destination. Nothing here does I/O.

pub mod contract;
pub mod sync_columns;
