//! How far the log has been read.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use datakit_connector::state::SavedCursors;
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
    /// Which constraints its primary key was then. Between one and the next, a key may have come twice.
    #[serde(default)]
    pub keys: BTreeMap<String, String>,
    /// For each table whose change records are kept: the oids that they are logged under, which a drop would hide.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub leaves: BTreeMap<String, Vec<u32>>,
}

impl Position {
    pub fn saved(cursors: &SavedCursors) -> Result<Option<Position>> {
        let saved = cursors.get(POSITION_KEY).map(serde_json::from_str::<Position>).transpose();
        let saved = saved.ok().filter(|saved| saved.as_ref().is_none_or(|it| it.format == FORMAT));
        saved.context("the saved position is damaged, or from a later release; to drop it, run: kubectl dk reset")
    }

    pub fn system(&self) -> &str {
        self.log.split('/').next().unwrap_or_default()
    }

    pub fn slot(&self) -> &str {
        self.log.rsplit('/').next().unwrap_or_default()
    }

    /// The next read then copies the table.
    pub fn forget(&mut self, table: &str) {
        self.tables.remove(table);
        self.keys.remove(table);
        self.leaves.remove(table);
    }
}
