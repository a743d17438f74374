//! What one version of a table holds.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{
    file::{Add, FileId},
    schema::Column,
};

pub struct Snapshot {
    /// Differs once the table has been made anew.
    pub id: String,
    /// Rises with each commit.
    pub version: u64,
    pub columns: Arc<[Column]>,
    pub partition_by: Vec<String>,
    pub files: BTreeMap<FileId, Add>,
    /// Files that recent commits have removed.
    pub removed: BTreeSet<FileId>,
    pub transactions: BTreeMap<String, Transaction>,
    /// In microseconds, by the clock that dates its files, where that is known.
    pub committed_at: Option<i64>,
}

/// A number that is committed together with the rows. It is stored.
#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Transaction {
    pub app_id: String,
    pub version: i64,
    pub last_updated: Option<i64>,
}

impl Transaction {
    /// How the ids start by which a second attempt at a batch of rows knows the first. They may be dropped once old.
    pub const OF_BATCHES: &str = "datakit/";
}
