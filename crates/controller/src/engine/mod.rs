//! The cache, the reverse index and the work queue of all five controllers, with no I/O and no clock.
//!
//! The cache never goes back past the operator's own writes, and after a write whose fate is unknown the object is read
//! again before anything is decided. With that, and Job names that come from the status, no cause gets two Jobs.

mod chores;
mod observe;
mod respond;
mod rewire;
mod source;
mod subscriptions;
mod verifiers;
mod watchers;
mod work_queue;
mod worker_logs;

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{Kind, TransformSpec, schedule::whole_second, status::Fault};
use datakit_planner::{
    reconcile::{self, Request, Step, StoreContext, TransformContext, Verifier},
    resolve::{AnyObject, Catalog, Graph, Id, IndexKey, Key, Resolver, Settings},
    trigger::{Children, StoreQueue, WorkerLogs, World, notice::Notice},
};
use jiff::{SignedDuration, Timestamp};

pub use self::{
    chores::Chore,
    observe::{Child, Observation, Seen},
    respond::Response,
    source::{Resource, Source},
    worker_logs::LogRead,
};
use self::{
    observe::Relist,
    respond::{Backoff, InFlight},
    subscriptions::Subscriptions,
    watchers::children_key,
    work_queue::{Priority, WorkQueue},
    worker_logs::LogReads,
};

/// With more than this many objects that may start a run, bookkeeping waits.
const BUSY_BACKLOG: usize = 16;

/// A request for the API server. [`Engine::respond`] must be told how it went.
#[derive(Clone, Debug)]
pub struct Task {
    /// The object that it is for.
    pub id: Id,
    /// That object's uid.
    pub uid: String,
    /// The version of it that the request was decided from.
    pub resource_version: u64,
    /// What to do.
    pub request: Request,
}

/// What one call of [`Engine::advance`] came to.
pub enum Progress {
    /// Nothing to do before the next observation, response or timer.
    Idle,
    /// Some work was done that needs no request.
    Worked,
    /// This request is to be sent.
    Send(Box<Task>),
}

/// The state of all five controllers.
#[derive(Default)]
pub struct Engine {
    settings: Settings,
    catalog: Catalog,
    children: BTreeMap<Key, Children>,
    /// Nothing is decided until each of these has been listed.
    unlisted: BTreeSet<Source>,
    relists: BTreeMap<Source, Relist>,

    /// Transforms whose references must be followed again before any decision.
    stale: BTreeSet<Key>,
    /// Transforms whose edges have changed since cycles were last looked for.
    rewired: BTreeSet<Key>,
    graph: Graph,
    faults: BTreeMap<Key, Fault>,
    cycles: BTreeMap<Key, Fault>,
    queue: StoreQueue,
    /// For each Transform that has a replication slot, the Store that it is in.
    replicated: BTreeMap<Key, Key>,

    /// What each object's references were resolved from.
    reads: Subscriptions,
    /// Transforms that wait for another object's progress.
    awaits: Subscriptions,
    work_queue: WorkQueue,
    in_flight: BTreeMap<Id, InFlight>,
    backoffs: BTreeMap<Id, Backoff>,
    /// Children as the API server just listed them, for one decision.
    refreshed: BTreeMap<Key, Children>,
    notices: Vec<(Id, Notice)>,
    /// With the time at which each is due.
    chores: BTreeMap<Chore, Timestamp>,
    log_reads: LogReads,
    /// By Transform: why the Job of its verification could not be made, and when to ask again.
    verify_refusals: BTreeMap<Key, (String, Timestamp)>,
    reconciles: [u64; Kind::ALL.len()],
}

impl Engine {
    /// It decides nothing until each of `sources` has been listed.
    pub fn new(settings: Settings, sources: impl IntoIterator<Item = Source>) -> Engine {
        Engine { settings, unlisted: sources.into_iter().collect(), ..Engine::default() }
    }

    /// The cached objects.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The operator's settings.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether every watch has had its first list.
    pub fn is_listed(&self) -> bool {
        self.unlisted.is_empty()
    }

    /// When the passing of time next gives it work.
    pub fn next_timer(&self) -> Option<Timestamp> {
        self.work_queue.next_timer().filter(|_| self.is_listed())
    }

    /// How many objects wait for their turn.
    pub fn queue_depth(&self) -> usize {
        self.work_queue.depth()
    }

    /// How often objects of this kind have been reconciled.
    pub fn reconciles(&self, kind: Kind) -> u64 {
        self.reconciles[kind as usize]
    }

    /// What has become true since this was last called, in order.
    pub fn take_notices(&mut self) -> Vec<(Id, Notice)> {
        std::mem::take(&mut self.notices)
    }

    /// Does one small piece of work.
    pub fn advance(&mut self, now: Timestamp) -> Progress {
        if !self.is_listed() {
            return Progress::Idle;
        }
        if self.rewire_one() {
            return Progress::Worked;
        }
        let Some((id, priority)) = self.work_queue.pop(now) else { return Progress::Idle };
        let step = self.step(&id, now);
        let (Some(request), Some(meta)) = (step.request, self.catalog.any(&id).map(AnyObject::meta)) else {
            self.rest(&id, step.wake_at, step.awaits, now);
            return Progress::Worked;
        };
        if priority == Priority::Urgent && !step.urgent && self.work_queue.urgent_backlog() > BUSY_BACKLOG {
            self.work_queue.wake(&id, Priority::Low);
            return Progress::Worked;
        }
        let task = Task { id, uid: meta.uid.clone(), resource_version: meta.resource_version, request };
        self.begin_request(&task, step.notices);
        Progress::Send(Box::new(task))
    }

    fn step(&mut self, id: &Id, now: Timestamp) -> Step {
        let refreshed = if id.kind == Kind::Transform { self.refreshed.remove(&id.key) } else { None };
        self.verify_refusals.retain(|_, (_, until)| now < *until);
        let Some(object) =
            self.catalog.any(id).filter(|object| !object.meta().deleting && !object.meta().unreadable_status)
        else {
            return Step::default();
        };
        let backoff = self.backoffs.get(id);
        if let Some(step) = backoff.and_then(|backoff| backoff.detour(now)) {
            return step;
        }
        self.reconciles[id.kind as usize] += 1;
        let refusal = backoff.and_then(|backoff| backoff.refusal_in_force(now));
        let (catalog, key, now) = (&self.catalog, &id.key, whole_second(now));
        let (resolver, no_children) = (Resolver::new(catalog, &self.settings), Children::default());
        let verify_refusal = self.verify_refusals.get(key).filter(|_| id.kind == Kind::Transform);
        let mut step = match object {
            AnyObject::Connector(connector) => reconcile::connector(catalog, connector, now),
            AnyObject::Store(store) => {
                let context = StoreContext {
                    settings: &self.settings,
                    children: self.children.get(&children_key(id)).unwrap_or(&no_children),
                    is_replicated: self.replicated.values().any(|replicated| replicated == key),
                    refusal: refusal.map(|(message, _)| message),
                    now,
                };
                reconcile::watched_store(&context, &resolver, key, store)
            }
            AnyObject::DataSet(dataset) => reconcile::dataset(catalog, &resolver, key, dataset, now),
            AnyObject::DataSetGroup(group) => reconcile::group(&resolver, key, group, now),
            AnyObject::Transform(transform) => {
                let context = TransformContext {
                    world: World { catalog, graph: &self.graph, queue: &self.queue, can_run: &|key| self.can_run(key) },
                    settings: &self.settings,
                    children: refreshed.as_ref().or(self.children.get(key)).unwrap_or(&no_children),
                    logs: self.log_reads.found.get(key).unwrap_or(const { &WorkerLogs::new() }),
                    verifier: Verifier {
                        children: self.children.get(&transform.meta.verifier_key(key)).unwrap_or(&no_children),
                        refusal: verify_refusal.map(|(why, _)| why.as_str()),
                    },
                    fault: self.fault(key),
                    refusal: refusal.map(|(message, _)| message),
                    now,
                };
                reconcile::transform(&context, key, transform)
            }
        };
        // Decisions see whole seconds, so waking between two would change nothing and wake again at once.
        let next_second = |time| whole_second(time + SignedDuration::from_nanos(999_999_999));
        let retries = refusal.map(|(_, until)| until).into_iter().chain(verify_refusal.map(|(_, until)| *until));
        step.wake_at = step.wake_at.map(next_second).into_iter().chain(retries).min();
        // What was just read is not kept, so a decision that rests on it is not put off.
        step.urgent |= refreshed.is_some();
        let is_in_force = refusal.is_some();
        if id.kind != Kind::Transform {
            self.reads.set(id, &resolver.into_reads());
        } else if step.request.is_none() && !is_in_force {
            self.backoffs.remove(id);
        }
        step
    }

    /// The object needs nothing for now.
    fn rest(&mut self, id: &Id, wake_at: Option<Timestamp>, awaits: Option<Id>, now: Timestamp) {
        self.work_queue.wake_at(id, wake_at);
        if id.kind == Kind::Transform {
            self.awaits.set(id, awaits.map(|awaited| IndexKey::object(awaited.kind, &awaited.key)).as_slice());
            self.ungate_pods(&id.key, now);
            self.end_lingering_pods(&id.key, now);
            self.forget_recorded_children(&id.key);
            self.verifier_key(&id.key).inspect(|key| self.forget_recorded_children(key));
            self.follow_workers(&id.key, now);
            self.update_claims(&id.key);
        } else if id.kind == Kind::Store {
            self.forget_recorded_children(&children_key(id));
        }
    }

    fn forget_recorded_children(&mut self, key: &Key) {
        let Some(children) = self.children.get_mut(key) else { return };
        let transform = self.catalog.get::<TransformSpec>(key);
        let mut open = Vec::new();
        for job in &mut children.jobs {
            match transform.filter(|transform| job.owner == transform.meta.uid) {
                Some(transform) if job.is_recorded_as_ended(&transform.status) => job.stamp = None,
                Some(_) => open.push(job.name.clone()),
                None => {}
            }
        }
        children.jobs.retain(|job| !job.deleted || open.contains(&job.name));
        children.pods.retain(|pod| !pod.gone || open.contains(&pod.workload));
        if *children == Children::default() {
            self.children.remove(key);
        }
    }

    fn fault(&self, key: &Key) -> Option<&Fault> {
        self.faults.get(key).or_else(|| self.cycles.get(key))
    }

    fn can_run(&self, key: &Key) -> bool {
        self.fault(key).is_none()
            && self.backoffs.get(&Id::new(Kind::Transform, key)).is_none_or(|backoff| !backoff.is_refused())
    }

    /// Wakes the Transforms that wait for this object.
    fn wake_awaiting(&mut self, id: &Id) {
        for waiter in self.awaits.of(IndexKey::object(id.kind, &id.key)) {
            self.work_queue.wake(waiter, Priority::Urgent);
        }
    }
}
