//! What the operator reports and remembers. All of it is a stored format.

mod compressed_runs;
mod condition;
mod run;
mod transform;
mod watch;

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use compressed_runs::CompressedRuns;
pub use condition::*;
pub use run::*;
pub use transform::*;
pub use watch::*;

use super::{CheckFailure, is_default};

/// What is known of a Connector.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConnectorStatus {
    /// The generation that this status describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
    /// Ready, and Reconciling or Stalled when it is not.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
    /// The name that Stores use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// Plugin images whose entrypoint already holds `serve`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub serving_entrypoints: Vec<String>,
}

/// What is known of a Store.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StoreStatus {
    /// The generation that this status describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
    /// Ready, and Reconciling or Stalled when it is not.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
    /// The name of the chosen Connector.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connector: Option<String>,
    /// Its version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connector_version: Option<String>,
    /// What its watcher has found. It has one while a DataSet is watched, or a Transform has a replication slot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watcher: Option<Box<WatcherStatus>>,
}

/// What is known of a DataSet and its data.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DataSetStatus {
    /// The generation that this status describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
    /// Ready, Fresh, ChecksPassed, Watched and Compliant; Reconciling or Stalled when not Ready.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
    /// Advances when the data changes, and never because the object was edited.
    #[serde(default)]
    pub revision: i64,
    /// When the revision last advanced.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_updated: Option<Timestamp>,
    /// When a run last succeeded, whether or not it changed the data.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_synced: Option<Timestamp>,
    /// The run, the data-version or the watch that advanced it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub updated_by: Option<String>,
    /// The rows that the run wrote, if it reported them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<i64>,
    /// The last data-version annotation that was counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data_version: Option<String>,
    /// The last token of the Store's watcher that was counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub watch_token: Option<String>,
    /// For each producing Transform, by name: the last of its successes that was counted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub counted: BTreeMap<String, ObjectCounter>,
    /// How the checks last went.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checks: Option<Box<CheckResult>>,
}

/// How the rows of one run fared under a DataSet's checks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CheckResult {
    /// A short hash of the DataSet's uid.
    pub uid: String,
    /// A hash of the checks that were judged.
    pub digest: String,
    /// The run, or the Deployment of a stream.
    pub run: String,
    /// When it ended.
    #[schemars(with = "String")]
    pub at: Timestamp,
    /// The checks that were not met.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failures: Vec<CheckFailure>,
    /// Other checks may not have been met either: the run ended early, or the list was too long.
    #[serde(default, skip_serializing_if = "is_default")]
    pub incomplete: bool,
}

/// What is known of a DataSetGroup.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DataSetGroupStatus {
    /// The generation that this status describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
    /// Ready, and Reconciling or Stalled when it is not.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
    /// The members that exist in the group's Store, out of all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<String>,
}

/// A counter of one object. The uid tells an object from a later one of the same name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ObjectCounter {
    /// A short hash of the object's uid.
    #[schemars(with = "String")]
    pub uid: compact_str::CompactString,
    /// The counter's value.
    pub count: i64,
}

impl ObjectCounter {
    /// Whether this holds something that `seen` does not.
    pub fn is_ahead_of(&self, seen: Option<&ObjectCounter>) -> bool {
        self.count > seen.filter(|seen| seen.uid == self.uid).map_or(0, |seen| seen.count)
    }
}
