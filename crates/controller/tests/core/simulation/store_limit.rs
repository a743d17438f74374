//! A Store's limit, checked as exactly as a leader can keep it.
//!
//! A Job that a dead leader asked for may land after the next has listed. A decision made before the news of that Job
//! arrives cannot count it. Every other Job must have been counted.

use std::collections::{BTreeMap, BTreeSet};

use datakit_controller::engine::{Child, Observation, Seen, Task};
use datakit_planner::reconcile::Request;

/// What the leader could know when it made a request.
#[derive(Clone, Debug)]
pub struct Knowledge {
    order: usize,
    unseen_strays: BTreeSet<String>,
}

#[derive(Default)]
pub struct StoreLimit {
    pub limit: usize,
    requests: usize,
    unseen_strays: BTreeSet<String>,
    /// By Job.
    decisions: BTreeMap<String, Knowledge>,
}

impl StoreLimit {
    pub fn new(limit: usize) -> StoreLimit {
        StoreLimit { limit, ..StoreLimit::default() }
    }

    pub fn note_request(&mut self) -> Knowledge {
        self.requests += 1;
        Knowledge { order: self.requests, unseen_strays: self.unseen_strays.clone() }
    }

    pub fn note_stray(&mut self, task: &Task) {
        if let Request::CreateJob(_, stamp) = &task.request {
            self.unseen_strays.insert(stamp.run.job.clone());
        }
    }

    pub fn note_delivery(&mut self, event: &Observation) {
        if let Observation::Applied(Seen::Child(_, Child::Job(job))) = event {
            self.unseen_strays.remove(&job.name);
        }
    }

    pub fn note_job(&mut self, job: &str, knowledge: Knowledge) {
        self.decisions.insert(job.into(), knowledge);
    }

    /// `jobs` all use `store` at this moment.
    pub fn check(&self, store: &str, jobs: &[&str]) {
        for job in jobs {
            let decision = &self.decisions[*job];
            let was_known = |other: &&&str| {
                self.decisions[**other].order < decision.order && !decision.unseen_strays.contains(**other)
            };
            assert!(jobs.iter().filter(was_known).count() < self.limit, "{job} is one too many for {store}: {jobs:?}");
        }
    }
}
