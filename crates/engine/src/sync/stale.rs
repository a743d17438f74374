//! Which tables may have their stale rows deleted.

use std::collections::BTreeSet;

use datakit_connector::WriteMode;
use serde::{Deserialize, Serialize};

use super::route::{Place, Route};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StaleTables {
    refreshed: BTreeSet<Place>,
    /// Some of their rows were not sent, though the source may still have them.
    spared: BTreeSet<Place>,
}

impl StaleTables {
    pub fn refresh(&mut self, route: &Route) {
        if route.target.mode == WriteMode::Replace {
            self.refreshed.insert(route.place());
        }
    }

    pub fn skip(&mut self, route: &Route) {
        self.spared.insert(route.place());
    }

    pub fn merge(&mut self, other: StaleTables) {
        self.refreshed.extend(other.refreshed);
        self.spared.extend(other.spared);
    }

    /// The tables of one destination that are due. Each is handed out once.
    pub fn take(&mut self, destination: usize) -> Vec<String> {
        let refreshed = self.refreshed.extract_if(.., |(at, _)| *at == destination);
        refreshed.filter(|target| !self.spared.contains(target)).map(|(_, table)| table).collect()
    }
}
