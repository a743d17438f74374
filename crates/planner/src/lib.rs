//! What to run, and when: decisions from facts, with no client, no clock and no `async`.
//!
//! The operator acts on them, and the CLI shows them. Imports go one way, from `reconcile` to `resolve`.

pub mod reconcile;
pub mod resolve;
pub mod trigger;
pub mod workload;
