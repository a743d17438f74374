//! How the results of checks get from a runner's report to a DataSet, by way of its producer's status.

use datakit_api::{
    DataSetSpec, TransformSpec,
    run_report::ChecksReport,
    status::{CheckResult, Run, TransformStatus},
};
use jiff::{SignedDuration, Timestamp};

use super::{Decision, Facts};
use crate::resolve::{Catalog, DataUse, IndexKey, Key, Object};

/// A worker that has stayed up so long has got past the rows that stopped it. The kubelet forgets a crash as soon.
const RECOVERED_AFTER: SignedDuration = SignedDuration::from_mins(10);

/// For an attempt that succeeded, or failed a check.
pub(super) fn record(facts: &Facts, status: &mut TransformStatus, run: &Run, report: &ChecksReport) {
    let job = facts.children.jobs.iter().find(|job| job.name == run.job);
    let Some(stamp) = job.and_then(|job| job.stamp.as_ref()) else { return };
    status.checked.retain(|dataset, _| stamp.checks.contains_key(dataset));
    for (dataset, uid) in &stamp.outputs {
        let Some(digest) = stamp.checks.get(dataset) else { continue };
        let at = run.finished_at.unwrap_or(facts.now);
        match result(report, dataset, (uid, digest), &run.id, at) {
            Some(result) => status.checked.insert(dataset.clone(), result),
            None => status.checked.remove(dataset),
        };
    }
}

/// A stream has no end at which to pass. Its result is that of a worker which a check has lately stopped.
pub(super) fn follow_stream(facts: &Facts, decision: &mut Decision) {
    let Some(plan) = facts.plan.ok().filter(|plan| plan.spec.is_streaming()) else { return };
    let before = std::mem::take(&mut decision.status.checked);
    for pod in facts.children.pods.iter().filter(|pod| pod.deleted_by.is_none()) {
        let Some((report, at)) = pod.failed_checks.as_deref().filter(|(_, at)| facts.now < *at + RECOVERED_AFTER)
        else {
            continue;
        };
        decision.wake_by(*at + RECOVERED_AFTER);
        for DataUse { key, object, spec, .. } in &plan.outputs {
            let name = key.name.as_str();
            // Once the checks are edited, the pod is about to be replaced.
            let known = before.get(name).filter(|known| known.at == *at).map(|known| known.digest.clone());
            let Some(digest) = known.or(spec.checks_digest()) else { continue };
            let result = result(report, name, (&object.meta.short_uid(), &digest), &pod.workload, *at);
            decision.status.checked.extend(result.filter(|it| !it.failures.is_empty()).map(|it| (name.into(), it)));
        }
    }
}

/// None if the report does not say.
fn result(
    report: &ChecksReport,
    dataset: &str,
    (uid, digest): (&str, &str),
    run: &str,
    at: Timestamp,
) -> Option<CheckResult> {
    let failures = report.failures.get(dataset).cloned().unwrap_or_default();
    let (uid, digest, run, incomplete) = (uid.into(), digest.into(), run.into(), report.incomplete);
    (!incomplete || !failures.is_empty()).then_some(CheckResult { uid, digest, run, at, failures, incomplete })
}

/// Of the last results of the DataSet's producers under its present checks: a failure, or else the newest.
pub fn latest<'a>(catalog: &'a Catalog, key: &Key, dataset: &Object<DataSetSpec>) -> Option<&'a CheckResult> {
    let (uid, digest) = (dataset.meta.short_uid(), dataset.spec.as_ref().ok()?.checks_digest()?);
    let producers =
        catalog.find::<TransformSpec>(IndexKey::produced(key)).filter(|(it, _)| it.namespace == key.namespace);
    let results = producers.filter_map(|(_, transform)| transform.status.checked.get(key.name.as_str()));
    results.filter(|it| it.uid == uid && it.digest == digest).max_by_key(|it| (!it.failures.is_empty(), it.at))
}
