//! The promises, checked from what the API server and the node saw.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{
    ConcurrencyPolicy, DataSetSpec, Kind, Policy, TransformSpec, When, limits,
    names::annotation,
    schedule::Schedule,
    status::{BackfillPhase, Cause, JobRecord, Phase, READY, Truth},
};
use datakit_controller::engine::Task;
use datakit_planner::{
    reconcile::Request,
    resolve::{Catalog, Object, Spec},
    trigger::PodState,
};
use jiff::Timestamp;
use serde_json::Value;

use super::{
    disruptions::{Disruptions, is_restored},
    store_limit::StoreLimit,
};
use crate::fake::{Api, Created, id, key};

#[derive(Default)]
pub struct Checks {
    pub store_limit: StoreLimit,
    pub disruptions: Disruptions,
    /// The ids of runs that someone asked to cancel.
    pub cancelled: BTreeSet<String>,
    /// The clock may have gone back since.
    pub latest_time: Timestamp,
    succeeded: BTreeSet<String>,
    checked_jobs: usize,
    causes: BTreeSet<String>,
    /// Successes and signals, by DataSet.
    changes: BTreeMap<String, i64>,
    revisions: BTreeMap<String, i64>,
    /// A DataSet and a Job whose success it has not advanced for yet.
    owed: BTreeSet<(String, String)>,
    /// Jobs that were deleted or cancelled, whose success may go unseen.
    disturbed: BTreeSet<String>,
    /// When each Transform's trigger was last edited.
    trigger_edits: BTreeMap<String, Timestamp>,
}

fn owner(created: &Created) -> &str {
    &created.job.metadata.owner_references.as_ref().unwrap()[0].uid
}

fn stamp<'a>(api: &'a Api, job: &str) -> &'a JobRecord {
    &api.created.iter().rfind(|created| created.stamp.run.job == job).unwrap().stamp
}

impl Checks {
    pub fn new(store_limit: usize) -> Checks {
        Checks { store_limit: StoreLimit::new(store_limit), ..Checks::default() }
    }

    pub fn note_apply(&mut self, api: &Api, object: &Value, now: Timestamp) {
        let name = object["metadata"]["name"].as_str().unwrap();
        if api
            .objects
            .get(&id(Kind::Transform, name))
            .is_none_or(|old| old.raw.spec["trigger"] != object["spec"]["trigger"])
        {
            self.trigger_edits.insert(name.into(), now);
        }
    }

    pub fn note_signal(&mut self, dataset: &str) {
        *self.changes.entry(dataset.into()).or_default() += 1;
    }

    pub fn note_success(&mut self, api: &Api, job: &str) {
        self.succeeded.insert(job.into());
        // A run that was decided from a lagging watch may name a DataSet that has been made anew since.
        let is_current =
            |(dataset, uid): &&(String, String)| api.get::<DataSetSpec>(&key(dataset)).unwrap().meta.short_uid() == uid;
        for (dataset, _) in stamp(api, job).outputs.iter().filter(is_current) {
            self.note_signal(dataset);
            self.owed.insert((dataset.clone(), job.into()));
        }
    }

    pub fn forget_job(&mut self, job: &str) {
        self.disturbed.insert(job.into());
    }

    pub fn forget_transform(&mut self, name: &str) {
        self.owed.retain(|(_, job)| !job.starts_with(name));
    }

    /// Every DataSet is a new one.
    pub fn forget_revisions(&mut self) {
        (self.changes, self.revisions, self.owed) = Default::default();
    }

    pub fn after_request(&mut self, api: &Api, task: &Task) {
        if let Request::DeleteJob(job) = &task.request {
            let status = api.get::<TransformSpec>(&task.id.key).map(|transform| &transform.status);
            // The operator is stopping it, and it may succeed at the last moment.
            self.disturbed.extend(
                status
                    .iter()
                    .flat_map(|status| &status.active)
                    .filter(|run| run.job == *job && run.reason.is_some())
                    .map(|run| run.job.clone()),
            );
        }
        if let Some(transform) = api.get::<TransformSpec>(&task.id.key) {
            let stopping = transform.status.active.iter().filter(|run| run.phase == Phase::Stopping);
            // The operator had its own reason to end it.
            stopping.for_each(|run| _ = self.disruptions.evicted.remove(&run.job));
        }
        if api.created.len() > self.checked_jobs {
            self.checked_jobs = api.created.len();
            self.no_cause_gets_two_jobs(api);
        }
        if let Some(dataset) = api.get::<DataSetSpec>(&task.id.key).filter(|_| task.id.kind == Kind::DataSet) {
            let (name, revision) = (task.id.key.name.as_str(), dataset.status.revision);
            assert!(
                revision <= self.changes.get(name).copied().unwrap_or(0),
                "{name} advanced without a success or a signal"
            );
            if revision > self.revisions.insert(name.into(), revision).unwrap_or(0) {
                self.owed.retain(|(dataset, _)| dataset != name);
            }
        }
    }

    fn no_cause_gets_two_jobs(&mut self, api: &Api) {
        let (created, earlier) = api.created.split_last().unwrap();
        let (run, uid) = (&created.stamp.run, owner(created));
        // The garbage collector takes these at once, whatever a stale cache asks for.
        let Some(transform) = api.get::<TransformSpec>(&created.transform).filter(|it| it.meta.uid == uid) else {
            return;
        };
        self.disruptions.nothing_old_runs_again(transform, &created.stamp);
        let mut claim = |cause: String| {
            assert!(self.causes.insert(format!("{uid} {cause}")), "{} is the second Job for {cause}", run.job)
        };
        claim(format!("the name {}", run.job));
        let mut earlier = earlier.iter().rev().filter(|earlier| owner(earlier) == uid).map(|earlier| &earlier.stamp);
        if run.id != run.job {
            let before = &earlier.find(|earlier| earlier.run.id == run.id).expect("a retry of nothing").run.job;
            assert!(run.attempt <= 2 && run.evictions <= limits::EVICTIONS, "{} is one attempt too many", run.job);
            assert!(
                !self.succeeded.contains(before) || self.disturbed.contains(before),
                "{} repeats a success",
                run.job
            );
            return;
        }
        run.request.iter().for_each(|request| claim(format!("the request {request}")));
        run.slot.iter().for_each(|slot| claim(format!("the slot {slot} of {:?}", created.stamp.backfill)));
        let (consumed, before) =
            (&created.stamp.consumed, earlier.next().map(|earlier| earlier.consumed.clone()).unwrap_or_default());
        match run.cause {
            Cause::OnChange => assert!(
                consumed.revisions.iter().any(|(name, mark)| mark.is_ahead_of(before.revisions.get(name))),
                "{} saw no change",
                run.job
            ),
            Cause::Spec => assert_ne!(consumed.spec, before.spec, "{} saw no edit", run.job),
            Cause::Manual => assert!(run.request.is_some()),
            Cause::Schedule => assert!(run.slot.is_some_and(|slot| slot <= run.started_at)),
            Cause::Backfill => assert!(run.slot.is_some_and(|slot| slot <= self.latest_time)),
        }
    }

    pub fn no_run_starts_on_half_a_success(&self, catalog: &Catalog, task: &Task) {
        let Request::CreateJob(..) = &task.request else { return };
        let inputs = &catalog.get::<TransformSpec>(&task.id.key).unwrap().spec.as_ref().unwrap().inputs;
        for (producer, transform) in catalog.all::<TransformSpec>() {
            let mut counted = BTreeMap::new();
            for input in inputs.iter().filter_map(|input| input.dataset.as_ref()) {
                let Some(produced) = transform.status.produced.get(input) else { continue };
                let seen = catalog.get::<DataSetSpec>(&key(input)).unwrap().status.counted.get(producer.name.as_str());
                let is_counted = !transform.meta.mark(produced.success).is_ahead_of(seen);
                assert_eq!(
                    *counted.entry(produced.success).or_insert(is_counted),
                    is_counted,
                    "{} starts on half of a run of {producer}",
                    task.id
                );
            }
        }
    }

    pub fn before_pod_starts(&self, api: &Api, job: &str, now: Timestamp) {
        let (transform, _) = &api.pods[job];
        let running = || api.pods.values().filter(|(_, pod)| pod.state == PodState::Running && pod.is_live(now));
        let policy = api
            .get::<TransformSpec>(transform)
            .and_then(|transform| transform.spec.as_ref().unwrap().concurrency_policy);
        if policy != Some(ConcurrencyPolicy::Allow) {
            // A pod that was given up on may come back when the clock does.
            let overlapping = running().find(|(other, pod)| {
                other == transform && pod.deleted_by.is_none_or(|time| now.duration_since(time).as_secs() < 120)
            });
            assert!(overlapping.is_none(), "{job} overlaps {overlapping:?}");
        }
        for store in &stamp(api, job).run.stores {
            let users = running()
                .filter(|(_, pod)| pod.deleted_by.is_none() && stamp(api, &pod.name).run.stores.contains(store));
            self.store_limit.check(store, &users.map(|(_, pod)| pod.name.as_str()).chain([job]).collect::<Vec<_>>());
        }
    }

    pub fn nothing_is_left_undone(&self, api: &Api, now: Timestamp) {
        let unpaid: Vec<_> = self.owed.iter().filter(|(_, job)| !self.disturbed.contains(job)).collect();
        assert!(unpaid.is_empty(), "successes that advanced no revision: {unpaid:?}");
        self.disruptions.no_restored_job_is_left(api);
        for (id, stored) in &api.objects {
            if let Some(dataset) = DataSetSpec::downcast(&stored.object) {
                assert_eq!(
                    dataset.status.data_version.as_deref(),
                    dataset.meta.annotation(annotation::DATA_VERSION),
                    "{id}"
                );
            }
            if let Some(transform) = TransformSpec::downcast(&stored.object) {
                // A retry waits for its Transform to be Ready.
                assert!(
                    transform.status.active.iter().all(|run| run.phase == Phase::Retrying),
                    "{id} never ends: {:?}",
                    transform.status
                );
                match transform.status.conditions.get(READY).unwrap() {
                    ready if ready.status == Truth::True => {
                        self.everything_is_consumed(api, &id.key.name, transform, now)
                    }
                    ready => assert_eq!(ready.reason, "Cycle", "{id}"),
                }
            }
        }
    }

    fn everything_is_consumed(&self, api: &Api, name: &str, transform: &Object<TransformSpec>, now: Timestamp) {
        let (spec, status) = (transform.spec.as_ref().unwrap(), &transform.status);
        let stamps =
            || api.created.iter().filter(|created| owner(created) == transform.meta.uid).map(|created| &created.stamp);
        let live = || stamps().filter(|stamp| stamp.run.cause != Cause::Backfill);
        assert!(status.active.is_empty(), "{name} never retries: {status:?}");
        let is_called_off =
            |it: &JobRecord| self.disturbed.contains(&it.run.job) || self.cancelled.contains(&it.run.id);
        self.disruptions.each_eviction_is_made_up_for(spec, &stamps().collect::<Vec<_>>(), is_called_off);
        let request = transform.meta.annotation(annotation::RUN_REQUESTED);
        if let Some(request) = request.filter(|request| !self.disruptions.came_back(request)) {
            assert!(
                live().any(|stamp| stamp.run.request.as_deref() == Some(request)),
                "{name} lost a request: {status:?}"
            );
        }
        if let Some(slot) = spec.schedule().and_then(|schedule| Schedule::from_spec(schedule).unwrap().latest(now)) {
            let may_predate = slot <= self.trigger_edits[name].max(transform.meta.edited.unwrap());
            assert!(
                may_predate || live().any(|stamp| stamp.run.slot == Some(slot)),
                "{name} lost the slot {slot}: {status:?}"
            );
        }
        assert!(spec.trigger.is_some() || is_restored(transform) || live().next().is_some(), "{name} never ran");
        if spec.has_policy(Policy::OnChange) {
            let mut inputs = spec.inputs.iter().filter_map(|input| input.dataset.as_deref());
            let is_read = |input: &str| {
                let dataset = api.get::<DataSetSpec>(&key(input)).unwrap();
                let read = live().next_back().and_then(|stamp| stamp.consumed.revisions.get(input));
                let read = read.filter(|mark| **mark == dataset.meta.mark(mark.count));
                read.map_or(0, |mark| mark.count) == dataset.status.revision
            };
            let needs_all = spec
                .trigger
                .as_ref()
                .unwrap()
                .on_change
                .as_ref()
                .is_some_and(|options| options.when == Some(When::All));
            assert!(
                if needs_all { inputs.any(is_read) } else { inputs.all(is_read) },
                "{name} lost a change: {status:?}"
            );
        }
        assert!(
            status.backfill.as_ref().is_none_or(|backfill| backfill.phase != BackfillPhase::Running),
            "{name} never finishes its backfill"
        );
        assert!(
            api.jobs.values().filter(|(key, _)| key.name == name).count() <= spec.history_limit.unwrap() as usize,
            "{name} keeps too many Jobs"
        );
    }
}
