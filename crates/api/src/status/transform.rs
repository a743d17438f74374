use std::collections::BTreeMap;

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{CheckResult, CompressedRuns, Conditions, Consumed, ReplicationStatus, Run, VerificationStatus};
use crate::{ScheduleSpec, is_default, limits::brief_list};

/// A Transform's runs, and why it waits.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TransformStatus {
    /// The generation that this status describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
    /// Ready means valid and resolved, however the last run went. Also Compliant and Verified, and for a stream
    /// Available and Committing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
    /// Why nothing is running, or why a run that is due has not started.
    pub waiting: Option<String>,
    /// One line on the present: the run under way, the last failure, or what is awaited.
    pub summary: Option<String>,
    /// The next cron slot.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub next_run: Option<Timestamp>,
    /// Runs under way.
    #[serde(default, skip_serializing_if = "is_default")]
    pub active: Vec<Run>,
    /// The attempt that ended last.
    pub last_run: Option<Box<Run>>,
    /// Attempts that have ended, newest first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub history: Vec<Run>,
    /// Older attempts than those of `history`, compressed. `kubectl dk runs` shows them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub compressed_runs: CompressedRuns,
    /// The progress of the requested backfill.
    pub backfill: Option<Box<BackfillStatus>>,
    /// The workers of a streaming Transform.
    pub stream: Option<Box<StreamStatus>>,
    /// The slot of a Transform that has `cloudquery.replication`.
    pub replication: Option<Box<ReplicationStatus>>,
    /// The comparisons that `spec.verify` asks for.
    pub verification: Option<Box<VerificationStatus>>,
    /// For each pod of a streaming sync: the commits that have been counted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub commits: BTreeMap<String, CountedCommits>,
    /// Jobs made so far. The next Job's name comes from it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub job_count: i64,
    /// Runs that have succeeded, and the times that a stream was found to have changed its outputs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub success_count: i64,
    /// The slot, request, spec and revisions that need no further run.
    #[serde(default, skip_serializing_if = "is_default")]
    pub consumed: Consumed,
    /// What successful runs wrote, by DataSet. DataSet revisions follow it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub produced: BTreeMap<String, Produced>,
    /// How the checks of each output last went. DataSets show it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub checked: BTreeMap<String, CheckResult>,
    /// The schedule in force.
    pub schedule: Option<Box<ScheduleStatus>>,
    /// For a sync with a window: the time that its runs have copied up to. Backfills do not count.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub copied_until: Option<Timestamp>,
    /// Since when changed inputs have waited for upstream Transforms.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub changed_since: Option<Timestamp>,
    /// Since when a run has queued for a Store. It keeps the run's place across a restart.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub queued_since: Option<Timestamp>,
    /// What is known of plugin images that exited when given `serve`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub entrypoints: BTreeMap<String, Entrypoint>,
}

impl TransformStatus {
    /// The attempts that are under way or in `history`, newest first. One that is to be retried is as in `active`.
    pub fn attempts(&self) -> Vec<&Run> {
        let mut all: Vec<_> = self.active.iter().chain(self.last_run.as_deref()).chain(&self.history).collect();
        all.sort_by_key(|run| -run.number);
        all.dedup_by_key(|run| run.number);
        all
    }
}

/// What a Transform last wrote to one DataSet.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Produced {
    /// A short hash of the DataSet's uid.
    pub uid: String,
    /// The value of `successCount` when the data last changed.
    pub success: i64,
    /// The run that changed it.
    pub run: String,
    /// When.
    #[schemars(with = "String")]
    pub changed_at: Timestamp,
    /// When a run last succeeded, changed data or not.
    #[schemars(with = "String")]
    pub synced_at: Timestamp,
    /// The rows that the last success wrote.
    pub rows: Option<i64>,
    /// Of those rows, in any order.
    pub fingerprint: Option<String>,
}

/// The schedule that slots are taken from.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScheduleStatus {
    /// The cron expression and the time zone.
    pub expression: String,
    /// Slots up to this time never count.
    #[schemars(with = "String")]
    pub since: Timestamp,
    /// The last slot that missed its `startingDeadline`.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub skipped: Option<Timestamp>,
}

/// The progress of a backfill.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackfillStatus {
    /// The value of the annotation.
    pub request: String,
    /// How far it has come.
    pub phase: BackfillPhase,
    /// Why the request was refused.
    pub message: Option<String>,
    /// The end of the range, or the time of the request if that is earlier.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub until: Option<Timestamp>,
    /// The last slot that was started.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub last_slot: Option<Timestamp>,
    /// Slots in the range.
    pub total: u32,
    /// Slots that succeeded.
    pub succeeded: u32,
    /// Slots that failed or were cancelled.
    pub failed: u32,
    /// The first 20 of those.
    #[schemars(with = "Vec<String>")]
    #[serde(default, skip_serializing_if = "is_default")]
    pub failed_slots: Vec<Timestamp>,
    /// The id of the run under way.
    pub run: Option<String>,
    /// The schedule that all its slots so far were taken from. It is unset if that was edited meanwhile.
    pub schedule: Option<ScheduleSpec>,
}

impl std::fmt::Display for BackfillStatus {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let BackfillStatus { phase, succeeded, total, failed, .. } = self;
        write!(out, "{phase:?}: {succeeded} of {total} succeeded")?;
        if *failed > 0 {
            write!(out, ", {failed} failed ({})", brief_list(&self.failed_slots))?;
        }
        self.message.iter().try_for_each(|message| write!(out, "; {message}"))
    }
}

/// How far a backfill has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum BackfillPhase {
    /// Some slots are still to run.
    #[default]
    Running,
    /// Every slot has run, with or without success.
    Completed,
    /// The annotation was removed.
    Stopped,
    /// The request is not valid, and `message` says why.
    Refused,
}

/// The workers of a stream.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct StreamStatus {
    /// Workers wanted.
    pub replicas: i32,
    /// Workers that are up to date and ready.
    pub ready_replicas: i32,
    /// Restarts of the workers' containers.
    pub restarts: i32,
    /// Since when the stream has been meant to run.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub started_at: Option<Timestamp>,
}

/// How far the commits of one worker of a stream have been counted.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CountedCommits {
    /// When the process that made them began.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub started_at: Option<Timestamp>,
    /// By DataSet: those that changed it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub changes: BTreeMap<String, i64>,
}

/// What is known of a plugin image that exited when it was given `serve`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Entrypoint {
    /// It is being tried without `serve`.
    Trying,
    /// It listens without `serve`.
    Serves,
    /// It exited without `serve` too, so the argument is not the cause.
    Crashes,
}
