//! A table's metadata, as a catalog gives it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Before a source name, in the table's properties: the id of that writer's last snapshot. It is stored.
pub const LAST_SNAPSHOT: &str = "datakit.snapshot.";
/// Likewise, before the id of a transaction: its number, a space, and its time.
pub const TRANSACTION: &str = "datakit.transaction.";
/// The only column of a table that was made to have a place for files, and has no commit yet.
pub const PLACEHOLDER: &str = "_dk_first_run_has_not_finished";

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metadata {
    pub format_version: u8,
    pub table_uuid: String,
    pub location: String,
    #[serde(default)]
    pub last_sequence_number: u64,
    pub last_updated_ms: i64,
    pub last_column_id: i32,
    pub schemas: Vec<Value>,
    pub current_schema_id: i32,
    pub partition_specs: Vec<Spec>,
    pub default_spec_id: i32,
    pub last_partition_id: Option<i32>,
    #[serde(default)]
    pub properties: BTreeMap<String, String>,
    current_snapshot_id: Option<i64>,
    #[serde(default)]
    pub snapshots: Vec<Snapshot>,
    #[serde(default)]
    pub refs: BTreeMap<String, Value>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Spec {
    pub spec_id: i32,
    pub fields: Vec<SpecField>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct SpecField {
    pub source_id: i32,
    pub field_id: i32,
    pub name: String,
    pub transform: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Snapshot {
    pub snapshot_id: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_snapshot_id: Option<i64>,
    #[serde(default)]
    pub sequence_number: u64,
    pub timestamp_ms: i64,
    pub manifest_list: String,
    #[serde(default)]
    pub summary: BTreeMap<String, String>,
    pub schema_id: Option<i32>,
}

impl Snapshot {
    pub fn operation(&self) -> &str {
        self.summary.get("operation").map_or("", String::as_str)
    }
}

impl Metadata {
    pub fn current_id(&self) -> Option<i64> {
        self.current_snapshot_id.filter(|id| *id != -1)
    }

    pub fn snapshot(&self, id: i64) -> Option<&Snapshot> {
        self.snapshots.iter().find(|snapshot| snapshot.snapshot_id == id)
    }

    /// The current snapshot and those before it, as far back as none has expired.
    pub fn ancestors(&self) -> impl Iterator<Item = &Snapshot> + Send {
        let mut by_id = BTreeMap::from_iter(self.snapshots.iter().map(|snapshot| (snapshot.snapshot_id, snapshot)));
        let current = self.current_id().and_then(|id| by_id.remove(&id));
        std::iter::successors(current, move |child| by_id.remove(&child.parent_snapshot_id?))
    }

    pub fn schema(&self) -> Result<&Value> {
        self.schemas.iter().find(|schema| schema["schema-id"] == self.current_schema_id).context("it has no schema")
    }

    pub fn spec(&self, id: i32) -> Result<&Spec> {
        self.partition_specs
            .iter()
            .find(|spec| spec.spec_id == id)
            .with_context(|| format!("it has no partition spec {id}"))
    }

    pub fn last_snapshot_of(&self, writer: &str) -> Option<i64> {
        self.properties.get(&format!("{LAST_SNAPSHOT}{writer}"))?.parse().ok()
    }

    pub fn is_placeholder(&self) -> bool {
        let is_only_column =
            |schema: &Value| schema["fields"][0]["name"] == PLACEHOLDER && schema["fields"][1].is_null();
        self.current_id().is_none() && self.schema().is_ok_and(is_only_column)
    }

    /// Differs once a commit that was made for this state can no longer succeed.
    pub fn state(&self) -> impl PartialEq + Send + use<> {
        let ids = [self.current_schema_id, self.default_spec_id, self.last_column_id];
        (self.table_uuid.clone(), self.current_id(), self.last_sequence_number, ids, self.last_partition_id)
    }
}
