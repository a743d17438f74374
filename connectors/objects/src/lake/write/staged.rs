//! What another process needs to commit a table's rows, whose files are already published. It is stored.

use std::collections::BTreeSet;

use datakit_connector::{Delivery, Target, WriteMode};
use serde::{Deserialize, Serialize};

use crate::lake::{file::Add, schema::Column};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StagedTable {
    pub target: StagedTarget,
    /// It is done once the writer's last commit has this number, or a higher one.
    pub number: u64,
    /// The table's, if it has to be made.
    pub id: String,
    /// In microseconds.
    pub sync_time: i64,
    pub flushes: bool,
    pub incoming: Vec<Vec<Column>>,
    /// The columns and partitions that the files were written for.
    pub columns: Vec<Column>,
    pub partition_by: Vec<String>,
    pub key: Vec<String>,
    pub written: Vec<Add>,
    pub batches: BTreeSet<String>,
    pub is_whole: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StagedTarget {
    name: String,
    appends: bool,
    upserts: bool,
    is_incremental: bool,
    replaces_rows: bool,
    sends_all_columns: bool,
}

impl StagedTarget {
    pub fn new(target: &Target) -> StagedTarget {
        StagedTarget {
            name: target.name.clone(),
            appends: target.mode == WriteMode::Append,
            upserts: target.mode == WriteMode::Upsert,
            is_incremental: target.delivery >= Delivery::Incremental,
            replaces_rows: target.replaces_rows,
            sends_all_columns: target.sends_all_columns,
        }
    }

    pub fn restore(&self) -> Target {
        Target {
            namespace: None,
            name: self.name.clone(),
            mode: match (self.appends, self.upserts) {
                (true, _) => WriteMode::Append,
                (_, true) => WriteMode::Upsert,
                _ => WriteMode::Replace,
            },
            delivery: if self.is_incremental { Delivery::Incremental } else { Delivery::Parts },
            replaces_rows: self.replaces_rows,
            sends_all_columns: self.sends_all_columns,
            ..Target::default()
        }
    }
}
