//! Puts a Transform's writes in the order that survives a crash between any two of them.

use std::collections::BTreeMap;

use datakit_api::{
    TransformSpec, limits,
    status::{AVAILABLE, COMMITTING, COMPLIANT, Entrypoint, Fault, Phase, READY, Reason, TransformStatus, Truth},
};
use jiff::Timestamp;

use super::{Request, Step, Verifier, commits, declarations::compliance, stream, watch};
use crate::{
    resolve::{AnyStatus, Key, Object, Resolver, Settings},
    trigger::{
        self, Children, Facts, WorkerLogs, World, gate_pods,
        notice::{self, Notice},
    },
    workload::Blueprint,
};

/// What a Transform is reconciled with.
pub struct TransformContext<'a> {
    /// The other objects.
    pub world: World<'a>,
    /// The operator's settings.
    pub settings: &'a Settings,
    /// Its Jobs, pods and Deployments.
    pub children: &'a Children,
    /// What the workers of its stream have logged.
    pub logs: &'a WorkerLogs,
    /// Its verifications.
    pub verifier: Verifier<'a>,
    /// Why it is not Ready, cycles and limits included.
    pub fault: Option<&'a Fault>,
    /// Why the API server refused its workload, until it is time to ask again.
    pub refusal: Option<&'a str>,
    /// In whole seconds.
    pub now: Timestamp,
}

/// The next request for a Transform: a Job, a Deployment, or its status.
pub fn transform(context: &TransformContext, key: &Key, transform: &Object<TransformSpec>) -> Step {
    let TransformContext { world, settings, children, refusal, now, .. } = *context;
    let stored = &transform.status;
    let plan = context.fault.cloned().map_or_else(|| Resolver::new(world.catalog, settings).plan(key, transform), Err);
    let pod_digest = |entrypoints: &BTreeMap<String, Entrypoint>| {
        plan.as_ref().map(|plan| Blueprint { plan, settings, entrypoints }.pod_digest()).unwrap_or_default()
    };
    let facts = Facts { key, transform, plan: plan.as_ref(), children, world, pod_digest: &pod_digest, refusal, now };
    let mut decision = trigger::decide(&facts);
    let (wake_at, awaits) = (decision.wake_at, decision.awaits.take());
    let urgently = |request| Step { request: Some(request), urgent: true, ..Step::default() };
    if decision.needs_fresh_children {
        return urgently(Request::Refresh);
    }
    // The Job goes ahead of the status, which a crash can then lose without harm: the Job's stamp holds it.
    let changes_the_record = decision.changes_the_record(stored);
    let is_starting = decision.start.is_some();
    if let (Some(stamp), Ok(plan), false) = (decision.start, &plan, changes_the_record) {
        let mut job = Blueprint { plan, settings, entrypoints: &decision.status.entrypoints }.job(&stamp);
        gate_pods(&mut job);
        return urgently(Request::CreateJob(Box::new(job), Box::new(stamp)));
    }

    let mut status = decision.status;
    let mut conditions = stored.conditions.revise(transform.meta.generation, now);
    conditions.ready(plan.as_ref().map(|plan| plan.remark()).as_deref().map_err(|fault| *fault));
    match &plan {
        Ok(plan) => compliance(&mut conditions, &plan.findings),
        Err(Fault { reason: reason @ Reason::GovernanceViolation, message }) => {
            conditions.set(COMPLIANT, Truth::False, *reason, message)
        }
        Err(_) => {}
    }
    if let Ok(plan) = &plan {
        status.replication = watch::replication(world.catalog, plan).map(Box::new);
    }
    let deployment_write = stream::follow(&facts, settings, &mut status, &mut conditions);
    if let Some(put @ Request::PutDeployment(_)) =
        deployment_write.clone().filter(|_| !changes_the_record && status.entrypoints == stored.entrypoints)
    {
        return urgently(put);
    }
    commits::follow(&facts, context.logs, &mut status, &mut conditions);
    let wake_at = wake_at.into_iter().chain(context.verifier.follow(&facts, &mut status, &mut conditions)).min();
    (status.observed_generation, status.conditions) = (transform.meta.generation, conditions.finish());
    status.summary = Some(limits::clip(summary(&status)));

    if status != *stored {
        let mut notices: Vec<_> = decision.started.into_iter().map(Notice::Started).collect();
        let urgent = is_starting || !decision.ended.is_empty();
        notices.extend(decision.ended.into_iter().map(Notice::Ended).chain(notice::of_transform(stored, &status)));
        let mut step = Step::write_status(&stored.conditions, AnyStatus::Transform(Box::new(status)));
        step.notices.extend(notices);
        return Step { urgent, ..step };
    }
    // A Job is deleted only once the stored status says so.
    let request = trigger::job_to_delete(&facts).map(|job| Request::DeleteJob(job.name.clone())).or(deployment_write);
    let request = request.or_else(|| context.verifier.request(&facts, settings));
    Step { request, wake_at, awaits, ..Step::default() }
}

fn summary(status: &TransformStatus) -> String {
    let message = |type_| status.conditions.get(type_).map(|condition| condition.message.clone());
    if let Some(fault) = message(READY).filter(|_| !status.conditions.is(READY, Truth::True)) {
        return fault;
    }
    let under_way = status
        .active
        .iter()
        .find(|run| run.phase == Phase::Running || (run.phase != Phase::Retrying && status.waiting.is_none()));
    if let Some(run) = under_way {
        return format!("run {} is {}", run.job, format!("{:?}", run.phase).to_lowercase());
    }
    let failure = status
        .last_run
        .as_ref()
        .filter(|run| run.phase == Phase::Failed && status.active.is_empty() && status.stream.is_none());
    match (failure, &status.waiting) {
        (Some(run), _) => format!("the last run failed: {}", run.message.as_deref().unwrap_or_default()),
        (None, Some(waiting)) => waiting.clone(),
        (None, None) if status.conditions.is(COMMITTING, Truth::False) => message(COMMITTING).unwrap_or_default(),
        (None, None) => message(AVAILABLE).unwrap_or_else(|| "starting a run".into()),
    }
}
