//! A Transform's runs, as far back as its status has them.

use datakit_api::{
    TransformSpec,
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
