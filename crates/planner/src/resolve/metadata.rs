//! Metadata as the API server sends it, and what its `managedFields` tell: who set which label or annotation, and when.

use std::collections::BTreeMap;

use compact_str::CompactString;
use datakit_api::{
    Labels,
    names::{self, annotation, label},
};
use jiff::Timestamp;
use serde::{Deserialize, de::IgnoredAny};

/// The field manager of statuses. An entry under the operator's plain name was left by a PUT of the status, which before
/// Kubernetes 1.36 takes every label and annotation away from its owner.
pub const STATUS_MANAGER: &str = "datakit-operator-status";

/// Set by a command and not by a manifest, so an apply must not come to own them and remove them.
const IMPERATIVE: [&str; 6] = [
    annotation::RUN_REQUESTED,
    annotation::CANCEL_REQUESTED,
    annotation::BACKFILL_REQUESTED,
    annotation::VERIFY_REQUESTED,
    annotation::DATA_VERSION,
    annotation::LAST_APPLIED,
];

/// One entry of `managedFields`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Manager {
    manager: CompactString,
    operation: CompactString,
    pub(super) time: Option<Timestamp>,
    pub(super) subresource: Option<CompactString>,
    #[serde(rename = "fieldsV1")]
    fields: Fields,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct Fields {
    #[serde(rename = "f:metadata")]
    metadata: MetadataFields,
    #[serde(rename = "f:spec")]
    spec: Option<IgnoredAny>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct MetadataFields {
    #[serde(rename = "f:labels")]
    labels: BTreeMap<CompactString, IgnoredAny>,
    #[serde(rename = "f:annotations")]
    annotations: BTreeMap<CompactString, IgnoredAny>,
}

impl Manager {
    /// Whether it is a server-side apply of the manifest.
    pub fn applies_manifest(&self) -> bool {
        self.operation == "Apply" && self.subresource.is_none() && self.fields.spec.is_some()
    }

    /// Whether it is what a PUT of the status left.
    pub fn replaced_status(&self) -> bool {
        self.manager == names::OPERATOR && self.subresource.is_some()
    }

    fn owns_label(&self, key: &str) -> bool {
        has_field(&self.fields.metadata.labels, key)
    }

    fn owns_annotation(&self, key: &str) -> bool {
        has_field(&self.fields.metadata.annotations, key)
    }
}

fn has_field(fields: &BTreeMap<CompactString, IgnoredAny>, key: &str) -> bool {
    fields.keys().any(|field| field.strip_prefix("f:") == Some(key))
}

/// The parts of an object that are as a restore from backup brought them back. They asked for runs in its earlier life.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Restored {
    /// The spec.
    pub spec: bool,
    /// The annotation `run-requested`.
    pub run_request: bool,
    /// The annotation `backfill-requested`.
    pub backfill_request: bool,
    /// The annotation `data-version`.
    pub data_version: bool,
}

/// The part of an object's metadata that is read.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct RawMeta {
    /// The object's name.
    pub name: String,
    /// Empty for a Connector, and in a file that names none.
    pub namespace: String,
    /// Empty in a file.
    pub uid: String,
    /// Empty in a file.
    pub resource_version: String,
    /// Counts the changes of the spec.
    pub generation: i64,
    /// When it was made.
    pub creation_timestamp: Option<Timestamp>,
    /// Set once it is being deleted.
    pub deletion_timestamp: Option<Timestamp>,
    /// All of its labels.
    pub labels: Labels,
    /// All of its annotations.
    pub annotations: Labels,
    /// Who has set which fields.
    pub managed_fields: Vec<Manager>,
}

impl RawMeta {
    /// The labels and annotations that a PUT of the status left with no owner, so that no apply would remove them.
    /// Each is `labels` or `annotations`, and a key.
    pub fn disowned_keys(&self) -> Vec<(&'static str, &str)> {
        let managers = || self.managed_fields.iter();
        if !managers().any(Manager::replaced_status) || !managers().any(Manager::applies_manifest) {
            return Vec::new();
        }
        let labels = self.labels.keys().filter(|key| !key.starts_with("velero.io/"));
        let labels = labels.filter(|key| !managers().any(|manager| manager.owns_label(key)));
        let annotations = self.annotations.keys().filter(|key| !IMPERATIVE.contains(&key.as_str()));
        let annotations = annotations.filter(|key| !managers().any(|manager| manager.owns_annotation(key)));
        labels.map(|key| ("labels", key.as_str())).chain(annotations.map(|key| ("annotations", key.as_str()))).collect()
    }

    pub(super) fn restored(&self) -> Restored {
        if !self.labels.contains_key(label::RESTORED) {
            return Restored::default();
        }
        let later = || self.managed_fields.iter().filter(|manager| manager.time > self.creation_timestamp);
        let is_old = |key| !later().any(|manager| manager.owns_annotation(key));
        Restored {
            spec: self.generation <= 1,
            run_request: is_old(annotation::RUN_REQUESTED),
            backfill_request: is_old(annotation::BACKFILL_REQUESTED),
            data_version: is_old(annotation::DATA_VERSION),
        }
    }
}
