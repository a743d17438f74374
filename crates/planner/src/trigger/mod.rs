//! Facts in, decision out: whether a batch Transform starts a run, and if not, why.
//!
//! Nothing here reacts to an event. A Transform is due when the present slot, request, spec or revisions differ from
//! those in `status.consumed`, so a crash, a relist or a pause loses nothing.

pub mod backfill;
pub mod checks;
mod children;
mod due;
pub mod entrypoint;
mod gate;
mod history;
mod ledger;
mod metadata;
pub mod notice;
mod outcome;
mod pod;
mod queue;
mod restore;
pub mod revision;
mod scheduling_gate;
mod upstream;

use std::collections::BTreeMap;

use datakit_api::{
    TransformSpec,
    status::{Entrypoint, Fault, JobRecord, Phase, Run, TransformStatus},
};
use jiff::Timestamp;

pub use self::{
    children::*,
    metadata::resource_version,
    pod::{Exit, PodFacts, PodState, with_secret_advice},
    queue::{Claims, StoreQueue},
    scheduling_gate::{gate_pods, pods_to_ungate},
};
use crate::resolve::{Catalog, Graph, Id, Key, Meta, Object, Plan};

/// The other objects that a Transform's runs depend on.
#[derive(Clone, Copy)]
pub struct World<'a> {
    /// Every object.
    pub catalog: &'a Catalog,
    /// Which Transforms feed which.
    pub graph: &'a Graph,
    /// The runs that use, or wait for, each Store.
    pub queue: &'a StoreQueue,
    /// Whether a Transform is Ready and the API server takes its Jobs.
    pub can_run: &'a dyn Fn(&Key) -> bool,
}

/// All that the decision for one Transform rests on.
pub struct Facts<'a> {
    /// Its namespace and name.
    pub key: &'a Key,
    /// The Transform, with its stored status.
    pub transform: &'a Object<TransformSpec>,
    /// What it resolves to, or why it is not Ready.
    pub plan: Result<&'a Plan<'a>, &'a Fault>,
    /// Its Jobs, pods and Deployments.
    pub children: &'a Children,
    /// The other objects.
    pub world: World<'a>,
    /// A hash of the pod that a run would get now.
    pub pod_digest: &'a dyn Fn(&BTreeMap<String, Entrypoint>) -> String,
    /// Why the API server refused the last Job, until it is time to ask again.
    pub refusal: Option<&'a str>,
    /// In whole seconds.
    pub now: Timestamp,
}

/// What a Transform is to do next.
#[derive(Debug, Default)]
pub struct Decision {
    /// Its status as it should be.
    pub status: TransformStatus,
    /// The Job to make.
    pub start: Option<JobRecord>,
    /// A run's end would rest on something being absent from the cache. Ask the API server and decide again.
    pub needs_fresh_children: bool,
    /// Attempts that `status` is the first to record the start of.
    pub started: Vec<Run>,
    /// Attempts that `status` is the first to record the end of.
    pub ended: Vec<Run>,
    /// When the passing of time alone may change the decision.
    pub wake_at: Option<Timestamp>,
    /// An object whose progress may change it.
    pub awaits: Option<Id>,
}

impl Decision {
    /// Brings `wake_at` forward to `time`.
    pub fn wake_by(&mut self, time: Timestamp) {
        self.wake_at = Some(self.wake_at.map_or(time, |earlier| earlier.min(time)));
    }

    /// Whether the record of runs differs from the stored one. It is saved before any Job is made or deleted.
    pub fn changes_the_record(&self, stored: &TransformStatus) -> bool {
        let status = &self.status;
        status.job_count != stored.job_count || status.active != stored.active || status.backfill != stored.backfill
    }
}

/// Brings the record of runs up to date, and then starts a run or says why not.
pub fn decide(facts: &Facts) -> Decision {
    let mut decision = Decision { status: facts.transform.status.clone(), ..Decision::default() };
    restore::consume_the_past(facts, &mut decision.status);
    ledger::adopt(facts, &mut decision);
    ledger::follow(facts, &mut decision);
    if let Ok(spec) = &facts.transform.spec {
        decision.status.schedule = due::schedule_in_force(facts.transform, spec, facts.now).map(Box::new);
        backfill::track(facts, spec, &mut decision.status);
    }
    checks::follow_stream(facts, &mut decision);
    gate::pass(facts, &mut decision);
    decision
}

/// The name of a Transform's `number`th Job, so that making it twice is a conflict.
pub fn job_name(key: &Key, meta: &Meta, number: i64) -> String {
    format!("{}-{number}", meta.workload_stem(key))
}

/// A Job that the stored status has no more use for: one being stopped, or one beyond `historyLimit`.
pub fn job_to_delete<'a>(facts: &Facts<'a>) -> Option<&'a JobFacts> {
    let status = &facts.transform.status;
    let phase = |job: &JobFacts| status.active.iter().find(|run| run.job == job.name).map(|run| run.phase);
    let jobs = || facts.children.jobs_of(&facts.transform.meta).filter(|job| !job.deleted);
    if let Some(stopping) = jobs().find(|job| phase(job) == Some(Phase::Stopping)) {
        return Some(stopping);
    }
    let spec = facts.transform.spec.as_ref().ok()?;
    let kept = if spec.is_streaming() && facts.plan.is_ok() { 0 } else { history::limit(spec) };
    let finished: Vec<_> = jobs().filter(|job| job.is_recorded_as_ended(status)).collect();
    finished.iter().min_by_key(|job| job.number()).copied().filter(|_| finished.len() > kept)
}
