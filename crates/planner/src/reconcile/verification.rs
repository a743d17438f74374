//! Compares a sync's outputs with its source at the times of `spec.verify`, and sets Verified.
//!
//! The status names a comparison before its Job is made. It writes nothing, so a Job that is lost is simply made again.

use datakit_api::{
    Verify, duration, limits,
    names::annotation,
    schedule::Schedule,
    status::{
        Reason, Revision, TransformStatus, Truth, VERIFIED, Verification, VerificationResult, VerificationStatus,
    },
};
use jiff::{SignedDuration, Timestamp};

use super::Request;
use crate::{
    resolve::Settings,
    trigger::{Children, Facts, JobState, PodState},
    workload::Blueprint,
};

const DEFAULT_TIMEOUT: SignedDuration = SignedDuration::from_hours(6);
const DEFAULT_START_TIMEOUT: SignedDuration = SignedDuration::from_mins(10);

/// What a Transform's verifications have in the cluster.
#[derive(Clone, Copy)]
pub struct Verifier<'a> {
    /// Their Jobs and pods.
    pub children: &'a Children,
    /// Why the last Job could not be made, until it is time to ask again.
    pub refusal: Option<&'a str>,
}

impl Verifier<'_> {
    /// Updates its part of the status, and returns when the passing of time may change that.
    pub(super) fn follow(
        &self,
        facts: &Facts,
        status: &mut TransformStatus,
        conditions: &mut Revision,
    ) -> Option<Timestamp> {
        let mut wake_at = None;
        if let Ok(spec) = &facts.transform.spec {
            let before = status.verification.take();
            status.verification = spec.verify.as_deref().map(|verify| {
                let mut own = with_schedule(before, verify, facts.now);
                let deadline = self.follow_active(facts, verify, &mut own);
                start_if_due(facts, verify, status, &mut own);
                wake_at = deadline.into_iter().chain(own.next).min();
                own
            });
        }
        report(facts, status.verification.as_deref()?, conditions);
        wake_at
    }

    /// The write that the stored status calls for.
    pub(super) fn request(&self, facts: &Facts, settings: &Settings) -> Option<Request> {
        let status = &facts.transform.status;
        let active = status.verification.as_ref().and_then(|own| own.active.as_ref());
        let last = status.verification.as_ref().and_then(|own| own.last.as_ref());
        let is_kept = |job: &str| {
            let has_a_log = self.children.pods_of(job).any(|pod| pod.exit().is_some());
            active.is_some_and(|it| it.job == job) || (has_a_log && last.is_some_and(|it| it.job == job))
        };
        let jobs = || self.children.jobs.iter().filter(|job| !job.deleted);
        if let Some(job) = jobs().find(|job| !is_kept(&job.name)) {
            return Some(Request::DeleteJob(job.name.clone()));
        }
        let active = active.filter(|it| self.refusal.is_none() && !jobs().any(|job| job.name == it.job))?;
        let plan = facts.plan.ok()?;
        let blueprint = Blueprint { plan, settings, entrypoints: &status.entrypoints };
        Some(Request::CreateVerifyJob(Box::new(blueprint.verify_job(&active.job, timeout(plan.spec.verify.as_ref()?)))))
    }

    /// Returns when the comparison under way runs out of time.
    fn follow_active(&self, facts: &Facts, verify: &Verify, own: &mut VerificationStatus) -> Option<Timestamp> {
        let mut active = own.active.take()?;
        let pods = || self.children.pods_of(&active.job);
        let job = self.children.jobs.iter().find(|job| job.name == active.job);
        let exit = pods().find_map(|pod| pod.exit());
        let problem = (pods().find_map(|pod| pod.problem.clone()))
            .or_else(|| job?.refusal.clone())
            .or_else(|| self.refusal.map(|why| format!("the API server refused its Job: {why}")))
            .or_else(|| facts.plan.err().filter(|_| job.is_none()).map(|fault| fault.message.clone()));
        let has_started = pods().any(|pod| pod.state != PodState::Pending);
        // It is kept while the operator restarts, or asks again.
        active.message = problem.map(limits::clip).or(active.message.take()).filter(|_| !has_started);
        let start_timeout = facts.transform.spec.as_ref().ok().and_then(|it| it.start_timeout.as_ref());
        let allowed = match active.message {
            Some(_) => duration::optional(start_timeout).unwrap_or(DEFAULT_START_TIMEOUT).min(timeout(verify)),
            None => timeout(verify),
        };
        let deadline = active.started_at + allowed;
        let is_lost = match exit {
            Some(exit) => exit.reason == Reason::Evicted,
            None => job.is_some_and(|job| job.state != JobState::Active) && pods().next().is_none(),
        };
        let (result, message) = match (exit, exit.and_then(|exit| exit.report.as_ref()?.verification.as_ref())) {
            (_, Some(report)) => (report.result, report.summary.clone()),
            _ if facts.now >= deadline && (is_lost || exit.is_none_or(|it| it.at.is_none_or(|at| at >= deadline))) => {
                let allowed = duration::format(allowed);
                let why = match &active.message {
                    Some(problem) => format!("it did not start within {allowed}: {problem}"),
                    None => format!("it did not end within {allowed}; raise spec.verify.timeout"),
                };
                (VerificationResult::Failed, why)
            }
            (Some(exit), None) if !is_lost => {
                (VerificationResult::Failed, exit.message.clone().unwrap_or("it ended with no report".into()))
            }
            _ => {
                if is_lost {
                    active.job = job_name(facts);
                }
                own.active = Some(active);
                return Some(if is_lost { facts.now + SignedDuration::from_secs(1) } else { deadline });
            }
        };
        let (result, message) = (Some(result), Some(limits::clip(message)));
        own.last = Some(Verification { finished_at: Some(facts.now), result, message, ..active });
        None
    }
}

fn timeout(verify: &Verify) -> SignedDuration {
    duration::optional(verify.timeout.as_ref()).unwrap_or(DEFAULT_TIMEOUT)
}

fn job_name(facts: &Facts) -> String {
    format!("{}-v{:x}", facts.transform.meta.workload_stem(facts.key), facts.now.as_second())
}

/// Times from before the present schedule was seen never count.
fn with_schedule(before: Option<Box<VerificationStatus>>, verify: &Verify, now: Timestamp) -> Box<VerificationStatus> {
    let (mut own, expression) = (before.unwrap_or_default(), verify.schedule.expression());
    if own.schedule != expression {
        (own.schedule, own.since) = (expression, now);
    }
    own
}

fn start_if_due(facts: &Facts, verify: &Verify, status: &TransformStatus, own: &mut VerificationStatus) {
    let schedule = Schedule::from_spec(&verify.schedule).ok().filter(|_| !verify.schedule.suspend);
    own.next = schedule.as_ref().and_then(|schedule| schedule.after(facts.now.max(own.since)));
    let deadline = duration::optional(verify.schedule.starting_deadline.as_ref());
    let is_due = |time: &Timestamp| *time > own.since && deadline.is_none_or(|deadline| facts.now <= *time + deadline);
    let due = schedule.and_then(|schedule| schedule.latest(facts.now)).filter(is_due);
    let request = facts.transform.meta.annotation(annotation::VERIFY_REQUESTED);
    own.waiting = None;
    if own.active.is_some() || (due.is_none() && request.is_none_or(|it| Some(it) == own.request.as_deref())) {
        return;
    }
    let has_written = status.success_count > 0;
    let why_not = match facts.plan {
        Err(_) => Some("the Transform is not Ready"),
        Ok(plan) if plan.spec.suspend => Some("the Transform is suspended"),
        // What a run is about to copy would be a difference.
        Ok(_) if !status.active.is_empty() || status.queued_since.is_some() => Some("a run is under way"),
        Ok(_) if !has_written => Some("nothing has been copied yet"),
        Ok(_) => None,
    };
    own.waiting = why_not.map(String::from);
    if why_not.is_none() {
        (own.since, own.request) = (facts.now.max(own.since), request.map(String::from).or(own.request.take()));
        own.active = Some(Verification { job: job_name(facts), started_at: facts.now, ..Verification::default() });
    }
}

fn report(facts: &Facts, own: &VerificationStatus, conditions: &mut Revision) {
    let Some(Verification { started_at, result: Some(result), message, .. }) = &own.last else {
        let message = match (&own.active, &own.waiting, own.next) {
            (Some(Verification { message: Some(why), .. }), ..) => format!("the first comparison cannot start: {why}"),
            (Some(_), ..) => "the first comparison is under way".into(),
            (None, Some(why), _) => format!("the first comparison waits, as {why}"),
            (None, None, Some(next)) => format!("the first comparison is due at {next}"),
            (None, None, None) => "spec.verify.schedule is suspended".into(),
        };
        return conditions.set(VERIFIED, Truth::Unknown, Reason::NotVerified, &message);
    };
    let (truth, reason) = match result {
        VerificationResult::Equal => (Truth::True, Reason::Equal),
        VerificationResult::Different => (Truth::False, Reason::Different),
        VerificationResult::Failed => (Truth::False, Reason::VerifyFailed),
        VerificationResult::Unverifiable => (Truth::Unknown, Reason::Unverifiable),
    };
    let mut message = format!("at {started_at}, {}", message.as_deref().unwrap_or_default());
    if reason == Reason::Different {
        let (name, namespace) = (&facts.key.name, &facts.key.namespace);
        message += &format!("; to copy again, run: kubectl dk verify {name} --repair -n {namespace}");
    }
    conditions.set(VERIFIED, truth, reason, &message);
}
