//! The five controllers.
//!
//! The planner says what one object needs next. `engine` holds the cache and the work queue, and is synchronous, so a
//! simulation can drive it. `cluster` connects the engine to an API server.

pub mod cluster;
pub mod engine;
pub mod lineage;
mod metrics;
mod problems;
