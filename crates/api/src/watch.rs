//! Noticing that data has changed: the fields, what a watcher is told, and what it answers.

use std::{collections::BTreeMap, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{PodOptions, digest, duration, is_default, schema};

/// How a DataSet is looked at for changes.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Watch {
    /// How often to look. Defaults to 1m.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub interval: Option<String>,
    /// A change counts only once the data has stayed the same for this long.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub quiet_period: Option<String>,
    /// For files: only this one is looked at, such as `_SUCCESS`. It is a path under the prefix.
    #[schemars(length(min = 1, max = 1024))]
    pub marker: Option<String>,
    /// For PostgreSQL: a read-only query whose answer changes when the data does. Views and standbys need one.
    #[schemars(length(min = 1, max = 4096))]
    pub query: Option<String>,
}

impl Watch {
    /// Where `interval` is not set.
    pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);

    /// The time between two looks.
    pub fn interval(&self) -> Duration {
        duration::optional(self.interval.as_ref()).map_or(Watch::DEFAULT_INTERVAL, |it| it.unsigned_abs())
    }

    /// Zero where it is not set.
    pub fn quiet_period(&self) -> Duration {
        duration::optional(self.quiet_period.as_ref()).unwrap_or_default().unsigned_abs()
    }
}

/// Settings for the pod of a Store's watcher.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WatcherOptions {
    /// The pod's service account.
    pub service_account_name: Option<String>,
    /// As a Transform's `pod`.
    pub pod: Option<Box<PodOptions>>,
}

/// What the operator knows already. The watcher ends when it finds otherwise.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WatchSpec {
    /// One for each input of the run spec.
    pub datasets: Vec<WatchedData>,
    /// Set if replication slots are to be looked at.
    pub slots: Option<WatchedSlots>,
}

/// One DataSet that a watcher looks at.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WatchedData {
    /// How it is looked at.
    #[serde(flatten)]
    pub watch: Watch,
    /// What the last look found.
    pub token: Option<String>,
    /// The [`error_digest`] of the last look, if that failed.
    pub error: Option<String>,
}

/// The replication slots, as they were last reported.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WatchedSlots {
    /// In bytes, by slot.
    pub lags: BTreeMap<String, u64>,
    /// The [`error_digest`] of the last look, if that failed.
    pub error: Option<String>,
    /// What runs of this Store sign their slots with.
    #[serde(default, skip_serializing_if = "is_default")]
    pub store_uid: String,
    /// Those that no Transform of the cluster goes by. They may be another cluster's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unclaimed: BTreeMap<String, UnclaimedSlot>,
    /// The operator waits for an answer, even if nothing differs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub must_report: bool,
}

/// A replication slot with no Transform.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UnclaimedSlot {
    /// Where it was last reported idle.
    pub position: Option<u64>,
    /// It is to be dropped, if it is still idle there.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_due: bool,
}

/// What differs from the [`WatchSpec`], or as much of that as fits. The next watcher finds the rest.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WatchReport {
    /// By the index of the DataSet. An empty token says that there is no data.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tokens: BTreeMap<usize, String>,
    /// Each error, and the indexes of the DataSets that it is about.
    #[serde(default, skip_serializing_if = "is_default")]
    pub errors: BTreeMap<String, Vec<usize>>,
    /// Set if the slots could be read and there is news of them. A slot with no lag is gone.
    pub slots: Option<BTreeMap<String, Option<u64>>>,
    /// News of the unclaimed slots: the position of one that is this Store's and has no reader, or else none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub idle_slots: BTreeMap<String, Option<u64>>,
    /// Those that it has dropped.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dropped_slots: Vec<String>,
    /// Why the slots could not be read, or one could not be dropped.
    pub slot_error: Option<String>,
}

/// Errors that differ only in their numbers, such as a port or a time, are one.
pub fn error_digest(error: &str) -> String {
    digest(&error.replace(|it: char| it.is_ascii_hexdigit(), ""))
}
