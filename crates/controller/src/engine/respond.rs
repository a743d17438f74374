//! Takes the API server's answers into the cache, and backs off from an object whose requests fail.

use datakit_api::{Kind, TransformSpec, status::Run};
use datakit_planner::{
    reconcile::{Request, Step},
    resolve::{AnyObject, Id},
    trigger::{Children, JobFacts, PodState, notice::Notice},
};
use jiff::{SignedDuration, Timestamp};

use super::{Engine, Resource, Task, observe::push, watchers::children_key, work_queue::Priority};

const FIRST_PAUSE: SignedDuration = SignedDuration::from_millis(250);
const LONGEST_PAUSE: SignedDuration = SignedDuration::from_mins(2);
/// A write to a Deployment is followed up when the watch shows it, or after this long.
const ECHO: SignedDuration = SignedDuration::from_secs(5);

/// How a request went.
#[derive(Debug)]
pub enum Response {
    /// With the resource version that a create or an update resulted in. Deleting what is gone counts as done.
    Done(u64),
    /// The object, unless it is gone, and its children.
    Refreshed(Option<AnyObject>, Children),
    /// The cache was behind.
    Conflict(String),
    /// The API server understood and said no.
    Refused(String),
    /// The request may or may not have taken effect.
    Failed,
}

pub(super) struct InFlight {
    notices: Vec<Notice>,
    run: Option<Box<Run>>,
}

#[derive(Default)]
pub(super) struct Backoff {
    failures: u32,
    paused_until: Option<Timestamp>,
    must_refresh: bool,
    /// The API server no longer has the object, and the watch has yet to say so.
    is_gone: bool,
    /// A Job that may exist although its creation was not confirmed.
    unconfirmed: Option<Box<Run>>,
    refusal: Option<Refusal>,
}

struct Refusal {
    message: String,
    count: u32,
    until: Timestamp,
}

impl Backoff {
    /// What to do in place of reconciling.
    pub fn detour(&self, now: Timestamp) -> Option<Step> {
        match self.paused_until {
            _ if self.is_gone => Some(Step::default()),
            Some(until) if now < until && until <= now + LONGEST_PAUSE => {
                Some(Step { wake_at: Some(until), ..Step::default() })
            }
            _ => self.must_refresh.then(|| Step { request: Some(Request::Refresh), urgent: true, ..Step::default() }),
        }
    }

    pub fn refusal_in_force(&self, now: Timestamp) -> Option<(&str, Timestamp)> {
        self.refusal
            .as_ref()
            .filter(|refusal| now < refusal.until)
            .map(|refusal| (refusal.message.as_str(), refusal.until))
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    /// Whether the object should stop holding up those behind it in a queue.
    pub fn is_lasting(&self) -> bool {
        self.failures > 5 || self.is_gone
    }

    /// Something that the refused workload was made from has changed.
    pub fn ask_again(&mut self) {
        if let Some(refusal) = &mut self.refusal {
            refusal.until = Timestamp::MIN;
        }
    }

    fn refuse(&mut self, message: String, now: Timestamp) {
        let count = self.refusal.as_ref().map_or(0, |refusal| refusal.count) + 1;
        self.refusal = Some(Refusal { message, count, until: now + pause(count + 2) });
    }

    fn fail(&mut self, now: Timestamp) {
        self.failures += 1;
        (self.paused_until, self.must_refresh) = (Some(now + pause(self.failures)), true);
    }
}

fn pause(failures: u32) -> SignedDuration {
    (FIRST_PAUSE * (1 << (failures.clamp(1, 16) - 1))).min(LONGEST_PAUSE)
}

impl Engine {
    pub(super) fn begin_request(&mut self, task: &Task, notices: Vec<Notice>) {
        let run =
            if let Request::CreateJob(_, stamp) = &task.request { Some(Box::new(stamp.run.clone())) } else { None };
        self.work_queue.begin(&task.id);
        self.in_flight.insert(task.id.clone(), InFlight { notices, run });
        if task.id.kind == Kind::Transform {
            self.update_claims(&task.id.key);
        }
    }

    /// A run whose Job has been asked for, and may exist without being in the cache.
    pub(super) fn run_asked_for(&self, id: &Id) -> Option<&Run> {
        self.in_flight
            .get(id)
            .and_then(|flight| flight.run.as_deref())
            .or_else(|| self.backoffs.get(id)?.unconfirmed.as_deref())
    }

    /// Takes the outcome of a task. Each task gets exactly one.
    pub fn respond(&mut self, task: Task, response: Response, now: Timestamp) {
        let id = task.id.clone();
        let Some(flight) = self.in_flight.remove(&id) else { return };
        self.work_queue.finish(&id);
        let mut priority = Some(Priority::Urgent);
        let makes_a_workload = matches!(task.request, Request::CreateJob(..) | Request::PutDeployment(_));
        match response {
            _ if self.catalog.any(&id).is_none_or(|object| object.meta().uid != task.uid) => {}
            response if let Request::CreateVerifyJob(job) = &task.request => {
                self.take_in_verify_job(&id.key, job, response, now)
            }
            Response::Done(version) => {
                self.notices.extend(flight.notices.into_iter().map(|notice| (id.clone(), notice)));
                match self
                    .backoffs
                    .get_mut(&id)
                    .filter(|backoff| !makes_a_workload && (backoff.is_refused() || backoff.unconfirmed.is_some()))
                {
                    Some(backoff) => backoff.failures = 0,
                    None => _ = self.backoffs.remove(&id),
                }
                priority = self.take_in(task, version, now);
            }
            Response::Refreshed(object, children) => self.take_refreshed(&task, object, children),
            Response::Refused(message) if makes_a_workload => {
                self.backoffs.entry(id.clone()).or_default().refuse(message, now)
            }
            failure => {
                let backoff = self.backoffs.entry(id.clone()).or_default();
                backoff.fail(now);
                backoff.unconfirmed = flight.run.or(backoff.unconfirmed.take());
                match failure {
                    Response::Conflict(_) if backoff.failures <= 3 => backoff.paused_until = None,
                    // The name is taken by something that a refresh does not find among the Transform's children.
                    Response::Conflict(message) if makes_a_workload => backoff.refuse(message, now),
                    _ => {}
                }
            }
        }
        match (id.kind, priority) {
            (Kind::Transform, Some(priority)) => self.transform_changed(&id.key, priority),
            (_, Some(priority)) => self.work_queue.wake(&id, priority),
            (_, None) => {}
        }
    }

    /// Applies a write to the cache, and returns the priority to follow it up in.
    fn take_in(&mut self, task: Task, version: u64, now: Timestamp) -> Option<Priority> {
        let Task { id, uid, request, .. } = task;
        match request {
            Request::WriteStatus(status) => {
                if let Some(relist) = self.relist(Resource::Object(id.kind), &id.key) {
                    relist.written.insert(id.key.clone());
                }
                if let Some(cached) = self.catalog.any(&id).filter(|cached| cached.meta().resource_version < version) {
                    let before = cached.status();
                    self.catalog.set_status(&id, status, version);
                    self.changed(&id, Some(before));
                }
            }
            Request::CreateJob(_, stamp) => {
                let (name, key) = (stamp.run.job.clone(), children_key(&id));
                if let Some(relist) = self.relist(Resource::Job, &key) {
                    relist.present.insert((key.clone(), name.as_str().into()));
                }
                let jobs = &mut self.children.entry(key).or_default().jobs;
                if !jobs.iter().any(|job| job.name == name) {
                    push(
                        jobs,
                        JobFacts {
                            name,
                            owner: uid,
                            resource_version: version,
                            stamp: Some(stamp),
                            ..JobFacts::default()
                        },
                    );
                }
                return Some(Priority::Low);
            }
            Request::DeleteJob(name) => {
                for key in [children_key(&id)].into_iter().chain(self.verifier_key(&id.key)) {
                    let jobs = self.children.get_mut(&key).into_iter().flat_map(|children| &mut children.jobs);
                    jobs.filter(|job| job.name == name).for_each(|job| job.deleted = true);
                }
            }
            Request::PutDeployment(_) | Request::DeleteDeployment(_) => {
                self.work_queue.wake_at(&id, Some(now + ECHO));
                return None;
            }
            Request::Refresh | Request::CreateVerifyJob(_) => {}
        }
        Some(Priority::Urgent)
    }

    fn take_refreshed(&mut self, task: &Task, object: Option<AnyObject>, mut children: Children) {
        let id = &task.id;
        let Some(object) = object.filter(|object| object.meta().uid == task.uid) else {
            self.backoffs.entry(id.clone()).or_default().is_gone = true;
            return;
        };
        if let Some(relist) = self.relist(Resource::Object(id.kind), &id.key) {
            relist.written.insert(id.key.clone());
        }
        if self.catalog.any(id).is_some_and(|cached| cached.meta().resource_version < object.meta().resource_version) {
            self.replace(id, Some(object));
        }
        if let Some(backoff) = self.backoffs.get_mut(id) {
            (backoff.must_refresh, backoff.paused_until) = (false, None);
        }
        if id.kind != Kind::Transform {
            return;
        }
        // The answer is not merged into the cache, where it could bring back what the watch has since seen deleted.
        let cached = self.children.get(&id.key);
        let job_count = self.catalog.get::<TransformSpec>(&id.key).map_or(0, |transform| transform.status.job_count);
        for job in cached.iter().flat_map(|cached| &cached.jobs) {
            match children.jobs.iter_mut().find(|fresh| fresh.name == job.name) {
                Some(fresh) => fresh.refusal = job.refusal.clone(),
                // One that the status does not know of may have been made after the list.
                None if job.number() > job_count => children.jobs.push(job.clone()),
                None => children.jobs.push(JobFacts { deleted: true, ..job.clone() }),
            }
        }
        // Only the watch can tell how a pod that is gone, or is being deleted, came to its end.
        for pod in cached.iter().flat_map(|cached| &cached.pods).filter(|pod| pod.state != PodState::Pending) {
            if pod.exit().is_some() || !children.pods.iter().any(|fresh| fresh.name == pod.name) {
                children.pods.retain(|fresh| fresh.name != pod.name);
                children.pods.push(pod.clone());
            }
        }
        self.refreshed.insert(id.key.clone(), Children { fresh: true, ..children });
    }
}
