//! Keeps a Store's watcher running, and takes what it finds to DataSets and Transforms.
//!
//! One write to the Store's status records a report and retires its Job. A report that is lost costs nothing: the next
//! watcher is given the same tokens, and finds the same difference.

use datakit_api::{
    DataSetSpec, StoreSpec, WatchReport, limits,
    status::{JobRecord, Reason, ReplicationStatus, Run, StoreStatus, WatcherStatus},
};
use datakit_spec::tables::slot_prefix;
use jiff::{SignedDuration, Timestamp};

use super::{Request, Step, declarations, slots, watched::watcher_of};
use crate::{
    resolve::{AnyStatus, Catalog, Key, Object, Plan, Resolver, Settings},
    trigger::{Children, JobFacts, JobState, PodState},
    workload::{self, Watcher},
};

const RETRY_PAUSE: SignedDuration = SignedDuration::from_secs(30);
/// DataSets that are applied together should get one watcher, not one each.
const SETTLING: SignedDuration = SignedDuration::from_secs(2);

/// What a Store is reconciled with.
pub struct StoreContext<'a> {
    /// The operator's settings.
    pub settings: &'a Settings,
    /// The watcher's Jobs and pods.
    pub children: &'a Children,
    /// Some Transform follows its log.
    pub is_replicated: bool,
    /// Why the API server refused the watcher's Job, until it is time to ask again.
    pub refusal: Option<&'a str>,
    /// In whole seconds.
    pub now: Timestamp,
}

/// As [`store`](super::store), and with the Store's watcher.
pub fn watched_store(context: &StoreContext, resolver: &Resolver, key: &Key, store: &Object<StoreSpec>) -> Step {
    let step = declarations::store(resolver, key, store, context.now);
    // A broken reference leaves a running watcher alone.
    let Some(resolved) = resolver.store(key).ok().filter(|_| step.request.is_none()) else { return step };
    let (watched, stored) = (resolver.watched(key, &resolved.connector.type_), store.status.watcher.as_deref());
    let mut status = stored.cloned().unwrap_or_default();
    status.datasets.retain(|name, _| watched.iter().any(|(key, ..)| key.name == name));
    let told = match datakit_spec::describe(&resolved.connector.type_) {
        Some(connector) if connector.keeps_slots => {
            slots::instruct(&mut status, resolver, &store.meta.uid, context.is_replicated, context.now)
        }
        _ => {
            slots::forget(&mut status);
            None
        }
    };
    let datasets = Vec::from_iter(watched.iter().map(|(key, _, spec)| (*key, *spec)));
    let watcher = Watcher {
        store: &resolved,
        meta: &store.meta,
        settings: context.settings,
        datasets: &datasets,
        slots: told.as_ref(),
    };
    let wanted = (told.is_some() || !datasets.is_empty()).then(|| watcher.job(&status));
    let name = wanted.iter().flatten().find_map(|job| job.metadata.name.clone());
    let live = context.children.jobs.iter().find(|job| Some(&job.name) == name.as_ref());
    let mut notices = Vec::new();
    match (&wanted, live) {
        (_, Some(job)) => {
            if let Some(report) = follow(context, job, &mut status) {
                record(report, &datasets, &mut status);
                if let Some(told) = &told {
                    notices = slots::record(&mut status, told, report, context.now);
                }
            }
        }
        (Some(Err(why)), _) => status.problem = Some(why.clone()),
        _ => {
            status.problem =
                context.refusal.map(|why| format!("the API server refused its Job: {why}")).or(status.problem)
        }
    }
    status.problem = status.problem.map(limits::clip);
    let next_due = slots::next_due(&status, context.now);
    let status = wanted.is_some().then_some(status);
    if status.as_ref() != stored {
        let status = StoreStatus { watcher: status.map(Box::new), ..store.status.clone() };
        return Step {
            urgent: true,
            notices,
            ..Step::write_status(&store.status.conditions, AnyStatus::Store(Box::new(status)))
        };
    }
    let request = |request| Step { request: Some(request), ..Step::default() };
    if let Some(retired) = context.children.jobs.iter().find(|job| !job.deleted && Some(&job.name) != name.as_ref()) {
        return request(Request::DeleteJob(retired.name.clone()));
    }
    let (Some(Ok(job)), Some(name), None, None) = (wanted, name, live, context.refusal) else {
        return Step { wake_at: next_due, ..Step::default() };
    };
    let settled = watched.iter().map(|(_, dataset, _)| dataset.meta.created + SETTLING);
    match settled.filter(|time| *time <= context.now + SETTLING).chain(stored.and_then(|it| it.retry_at)).max() {
        Some(time) if time > context.now => Step { wake_at: Some(time), ..Step::default() },
        _ => {
            let stamp = JobRecord { run: Run { job: name, ..Run::default() }, ..JobRecord::default() };
            request(Request::CreateJob(Box::new(job), Box::new(stamp)))
        }
    }
}

/// Keeps track of the Job, and gives its report once it has one.
fn follow<'a>(context: &StoreContext<'a>, job: &'a JobFacts, status: &mut WatcherStatus) -> Option<&'a WatchReport> {
    let children = context.children;
    let pods = || children.pods_of(&job.name);
    let exit = pods().find_map(|pod| pod.exit());
    let report = exit.and_then(|exit| exit.report.as_ref()?.watch.as_deref());
    let failure = match (exit, report) {
        (_, Some(_)) => None,
        (Some(exit), _) if exit.reason == Reason::Evicted => None,
        (Some(exit), _) => Some(exit.message.clone().unwrap_or("it ended with no report".into())),
        // The pod of a Job that has ended is about to say why.
        _ if job.deleted
            || (job.state != JobState::Active && pods().next().is_none())
            || pods().any(|pod| pod.deleted_by.is_some()) =>
        {
            None
        }
        _ => {
            let problem = pods().find_map(|pod| pod.problem.clone()).or(job.refusal.clone());
            if pods().any(|pod| pod.state == PodState::Running) {
                (status.problem, status.retry_at) = (None, None);
            } else if problem.is_some() {
                status.problem = problem;
            }
            return None;
        }
    };
    status.job_count += 1;
    (status.retry_at, status.problem) = (failure.is_some().then(|| context.now + RETRY_PAUSE), failure);
    report
}

fn record(report: &WatchReport, datasets: &[(&Key, &DataSetSpec)], status: &mut WatcherStatus) {
    let tokens = report.tokens.iter().map(|(index, token)| (index, Ok(token)));
    let errors = report.errors.iter().flat_map(|(error, indexes)| indexes.iter().map(move |index| (index, Err(error))));
    for (key, found) in tokens.chain(errors).filter_map(|(index, found)| Some((datasets.get(*index)?.0, found))) {
        let last = status.datasets.entry(key.name.to_string()).or_default();
        (last.token, last.error) = (found.ok().cloned().or(last.token.take()), found.err().cloned());
    }
}

pub(super) fn replication(catalog: &Catalog, plan: &Plan) -> Option<ReplicationStatus> {
    if !plan.has_slot() {
        return None;
    }
    let Some(store) = plan.replicated_store().map(|store| &store.key) else {
        let message = Some("the lag is not measured in another cell's Store".into());
        return Some(ReplicationStatus { message, ..ReplicationStatus::default() });
    };
    let (watcher, prefix) = (watcher_of(catalog, store), slot_prefix(&workload::run_spec(plan).source_name()));
    let slot = watcher.and_then(|watcher| watcher.slots.iter().find(|(slot, _)| slot.starts_with(&prefix)));
    let problem = watcher.and_then(|watcher| watcher.problem.as_ref().or(watcher.slot_error.as_ref()));
    let problem = problem.map(|why| limits::clip(format!("the watcher of store {:?}: {why}", store.name)));
    let message = problem.or(slot.is_none().then(|| "no slot has been seen yet".into()));
    Some(ReplicationStatus { slot: slot.map(|it| it.0.clone()), lag_bytes: slot.map(|it| *it.1), message })
}
