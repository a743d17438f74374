//! Looks at the tables' definitions while the log is read, since a change to one is not in the log.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Result, ensure};
use datakit_connector::{Error, SourceTable};

use super::tables::{Followed, describe};
use crate::{
    connection::{Connection, Server},
    source::identity,
};

/// By name.
pub type Identities = BTreeMap<String, SourceTable>;

pub struct Watchdog {
    pub server: Arc<Server>,
    pub connection: Connection,
    pub publication: String,
    pub names: u64,
    /// As the engine was told them, and so as it records them with the position.
    pub identities: Identities,
}

impl Watchdog {
    /// Fails if a table may need a new copy. Says whether tables have been made or dropped.
    pub async fn inspect(&self, tables: &[&Followed]) -> Result<bool> {
        let now = describe(&self.server, &self.connection, &self.publication).await?;
        let oids = tables.iter().map(|table| (table.request.name.clone(), table.oid)).collect();
        let identities = identify(&self.server, &self.connection, oids).await?;
        for table in tables {
            let name = &table.request.name;
            let is_same = now.follow(&table.request).is_ok_and(|it| it.is_like(table))
                && identities.get(name) == self.identities.get(name);
            ensure!(is_same, Error::Outdated(format!("{name} has changed")));
        }
        Ok(now.names() != self.names)
    }
}

/// A table that has been dropped is left out.
pub async fn identify(server: &Server, connection: &Connection, oids: BTreeMap<String, u32>) -> Result<Identities> {
    let wanted = Vec::from_iter(oids.values().copied());
    connection.run(&server.begin(connection, "READ ONLY")).await?;
    let mut found = identity::read(connection, &wanted).await?;
    connection.run("COMMIT").await?;
    Ok(oids.into_iter().filter_map(|(name, oid)| Some((name, found.remove(&oid)?))).collect())
}
