//! How a Store's messages are read.

use std::sync::Arc;

use crate::registry::Registry;

#[derive(Clone)]
pub struct Options {
    pub registry: Option<Arc<Registry>>,
    /// Its messages are Debezium's envelopes.
    pub has_changes: bool,
    pub skips_invalid: bool,
    /// A message with the character U+0000 is invalid too.
    pub skips_nul: bool,
    pub skips_lost: bool,
}
