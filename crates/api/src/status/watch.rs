use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::is_default;

/// What a Store's watcher has found.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WatcherStatus {
    /// Its Jobs that have ended. The next one's name comes from it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub job_count: i64,
    /// Why it is not running.
    pub problem: Option<String>,
    /// When it starts again, after a crash.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub retry_at: Option<Timestamp>,
    /// By DataSet.
    #[serde(default, skip_serializing_if = "is_default")]
    pub datasets: BTreeMap<String, LastLook>,
    /// For each Transform's replication slot in the database, by name: the bytes of log that it is behind.
    #[serde(default, skip_serializing_if = "is_default")]
    pub slots: BTreeMap<String, i64>,
    /// Of those, the ones whose Transform is gone. Each is dropped once it has not been read for an hour.
    #[serde(default, skip_serializing_if = "is_default")]
    pub abandoned: BTreeMap<String, AbandonedSlot>,
    /// A Transform replicates from the Store, or did until after the slots were last looked at.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_replicated: bool,
    /// Why the slots could not be read, or one could not be dropped.
    pub slot_error: Option<String>,
}

/// A replication slot that a run of this Store has left behind.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AbandonedSlot {
    /// How far it has been read, as a position in the log.
    pub position: i64,
    /// When it was first seen there, with no Transform.
    #[schemars(with = "String")]
    pub since: Timestamp,
}

/// What a watcher last found of one DataSet.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LastLook {
    /// It differs once the data has changed, and is empty while there is none.
    pub token: Option<String>,
    /// Why the last look failed.
    pub error: Option<String>,
}

/// How far a replication is behind its source.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ReplicationStatus {
    /// The slot's name on the server.
    pub slot: Option<String>,
    /// The bytes of log that it is behind, and that the server has to keep. Only large changes are reported.
    pub lag_bytes: Option<i64>,
    /// Why the lag is not known, or may be out of date.
    pub message: Option<String>,
}

impl std::fmt::Display for ReplicationStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let lag = self.slot.as_ref().zip(self.lag_bytes);
        let lag = lag.map(|(slot, bytes)| format!("the slot {slot} is {} MiB behind", bytes >> 20));
        out.write_str(&Vec::from_iter(lag.into_iter().chain(self.message.clone())).join("; "))
    }
}
