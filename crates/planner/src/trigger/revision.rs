//! How a success becomes a DataSet revision, exactly once.
//!
//! One write to the Transform's status records the success and all that it wrote. Each DataSet then counts what its
//! producers have recorded, and remembers how far it has counted.

use datakit_api::{
    DataSetSpec, TransformSpec, limits,
    names::annotation,
    run_report::{OutputReport, RunReport},
    status::{DataSetStatus, ObjectCounter, Produced, Run, TransformStatus},
};
use jiff::Timestamp;

use super::Facts;
use crate::resolve::{Catalog, IndexKey, Key, Object};

pub(super) fn record_success(facts: &Facts, status: &mut TransformStatus, run: &Run, report: Option<&RunReport>) {
    status.success_count += 1;
    let job = facts.children.jobs.iter().find(|job| job.name == run.job);
    let outputs = job.and_then(|job| job.stamp.as_ref()).map_or(&[][..], |stamp| &stamp.outputs);
    let at = run.finished_at.unwrap_or(facts.now);
    for (index, (dataset, uid)) in outputs.iter().enumerate() {
        let own = report.and_then(|report| report.outputs.get(index));
        let rows = own.and_then(|OutputReport(rows, _)| i64::try_from(*rows).ok());
        let fingerprint =
            report.map(|report| own.map_or(report.fingerprint, |OutputReport(_, fingerprint)| *fingerprint));
        let fingerprint = fingerprint.map(|fingerprint| fingerprint.map(|bits| format!("{bits:016x}")));
        let before =
            status.produced.get_mut(dataset).filter(|before| before.uid == *uid && before.fingerprint.is_some());
        match (before, fingerprint) {
            (Some(before), Some(fingerprint)) if fingerprint.is_none() || fingerprint == before.fingerprint => {
                (before.synced_at, before.rows) = (at, rows);
            }
            (_, fingerprint) => {
                let produced = Produced {
                    uid: uid.clone(),
                    success: status.success_count,
                    run: run.id.clone(),
                    changed_at: at,
                    synced_at: at,
                    rows,
                    fingerprint: fingerprint.map(|fingerprint| fingerprint.unwrap_or_else(|| "none".into())),
                };
                status.produced.insert(dataset.clone(), produced);
            }
        }
    }
    status.produced.retain(|dataset, produced| {
        let is_output = outputs.iter().any(|(output, _)| output == dataset);
        is_output || is_uncounted(facts.world.catalog, facts.key, facts.transform, dataset, produced)
    });
}

/// A run that did not succeed may have written part of its rows, so the next success is a change whatever it writes.
pub(super) fn forget_fingerprints(status: &mut TransformStatus) {
    status.produced.values_mut().for_each(|produced| produced.fingerprint = None);
}

/// Whether `dataset` has yet to count what the Transform at `key` recorded for it.
pub(crate) fn is_uncounted(
    catalog: &Catalog,
    key: &Key,
    transform: &Object<TransformSpec>,
    dataset: &str,
    produced: &Produced,
) -> bool {
    catalog.get::<DataSetSpec>(&key.sibling(dataset)).is_some_and(|dataset| {
        let counted = dataset.status.counted.get(key.name.as_str());
        !dataset.meta.unreadable_status
            && dataset.meta.short_uid() == produced.uid
            && transform.meta.mark(produced.success).is_ahead_of(counted)
    })
}

/// Whether the DataSet's revision is about to advance.
pub(super) fn is_behind(catalog: &Catalog, key: &Key, dataset: &Object<DataSetSpec>) -> bool {
    let uncounted =
        |(name, mark, _): (&str, ObjectCounter, &Produced)| mark.is_ahead_of(dataset.status.counted.get(name));
    !dataset.meta.unreadable_status
        && (new_data_version(dataset).is_some() || producers(catalog, key, dataset).any(uncounted))
}

/// The DataSet's status with every success and signal counted.
pub fn count(catalog: &Catalog, key: &Key, dataset: &Object<DataSetSpec>, now: Timestamp) -> DataSetStatus {
    let mut status = dataset.status.clone();
    let counted = std::mem::take(&mut status.counted);
    let mut producers: Vec<_> = producers(catalog, key, dataset).collect();
    producers.sort_by_key(|(_, _, produced)| produced.changed_at);
    for (name, mark, produced) in producers {
        if mark.is_ahead_of(counted.get(name)) {
            status.revision += 1;
            (status.last_updated, status.updated_by, status.rows) =
                (Some(produced.changed_at), Some(produced.run.clone()), produced.rows);
        }
        status.last_synced = status.last_synced.max(Some(produced.synced_at));
        status.counted.insert(name.into(), mark);
    }
    // A producer whose status cannot be read may be fixed, and must not then be counted again.
    let is_unreadable = |name: &str| {
        catalog.get::<TransformSpec>(&key.sibling(name)).is_some_and(|producer| producer.meta.unreadable_status)
    };
    status.counted.extend(counted.into_iter().filter(|(name, _)| is_unreadable(name)));
    if let Some(version) = new_data_version(dataset) {
        status.revision += 1;
        (status.last_updated, status.updated_by, status.rows) =
            (Some(now), Some(limits::clip(format!("data-version {version}"))), None);
    }
    status.data_version = dataset.meta.annotation(annotation::DATA_VERSION).map(String::from).or(status.data_version);
    status
}

fn new_data_version(dataset: &Object<DataSetSpec>) -> Option<&str> {
    dataset.meta.annotation(annotation::DATA_VERSION).filter(|version| {
        !dataset.meta.restored.data_version && dataset.status.data_version.as_deref() != Some(version)
    })
}

fn producers<'a>(
    catalog: &'a Catalog,
    key: &'a Key,
    dataset: &Object<DataSetSpec>,
) -> impl Iterator<Item = (&'a str, ObjectCounter, &'a Produced)> + use<'a> {
    let uid = dataset.meta.short_uid();
    catalog.find::<TransformSpec>(IndexKey::produced(key)).filter_map(move |(producer, transform)| {
        let produced = transform.status.produced.get(key.name.as_str()).filter(|produced| produced.uid == uid)?;
        Some((producer.name.as_str(), transform.meta.mark(produced.success), produced))
    })
}
