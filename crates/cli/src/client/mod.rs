//! What the CLI and the page both do with a cluster, as its user.

pub mod chain;
pub mod cluster;
pub mod logs;
pub mod progress;
pub mod requests;
pub mod runs;
pub mod shell;
pub mod values;
