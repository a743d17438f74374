//! A Transform's runs, as far back as its status has them.

use datakit_api::{
    ScheduleSpec, TransformSpec,
    names::annotation,
    status::{Phase, Run},
};
use datakit_planner::{
    resolve::{Key, Object},
    trigger::job_name,
};
use jiff::SignedDuration;

/// Fewer successes than this say nothing of what is usual.
const FEWEST_TO_COMPARE: usize = 3;

pub struct History {
    /// Newest first.
    pub runs: Vec<Run>,
    /// The compressed ones could not be read.
    pub is_damaged: bool,
}

/// Whether a run has been asked for, and has not started.
pub fn is_run_requested(Object { meta, status, .. }: &Object<TransformSpec>) -> bool {
    meta.annotation(annotation::RUN_REQUESTED).is_some_and(|it| Some(it) != status.consumed.request.as_deref())
}

/// Also one that only backfills use.
pub fn schedule_of(transform: &Object<TransformSpec>) -> Option<&ScheduleSpec> {
    transform.spec.as_ref().ok()?.trigger.as_ref()?.schedule.as_ref()
}

pub fn zone(schedule: &ScheduleSpec) -> String {
    schedule.timezone.clone().unwrap_or("UTC".into())
}

impl History {
    pub fn of(key: &Key, Object { meta, status, .. }: &Object<TransformSpec>) -> History {
        let older = status.compressed_runs.runs(|number| job_name(key, meta, number));
        let is_damaged = older.is_none();
        let mut runs = Vec::from_iter(status.attempts().into_iter().cloned().chain(older.unwrap_or_default()));
        runs.sort_by_key(|run| -run.number);
        runs.dedup_by_key(|run| run.number);
        History { runs, is_damaged }
    }

    /// The median of the successes.
    pub fn usual_duration(&self) -> Option<SignedDuration> {
        let successes = self.runs.iter().filter(|run| run.phase == Phase::Succeeded);
        let mut durations = Vec::from_iter(successes.filter_map(Run::duration));
        durations.sort();
        (durations.len() >= FEWEST_TO_COMPARE).then(|| durations[durations.len() / 2])
    }
}
