//! Brings the status's record of runs up to date with the Jobs.

use datakit_api::{
    Retry, RetryStrategy, duration, limits,
    names::annotation,
    schedule::Schedule,
    status::{Cause, Phase, Reason, Run, TransformStatus},
};
use jiff::SignedDuration;

use super::{
    Decision, Exit, Facts, backfill, checks, entrypoint, history,
    outcome::{AttemptState, assess},
    revision,
};

const DEFAULT_START_TIMEOUT: SignedDuration = SignedDuration::from_mins(10);
/// How soon to look again when the API server shows a pod that the cache does not have.
const RECHECK: SignedDuration = SignedDuration::from_secs(5);

/// Records Jobs that were made since the status was last written. Their stamps say what they consumed.
pub fn adopt(facts: &Facts, decision: &mut Decision) {
    let status = &mut decision.status;
    for stamp in facts.children.unrecorded(&facts.transform.meta, status) {
        status.job_count = stamp.run.number;
        status.consumed = stamp.consumed.clone();
        (status.changed_since, status.queued_since) = (None, None);
        status.active.retain(|earlier_attempt| earlier_attempt.id != stamp.run.id);
        status.active.push(stamp.run.clone());
        backfill::note_start(status, stamp);
        decision.started.push(stamp.run.clone());
    }
}

/// Moves each run under way to the phase that its Job and pods are in.
pub fn follow(facts: &Facts, decision: &mut Decision) {
    for mut run in std::mem::take(&mut decision.status.active) {
        if run.phase == Phase::Retrying {
            decision.status.active.push(run);
            continue;
        }
        let job = facts.children.jobs_of(&facts.transform.meta).find(|job| job.name == run.job);
        if let Ok(plan) = facts.plan {
            entrypoint::learn(
                &mut decision.status.entrypoints,
                plan,
                facts.children.pods_of(&run.job).filter(|_| run.phase == Phase::Starting),
            );
        }
        match assess(&run, job, facts.children, facts.now) {
            AttemptState::Ended(exit) => {
                end(facts, decision, run, exit);
                continue;
            }
            AttemptState::Unconfirmed => decision.needs_fresh_children = true,
            _ if run.phase == Phase::Stopping => {}
            AttemptState::Running => (run.phase, run.message) = (Phase::Running, None),
            AttemptState::Starting { problem } => {
                let made_from = job.and_then(|job| job.stamp.as_ref()).map(|stamp| &stamp.pod);
                let is_outdated = problem.is_some()
                    && facts.plan.is_ok()
                    && made_from.is_some_and(|pod| *pod != (facts.pod_digest)(&decision.status.entrypoints));
                // A problem is kept while its pod is replaced or the operator restarts.
                run.message = problem.map(limits::clip).or(run.message);
                watch_start(facts, decision, &mut run, is_outdated);
            }
        }
        if facts.children.fresh && job.is_none_or(|job| job.deleted) {
            decision.wake_by(facts.now + RECHECK);
        }
        decision.status.active.push(run);
    }
    let cancelled = facts.transform.meta.annotation(annotation::CANCEL_REQUESTED).unwrap_or_default();
    stop(decision, Reason::Cancelled, "cancelled on request", |run| cancelled.split(',').any(|id| id.trim() == run.id));
    for time in facts.children.pods.iter().filter(|pod| pod.is_live(facts.now)).filter_map(|pod| pod.given_up_at()) {
        decision.wake_by(time);
    }
    history::trim(facts, &mut decision.status);
}

/// Stops the runs that `which` picks. One that is between attempts just ends.
pub fn stop(decision: &mut Decision, reason: Reason, message: &str, which: impl Fn(&Run) -> bool) {
    for mut run in std::mem::take(&mut decision.status.active) {
        match run.phase {
            _ if !which(&run) => {}
            Phase::Retrying => {
                let status = &mut decision.status;
                for attempt in status
                    .history
                    .iter_mut()
                    .chain(status.last_run.as_deref_mut())
                    .filter(|attempt| attempt.job == run.job)
                {
                    attempt.retry_at = None;
                }
                backfill::note_end(status, &run);
                continue;
            }
            // A stop that would lead to another attempt gives way to one that does not.
            Phase::Stopping if !run.has_reason(Reason::Restarted) && !run.has_reason(Reason::StartTimeout) => {}
            _ => begin_stopping(&mut run, reason, message.into()),
        }
        decision.status.active.push(run);
    }
}

fn begin_stopping(run: &mut Run, reason: Reason, message: String) {
    (run.phase, run.reason, run.message) = (Phase::Stopping, Some(reason.name().into()), Some(limits::clip(message)));
}

/// A pod that cannot start never blocks later runs for good.
fn watch_start(facts: &Facts, decision: &mut Decision, run: &mut Run, is_outdated: bool) {
    let wanted = facts.transform.spec.as_ref().ok().and_then(|spec| duration::optional(spec.start_timeout.as_ref()));
    let timeout = wanted.unwrap_or(DEFAULT_START_TIMEOUT);
    // Events outlast the pod, which is about to be deleted.
    let problem = || {
        let name = facts.children.pods_of(&run.job).next().map_or(&run.job, |pod| &pod.name);
        let events = format!("kubectl get events --field-selector involvedObject.name={name}");
        run.message.clone().unwrap_or_else(|| format!("see {events} -n {}", facts.key.namespace))
    };
    let is_late = facts.now >= run.started_at + timeout;
    let is_held_by_us = || {
        let mut pods = facts.children.pods_of(&run.job).peekable();
        pods.peek().is_some() && pods.all(|pod| pod.waits_at_gate())
    };
    if is_outdated {
        let message = format!("started again with a changed pod, after: {}", problem());
        begin_stopping(run, Reason::Restarted, message);
    } else if is_late && is_held_by_us() {
        let message = "started again, as its pod kept the operator's scheduling gate; unless the operator was down, \
                       see its log for why it cannot patch pods";
        begin_stopping(run, Reason::Restarted, message.into());
    } else if is_late {
        let message = format!("it did not start within {}: {}", duration::format(timeout), problem());
        begin_stopping(run, Reason::StartTimeout, message);
    } else {
        decision.wake_by(run.started_at + timeout);
    }
}

fn end(facts: &Facts, decision: &mut Decision, mut run: Run, exit: Exit) {
    let status = &mut decision.status;
    let succeeded = exit.reason == Reason::Completed;
    if succeeded || run.phase != Phase::Stopping {
        (run.reason, run.message) = (Some(exit.reason.name().into()), exit.message.map(limits::clip));
    }
    let was_called_off =
        [Reason::Cancelled, Reason::Replaced, Reason::Restarted].iter().any(|reason| run.has_reason(*reason));
    run.phase = match (succeeded, was_called_off) {
        (true, _) => Phase::Succeeded,
        (false, true) => Phase::Cancelled,
        (false, false) => Phase::Failed,
    };
    run.finished_at = Some(exit.at.unwrap_or(facts.now).max(run.started_at));
    run.stores.clear();
    let as_stored = |count: u64| i64::try_from(count).unwrap_or(i64::MAX);
    (run.rows, run.bytes) = exit
        .report
        .as_ref()
        .filter(|_| succeeded)
        .map(|report| (as_stored(report.rows), as_stored(report.bytes)))
        .unzip();
    let outputs = exit.report.as_ref().filter(|_| succeeded).map(|report| history::output_rows(facts, &run, report));
    run.outputs = outputs.unwrap_or_default();

    let policy = facts.transform.spec.as_ref().ok().and_then(|spec| spec.retry.as_deref());
    let failed_a_check = exit.reason == Reason::CheckFailed;
    let checked = exit.report.as_ref().filter(|_| succeeded || failed_a_check);
    let checked = checked.map(|report| report.checks.as_deref().cloned().unwrap_or_default());
    checked.iter().for_each(|report| checks::record(facts, status, &run, report));
    note_window(facts, status, &run);
    if succeeded {
        revision::record_success(facts, status, &run, exit.report.as_ref());
    } else if run.has_reason(Reason::Restarted) {
        run.retry_at = Some(facts.now);
    } else {
        if !checked.is_some_and(|report| report.wrote_nothing) {
            revision::forget_fingerprints(status);
        }
        let pause = match policy {
            _ if failed_a_check => None,
            _ if run.has_excused_eviction() => Some(SignedDuration::ZERO),
            Some(policy) if run.phase == Phase::Failed => pause_after(policy, run.attempt),
            _ => None,
        };
        run.retry_at = pause.map(|pause| facts.now + pause);
    }
    if !run.has_reason(Reason::Restarted) {
        entrypoint::forget_crashes(&mut status.entrypoints);
    }
    match run.retry_at {
        Some(_) => status.active.push(Run { phase: Phase::Retrying, ..run.clone() }),
        None => backfill::note_end(status, &run),
    }
    status.history.insert(0, run.clone());
    status.last_run = Some(Box::new(run.clone()));
    decision.ended.push(run);
}

/// The wait before the attempt that follows `attempt`, unless that was the last.
fn pause_after(policy: &Retry, attempt: u32) -> Option<SignedDuration> {
    let shortest = duration::optional(policy.min_interval.as_ref()).unwrap_or(SignedDuration::from_secs(10));
    let longest =
        duration::optional(policy.max_interval.as_ref()).unwrap_or(shortest.max(SignedDuration::from_mins(10)));
    let doublings = if policy.strategy == Some(RetryStrategy::Fixed) { 0 } else { attempt.clamp(1, 30) - 1 };
    (attempt < policy.max_attempts.unwrap_or(3)).then(|| shortest.saturating_mul(1 << doublings).min(longest))
}

/// A slot that is missed or fails leaves its range to the next run.
fn note_window(facts: &Facts, status: &mut TransformStatus, run: &Run) {
    let Some(plan) = facts.plan.ok().filter(|_| run.cause != Cause::Backfill) else { return };
    let schedule = plan.spec.schedule().filter(|_| plan.has_window()).and_then(|it| Schedule::from_spec(it).ok());
    let slot = schedule.as_ref().and_then(|schedule| schedule.latest(run.slot.unwrap_or(run.started_at)));
    status.copied_until = match schedule.zip(slot) {
        Some((_, slot)) if run.phase == Phase::Succeeded => status.copied_until.max(Some(slot)),
        Some((schedule, slot)) => status.copied_until.or(schedule.before(slot)),
        None => None,
    };
}
