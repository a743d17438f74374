//! How far the log has been read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub const POSITION_KEY: &str = "replication";

pub const FORMAT: u32 = 1;

/// The cursor. It is stored.
#[derive(Serialize, Deserialize)]
pub struct Position {
    pub format: u32,
    /// The server's identifier and timeline, and the slot. A position means nothing in any other log.
    pub log: String,
    /// Every transaction that committed before this has been sent.
    pub lsn: u64,
    /// The signature that each table had when it was copied.
    pub tables: BTreeMap<String, String>,
}
