//! What a watch is of.

use crate::{
    api::Kind,
    resolve::{Key, Name},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    Object(Kind),
    Job,
    Pod,
    Deployment,
}

/// One watch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub resource: Resource,
    /// `None` for all.
    pub namespace: Option<Name>,
}

impl Source {
    pub(super) fn covers(&self, resource: Resource, key: &Key) -> bool {
        self.resource == resource && self.namespace.as_ref().is_none_or(|namespace| *namespace == key.namespace)
    }
}
