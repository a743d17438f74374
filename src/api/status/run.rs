//! The record of a run, in a Transform's status and stamped on its Job.

use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ObjectCounter, Reason};
use crate::api::{is_default, limits};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    Schedule,
    OnChange,
    #[default]
    Manual,
    /// A Transform with no trigger is new, or was edited.
    Spec,
    Backfill,
}

impl Cause {
    pub fn name(self) -> &'static str {
        ["schedule", "on-change", "manual", "spec", "backfill"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    /// The Job exists, but its main container has not started.
    #[default]
    Starting,
    Running,
    /// The operator is deleting the Job, for the run's `reason`.
    Stopping,
    /// The attempt is over and the next is due at `retryAt`.
    Retrying,
    Succeeded,
    Failed,
    Cancelled,
}

/// One attempt of a run: one Job.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    /// The name of the run's first Job, which all its attempts share as `DK_RUN_ID`.
    pub id: String,
    /// This attempt's Job.
    pub job: String,
    /// Counts the Transform's Jobs, from 1.
    pub number: i64,
    /// Counts the run's attempts, from 1.
    pub attempt: u32,
    /// How often the run has started again after an eviction, which counts no attempt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub evictions: u32,
    /// What started the run. It also consumes whatever else was due.
    pub cause: Cause,
    /// The cron slot that it runs for.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<Timestamp>,
    /// The run-requested value that it answers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
    /// How far it has come, or how it ended.
    pub phase: Phase,
    /// When the Job was made.
    #[schemars(with = "String")]
    pub started_at: Timestamp,
    /// When the attempt ended.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<Timestamp>,
    /// When the next attempt is due.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_at: Option<Timestamp>,
    /// Why it ended, in one word.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The error, what holds up the start, or notes on a success.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The Stores that it counts against while under way, as `<namespace>/<name>`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stores: Vec<String>,
    /// Rows written, if the run reported them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<i64>,
    /// Bytes written, if the run reported them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<i64>,
}

impl Run {
    pub fn has_reason(&self, reason: Reason) -> bool {
        self.reason.as_deref() == Some(reason.name())
    }

    /// Whether it ended in an eviction that is made up for without counting an attempt.
    pub fn has_excused_eviction(&self) -> bool {
        self.has_reason(Reason::Evicted) && self.evictions < limits::EVICTIONS
    }
}

/// The levels that runs have consumed. A Transform is due when the present differs from them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Consumed {
    /// The last cron slot that ran or was skipped.
    #[schemars(with = "Option<String>")]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<Timestamp>,
    /// The last run-requested value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
    /// A hash of the spec at the last start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spec: Option<String>,
    /// Each input's revision at the last start.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revisions: BTreeMap<String, ObjectCounter>,
}

pub const STAMP_FORMAT: u32 = 1;

/// All that is needed to record a Job if the operator dies before it writes the status.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobRecord {
    pub format: u32,
    pub run: Run,
    pub consumed: Consumed,
    /// The backfill request that the run belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backfill: Option<String>,
    /// The name and short uid of each output, in the order of the run's report.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outputs: Vec<(String, String)>,
    /// A hash of the pod, less what differs from run to run.
    pub pod: String,
    /// Pods that must succeed.
    pub shards: u32,
    /// Whether the main container leaves a report.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reports: bool,
    /// For each output that has checks, a hash of them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub checks: BTreeMap<String, String>,
    /// For each output that has `maxShrink`, the rows of the last success.
    #[serde(default, skip_serializing_if = "is_default")]
    pub last_rows: BTreeMap<String, i64>,
}

/// Another name for [`JobRecord`].
pub type Stamp = JobRecord;
