//! What a cluster's administrators do to it, and what must hold afterwards.

use std::collections::BTreeSet;

use datakit_api::{
    ConcurrencyPolicy, TransformSpec, limits,
    names::{annotation, label},
    status::{Cause, JobRecord},
};
use datakit_planner::{resolve::Object, trigger::JobState};

use super::Simulation;
use crate::fake::Api;

#[derive(Default)]
pub struct Disruptions {
    /// Jobs whose pod was evicted before it ended, and that the operator was not stopping.
    pub evicted: BTreeSet<String>,
    pub restores: usize,
    /// The run and backfill requests that came back from a backup.
    restored_requests: BTreeSet<String>,
}

impl Simulation {
    pub(super) fn evict(&mut self, job: &str) {
        if self.verbose {
            println!("{} evict {job}", self.now);
        }
        if self.api.pods[job].1.exit().is_none() {
            self.checks.disruptions.evicted.insert(job.into());
        } else if self.api.jobs.get(job).is_some_and(|(_, job)| job.state == JobState::Active) {
            // A finalizer keeps a pod until its Job has counted it.
            self.api.conclude(job, self.now);
        }
        self.api.delete_pods(job, self.now);
    }

    /// Takes every pod: those that have not started, those that run and those that have ended.
    pub(super) fn drain(&mut self) {
        let pods = self.api.pods.iter().filter(|(_, (_, pod))| pod.deleted_by.is_none()).map(|(name, _)| name.clone());
        pods.collect::<Vec<_>>().iter().for_each(|job| self.evict(job));
    }

    pub(super) fn restore(&mut self) {
        if self.verbose {
            println!("{} restore", self.now);
        }
        self.api.restore_from_backup(self.now);
        self.checks.forget_revisions();
        let disruptions = &mut self.checks.disruptions;
        disruptions.restores += 1;
        for meta in self.api.objects.values().map(|stored| stored.object.meta()) {
            let requests = [annotation::RUN_REQUESTED, annotation::BACKFILL_REQUESTED].map(|key| meta.annotation(key));
            disruptions.restored_requests.extend(requests.into_iter().flatten().map(String::from));
        }
    }
}

pub fn is_restored(transform: &Object<TransformSpec>) -> bool {
    transform.meta.labels.iter().any(|(key, _)| key == label::RESTORED)
}

impl Disruptions {
    pub fn came_back(&self, request: &str) -> bool {
        self.restored_requests.contains(request)
    }

    pub fn nothing_old_runs_again(&self, transform: &Object<TransformSpec>, stamp: &JobRecord) {
        let (run, meta) = (&stamp.run, &transform.meta);
        let is_old = run.request.iter().chain(&stamp.backfill).any(|request| self.came_back(request))
            || (run.cause == Cause::Spec && meta.generation == 1)
            || (run.cause == Cause::Schedule && meta.generation == 1 && run.slot <= Some(meta.created));
        assert!(!(is_old && is_restored(transform)), "{} repeats what came before the restore", run.job);
    }

    pub fn no_restored_job_is_left(&self, api: &Api) {
        assert!(api.jobs.values().all(|(_, job)| !job.is_restored), "a restored Job would run again");
    }

    /// `stamps` are those of the Transform's Jobs, in order.
    pub fn each_eviction_is_made_up_for(
        &self,
        spec: &TransformSpec,
        stamps: &[&JobRecord],
        is_called_off: impl Fn(&JobRecord) -> bool,
    ) {
        for (index, stamp) in stamps.iter().enumerate() {
            let (run, later) = (&stamp.run, || stamps[index + 1..].iter().map(|stamp| &stamp.run));
            if !self.evicted.contains(&run.job) || run.evictions == limits::EVICTIONS || is_called_off(stamp) {
                continue;
            }
            match later().find(|next| next.id == run.id) {
                Some(next) => {
                    assert_eq!((next.attempt, next.evictions), (run.attempt, run.evictions + 1), "{}", next.job)
                }
                None => {
                    let replaces = spec.concurrency_policy == Some(ConcurrencyPolicy::Replace);
                    let gave_way =
                        run.cause != Cause::Backfill && later().any(|next| replaces || next.cause == Cause::Manual);
                    assert!(gave_way, "{} was evicted, and its run is lost", run.job);
                }
            }
        }
    }
}
