//! What the page shows, kept up to date from its source.

use std::{cell::RefCell, collections::BTreeMap};

use anyhow::Result;
use datakit_planner::resolve::{Catalog, Settings};
use tokio::sync::watch;

use super::layout;
use crate::client::cluster::Cluster;

/// The subject of the notice that the API server does not answer at all.
pub const CLUSTER: &str = "the cluster";

pub enum Source {
    Cluster(Cluster),
    Files(Box<dyn Fn() -> Result<Catalog>>),
}

pub struct Model {
    pub source: Source,
    pub settings: Settings,
    pub catalog: RefCell<Catalog>,
    /// Why the catalog may be out of date, by what could not be read.
    pub notices: RefCell<BTreeMap<String, String>>,
    /// Advances with each change of the two above.
    pub version: watch::Sender<u64>,
    pub layouts: RefCell<layout::Cache>,
    /// What every request for data or for an action must come with.
    pub token: String,
    pub allows_actions: bool,
}

impl Model {
    pub fn new(source: Source, settings: Settings, catalog: Catalog, token: String) -> Model {
        let (catalog, version) = (RefCell::new(catalog), watch::Sender::new(1));
        let (notices, layouts) = Default::default();
        Model { source, settings, catalog, version, notices, layouts, token, allows_actions: false }
    }

    pub fn changed(&self) {
        self.version.send_modify(|version| *version += 1);
    }
}
