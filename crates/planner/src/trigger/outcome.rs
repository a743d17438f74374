//! How an attempt stands, from its Job and its pods.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{
    CheckFailure,
    run_report::{ChecksReport, OutputReport, RunReport},
    status::{Phase, Reason, Run},
};
use jiff::Timestamp;

use super::{Children, Exit, JobFacts, JobState, PodFacts, PodState};

pub enum AttemptState {
    Starting {
        problem: Option<String>,
    },
    Running,
    /// It looks over, but the cache may only be behind.
    Unconfirmed,
    Ended(Exit),
}

pub fn assess(run: &Run, job: Option<&JobFacts>, children: &Children, now: Timestamp) -> AttemptState {
    let stamp = job.and_then(|job| job.stamp.as_deref());
    let shards = stamp.map_or(1, |stamp| stamp.shards as usize);
    let pods: Vec<&PodFacts> = children.pods_of(&run.job).collect();
    let exits = || pods.iter().filter_map(|pod| Some((pod.shard, pod.exit()?)));
    let successes: BTreeMap<_, _> = exits().filter(|(_, exit)| exit.reason == Reason::Completed).collect();
    if stamp.is_some() && successes.len() >= shards {
        return AttemptState::Ended(combine(&successes.into_values().collect::<Vec<_>>()));
    }
    let state = job.map(|job| job.state);
    // A shard that shares a commit is made again, and the others take over its work.
    let replaces_pods = stamp.is_some_and(|stamp| stamp.shares_commit);
    let mut evictions = exits().map(|(_, exit)| exit).filter(|exit| exit.reason == Reason::Evicted);
    let eviction = evictions.next().filter(|_| !(replaces_pods && matches!(state, Some(JobState::Complete(_)))));
    if let Some(JobState::Complete(at)) = state {
        // Kubernetes counts a pod that exits 0 when it is evicted, so the pod has the last word.
        let pods_may_say_more = (stamp.is_some_and(|stamp| stamp.reports) || !pods.is_empty()) && !children.fresh;
        return if pods.iter().any(|pod| pod.state == PodState::Running && pod.is_live(now)) {
            AttemptState::Running
        } else if let Some(eviction) = eviction {
            AttemptState::Ended(eviction.clone())
        } else if pods_may_say_more {
            AttemptState::Unconfirmed
        } else {
            AttemptState::Ended(Exit { at, ..exit(Reason::Completed, None) })
        };
    }
    let has_failed = matches!(state, Some(JobState::Failed { .. }));
    let has_live_pod = pods.iter().any(|pod| pod.is_live(now) && !(has_failed && pod.state == PodState::Pending));
    if !has_live_pod {
        let failures =
            exits().map(|(_, exit)| exit).filter(|exit| !matches!(exit.reason, Reason::Completed | Reason::Evicted));
        let own_failure =
            failures.min_by_key(|exit| (exit.reason != Reason::CheckFailed, replaces_pods && !exit.is_own_failure()));
        if let Some(failure) = own_failure.filter(|_| has_failed || (pods.len() >= shards && !replaces_pods)) {
            return AttemptState::Ended(failure.clone());
        }
        if has_failed || job.is_none_or(|job| job.deleted) {
            return if children.fresh {
                AttemptState::Ended(without_a_result(run, state, eviction))
            } else {
                AttemptState::Unconfirmed
            };
        }
    }
    let pending = || pods.iter().filter(|pod| pod.state == PodState::Pending);
    // Shards that do not all fit at once take turns, so one that has started is a start.
    if run.phase == Phase::Running
        || pods.len() > pending().count() + exits().filter(|(_, exit)| exit.reason == Reason::Evicted).count()
    {
        return AttemptState::Running;
    }
    let refusal = job
        .and_then(|job| job.refusal.as_ref())
        .filter(|_| pods.is_empty())
        .map(|why| format!("the pod was refused: {why}"));
    AttemptState::Starting { problem: pending().find_map(|pod| pod.problem.clone()).or(refusal) }
}

fn exit(reason: Reason, message: Option<String>) -> Exit {
    Exit { reason, message, report: None, at: None }
}

/// The end of an attempt that no container reported.
fn without_a_result(run: &Run, state: Option<JobState>, eviction: Option<&Exit>) -> Exit {
    match state {
        Some(JobState::Failed { timed_out: true }) => {
            let held_up = run.message.as_ref().map(|problem| format!(": {problem}")).unwrap_or_default();
            exit(Reason::Timeout, Some(format!("it did not finish within spec.timeout{held_up}")))
        }
        Some(JobState::Failed { .. }) => eviction
            .cloned()
            .unwrap_or_else(|| exit(Reason::Evicted, Some("the Job failed and its pod is gone".into()))),
        _ => exit(Reason::JobDeleted, Some("the Job was deleted before it finished".into())),
    }
}

/// One result from those of all shards.
fn combine(shards: &[&Exit]) -> Exit {
    let reports: Option<Vec<&RunReport>> = shards.iter().map(|shard| shard.report.as_ref()).collect();
    let report = reports.map(|reports| {
        let mut total = reports[0].clone();
        reports[1..].iter().for_each(|report| add(&mut total, report));
        let with_rows: Vec<_> =
            reports.iter().filter(|report| report.rows > 0).map(|report| report.fingerprint).collect();
        if with_rows.iter().collect::<BTreeSet<_>>().len() < with_rows.len() {
            total.notes.insert(
                0,
                "shards reported the same rows, so the source plugin ignores sharding; remove spec.cloudquery.shards"
                    .into(),
            );
        }
        total
    });
    let message = report.as_ref().map(|report| report.notes.join("; ")).filter(|notes| !notes.is_empty());
    Exit { reason: Reason::Completed, message, report, at: shards.iter().filter_map(|shard| shard.at).max() }
}

fn add(total: &mut RunReport, shard: &RunReport) {
    let sum = |a: Option<u64>, b: Option<u64>| a.into_iter().chain(b).reduce(u64::wrapping_add);
    total.rows = total.rows.saturating_add(shard.rows);
    total.bytes = total.bytes.saturating_add(shard.bytes);
    total.fingerprint = sum(total.fingerprint, shard.fingerprint);
    total.outputs = total
        .outputs
        .iter()
        .zip(&shard.outputs)
        .map(|(a, b)| OutputReport(a.rows().saturating_add(b.rows()), sum(a.fingerprint(), b.fingerprint())))
        .collect();
    if let Some(theirs) = &shard.checks {
        add_checks(total.checks.get_or_insert_default(), theirs);
    }
    for note in &shard.notes {
        if !total.notes.contains(note) {
            total.notes.push(note.clone());
        }
    }
}

fn add_checks(total: &mut ChecksReport, shard: &ChecksReport) {
    total.incomplete |= shard.incomplete;
    for (dataset, failures) in &shard.failures {
        let known = total.failures.entry(dataset.clone()).or_default();
        for failure in failures {
            let is_same = |it: &&mut CheckFailure| {
                (it.check, &it.table, &it.column) == (failure.check, &failure.table, &failure.column)
            };
            match known.iter_mut().find(is_same) {
                Some(same) => same.rows = same.rows.saturating_add(failure.rows),
                None => known.push(failure.clone()),
            }
        }
    }
}
