//! Connectors, Stores, DataSets and DataSetGroups, for which there is only a status to keep.

use std::collections::BTreeSet;

use datakit_api::{
    ConnectorSpec, DataSetGroupSpec, DataSetSpec, OnFailure, Role, StoreSpec, TransformSpec, duration,
    status::{
        CHECKS_PASSED, COMPLIANT, CheckResult, ConnectorStatus, DataSetGroupStatus, DataSetStatus, Entrypoint, FRESH,
        Reason, Revision, StoreStatus, Truth,
    },
};
use jiff::Timestamp;

use super::{Step, watched};
use crate::{
    resolve::{AnyStatus, Catalog, IndexKey, Key, Object, Resolver, governance},
    trigger::{checks, revision},
};

/// Keeps a Connector's status.
pub fn connector(catalog: &Catalog, connector: &Object<ConnectorSpec>, now: Timestamp) -> Step {
    let (before, spec) = (&connector.status, connector.spec.as_ref());
    let mut conditions = before.conditions.revise(connector.meta.generation, now);
    conditions.ready(spec.map(|_| "valid"));
    let serves = |image: &&str| {
        let mut transforms = catalog.find::<TransformSpec>(IndexKey::image(image));
        before.serving_entrypoints.iter().any(|known| known == image)
            || transforms.any(|(_, transform)| transform.status.entrypoints.get(*image) == Some(&Entrypoint::Serves))
    };
    let images = spec.iter().flat_map(|spec| [spec.image(Role::Source), spec.image(Role::Destination)]).flatten();
    let status = ConnectorStatus {
        observed_generation: connector.meta.generation,
        conditions: conditions.finish(),
        provider: spec.ok().map(|spec| spec.provider().into()),
        serving_entrypoints: images.filter(serves).collect::<BTreeSet<_>>().into_iter().map(String::from).collect(),
    };
    if status == *before {
        Step::default()
    } else {
        Step::write_status(&before.conditions, AnyStatus::Connector(Box::new(status)))
    }
}

/// Keeps a Store's status, apart from its watcher.
pub fn store(resolver: &Resolver, key: &Key, store: &Object<StoreSpec>, now: Timestamp) -> Step {
    let (before, resolved) = (&store.status, resolver.store(key));
    let mut conditions = before.conditions.revise(store.meta.generation, now);
    conditions.ready(resolved.as_ref().map(|resolved| resolved.remark()).as_deref().map_err(|fault| *fault));
    let status = StoreStatus {
        observed_generation: store.meta.generation,
        conditions: conditions.finish(),
        connector: resolved.as_ref().ok().map(|resolved| resolved.connector_name.into()),
        connector_version: resolved.ok().and_then(|resolved| resolved.connector.version.clone()),
        watcher: before.watcher.clone(),
    };
    if status == *before {
        Step::default()
    } else {
        Step::write_status(&before.conditions, AnyStatus::Store(Box::new(status)))
    }
}

/// Keeps a DataSetGroup's status.
pub fn group(resolver: &Resolver, key: &Key, group: &Object<DataSetGroupSpec>, now: Timestamp) -> Step {
    let before = &group.status;
    let (members, fault) = match &group.spec {
        Ok(spec) => {
            let (members, fault) = resolver.group_members(key, spec);
            (Some(format!("{}/{}", members.len(), spec.datasets.len())), fault)
        }
        Err(fault) => (None, Some(fault.clone())),
    };
    let mut conditions = before.conditions.revise(group.meta.generation, now);
    conditions.ready(fault.as_ref().map_or(Ok("all members exist"), Err));
    let status =
        DataSetGroupStatus { observed_generation: group.meta.generation, conditions: conditions.finish(), members };
    if status == *before {
        Step::default()
    } else {
        Step::write_status(&before.conditions, AnyStatus::DataSetGroup(Box::new(status)))
    }
}

/// Keeps a DataSet's status, and advances its revision.
pub fn dataset(
    catalog: &Catalog,
    resolver: &Resolver,
    key: &Key,
    dataset: &Object<DataSetSpec>,
    now: Timestamp,
) -> Step {
    let before = &dataset.status;
    let mut status = revision::count(catalog, key, dataset, now);
    let mut conditions = before.conditions.revise(dataset.meta.generation, now);
    conditions.ready(resolver.dataset(key).as_ref().map(|()| "resolved"));
    let mut wake_at = None;
    status.checks = checks::latest(catalog, key, dataset).cloned().map(Box::new);
    if let Ok(spec) = &dataset.spec {
        watched::count_change((catalog, resolver), key, spec, (&mut status, &mut conditions), now);
        wake_at = freshness(&mut conditions, spec, &status, dataset.meta.created, now);
        checks_passed(&mut conditions, spec, status.checks.as_deref());
        compliance(&mut conditions, &resolver.dataset_findings(key, spec));
    }
    (status.observed_generation, status.conditions) = (dataset.meta.generation, conditions.finish());
    if status == *before {
        return Step { wake_at, ..Step::default() };
    }
    let urgent = status.revision != before.revision;
    Step { urgent, ..Step::write_status(&before.conditions, AnyStatus::DataSet(Box::new(status))) }
}

/// Returns when the condition will change by itself. A sync that finds nothing new shows that the data is up to date.
fn freshness(
    conditions: &mut Revision,
    spec: &DataSetSpec,
    status: &DataSetStatus,
    created: Timestamp,
    now: Timestamp,
) -> Option<Timestamp> {
    let allowed = duration::optional(spec.freshness.as_ref())?;
    let last = status.last_updated.max(status.last_synced);
    let expires = last.unwrap_or(created) + allowed;
    let (truth, reason, message) = match (last, now < expires) {
        (Some(_), true) => (Truth::True, Reason::Fresh, format!("fresh until {expires}")),
        (Some(last), false) => (
            Truth::False,
            Reason::Stale,
            format!("last updated at {last}, over {} ago; check its producer", duration::format(allowed)),
        ),
        (None, true) => (Truth::Unknown, Reason::NeverUpdated, format!("the first update is expected by {expires}")),
        (None, false) => (
            Truth::False,
            Reason::NeverUpdated,
            format!("the first update was expected by {expires}; check its producer"),
        ),
    };
    conditions.set(FRESH, truth, reason, &message);
    (now < expires).then_some(expires)
}

fn checks_passed(conditions: &mut Revision, spec: &DataSetSpec, result: Option<&CheckResult>) {
    let (truth, reason, message) = match result {
        _ if spec.all_checks().next().is_none() => return,
        None => (Truth::Unknown, Reason::NotChecked, "no batch sync has judged these checks yet".into()),
        Some(CheckResult { run, failures, .. }) if failures.is_empty() => {
            (Truth::True, Reason::ChecksPassed, format!("run {run} passed the checks"))
        }
        Some(CheckResult { run, failures, .. }) => {
            let warns = spec.checks.as_ref().is_some_and(|checks| checks.on_failure == Some(OnFailure::Warn));
            let (failures, mode) = (failures.iter().map(ToString::to_string), if warns { " (a warning)" } else { "" });
            (Truth::False, Reason::CheckFailed, format!("run {run}{mode}: {}", Vec::from_iter(failures).join("; ")))
        }
    };
    conditions.set(CHECKS_PASSED, truth, reason, &message);
}

/// Sets Compliant from the findings.
pub fn compliance(conditions: &mut Revision, findings: &[governance::Finding]) {
    match findings {
        [] => conditions.set(COMPLIANT, Truth::True, Reason::NoFindings, ""),
        _ => conditions.set(COMPLIANT, Truth::False, Reason::GovernanceViolation, &governance::summary(findings)),
    }
}
