//! The record of a run, in a Transform's status and stamped on its Job.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{ObjectCounter, Reason};
use crate::{is_default, limits};

/// What started a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// A time on its schedule came.
    Schedule,
    /// An input changed.
    OnChange,
    /// Somebody asked for it.
    #[default]
    Manual,
    /// A Transform with no trigger is new, or was edited.
    Spec,
    /// It is for a past slot.
    Backfill,
}

impl Cause {
    /// As a status spells it.
    pub fn name(self) -> &'static str {
        ["schedule", "on-change", "manual", "spec", "backfill"][self as usize]
    }
}

/// How far an attempt has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    /// The Job exists, but its main container has not started.
    #[default]
    Starting,
    /// Its main container has started.
    Running,
    /// The operator is deleting the Job, for the run's `reason`.
    Stopping,
    /// The attempt is over and the next is due at `retryAt`.
    Retrying,
    /// It ended well.
    Succeeded,
    /// It ended badly, for the run's `reason`.
    Failed,
    /// It was cancelled, replaced, or started again.
    Cancelled,
}

/// One attempt of a run: one Job.
#[skip_serializing_none]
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
    /// What started the run. It also covers whatever else was due.
    pub cause: Cause,
    /// The cron slot that it runs for.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub slot: Option<Timestamp>,
    /// The run-requested value that it answers.
    pub request: Option<String>,
    /// How far it has come, or how it ended.
    pub phase: Phase,
    /// When the Job was made.
    #[schemars(with = "String")]
    pub started_at: Timestamp,
    /// When the attempt ended.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub finished_at: Option<Timestamp>,
    /// When the next attempt is due.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub retry_at: Option<Timestamp>,
    /// Why it ended, in one word.
    pub reason: Option<String>,
    /// The error, what holds up the start, or notes on a success.
    pub message: Option<String>,
    /// The Stores that it counts against while under way, as `<namespace>/<name>`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stores: Vec<String>,
    /// Rows written, if the run reported them.
    pub rows: Option<i64>,
    /// Bytes written, if the run reported them.
    pub bytes: Option<i64>,
    /// The rows of each output, if it has from 2 to 20. `rows` is their sum.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outputs: Vec<OutputRows>,
}

/// What a run wrote to one of its outputs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct OutputRows {
    /// The output's name.
    #[schemars(with = "String")]
    pub dataset: compact_str::CompactString,
    /// The rows written to it.
    pub rows: i64,
}

/// What follows a message that points to a pod's log. It is cut off once the pod is gone.
pub const LOG_HINT: &str = "; see kubectl logs ";

impl Run {
    /// `3 rows`, or `3 rows to a, 3 to b`, if the run reported them.
    pub fn describe_rows(&self) -> Option<String> {
        let Some((first, others)) = self.outputs.split_first() else { return Some(format!("{} rows", self.rows?)) };
        let others = String::from_iter(others.iter().map(|it| format!(", {} to {}", it.rows, it.dataset)));
        Some(format!("{} rows to {}{others}", first.rows, first.dataset))
    }

    /// How long it took, once it has ended.
    pub fn duration(&self) -> Option<SignedDuration> {
        Some(self.finished_at?.duration_since(self.started_at))
    }

    /// The message, without any pointer to a pod's log.
    pub fn message_without_log_hint(&self) -> Option<&str> {
        self.message.as_deref().map(|message| message.split_once(LOG_HINT).map_or(message, |(start, _)| start))
    }

    /// Whether it ended, or is being stopped, for this reason.
    pub fn has_reason(&self, reason: Reason) -> bool {
        self.reason.as_deref() == Some(reason.name())
    }

    /// Whether it ended in an eviction that is made up for without counting an attempt.
    pub fn has_excused_eviction(&self) -> bool {
        self.has_reason(Reason::Evicted) && self.evictions < limits::EVICTIONS
    }
}

/// What runs have already been started for. A Transform is due when any of these has a newer value.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Consumed {
    /// The last cron slot that ran or was skipped.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub slot: Option<Timestamp>,
    /// The last run-requested value.
    pub request: Option<String>,
    /// A hash of the spec at the last start.
    pub spec: Option<String>,
    /// Each input's revision at the last start.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revisions: BTreeMap<String, ObjectCounter>,
}

/// The version of a [`JobRecord`]. A Job with another is not taken for a run.
pub const STAMP_FORMAT: u32 = 1;

/// All that is needed to record a Job if the operator dies before it writes the status.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct JobRecord {
    /// Always [`STAMP_FORMAT`].
    pub format: u32,
    /// The attempt, as it starts.
    pub run: Run,
    /// What needs no further run once this one has started.
    pub consumed: Consumed,
    /// The backfill request that the run belongs to.
    pub backfill: Option<String>,
    /// The name and short uid of each output, in the order of the run's report.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outputs: Vec<(String, String)>,
    /// A hash of the pod, less what differs from run to run.
    pub pod: String,
    /// Pods that must succeed.
    pub shards: u32,
    /// They stage parts for one commit, so Kubernetes replaces one that is lost.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shares_commit: bool,
    /// Where a window starts at the latest, so that it covers the slots that were missed.
    pub copied_until: Option<Timestamp>,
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
