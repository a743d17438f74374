//! What the operator reports and remembers. All of it is a stored format.

mod compressed_runs;
mod condition;
mod run;
mod transform;
mod verification;
mod watch;

use std::collections::BTreeMap;

pub use compressed_runs::CompressedRuns;
pub use condition::*;
use jiff::Timestamp;
pub use run::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;
pub use transform::*;
pub use verification::*;
pub use watch::*;

use super::{CheckFailure, is_default};

/// What is known of a Connector.
#[skip_serializing_none]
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
    pub provider: Option<String>,
    /// Plugin images whose entrypoint already holds `serve`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub serving_entrypoints: Vec<String>,
}

/// What is known of a Store.
#[skip_serializing_none]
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
    pub connector: Option<String>,
    /// Its version.
    pub connector_version: Option<String>,
    /// What its watcher has found. It has one while a DataSet is watched, or a Transform has a replication slot.
    pub watcher: Option<Box<WatcherStatus>>,
}

/// What is known of a DataSet and its data.
#[skip_serializing_none]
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
    #[serde(default)]
    pub last_updated: Option<Timestamp>,
    /// When a run last succeeded, or a stream was last up to date, whether or not the data changed.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub last_synced: Option<Timestamp>,
    /// The run, the data-version or the watch that advanced it.
    pub updated_by: Option<String>,
    /// The rows that the run wrote, if it reported them.
    pub rows: Option<i64>,
    /// The last data-version annotation that was counted.
    pub data_version: Option<String>,
    /// The last token of the Store's watcher that was counted.
    pub watch_token: Option<String>,
    /// For each producing Transform, by name: the last of its successes that was counted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub counted: BTreeMap<String, ObjectCounter>,
    /// How the checks last went.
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
#[skip_serializing_none]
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
