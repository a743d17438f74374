//! Takes what the watches see into the cache, and wakes whatever it bears on.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{ConnectorSpec, Kind, names::annotation, status::TransformStatus};
use datakit_planner::{
    resolve::{AnyObject, AnyStatus, Id, IndexKey, Key, Meta, Name},
    trigger::{Children, DeploymentFacts, JobFacts, JobState, PodFacts, notice::Notice},
};

use super::{
    Chore, Engine,
    source::{Resource, Source},
    work_queue::Priority,
};

/// Something that a Transform or a Store owns.
#[derive(Clone, Debug)]
pub enum Child {
    /// A run's, or a watcher's.
    Job(JobFacts),
    /// Of a Job or a Deployment.
    Pod(PodFacts),
    /// A stream's.
    Deployment(DeploymentFacts),
}

/// An object that a watch has shown.
#[derive(Clone, Debug)]
pub enum Seen {
    /// Of one of our five kinds.
    Object(Id, AnyObject),
    /// With the key of its Transform.
    Child(Key, Child),
}

/// One event of a watch.
#[derive(Clone, Debug)]
pub enum Observation {
    /// The watch is about to list everything. What the list leaves out no longer exists.
    Listing(Source),
    /// Its list has ended.
    Listed(Source),
    /// This was made or changed.
    Applied(Seen),
    /// This is gone.
    Deleted(Seen),
    /// The Job controller could not make a pod for this Job.
    PodRefused {
        /// The Job's namespace and name.
        job: Key,
        /// Why.
        message: String,
    },
}

/// A list in progress. Entries are an object's key, or a Transform's key and a child's name.
#[derive(Default)]
pub(super) struct Relist {
    pub present: BTreeSet<(Key, Name)>,
    /// Written by the operator since the list began, so that the list may be behind.
    pub written: BTreeSet<Key>,
}

impl Engine {
    /// Takes one event into the cache.
    pub fn observe(&mut self, observation: Observation) {
        match observation {
            Observation::Listing(source) => _ = self.relists.insert(source, Relist::default()),
            Observation::Listed(source) => self.sweep(&source),
            Observation::Applied(Seen::Object(id, object)) => {
                // Versions go back when etcd is restored. Only a list can show that.
                let may_go_back = self.relist(Resource::Object(id.kind), &id.key).is_some_and(|relist| {
                    relist.present.insert((id.key.clone(), Name::default()));
                    !relist.written.contains(&id.key)
                });
                let cached = self.catalog.any(&id).map(|cached| cached.meta().resource_version);
                let version = object.meta().resource_version;
                if cached.is_none_or(|cached| cached < version || (may_go_back && cached != version)) {
                    self.replace(&id, Some(object));
                }
            }
            Observation::Deleted(Seen::Object(id, _)) => self.replace(&id, None),
            Observation::Applied(Seen::Child(key, child)) => self.put_child(&key, child),
            Observation::Deleted(Seen::Child(key, child)) => self.delete_child(&key, child),
            Observation::PodRefused { job, message } => self.note_refused_pod(&job, message),
        }
    }

    pub(super) fn relist(&mut self, resource: Resource, key: &Key) -> Option<&mut Relist> {
        self.relists.iter_mut().find(|(source, _)| source.covers(resource, key)).map(|(_, relist)| relist)
    }

    fn sweep(&mut self, source: &Source) {
        self.unlisted.remove(source);
        let Some(relist) = self.relists.remove(source) else { return };
        let is_gone = |resource, key: &Key, name: &str| {
            source.covers(resource, key) && !relist.present.contains(&(key.clone(), name.into()))
        };
        let objects: Vec<_> = self
            .catalog
            .iter()
            .map(|(id, _)| id)
            .filter(|id| is_gone(Resource::Object(id.kind), &id.key, ""))
            .cloned()
            .collect();
        let mut children = Vec::new();
        for (key, Children { jobs, pods, deployments, .. }) in &self.children {
            let jobs = jobs
                .iter()
                .filter(|job| !job.deleted && is_gone(Resource::Job, key, &job.name))
                .cloned()
                .map(Child::Job);
            let pods = pods.iter().filter(|pod| is_gone(Resource::Pod, key, &pod.name)).cloned().map(Child::Pod);
            let deployments = deployments
                .iter()
                .filter(|live| is_gone(Resource::Deployment, key, &live.name))
                .cloned()
                .map(Child::Deployment);
            children.extend(jobs.chain(pods).chain(deployments).map(|child| (key.clone(), child)));
        }
        objects.iter().for_each(|id| self.replace(id, None));
        children.into_iter().for_each(|(key, child)| self.delete_child(&key, child));
        for (key, children) in self.children.iter().filter(|(key, _)| source.covers(Resource::Pod, key)) {
            if children.pods.iter().any(PodFacts::waits_at_gate) {
                self.work_queue.wake(&Id::new(Kind::Transform, key), Priority::Urgent);
            }
        }
    }

    pub(super) fn replace(&mut self, id: &Id, object: Option<AnyObject>) {
        if object.as_ref().is_some_and(|object| object.meta().has_disowned_keys) {
            self.add_chore(Chore::RepairOwnership(id.clone()));
        }
        let old = match object {
            Some(object) => self.catalog.insert(id.clone(), object),
            None => self.catalog.remove(id),
        };
        let new = self.catalog.any(id);
        let (old_meta, new_meta) = (old.as_ref().map(AnyObject::meta), new.map(AnyObject::meta));
        if old_meta.map(|meta| &meta.uid) != new_meta.map(|meta| &meta.uid) {
            self.backoffs.remove(id);
            self.reads.set(id, &[]);
        }
        if let Some(fault) =
            new.and_then(AnyObject::fault).filter(|_| new_meta.is_some_and(|meta| meta.unreadable_status))
        {
            self.notices.push((id.clone(), Notice::Unreadable(fault.message.clone())));
        }
        if !old_meta.zip(new_meta).is_some_and(|(old, new)| resolves_alike(old, new)) {
            let announced: Vec<_> =
                old.iter().chain(new).flat_map(|object| IndexKey::announced_by(&id.key, object)).collect();
            self.wake_readers(announced.into_iter().chain([IndexKey::object(id.kind, &id.key)]));
            if id.kind == Kind::Transform {
                self.stale.insert(id.key.clone());
            }
        }
        self.changed(id, old.map(|old| old.status()));
    }

    /// Wakes the object, and those that read the parts of its status that differ from `before`.
    pub(super) fn changed(&mut self, id: &Id, before: Option<AnyStatus>) {
        let is_read_by_transforms = match (self.catalog.any(id), &before) {
            (Some(AnyObject::DataSet(now)), Some(AnyStatus::DataSet(before))) => now.status.revision != before.revision,
            (Some(AnyObject::Connector(now)), Some(AnyStatus::Connector(before))) => {
                now.status.serving_entrypoints != before.serving_entrypoints
            }
            _ => false,
        };
        if is_read_by_transforms {
            let readers =
                self.reads.of(IndexKey::object(id.kind, &id.key)).filter(|reader| reader.kind == Kind::Transform);
            for reader in readers.cloned().collect::<Vec<_>>() {
                self.work_queue.wake(&reader, Priority::Urgent);
                self.wake_awaiting(&reader);
            }
        }
        if id.kind == Kind::Store {
            let before = if let Some(AnyStatus::Store(before)) = &before { before.watcher.as_deref() } else { None };
            self.watcher_changed(&id.key, before);
        }
        if id.kind != Kind::Transform {
            self.work_queue.wake(id, Priority::Urgent);
            return self.wake_awaiting(id);
        }
        let none = TransformStatus::default();
        let before = if let Some(AnyStatus::Transform(before)) = &before { before } else { &none };
        let now = if let Some(AnyObject::Transform(now)) = self.catalog.any(id) { &now.status } else { &none };
        for dataset in differing(&before.produced, &now.produced).chain(differing(&before.checked, &now.checked)) {
            self.work_queue.wake(&Id::new(Kind::DataSet, &id.key.sibling(dataset)), Priority::Urgent);
        }
        if before.entrypoints != now.entrypoints {
            self.catalog
                .all::<ConnectorSpec>()
                .for_each(|(key, _)| self.work_queue.wake(&Id::new(Kind::Connector, key), Priority::Low));
        }
        self.transform_changed(&id.key, Priority::Urgent);
    }

    fn put_child(&mut self, key: &Key, child: Child) {
        let (resource, name, is_urgent) = match &child {
            Child::Job(job) => (Resource::Job, &job.name, job.state != JobState::Active),
            Child::Pod(pod) => (Resource::Pod, &pod.name, pod.exit().is_some() || pod.waits_at_gate()),
            Child::Deployment(deployment) => (Resource::Deployment, &deployment.name, false),
        };
        if let Some(relist) = self.relist(resource, key) {
            relist.present.insert((key.clone(), name.into()));
        }
        match &child {
            Child::Job(job) if job.is_restored && !job.deleted => self.add_chore(Chore::DeleteJob(key.sibling(name))),
            Child::Pod(pod) if pod.is_restored && pod.deleted_by.is_none() => {
                self.add_chore(Chore::DeletePod(key.sibling(name)))
            }
            _ => {}
        }
        let children = self.children.entry(key.clone()).or_default();
        match child {
            Child::Job(mut job) => {
                if let Some(old) = take(&mut children.jobs, |old| old.name == job.name) {
                    (job.refusal, job.deleted) = (old.refusal, job.deleted || old.deleted);
                }
                push(&mut children.jobs, job);
            }
            Child::Pod(mut pod) => {
                // A pod that is deleted after it has ended was not interrupted.
                if let Some(old) =
                    take(&mut children.pods, |old| old.name == pod.name).filter(|old| old.exit().is_some())
                {
                    pod.state = old.state;
                }
                push(&mut children.pods, pod);
            }
            Child::Deployment(deployment) => {
                take(&mut children.deployments, |old| old.name == deployment.name);
                push(&mut children.deployments, deployment);
            }
        }
        self.transform_changed(key, if is_urgent { Priority::Urgent } else { Priority::Low });
    }

    fn delete_child(&mut self, key: &Key, child: Child) {
        let children = self.children.entry(key.clone()).or_default();
        match child {
            Child::Job(job) => self.put_child(key, Child::Job(JobFacts { deleted: true, ..job })),
            Child::Pod(pod) => {
                let old = take(&mut children.pods, |old| old.name == pod.name);
                if let Some(ended) = old.into_iter().chain([pod]).find(|pod| pod.exit().is_some()) {
                    push(&mut children.pods, PodFacts { gone: true, ..ended });
                }
            }
            Child::Deployment(deployment) => _ = take(&mut children.deployments, |old| old.name == deployment.name),
        }
        self.transform_changed(key, Priority::Urgent);
    }

    fn note_refused_pod(&mut self, job: &Key, message: String) {
        // A Job's name is the start of its Transform's, a hash and a number.
        let Some(start) = job.name.rsplitn(3, '-').nth(2) else { return };
        let candidates = self
            .children
            .range_mut(job.sibling(start)..)
            .take_while(|(key, _)| key.namespace == job.namespace && key.name.starts_with(start));
        let mut jobs = candidates.flat_map(|(key, children)| children.jobs.iter_mut().map(move |facts| (key, facts)));
        if let Some((key, facts)) = jobs.find(|(_, facts)| facts.name == job.name) {
            // Each of the Job controller's tries names another pod, which is no news.
            if facts.refusal.is_none() {
                facts.refusal = Some(message);
                let key = key.clone();
                self.work_queue.wake(&self.owner(&key), Priority::Low);
            }
        }
    }
}

/// Whether references to and from an object resolve as they did.
fn resolves_alike(old: &Meta, new: &Meta) -> bool {
    let same = |key| old.annotation(key) == new.annotation(key);
    (&old.uid, old.generation, &old.labels, old.unreadable_status)
        == (&new.uid, new.generation, &new.labels, new.unreadable_status)
        && same(annotation::VERSION)
        && same(annotation::SOURCE)
}

fn differing<'a, T: PartialEq>(
    old: &'a BTreeMap<String, T>,
    new: &'a BTreeMap<String, T>,
) -> impl Iterator<Item = &'a String> {
    old.keys().chain(new.keys()).filter(|name| old.get(*name) != new.get(*name))
}

fn take<T>(items: &mut Vec<T>, which: impl Fn(&T) -> bool) -> Option<T> {
    items.iter().position(which).map(|index| items.remove(index))
}

/// Most Transforms have one or two of each, so room for more is not reserved.
pub(super) fn push<T>(items: &mut Vec<T>, item: T) {
    items.reserve_exact(1);
    items.push(item);
}
