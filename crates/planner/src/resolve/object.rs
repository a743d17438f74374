//! An object as the catalog holds it: decoded, validated, and without the metadata that nothing reads.

use compact_str::{CompactString, format_compact};
use datakit_api::{
    ConnectorSpec, DataSetGroupSpec, DataSetSpec, Kind, StoreSpec, TransformSpec, digest, limits,
    names::{self, annotation},
    status::*,
    validate::Validate,
    version::{self, Version},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{RawMeta, Restored};

/// A name, which needs no allocation while it is short.
pub type Name = CompactString;

/// Which object of a kind.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// Empty for a Connector.
    pub namespace: Name,
    /// The object's name.
    pub name: Name,
}

impl Key {
    /// The namespace is empty for a Connector.
    pub fn new(namespace: &str, name: &str) -> Key {
        Key { namespace: namespace.into(), name: name.into() }
    }

    /// Another name in the same namespace.
    pub fn sibling(&self, name: &str) -> Key {
        Key { namespace: self.namespace.clone(), name: name.into() }
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.namespace.is_empty() { f.write_str(&self.name) } else { write!(f, "{}/{}", self.namespace, self.name) }
    }
}

/// Which object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id {
    /// Its kind.
    pub kind: Kind,
    /// Its namespace and name.
    pub key: Key,
}

impl Id {
    /// The object of this kind that has this key.
    pub fn new(kind: Kind, key: &Key) -> Id {
        Id { kind, key: key.clone() }
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.kind, self.key)
    }
}

/// What is kept of an object's metadata.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Meta {
    /// Tells it from an earlier object of the same name.
    pub uid: String,
    /// The API server's version of it, as a number.
    pub resource_version: u64,
    /// Counts the changes of the spec.
    pub generation: i64,
    /// When it was made.
    pub created: Timestamp,
    /// When anything but the status was last written, if the API server says.
    pub edited: Option<Timestamp>,
    /// It is being deleted.
    pub deleting: bool,
    /// All of its labels.
    pub labels: Box<[(Name, Name)]>,
    /// Ours only.
    pub annotations: Box<[(Name, Name)]>,
    /// The status did not decode. Writing over it would forget which runs have happened.
    pub unreadable_status: bool,
    /// Some labels or annotations have no owner, and should be given back to whoever applies the manifest.
    pub has_disowned_keys: bool,
    /// Set only until the object has a status, which then records that these parts need no run.
    pub restored: Restored,
}

impl Meta {
    /// The value of one label.
    pub fn label(&self, key: &str) -> Option<&str> {
        lookup(&self.labels, key)
    }

    /// An empty value counts as none.
    pub fn annotation(&self, key: &str) -> Option<&str> {
        lookup(&self.annotations, key).filter(|value| !value.is_empty())
    }

    /// Its `metadata.version`, from the annotation, if that is valid.
    pub fn version(&self) -> Option<Version> {
        version::parse(self.annotation(annotation::VERSION)?).ok()
    }

    /// Stored in statuses and in the names of Jobs.
    pub fn short_uid(&self) -> Name {
        format_compact!("{:08x}", xxhash_rust::xxh3::xxh3_64(self.uid.as_bytes()) as u32)
    }

    /// What the names of a Transform's Jobs and Deployments start with. It leaves room for a Job's number and a shard's
    /// index within the 63 characters of a pod's host name.
    pub fn workload_stem(&self, key: &Key) -> String {
        let name = &key.name[..key.name.floor_char_boundary(40)];
        format!("{}-{}", name.trim_end_matches(['-', '.']), self.short_uid())
    }

    /// A Transform's verifications are labelled, and cached, as if of a Transform of this name, so they pass for no run.
    pub fn verifier_key(&self, key: &Key) -> Key {
        key.sibling(&format!("{}.verify", self.workload_stem(key)))
    }

    /// A counter of this object, at `count`.
    pub fn mark(&self, count: i64) -> ObjectCounter {
        ObjectCounter { uid: self.short_uid(), count }
    }
}

fn lookup<'a>(pairs: &'a [(Name, Name)], key: &str) -> Option<&'a str> {
    pairs.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
}

/// An object of one kind.
#[derive(Clone, Debug, PartialEq)]
pub struct Object<S: Spec> {
    /// Its metadata.
    pub meta: Meta,
    /// A spec that does not decode or validate is a fault of this object alone.
    pub spec: Result<S, Fault>,
    /// The spec, if it decodes and is still a fault.
    rejected: Option<Box<S>>,
    /// Its status, which is empty until the operator has seen it.
    pub status: S::Status,
}

impl<S: Spec> Object<S> {
    /// The spec, with an error that can be passed on.
    pub fn spec(&self) -> Result<&S, Fault> {
        self.spec.as_ref().map_err(Fault::clone)
    }

    /// The spec even if it is not valid. A typo does not make personal data or a replication slot go away.
    pub fn written_spec(&self) -> Option<&S> {
        self.spec.as_ref().ok().or(self.rejected.as_deref())
    }

    fn decode(name: &str, mut meta: Meta, written: &Value, status: &Value) -> Object<S> {
        let mut spec = decode_field::<S>("spec", written).and_then(|spec| {
            let problems = spec.problems(name, meta.annotation(annotation::VERSION));
            let messages: Vec<_> = problems.iter().take(10).map(ToString::to_string).collect();
            if messages.is_empty() { Ok(spec) } else { Err(messages.join("; ")) }
        });
        let status = decode_field::<Option<S::Status>>("status", status).unwrap_or_else(|error| {
            meta.unreadable_status = true;
            spec = Err(format!("{error}; fix the status, or upgrade the operator if a newer one wrote it"));
            None
        });
        let spec = spec.map_err(|message| Fault::new(Reason::InvalidSpec, limits::clip(message)));
        let rejected = spec.as_ref().err().and_then(|_| S::deserialize(written).ok()).map(Box::new);
        Object { meta, spec, rejected, status: status.unwrap_or_default() }
    }
}

fn decode_field<T: DeserializeOwned>(field: &str, value: &Value) -> Result<T, String> {
    // Tracking the path costs, so it is done only once there is an error to place.
    T::deserialize(value).or_else(|_| {
        serde_path_to_error::deserialize(value).map_err(|error| match error.path().to_string().as_str() {
            "." => format!("{field}: {}", error.inner()),
            path => format!("{field}.{path}: {}", error.inner()),
        })
    })
}

/// The spec of one of the five kinds.
pub trait Spec: Validate + DeserializeOwned + 'static {
    /// That kind.
    const KIND: Kind;
    /// Its status.
    type Status: Clone + std::fmt::Debug + Default + PartialEq + DeserializeOwned;

    /// The object, if it is of that kind.
    fn downcast(object: &AnyObject) -> Option<&Object<Self>>;
}

macro_rules! kinds {
    ($($kind:ident: $spec:ty, $status:ty;)*) => {
        /// An object of any of the five kinds.
        #[derive(Clone, Debug, PartialEq)]
        pub enum AnyObject { $(#[doc = concat!("A ", stringify!($kind), ".")] $kind(Box<Object<$spec>>)),* }

        /// The status of any of the five kinds.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        pub enum AnyStatus { $(#[doc = concat!("That of a ", stringify!($kind), ".")] $kind(Box<$status>)),* }

        impl AnyObject {
            /// Its metadata.
            pub fn meta(&self) -> &Meta {
                match self { $(AnyObject::$kind(object) => &object.meta),* }
            }

            /// Why its spec is not valid, if it is not.
            pub fn fault(&self) -> Option<&Fault> {
                match self { $(AnyObject::$kind(object) => object.spec.as_ref().err()),* }
            }

            /// A copy of its status.
            pub fn status(&self) -> AnyStatus {
                match self { $(AnyObject::$kind(object) => AnyStatus::$kind(Box::new(object.status.clone()))),* }
            }

            /// The conditions in its status.
            pub fn conditions(&self) -> &Conditions {
                match self { $(AnyObject::$kind(object) => &object.status.conditions),* }
            }

            /// Takes a status that the API server has accepted as `resource_version`.
            pub fn set_status(&mut self, status: AnyStatus, resource_version: u64) {
                match (self, status) {
                    $((AnyObject::$kind(object), AnyStatus::$kind(status)) => {
                        object.status = *status;
                        object.meta.resource_version = resource_version;
                        object.meta.restored = Restored::default();
                    })*
                    _ => {}
                }
            }

            fn decode(kind: Kind, name: &str, meta: Meta, spec: &Value, status: &Value) -> AnyObject {
                match kind { $(Kind::$kind => AnyObject::$kind(Box::new(Object::decode(name, meta, spec, status)))),* }
            }
        }

        impl AnyStatus {
            /// Its conditions.
            pub fn conditions(&self) -> &Conditions {
                match self { $(AnyStatus::$kind(status) => &status.conditions),* }
            }
        }

        $(impl Spec for $spec {
            const KIND: Kind = Kind::$kind;
            type Status = $status;

            fn downcast(object: &AnyObject) -> Option<&Object<Self>> {
                if let AnyObject::$kind(object) = object { Some(object) } else { None }
            }
        })*
    };
}

kinds! {
    Connector: ConnectorSpec, ConnectorStatus;
    Store: StoreSpec, StoreStatus;
    DataSet: DataSetSpec, DataSetStatus;
    DataSetGroup: DataSetGroupSpec, DataSetGroupStatus;
    Transform: TransformSpec, TransformStatus;
}

/// An object as it comes from the API server or from a file. Any spec and any status decode as this.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct RawObject {
    /// What is read of its metadata.
    pub metadata: RawMeta,
    /// Its spec, not yet checked.
    pub spec: Value,
    /// Its status, or null.
    pub status: Value,
}

impl RawObject {
    /// Never fails: what is wrong becomes the object's fault.
    pub fn decode(&self, kind: Kind) -> (Id, AnyObject) {
        let raw = &self.metadata;
        let pair = |(key, value): (&String, &String)| (Name::from(key), Name::from(value));
        let ours = raw.annotations.iter().filter(|(key, _)| key.starts_with(names::GROUP));
        let mut annotations: Vec<_> = ours.map(|(key, value)| (Name::from(key), bounded(key, value))).collect();
        if !raw.annotations.contains_key(annotation::VERSION) {
            annotations.extend(raw.last_applied_version().map(|version| (annotation::VERSION.into(), version)));
        }
        let edits = raw.managed_fields.iter().filter(|manager| manager.subresource.is_none());
        let meta = Meta {
            uid: raw.uid.clone(),
            resource_version: raw.resource_version.parse().unwrap_or_default(),
            generation: raw.generation,
            created: raw.creation_timestamp.unwrap_or_default(),
            edited: edits.filter_map(|manager| manager.time).max(),
            deleting: raw.deletion_timestamp.is_some(),
            labels: raw.labels.iter().map(pair).collect(),
            annotations: annotations.into(),
            unreadable_status: false,
            has_disowned_keys: !raw.disowned_keys().is_empty(),
            restored: if self.status["conditions"].is_null() { raw.restored() } else { Restored::default() },
        };
        let key = Key::new(if kind.is_namespaced() { &raw.namespace } else { "" }, &raw.name);
        (Id { kind, key }, AnyObject::decode(kind, &raw.name, meta, &self.spec, &self.status))
    }
}

/// Tokens are copied into statuses, which a long one could push past what etcd takes. Only their equality matters.
fn bounded(key: &str, value: &str) -> Name {
    let is_token = [annotation::RUN_REQUESTED, annotation::DATA_VERSION, annotation::BACKFILL_REQUESTED].contains(&key);
    if !is_token || value.len() <= limits::TOKEN_BYTES {
        return value.into();
    }
    format_compact!("{}~{}", &value[..value.floor_char_boundary(limits::TOKEN_BYTES - 17)], digest(&value))
}

impl RawMeta {
    /// `kubectl apply --validate=warn` drops `metadata.version`, but keeps a copy of what it was given.
    fn last_applied_version(&self) -> Option<Name> {
        let applied: Value = serde_json::from_str(self.annotations.get(annotation::LAST_APPLIED)?).ok()?;
        match &applied["metadata"]["version"] {
            Value::Null => None,
            Value::String(version) => Some(version.into()),
            other => Some(other.to_string().into()),
        }
    }
}

/// A watcher's Jobs and pods are labelled, and cached, as those of a Transform of this name. No Transform can have it.
pub fn watcher_key(store: &Key) -> Key {
    let start = store.name[..store.name.floor_char_boundary(32)].replace('.', "-");
    store.sibling(&format!("{}.watch{}", start.trim_end_matches('-'), &digest(&store.name)[..6]))
}
