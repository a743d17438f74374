//! The one gate that every run passes, whatever its cause.

use datakit_api::{
    ConcurrencyPolicy, Kind, Runtime, When, limits,
    status::{Cause, JobRecord, Phase, Reason, Run, STAMP_FORMAT, TransformStatus},
};
use jiff::Timestamp;

use super::{
    Decision, Facts, backfill,
    due::{self, Change, Due},
    job_name, ledger, revision, upstream,
};
use crate::resolve::{DataUse, Id, Plan};

enum Candidate {
    New(Cause),
    Backfill(Timestamp),
    Retry(Box<Run>),
}

enum Next {
    Run(Candidate),
    Wait(Option<String>),
}

enum Verdict {
    Start(Box<JobRecord>),
    /// With the sentence for `status.waiting`. There is none while a run is under way and nothing else is held up.
    Wait(Option<String>),
}

struct Gate<'a, 'd> {
    facts: &'a Facts<'a>,
    plan: &'a Plan<'a>,
    decision: &'d mut Decision,
    /// These two are put back in the status only while they still apply.
    changed_since: Option<Timestamp>,
    queued_since: Option<Timestamp>,
}

pub fn pass(facts: &Facts, decision: &mut Decision) {
    let status = &mut decision.status;
    let (changed_since, queued_since) = (status.changed_since.take(), status.queued_since.take());
    status.next_run = None;
    let outcome = match facts.plan {
        Err(fault) => Verdict::Wait(Some(format!("it is not Ready: {}", fault.message))),
        Ok(plan) if plan.spec.is_streaming() => {
            ledger::stop(decision, Reason::Replaced, "the Transform became a stream", |_| true);
            Verdict::Wait(None)
        }
        Ok(plan) if plan.spec.suspend => Verdict::Wait(Some("it is suspended; unset spec.suspend to resume".into())),
        Ok(plan) => Gate { facts, plan, decision, changed_since, queued_since }.open(),
    };
    (decision.start, decision.status.waiting) = match outcome {
        Verdict::Start(record) => (Some(*record), None),
        Verdict::Wait(why) => (None, stuck_run(&decision.status).or(why).map(limits::clip)),
    };
}

fn stuck_run(status: &TransformStatus) -> Option<String> {
    let run = status.active.iter().find(|run| run.phase == Phase::Starting && run.message.is_some())?;
    Some(format!("run {} cannot start: {}", run.job, run.message.as_deref()?))
}

impl Gate<'_, '_> {
    fn open(&mut self) -> Verdict {
        let (facts, wiring) = (self.facts, self.plan.wiring());
        let due =
            Due::of(facts.world.catalog, facts.key, facts.transform, &self.decision.status, &wiring.inputs, facts.now);
        self.keep_time(&due);
        let (cause, held) = match due.cause() {
            Some(Cause::OnChange) => {
                self.wait_for_upstream().map_or((Some(Cause::OnChange), None), |why| (None, Some(why)))
            }
            cause => (cause, None),
        };
        self.make_way(cause);
        let candidate = match self.candidate(cause) {
            Next::Run(candidate) => candidate,
            Next::Wait(why) => return Verdict::Wait(why.or(held).or_else(|| self.idle(&due))),
        };
        let refusal = |why| format!("the API server refused its Job, which will be tried again: {why}");
        if let Some(why) = self.wait_for_leftovers().or_else(|| facts.refusal.map(refusal)) {
            return Verdict::Wait(Some(why));
        }
        // A wait for inputs is brief, and must not cost a run its place in a queue.
        self.decision.status.queued_since = self.queued_since;
        match self.wait_for_inputs().or_else(|| self.wait_for_stores()) {
            None => Verdict::Start(Box::new(self.job_record(candidate, &due))),
            why => Verdict::Wait(why),
        }
    }

    fn keep_time(&mut self, due: &Due) {
        let status = &mut self.decision.status;
        status.next_run = due.next_slot;
        if let (Some(slot), Some(schedule)) = (due.expired_slot, &mut status.schedule) {
            (status.consumed.slot, schedule.skipped) = (Some(slot), Some(slot));
        }
        let held = if let Change::Held(until) = due.change { Some(until) } else { None };
        let retries = status.active.iter().filter_map(|run| run.retry_at).filter(|time| *time > self.facts.now).min();
        [due.next_slot, due.slot_expires, held, retries]
            .into_iter()
            .flatten()
            .for_each(|time| self.decision.wake_by(time));
    }

    fn wait_for_upstream(&mut self) -> Option<String> {
        self.decision.status.changed_since = self.changed_since;
        let since = self.changed_since.unwrap_or(self.facts.now);
        // One that has queued found its upstream at rest, and keeps its place.
        let blocker = self
            .queued_since
            .is_none()
            .then(|| upstream::blocker(self.facts.world, self.facts.key, since, self.facts.now))??;
        self.decision.status.changed_since = Some(since);
        self.decision.awaits = Some(blocker.awaits);
        Some(format!("an input has changed; waiting for the upstream Transform {:?}", blocker.transform.name))
    }

    fn make_way(&mut self, cause: Option<Cause>) {
        let (Some(cause), policy) = (cause, self.plan.spec.concurrency_policy.unwrap_or_default()) else { return };
        let gives_way = |run: &Run| match policy {
            _ if run.cause == Cause::Backfill => false,
            ConcurrencyPolicy::Replace => true,
            // Whoever asks for a run has usually just fixed what the retry is waiting out.
            ConcurrencyPolicy::Forbid => cause == Cause::Manual && run.phase == Phase::Retrying,
            ConcurrencyPolicy::Allow => false,
        };
        ledger::stop(self.decision, Reason::Replaced, "replaced by a newer run", gives_way);
    }

    fn candidate(&self, cause: Option<Cause>) -> Next {
        let status = &self.decision.status;
        let room = if self.overlaps_allowed() { limits::ACTIVE_RUNS } else { 1 };
        let with_jobs = status.active.iter().filter(|run| run.phase != Phase::Retrying).count();
        if let Some(run) =
            status.active.iter().find(|run| with_jobs < room && run.retry_at.is_some_and(|time| time <= self.facts.now))
        {
            return Next::Run(Candidate::Retry(Box::new(run.clone())));
        }
        let is_backfill = |run: &Run| run.cause == Cause::Backfill;
        let slot = backfill::next_slot(status, self.plan.spec).filter(|_| !status.active.iter().any(is_backfill));
        // A backfill and the present take turns.
        let candidate = match (cause, slot) {
            (Some(cause), None) => Some(Candidate::New(cause)),
            (Some(cause), Some(_)) if status.last_run.as_deref().is_some_and(is_backfill) => {
                Some(Candidate::New(cause))
            }
            (_, slot) => slot.map(Candidate::Backfill),
        };
        let retrying = status.active.iter().filter(|_| with_jobs == 0).find_map(|run| {
            let (next, why) = (run.attempt + 1, run.message.as_deref().unwrap_or_default());
            Some(format!("attempt {next} of run {} is due at {}, after: {why}", run.id, run.retry_at?))
        });
        match (candidate, status.active.first()) {
            (Some(candidate), _) if status.active.len() < room => Next::Run(candidate),
            (Some(_), Some(_)) if room > 1 => {
                Next::Wait(Some(format!("a run is due, but {room} are under way, which is the limit")))
            }
            (Some(_), Some(run)) => {
                Next::Wait(retrying.or_else(|| Some(format!("a run is due; waiting for {} to end", run.job))))
            }
            _ => Next::Wait(retrying),
        }
    }

    fn overlaps_allowed(&self) -> bool {
        self.plan.spec.concurrency_policy == Some(ConcurrencyPolicy::Allow)
    }

    /// A stream that this Transform used to be, or a pod of an earlier Transform of its name.
    fn wait_for_leftovers(&self) -> Option<String> {
        let (children, status) = (self.facts.children, &self.decision.status);
        if let Some(deployment) = children.deployments.iter().find(|deployment| deployment.owner == self.plan.meta.uid)
        {
            return Some(format!("waiting for the Deployment {} to be removed", deployment.name));
        }
        let is_known = |workload: &str| {
            status.active.iter().any(|run| run.job == workload)
                || children.jobs_of(self.plan.meta).any(|job| job.name == workload)
        };
        let pod = children.pods.iter().find(|pod| pod.is_live(self.facts.now) && !is_known(&pod.workload))?;
        Some(format!("waiting for the earlier pod {} to end", pod.name))
    }

    /// No run starts on half of what one success wrote.
    fn wait_for_inputs(&mut self) -> Option<String> {
        let catalog = self.facts.world.catalog;
        let input = self.plan.inputs.iter().find(|input| revision::is_behind(catalog, &input.key, input.object))?;
        self.decision.awaits = Some(Id::new(Kind::DataSet, &input.key));
        Some(format!("waiting for the revision of {:?} to advance", input.key.name))
    }

    fn wait_for_stores(&mut self) -> Option<String> {
        for store in self.plan.stores.iter().map(|used| &used.store) {
            let Some(limit) = store.spec.max_concurrent_runs else { continue };
            if !self.facts.world.queue.admits(&store.key.to_string(), limit as usize, self.facts.key, self.queued_since)
            {
                self.decision.status.queued_since = Some(self.queued_since.unwrap_or(self.facts.now));
                return Some(format!("queued for store {:?}, whose maxConcurrentRuns is {limit}", store.key.name));
            }
        }
        None
    }

    fn job_record(&self, candidate: Candidate, due: &Due) -> JobRecord {
        let (facts, plan, status) = (self.facts, self.plan, &self.decision.status);
        let number = status.job_count + 1;
        let job = job_name(facts.key, plan.meta, number);
        let stores = plan.stores.iter().map(|used| used.store.key.to_string()).collect();
        let first = Run { id: job.clone(), job, number, attempt: 1, started_at: facts.now, stores, ..Run::default() };
        let mut consumed = status.consumed.clone();
        let run = match candidate {
            Candidate::New(cause) => {
                let request = due.request.map(String::from);
                (consumed.slot, consumed.request) = (due.slot.or(consumed.slot), request.clone().or(consumed.request));
                Run { cause, slot: due.slot, request, ..first }
            }
            Candidate::Backfill(slot) => Run { cause: Cause::Backfill, slot: Some(slot), ..first },
            Candidate::Retry(before) => {
                let was_evicted = before.has_excused_eviction();
                let attempt = before.attempt + u32::from(!was_evicted && !before.has_reason(Reason::Restarted));
                let Run { id, cause, slot, request, evictions, .. } = *before;
                Run { id, attempt, evictions: evictions + u32::from(was_evicted), cause, slot, request, ..first }
            }
        };
        let backfill = status.backfill.as_ref().filter(|_| run.cause == Cause::Backfill && run.id == run.job);
        if run.cause != Cause::Backfill {
            let revisions =
                plan.inputs.iter().map(|input| (input.key.name.to_string(), due::revision_of(input.object)));
            consumed.revisions = revisions.filter(|(_, revision)| revision.count > 0).collect();
            consumed.spec = Some(due::spec_digest(facts.transform, plan.spec));
        }
        let is_sync = plan.spec.runtime == Runtime::Cloudquery;
        let copied_until = status.copied_until.filter(|_| plan.has_window() && run.cause != Cause::Backfill);
        let last_rows = |output: &DataUse| {
            output.spec.checks.as_ref()?.max_shrink.as_ref()?;
            status.produced.get(output.key.name.as_str()).filter(|it| it.uid == output.object.meta.short_uid())?.rows
        };
        let synced = || plan.outputs.iter().filter(|_| is_sync).map(|output| (output.key.name.to_string(), output));
        JobRecord {
            format: STAMP_FORMAT,
            backfill: backfill.map(|backfill| backfill.request.clone()),
            run,
            consumed,
            outputs: plan
                .outputs
                .iter()
                .map(|output| (output.key.name.to_string(), output.object.meta.short_uid().into()))
                .collect(),
            pod: (facts.pod_digest)(&status.entrypoints),
            shards: plan.spec.shards(),
            shares_commit: plan.shares_commit(),
            copied_until,
            reports: is_sync,
            checks: synced().filter_map(|(name, output)| Some((name, output.spec.checks_digest()?))).collect(),
            last_rows: synced().filter_map(|(name, output)| Some((name, last_rows(output)?))).collect(),
        }
    }

    /// What would start a run, when none is under way or due.
    fn idle(&self, due: &Due) -> Option<String> {
        let spec = self.plan.spec;
        if !self.decision.status.active.is_empty() {
            return None;
        }
        let needs_all = spec
            .trigger
            .as_ref()
            .and_then(|trigger| trigger.on_change.as_ref())
            .is_some_and(|options| options.when == Some(When::All));
        let mut causes = Vec::from_iter(due.next_slot.map(|slot| format!("the next slot, at {slot}")));
        match &due.change {
            Change::Awaiting(inputs) if !inputs.is_empty() => {
                let which = if inputs.len() == 1 {
                    ""
                } else if needs_all {
                    "each of "
                } else {
                    "any of "
                };
                causes.push(format!("a change to {which}{}", limits::brief_list(inputs)));
            }
            Change::Held(until) => causes.push(format!("onChange.minInterval to pass, at {until}")),
            _ => {}
        }
        if spec.schedule().is_some_and(|schedule| schedule.suspend) {
            causes.push("spec.trigger.schedule.suspend to be unset".into());
        }
        if spec.trigger.is_none() {
            causes.push("a change to its spec".into());
        }
        if causes.is_empty() {
            let key = self.facts.key;
            causes.push(format!("a request: kubectl dk run {} -n {}", key.name, key.namespace));
        }
        Some(format!("waiting for {}", causes.join(", or for ")))
    }
}
