//! What a Store's credentials may do, found out without leaving anything behind.

use anyhow::{Result, anyhow};
use datakit_api::Role;
use datakit_connector::Access;
use serde::{Deserialize, Serialize};

use super::{
    Engine,
    connectors::{ConnectorConfig, Connectors},
};

/// Whether a Store may be used in one role.
#[derive(Serialize, Deserialize)]
pub struct Permission {
    /// That role.
    pub role: Role,
    /// None if it cannot be tried.
    pub allowed: Option<bool>,
    /// What was found, or what to change.
    pub message: String,
}

/// Of the Store of the first input.
pub async fn run(engine: &Engine<'_>, roles: &[Role]) -> Result<Vec<Permission>> {
    let data = engine.spec.inputs.first().ok_or_else(|| anyhow!("the run spec names no Store"))?;
    let connectors = Connectors::connect(engine).await?;
    let mut permissions = Vec::new();
    for &role in roles {
        let config = match role {
            Role::Source => connectors.source_config(data)?,
            Role::Destination => connectors.destination_config(data)?,
        };
        let (allowed, message) = match try_role(&connectors, &config, role).await {
            Ok(Access::Allowed(message)) => (Some(true), message),
            Ok(Access::Untried(why)) => (None, why),
            Err(error) => (Some(false), format!("{:#}", connectors.advise(&config, error))),
        };
        permissions.push(Permission { role, allowed, message });
    }
    Ok(permissions)
}

async fn try_role(connectors: &Connectors<'_>, config: &ConnectorConfig, role: Role) -> Result<Access> {
    let connector = connectors.open(config)?;
    match role {
        Role::Source => connector.check_reading(&config.selection).await,
        Role::Destination => connector.check_writing(&config.selection).await,
    }
}
