//! Keeps a streaming Transform's Deployments as planned, and reports on them.

use datakit_api::{
    digest, limits,
    names::annotation,
    status::{AVAILABLE, RECONCILING, Reason, Revision, StreamStatus, TransformStatus, Truth},
};
use k8s_openapi::api::apps::v1::Deployment;

use super::Request;
use crate::{
    resolve::Settings,
    trigger::{DeploymentFacts, Facts, PodFacts, entrypoint},
    workload::Blueprint,
};

/// Updates the stream's part of the status, and returns the write that its Deployments need next.
pub fn follow(
    facts: &Facts,
    settings: &Settings,
    status: &mut TransformStatus,
    conditions: &mut Revision,
) -> Option<Request> {
    let live: Vec<_> =
        facts.children.deployments.iter().filter(|live| live.owner == facts.transform.meta.uid).collect();
    let is_current = |pod: &&PodFacts| {
        pod.deleted_by.is_none() && pod.exit().is_none() && live.iter().any(|live| live.name == pod.workload)
    };
    let pods: Vec<_> = facts.children.pods.iter().filter(is_current).collect();
    let remove = |wanted: &[Deployment]| {
        let unwanted = live.iter().copied().filter(|live| !wanted.iter().any(|wanted| name(wanted) == live.name));
        let orphans = facts.children.deployments.iter().filter(|other| other.is_orphan);
        unwanted.chain(orphans).find(|live| !live.deleting).map(|live| Request::DeleteDeployment(live.name.clone()))
    };
    let plan = match facts.plan {
        Ok(plan) if plan.spec.is_streaming() => plan,
        Ok(_) => {
            status.stream = None;
            return remove(&[]);
        }
        // A broken reference leaves a running stream alone.
        Err(_) => {
            if let Some(stream) = &mut status.stream {
                observe(stream, &live, &pods);
                report(conditions, stream, None);
            }
            return None;
        }
    };

    entrypoint::learn(&mut status.entrypoints, plan, pods.iter().copied());
    let wanted = Blueprint { plan, settings, entrypoints: &status.entrypoints }.deployments();
    let is_leftover =
        |pod: &&PodFacts| pod.is_live(facts.now) && !wanted.iter().any(|wanted| name(wanted) == pod.workload);
    let leftover = (status.active.first().map(|run| &run.job))
        .or(facts.children.pods.iter().find(is_leftover).map(|pod| &pod.workload))
        .or(facts.children.deployments.iter().find(|other| other.is_orphan).map(|orphan| &orphan.name));
    let stream = status.stream.get_or_insert_default();
    stream.replicas = wanted.iter().filter_map(|wanted| wanted.spec.as_ref()?.replicas).sum();
    stream.started_at = (!plan.spec.suspend).then(|| stream.started_at.unwrap_or(facts.now));
    observe(stream, &live, &pods);
    let problem = match (leftover, facts.refusal) {
        (Some(workload), _) => Some(format!("waiting for {workload} to end")),
        (None, Some(refusal)) => {
            Some(format!("the API server refused its Deployment, which will be tried again: {refusal}"))
        }
        (None, None) => live
            .iter()
            .find_map(|live| live.refusal.clone())
            .or_else(|| pods.iter().find_map(|pod| pod.problem.clone())),
    };
    status.waiting = report(conditions, stream, problem).map(limits::clip);
    // kstatus does not read Available, and would call a stream that is down Current.
    if let Some(why) = status.waiting.as_ref().filter(|_| stream.replicas > 0) {
        conditions.set(RECONCILING, Truth::True, Reason::WorkersNotReady, why);
    }
    if let Some(refusal) = facts.refusal.filter(|_| status.waiting.is_none()) {
        status.waiting = Some(limits::clip(format!("the API server refused the update of its Deployment: {refusal}")));
    }
    let may_write = leftover.is_none() && facts.refusal.is_none();
    remove(&wanted).or_else(|| wanted.into_iter().filter(|_| may_write).find_map(|wanted| put(wanted, &live)))
}

fn name(deployment: &Deployment) -> &str {
    deployment.metadata.name.as_deref().unwrap_or_default()
}

fn observe(stream: &mut StreamStatus, live: &[&DeploymentFacts], pods: &[&PodFacts]) {
    stream.ready_replicas = live.iter().map(|live| live.ready).sum();
    stream.restarts = pods.iter().map(|pod| pod.restarts).sum();
}

/// Sets Available, and returns its message if that is False.
fn report(conditions: &mut Revision, stream: &StreamStatus, problem: Option<String>) -> Option<String> {
    let count = format!("{} of {} workers are ready", stream.ready_replicas, stream.replicas);
    let (reason, message) = match problem {
        _ if stream.replicas == 0 => (Reason::Suspended, "it is suspended; unset spec.suspend to resume".into()),
        _ if stream.ready_replicas >= stream.replicas => (Reason::WorkersReady, count),
        Some(problem) => (Reason::WorkersNotReady, format!("{count}: {problem}")),
        None => (Reason::WorkersNotReady, count),
    };
    let is_up = reason == Reason::WorkersReady;
    conditions.set(AVAILABLE, if is_up { Truth::True } else { Truth::False }, reason, &message);
    (!is_up).then_some(message)
}

/// Each write notes what it wrote and the generation that results, since any edit to a Deployment's spec or annotations
/// raises that by one. Drift then shows without comparing specs, which defaults and webhooks would make differ.
fn put(mut wanted: Deployment, live: &[&DeploymentFacts]) -> Option<Request> {
    let live = live.iter().find(|live| live.name == name(&wanted));
    let (hash, generation) = (digest(&wanted), live.map_or(0, |live| live.generation));
    if live.is_some_and(|live| live.deleting || live.applied == Some(format!("{hash}/{generation}"))) {
        return None;
    }
    wanted.metadata.annotations = Some([(annotation::APPLIED.into(), format!("{hash}/{}", generation + 1))].into());
    wanted.metadata.resource_version = live.map(|live| live.resource_version.to_string());
    Some(Request::PutDeployment(Box::new(wanted)))
}
