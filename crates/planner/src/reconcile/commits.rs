//! Takes the commits of a streaming sync to `status.produced`, where DataSets count them as they do a run's.
//!
//! A worker's report is a total, and one write records how far it has been counted and what that changed. What cannot
//! be known, such as the last commits of a pod that is gone, counts as a change.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{
    DataSetSpec, duration,
    status::{COMMITTING, CountedCommits, Produced, Reason, Revision, TransformStatus, Truth},
    stream_report::StreamReport,
};
use jiff::{SignedDuration, Timestamp};

use crate::trigger::{Facts, PodFacts, PodState, WorkerLogs, revision};

/// While nothing changes, `lastSynced` is written this often, or three times within a DataSet's `freshness`.
const IDLE_WRITE_INTERVAL: SignedDuration = SignedDuration::from_mins(5);
/// Beyond the pause between two rounds.
const STALLED_AFTER: SignedDuration = SignedDuration::from_mins(10);
const DEFAULT_RESYNC_INTERVAL: SignedDuration = SignedDuration::from_mins(1);

/// Also sets Committing.
pub fn follow(facts: &Facts, logs: &WorkerLogs, status: &mut TransformStatus, conditions: &mut Revision) {
    let workers = Vec::from_iter(facts.children.pods.iter().filter(|pod| pod.is_committing_worker()));
    let report_of = |pod: &PodFacts| logs.get(&pod.name)?.report.as_ref();
    let before = std::mem::take(&mut status.commits);
    let mut changed = BTreeSet::new();
    for (_, gone) in before.iter().filter(|(name, _)| !workers.iter().any(|pod| pod.name == **name)) {
        changed.extend(gone.changes.keys().cloned());
        changed.extend(facts.plan.iter().flat_map(|plan| &plan.outputs).map(|output| output.key.name.to_string()));
    }
    for pod in &workers {
        let mut counted = before.get(&pod.name).cloned().unwrap_or_default();
        if let Some(report) = report_of(pod).filter(|report| !report.changes.is_empty()) {
            changed.extend(uncounted(report, &counted).cloned());
            counted = CountedCommits { started_at: Some(report.started_at), changes: report.changes.clone() };
        }
        // One that only ever crashes leaves nothing to count when it goes.
        if pod.restarts == 0 || !counted.changes.is_empty() {
            status.commits.insert(pod.name.clone(), counted);
        }
    }

    // Each shard has a part of the rows, so the outputs are as old as the one that is furthest behind.
    let shards = facts.transform.spec.as_ref().map_or(1, |spec| spec.shards() as usize);
    let times = workers.iter().map(|pod| report_of(pod)?.synced_at);
    let synced = times.min().flatten().filter(|_| workers.len() >= shards);
    let synced = synced.map(|time| datakit_api::schedule::whole_second(time).min(facts.now));
    let written = workers.iter().filter_map(|pod| report_of(pod)).flat_map(|report| report.changes.keys().cloned());
    let outputs = BTreeSet::from_iter(written.chain(changed.iter().cloned()));
    record(facts, status, outputs.into_iter().map(|name| (changed.contains(&name), name)), synced);

    let current = Vec::from_iter(workers.into_iter().filter(|pod| pod.deleted_by.is_none()));
    if !current.is_empty() {
        let (truth, reason, message) = judge(facts, logs, &current);
        conditions.set(COMMITTING, truth, reason, &message);
    }
}

impl PodFacts {
    /// Whether it is a worker of a streaming sync that has started and not ended.
    pub fn is_committing_worker(&self) -> bool {
        self.logs_commits && self.state == PodState::Running
    }
}

fn uncounted<'a>(report: &'a StreamReport, counted: &'a CountedCommits) -> impl Iterator<Item = &'a String> {
    let is_same_process = counted.started_at == Some(report.started_at);
    let is_counted = move |name: &String| is_same_process && counted.changes.get(name) == report.changes.get(name);
    report.changes.keys().filter(move |name| !is_counted(name))
}

/// `outputs` says of each DataSet whether it has changed.
fn record(
    facts: &Facts,
    status: &mut TransformStatus,
    outputs: impl Iterator<Item = (bool, String)>,
    synced: Option<Timestamp>,
) {
    let (catalog, success) = (facts.world.catalog, status.success_count + 1);
    let mut recorded = BTreeMap::new();
    for (has_changed, name) in outputs {
        let Some(dataset) = catalog.get::<DataSetSpec>(&facts.key.sibling(&name)) else { continue };
        let uid = dataset.meta.short_uid();
        let before = status.produced.get(&name).filter(|before| before.uid == uid);
        // Never the present time: a stream that crashes or rolls must not make its outputs look fresh.
        let synced_at = synced.max(before.map(|it| it.synced_at)).unwrap_or(dataset.meta.created);
        let freshness = dataset.spec.as_ref().ok().and_then(|spec| duration::optional(spec.freshness.as_ref()));
        let interval = freshness.map_or(IDLE_WRITE_INTERVAL, |allowed| IDLE_WRITE_INTERVAL.min(allowed / 3));
        let produced = match before.filter(|_| !has_changed) {
            Some(before) if synced_at < before.synced_at + interval => before.clone(),
            Some(before) => Produced { synced_at, ..before.clone() },
            None => {
                status.success_count = success;
                let run = facts.transform.meta.workload_stem(facts.key);
                let changed_at = dataset.status.last_updated.map_or(synced_at, |known| known.max(synced_at));
                Produced { uid: uid.into(), success, run, changed_at, synced_at, ..Produced::default() }
            }
        };
        recorded.insert(name, produced);
    }
    if let Some(plan) = facts.plan.ok().filter(|_| !recorded.is_empty()) {
        status.produced.retain(|name, produced| {
            plan.outputs.iter().any(|output| output.key.name == name)
                || revision::is_uncounted(catalog, facts.key, facts.transform, name, produced)
        });
    }
    status.produced.extend(recorded);
}

/// No message holds a time that moves while all is well, since each would cost a write.
fn judge(facts: &Facts, logs: &WorkerLogs, workers: &[&PodFacts]) -> (Truth, Reason, String) {
    let options = facts.transform.spec.as_ref().ok().and_then(|spec| spec.cloudquery.as_ref());
    let pause = options.and_then(|options| duration::optional(options.resync_interval.as_ref()));
    let limit = STALLED_AFTER + pause.unwrap_or(DEFAULT_RESYNC_INTERVAL);
    let stored = facts.transform.status.conditions.get(COMMITTING);
    let mut verdict = (Truth::True, Reason::Committing, "it commits what its source has".to_string());
    for pod in workers {
        let (name, log) = (&pod.name, logs.get(&pod.name));
        let unknown = |why: String| (Truth::Unknown, Reason::NotReported, why);
        match (log.and_then(|log| log.error.as_ref()), log.and_then(|log| log.report.as_ref())) {
            (Some(error), _) => {
                verdict = unknown(format!("no revision advances while the log of {name} cannot be read: {error}"));
            }
            (None, Some(report)) if facts.now >= report.active_at + limit => {
                let since = datakit_api::schedule::whole_second(report.active_at);
                let logs = format!("kubectl dk logs {} -n {}", facts.key.name, facts.key.namespace);
                let message = format!("nothing has moved in {name} since {since}; look for a lock, and see {logs}");
                return (Truth::False, Reason::StreamStalled, message);
            }
            (None, Some(report)) if report.synced_at.is_some() => {}
            // An operator that has just started has read no log yet.
            (None, None)
                if log.is_none()
                    && let Some(stored) = stored =>
            {
                let reason = Reason::ALL.iter().find(|reason| reason.name() == stored.reason);
                return (stored.status, reason.copied().unwrap_or(Reason::NotReported), stored.message.clone());
            }
            (None, _) => verdict = unknown(format!("{name} has reported no commit yet")),
        }
    }
    verdict
}
