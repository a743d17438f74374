//! From indexed objects to a plan: Transform -> DataSet -> Store -> Connector.

mod built_in;
mod catalog;
mod dataset;
mod finding;
pub mod flow;
pub mod governance;
mod graph;
mod metadata;
pub mod mistakes;
mod object;
mod plan;
mod prefix;
mod routing;
mod row_rules;
mod shared_prefix;
mod store;
pub mod suggestion;
mod transform;
pub mod unread_keys;
pub mod watch;

use std::cell::RefCell;

pub use catalog::{Catalog, IndexKey};
use datakit_api::WorkloadDefaults;
pub use graph::{Graph, Wiring};
pub use metadata::{Manager, RawMeta, Restored, STATUS_MANAGER};
pub use object::*;
pub use plan::*;
pub use store::ResolvedStore;

/// The operator's settings that shape a plan or a pod.
#[derive(Clone, Debug)]
pub struct Settings {
    /// `cell: x` is the namespace of this prefix and `x`.
    pub cell_prefix: String,
    /// The value of `${REGISTRY}` in an image.
    pub registry: Option<String>,
    /// A Transform that has a governance finding is not Ready.
    pub enforce_governance: bool,
    /// The image that holds the runner.
    pub runner_image: String,
    /// Whether the cluster has `env[].valueFrom.fileKeyRef`.
    pub file_key_ref: bool,
    /// Whether pods name their user and group. OpenShift assigns those, and refuses any others.
    pub fixed_user_ids: bool,
    /// What pods get where their Transform says nothing.
    pub workload_defaults: WorkloadDefaults,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            cell_prefix: "dk-".into(),
            registry: None,
            enforce_governance: false,
            runner_image: concat!("datakit-operator:", env!("CARGO_PKG_VERSION")).into(),
            file_key_ref: true,
            fixed_user_ids: true,
            workload_defaults: WorkloadDefaults::default(),
        }
    }
}

/// Follows references, and notes what it looked for, found or not: a change to any of that may change its answer.
pub struct Resolver<'a> {
    catalog: &'a Catalog,
    settings: &'a Settings,
    reads: RefCell<Vec<IndexKey>>,
}

impl<'a> Resolver<'a> {
    /// One that has looked for nothing yet.
    pub fn new(catalog: &'a Catalog, settings: &'a Settings) -> Resolver<'a> {
        Resolver { catalog, settings, reads: RefCell::default() }
    }

    /// All that it looked for, each once.
    pub fn into_reads(self) -> Vec<IndexKey> {
        let mut reads = self.reads.into_inner();
        reads.sort_unstable();
        reads.dedup();
        reads
    }

    fn get<S: Spec>(&self, key: &Key) -> Option<&'a Object<S>> {
        self.reads.borrow_mut().push(IndexKey::object(S::KIND, key));
        self.catalog.get(key)
    }

    fn find<S: Spec>(&self, index_key: IndexKey) -> impl Iterator<Item = (&'a Key, &'a Object<S>)> + use<'a, S> {
        self.reads.borrow_mut().push(index_key);
        self.catalog.find(index_key)
    }
}
