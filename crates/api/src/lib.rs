//! The five kinds, their status, and the value types they are made of.

mod checks;
mod column_checks;
pub mod connection;
mod connector;
pub mod crd;
mod dataset;
pub mod duration;
mod group;
pub mod limits;
pub mod names;
mod pod;
pub mod quantity;
pub mod row_rules;
pub mod run_report;
pub mod run_spec;
pub mod schedule;
mod schema;
pub mod status;
mod store;
pub mod stream_report;
mod sync_options;
pub mod template;
mod transform;
mod trigger;
pub mod validate;
pub mod version;
mod watch;
mod workload_defaults;

pub use checks::*;
pub use column_checks::Comparison;
pub use connector::*;
pub use dataset::*;
pub use group::*;
pub use pod::*;
pub use store::*;
pub use sync_options::*;
pub use transform::*;
pub use trigger::*;
pub use watch::*;
pub use workload_defaults::*;

/// Free-form JSON whose types are kept.
pub type JsonMap = serde_json::Map<String, serde_json::Value>;
/// Labels or annotations.
pub type Labels = std::collections::BTreeMap<String, String>;

/// One of the five kinds of object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub enum Kind {
    /// One version of a storage technology.
    Connector,
    /// One database, bucket or cluster.
    Store,
    /// A table, prefix or topic.
    DataSet,
    /// DataSets that are written together.
    DataSetGroup,
    /// Work that reads and writes DataSets.
    Transform,
}

impl Kind {
    /// Each kind comes after those it refers to.
    pub const ALL: [Kind; 5] = [Kind::Connector, Kind::Store, Kind::DataSet, Kind::DataSetGroup, Kind::Transform];

    /// As in a manifest's `kind`.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Connector => "Connector",
            Kind::Store => "Store",
            Kind::DataSet => "DataSet",
            Kind::DataSetGroup => "DataSetGroup",
            Kind::Transform => "Transform",
        }
    }

    /// As in the API server's paths.
    pub fn plural(self) -> &'static str {
        match self {
            Kind::Connector => "connectors",
            Kind::Store => "stores",
            Kind::DataSet => "datasets",
            Kind::DataSetGroup => "datasetgroups",
            Kind::Transform => "transforms",
        }
    }

    /// The reverse of [`name`](Self::name).
    pub fn from_name(name: &str) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// All are, except for Connectors.
    pub fn is_namespaced(self) -> bool {
        self != Kind::Connector
    }

    /// For a client of dynamic objects.
    pub fn api_resource(self) -> kube::core::ApiResource {
        let kind = kube::core::GroupVersionKind::gvk(names::GROUP, names::VERSION, self.name());
        kube::core::ApiResource::from_gvk_with_plural(&kind, self.plural())
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name())
    }
}

/// A short hash of a value's JSON. It is stored, so it must not change from release to release.
pub fn digest(value: &impl serde::Serialize) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(&serde_json::to_vec(value).unwrap_or_default()))
}

/// For `skip_serializing_if`.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
