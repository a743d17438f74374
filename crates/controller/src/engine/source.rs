//! What a watch is of.

use datakit_api::Kind;
use datakit_planner::resolve::{Key, Name};

/// A kind of thing that is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    /// One of our five kinds.
    Object(Kind),
    /// Jobs that have the operator's label.
    Job,
    /// Pods that have it.
    Pod,
    /// Deployments that have it.
    Deployment,
}

/// One watch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    /// What it watches.
    pub resource: Resource,
    /// `None` for all.
    pub namespace: Option<Name>,
}

impl Source {
    pub(super) fn covers(&self, resource: Resource, key: &Key) -> bool {
        self.resource == resource && self.namespace.as_ref().is_none_or(|namespace| *namespace == key.namespace)
    }
}
