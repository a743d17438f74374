//! An API server in memory: versions, conflicts, and a queue of events for each watch.

use std::collections::{BTreeMap, VecDeque};

use datakit_api::{Kind, TransformSpec, names::label, status::JobRecord};
use datakit_controller::engine::{Child, Chore, Observation, Resource, Response, Seen, Source, Task};
use datakit_planner::{
    reconcile::Request,
    resolve::{AnyObject, Id, Key, Object, RawObject, Spec},
    trigger::{Children, DeploymentFacts, JobFacts, JobState, PodFacts},
};
use jiff::Timestamp;
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job};
use serde_json::{Value, json};

use crate::manifests::merge;

pub struct Stored {
    pub raw: RawObject,
    pub object: AnyObject,
    /// When each annotation was last set.
    annotated: BTreeMap<String, Timestamp>,
}

pub struct Created {
    pub transform: Key,
    pub job: Job,
    pub stamp: JobRecord,
}

#[derive(Default)]
pub struct Api {
    version: u64,
    pub objects: BTreeMap<Id, Stored>,
    /// By name, with the key of their Transform.
    pub jobs: BTreeMap<String, (Key, JobFacts)>,
    pub pods: BTreeMap<String, (Key, PodFacts)>,
    pub deployments: BTreeMap<String, (Key, Deployment)>,
    pub events: BTreeMap<Resource, VecDeque<Observation>>,
    /// Every Job that was ever made.
    pub created: Vec<Created>,
    pub writes: usize,
    /// Refuses Jobs with this message.
    pub quota: Option<String>,
    /// The pods whose injected containers the operator has stopped.
    pub ended_pods: Vec<String>,
}

pub fn sources() -> Vec<Source> {
    let resources =
        Kind::ALL.map(Resource::Object).into_iter().chain([Resource::Job, Resource::Pod, Resource::Deployment]);
    resources.map(|resource| Source { resource, namespace: None }).collect()
}

impl Api {
    pub fn get<S: Spec>(&self, key: &Key) -> Option<&Object<S>> {
        S::downcast(&self.objects.get(&Id::new(S::KIND, key))?.object)
    }

    /// Creates the object, or replaces its spec and labels and merges its annotations.
    pub fn apply(&mut self, manifest: Value, now: Timestamp) {
        let kind = Kind::from_name(manifest["kind"].as_str().unwrap()).unwrap();
        let mut raw: RawObject = serde_json::from_value(manifest).unwrap();
        let id = Id::new(
            kind,
            &Key::new(if kind.is_namespaced() { &raw.metadata.namespace } else { "" }, &raw.metadata.name),
        );
        let meta = &mut raw.metadata;
        match self.objects.get(&id) {
            Some(old) => {
                let before = &old.raw.metadata;
                meta.annotations =
                    before.annotations.clone().into_iter().chain(std::mem::take(&mut meta.annotations)).collect();
                meta.labels.extend(before.labels.clone().into_iter().filter(|(key, _)| key == label::RESTORED));
                (meta.uid, meta.creation_timestamp) = (before.uid.clone(), before.creation_timestamp);
                meta.generation = before.generation + i64::from(old.raw.spec != raw.spec);
            }
            None => {
                (meta.uid, meta.creation_timestamp, meta.generation) = (format!("uid-{}", self.version), Some(now), 1)
            }
        }
        self.store(id, raw, now);
    }

    /// Merges `patch`, which may have a `spec` and `annotations`, into an object that exists.
    pub fn patch(&mut self, id: &Id, mut patch: Value, now: Timestamp) {
        let Some(stored) = self.objects.get(id) else { return };
        let mut raw = stored.raw.clone();
        if !patch["spec"].is_null() {
            merge(&mut raw.spec, patch["spec"].take());
        }
        for (key, value) in patch["annotations"].as_object().into_iter().flatten() {
            raw.metadata.annotations.insert(key.clone(), value.as_str().unwrap_or_default().into());
        }
        raw.metadata.generation += i64::from(raw.spec != stored.raw.spec);
        self.store(id.clone(), raw, now);
    }

    /// The status goes through JSON here, as it does on its way through a real API server.
    fn store(&mut self, id: Id, mut raw: RawObject, now: Timestamp) {
        if let Some(old) = self.objects.get(&id).filter(|_| raw.status.is_null()) {
            raw.status = json!(old.object.status());
        }
        raw.metadata.resource_version = self.next_version().to_string();
        let old = self.objects.get(&id);
        let mut annotated = old.map(|old| old.annotated.clone()).unwrap_or_default();
        let annotations = raw.metadata.annotations.iter();
        let changed = annotations
            .filter(|(key, value)| old.is_none_or(|old| old.raw.metadata.annotations.get(*key) != Some(value)));
        annotated.extend(changed.map(|(key, _)| (key.to_string(), now)));
        let owners = annotated.iter().filter(|_| raw.metadata.labels.contains_key(label::RESTORED)).map(|(key, time)| {
            json!({"time": time, "fieldsV1": {"f:metadata": {"f:annotations": {format!("f:{key}"): {}}}}})
        });
        raw.metadata.managed_fields = serde_json::from_value(owners.chain([json!({"time": now})]).collect()).unwrap();
        let object = raw.decode(id.kind).1;
        raw.status = Value::Null;
        self.emit(Resource::Object(id.kind), Observation::Applied(Seen::Object(id.clone(), object.clone())));
        self.objects.insert(id, Stored { raw, object, annotated });
    }

    /// Takes an object with its uid and status, as etcd would hold it.
    pub fn restore(&mut self, kind: Kind, object: Value) -> Id {
        let raw: RawObject = serde_json::from_value(object).unwrap();
        let id = raw.decode(kind).0;
        self.store(id.clone(), raw, Timestamp::UNIX_EPOCH);
        id
    }

    /// Loses everything, and brings it back as Velero does: with new uids, no status and no owners, and with every
    /// Job that had not succeeded.
    pub fn restore_from_backup(&mut self, now: Timestamp) {
        let (jobs, deployments) = (self.jobs.clone(), self.deployments.clone());
        let objects: Vec<_> = self.objects.iter().map(|(id, stored)| (id.clone(), stored.raw.clone())).collect();
        objects.iter().for_each(|(id, _)| self.delete(id, now));
        deployments.keys().for_each(|name| self.delete_deployment(name, now));
        for (name, (key, job)) in jobs.into_iter().filter(|(_, (_, job))| !matches!(job.state, JobState::Complete(_))) {
            let job = JobFacts { owner: String::new(), is_restored: true, state: JobState::Active, ..job };
            self.jobs.insert(name.clone(), (key, job));
            self.edit_job(&name, |_| {});
        }
        for (key, mut deployment) in deployments.into_values() {
            deployment.metadata.owner_references = None;
            self.put_deployment(key, deployment);
        }
        for (id, mut raw) in objects {
            let meta = &mut raw.metadata;
            (meta.uid, meta.creation_timestamp, meta.generation) = (format!("uid-{}", self.version), Some(now), 1);
            meta.labels.insert(label::RESTORED.into(), "nightly".into());
            self.store(id, raw, now);
        }
    }

    pub fn restore_job(&mut self, job: &Job) -> String {
        let (facts, owner) = (JobFacts::from(job), &job.metadata.owner_references.as_ref().unwrap()[0]);
        let name = facts.name.clone();
        self.jobs.insert(name.clone(), (super::key(&owner.name), facts));
        name
    }

    pub fn delete(&mut self, id: &Id, now: Timestamp) {
        let Some(stored) = self.objects.remove(id) else { return };
        self.emit(Resource::Object(id.kind), Observation::Deleted(Seen::Object(id.clone(), stored.object)));
        self.collect_garbage(now);
    }

    fn collect_garbage(&mut self, now: Timestamp) {
        let is_orphan = |(key, job): &(Key, JobFacts)| {
            let is_owner = |(id, stored): (&Id, &Stored)| {
                (id.kind == Kind::Store || key.name.ends_with(".verify")) && stored.object.meta().uid == job.owner
            };
            !job.is_restored
                && self.get::<TransformSpec>(key).is_none_or(|owner| owner.meta.uid != job.owner)
                && !self.objects.iter().any(is_owner)
        };
        let orphans: Vec<_> =
            self.jobs.iter().filter(|(_, job)| is_orphan(job)).map(|(name, _)| name.clone()).collect();
        orphans.iter().for_each(|name| self.delete_job(name, now));
    }

    pub fn edit_job(&mut self, name: &str, edit: impl FnOnce(&mut JobFacts)) {
        let (key, job) = self.jobs.get_mut(name).unwrap();
        edit(job);
        let seen = Seen::Child(key.clone(), Child::Job(job.clone()));
        self.emit(Resource::Job, Observation::Applied(seen));
    }

    pub fn delete_job(&mut self, name: &str, now: Timestamp) {
        let Some((key, job)) = self.jobs.remove(name) else { return };
        self.emit(Resource::Job, Observation::Deleted(Seen::Child(key, Child::Job(job))));
        self.delete_pods(name, now);
    }

    /// Marks the workload's pods as terminating.
    pub fn delete_pods(&mut self, workload: &str, now: Timestamp) {
        for (key, pod) in self.pods.values().filter(|(_, pod)| pod.workload == workload).cloned().collect::<Vec<_>>() {
            self.put_pod(key, PodFacts { deleted_by: Some(now), ..pod });
        }
    }

    pub fn put_pod(&mut self, key: Key, mut pod: PodFacts) {
        pod.resource_version = self.next_version();
        self.emit(Resource::Pod, Observation::Applied(Seen::Child(key.clone(), Child::Pod(pod.clone()))));
        self.pods.insert(pod.name.clone(), (key, pod));
    }

    pub fn remove_pod(&mut self, name: &str) {
        let (key, pod) = self.pods.remove(name).unwrap();
        self.emit(Resource::Pod, Observation::Deleted(Seen::Child(key, Child::Pod(pod))));
    }

    pub fn put_deployment(&mut self, key: Key, mut deployment: Deployment) {
        let name = deployment.metadata.name.clone().unwrap();
        deployment.metadata.generation =
            Some(self.deployments.get(&name).and_then(|(_, old)| old.metadata.generation).unwrap_or(0) + 1);
        deployment.metadata.resource_version = Some(self.next_version().to_string());
        self.emit(
            Resource::Deployment,
            Observation::Applied(Seen::Child(key.clone(), Child::Deployment((&deployment).into()))),
        );
        self.deployments.insert(name, (key, deployment));
    }

    pub fn delete_deployment(&mut self, name: &str, now: Timestamp) {
        let Some((key, deployment)) = self.deployments.remove(name) else { return };
        self.emit(
            Resource::Deployment,
            Observation::Deleted(Seen::Child(key, Child::Deployment((&deployment).into()))),
        );
        self.delete_pods(name, now);
    }

    /// Replaces the watch's pending events with a list of what exists.
    pub fn list(&mut self, source: &Source) {
        let seen: Vec<Seen> = match source.resource {
            Resource::Object(kind) => self
                .objects
                .iter()
                .filter(|(id, _)| id.kind == kind)
                .map(|(id, stored)| Seen::Object(id.clone(), stored.object.clone()))
                .collect(),
            Resource::Job => {
                self.jobs.values().map(|(key, job)| Seen::Child(key.clone(), Child::Job(job.clone()))).collect()
            }
            Resource::Pod => {
                self.pods.values().map(|(key, pod)| Seen::Child(key.clone(), Child::Pod(pod.clone()))).collect()
            }
            Resource::Deployment => self
                .deployments
                .values()
                .map(|(key, live)| Seen::Child(key.clone(), Child::Deployment(live.into())))
                .collect(),
        };
        self.events.insert(
            source.resource,
            seen.into_iter().map(Observation::Applied).chain([Observation::Listed(source.clone())]).collect(),
        );
    }

    pub fn execute(&mut self, task: &Task, now: Timestamp) -> Response {
        let (id, conflict) = (&task.id, || Response::Conflict("conflict".into()));
        self.writes += usize::from(task.request != Request::Refresh);
        match &task.request {
            Request::WriteStatus(status) => {
                let version = self.next_version();
                let Some(stored) = self
                    .objects
                    .get_mut(id)
                    .filter(|stored| stored.object.meta().resource_version == task.resource_version)
                else {
                    return conflict();
                };
                stored.object.set_status(status.clone(), version);
                let seen = Seen::Object(id.clone(), stored.object.clone());
                self.emit(Resource::Object(id.kind), Observation::Applied(seen));
            }
            Request::CreateJob(..) if self.quota.is_some() => return Response::Refused(self.quota.clone().unwrap()),
            Request::CreateJob(_, stamp) if self.jobs.contains_key(&stamp.run.job) => return conflict(),
            Request::CreateJob(job, stamp) => {
                let key = id.key.sibling(&job.metadata.labels.as_ref().unwrap()[label::TRANSFORM]);
                self.jobs.insert(stamp.run.job.clone(), (key.clone(), JobFacts::from(&**job)));
                self.edit_job(&stamp.run.job, |_| {});
                self.created.push(Created { transform: key, job: (**job).clone(), stamp: (**stamp).clone() });
                self.collect_garbage(now);
            }
            Request::CreateVerifyJob(_) if self.quota.is_some() => {
                return Response::Refused(self.quota.clone().unwrap());
            }
            Request::CreateVerifyJob(job) => {
                let key = id.key.sibling(&job.metadata.labels.as_ref().unwrap()[label::TRANSFORM]);
                let facts = JobFacts::from(&**job);
                if self.jobs.contains_key(&facts.name) {
                    return conflict();
                }
                let mut stamp = JobRecord::default();
                stamp.run.job = facts.name.clone();
                self.jobs.insert(facts.name.clone(), (key.clone(), facts));
                self.edit_job(&stamp.run.job, |_| {});
                self.created.push(Created { transform: key, job: (**job).clone(), stamp });
            }
            Request::DeleteJob(name) => self.delete_job(name, now),
            Request::PutDeployment(deployment) => {
                let live = self.deployments.get(deployment.metadata.name.as_ref().unwrap());
                if live.and_then(|(_, live)| live.metadata.resource_version.as_ref())
                    != deployment.metadata.resource_version.as_ref()
                {
                    return conflict();
                }
                self.put_deployment(id.key.clone(), (**deployment).clone());
            }
            Request::DeleteDeployment(name) => self.delete_deployment(name, now),
            Request::Refresh => {
                return Response::Refreshed(
                    self.objects.get(id).map(|stored| stored.object.clone()),
                    self.children(&id.key),
                );
            }
        }
        Response::Done(self.version)
    }

    pub fn do_chore(&mut self, chore: &Chore, now: Timestamp) {
        self.writes += 1;
        match chore {
            Chore::UngatePod(pod, version) => {
                let unchanged = self.pods.get(pod.name.as_str()).filter(|(_, pod)| pod.resource_version == *version);
                if let Some((key, pod)) = unchanged.cloned() {
                    self.put_pod(key, PodFacts { is_gated: false, ..pod });
                }
            }
            Chore::DeleteJob(job) => self.delete_job(&job.name, now),
            Chore::EndPod(pod) => {
                self.ended_pods.push(pod.name.to_string());
                let (key, pod) = self.pods[pod.name.as_str()].clone();
                self.put_pod(key, PodFacts { lingers: false, ..pod });
            }
            Chore::DeletePod(_) | Chore::RepairOwnership(_) => panic!("nothing here gives cause for {chore:?}"),
        }
    }

    fn children(&self, of: &Key) -> Children {
        fn those<'a, T>(all: &'a BTreeMap<String, (Key, T)>, of: &'a Key) -> impl Iterator<Item = &'a T> {
            all.values().filter(move |(key, _)| key == of).map(|(_, child)| child)
        }
        Children {
            jobs: those(&self.jobs, of).cloned().collect(),
            pods: those(&self.pods, of).cloned().collect(),
            deployments: those(&self.deployments, of).map(DeploymentFacts::from).collect(),
            fresh: false,
        }
    }

    fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }

    fn emit(&mut self, resource: Resource, observation: Observation) {
        self.events.entry(resource).or_default().push_back(observation);
    }
}
