//! Whose a replication slot is.

use anyhow::Result;
use datakit_connector::Subscriber;

use super::Connectors;
use crate::published;

/// The settings that say where a Store is. The names of a laptop's slots are made from them, in this order.
const PLACE_KEYS: [&str; 11] = [
    "host",
    "port",
    "dbname",
    "database",
    "schema",
    "path",
    "bucket",
    "container",
    "storage_account",
    "endpoint",
    "brokers",
];

impl Connectors<'_> {
    /// On a laptop, the slot is named after the user and the Store that keeps the position.
    pub fn subscriber(&self) -> Result<Subscriber> {
        let built_in = self.state.as_ref().and_then(|state| state.destination.as_ref()).map(|config| config.store);
        let store = built_in.or(self.sync.state.as_ref().map(|plugin| plugin.store)).map(|index| &self.stores[index]);
        let mut local_place = None;
        if let Some(store) = store.filter(|store| store.access.is_local) {
            let mut parts = vec![self.environment.get("HOME").cloned()];
            for key in PLACE_KEYS {
                parts.push(store.field(&[key])?);
            }
            // Without the login, as the name shows on the source.
            let url = published::dsn_parameters(&store.field(&["connection_string"])?.unwrap_or_default());
            parts.extend(["host", "port", "dbname"].map(|key| url.get(key).cloned()));
            local_place = Some(serde_json::to_string(&parts)?);
        }
        Ok(Subscriber { name: self.spec.source_name(), local_place })
    }
}
