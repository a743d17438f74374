//! What a Store's credentials may do, found out without leaving anything behind.

use anyhow::{Result, anyhow};
use datakit_connector::Error;
use datakit_connector_plugin::known;
use serde::{Deserialize, Serialize};

use super::{
    Engine,
    connectors::{ConnectorConfig, Connectors, Opened},
};
use crate::api::{Role, run_spec::DataSetBinding};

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
    let (connectors, mut permissions) = (Connectors::connect(engine).await?, Vec::new());
    for &role in roles {
        let config = match role {
            Role::Source => connectors.source_config(data)?,
            Role::Destination => connectors.destination_config(data)?,
        };
        let (allowed, message) = match try_role(&connectors, &config, role, data).await {
            Ok(found) => found,
            Err(error) => (Some(false), format!("{:#}", connectors.advise(&config, error))),
        };
        permissions.push(Permission { role, allowed, message });
    }
    Ok(permissions)
}

async fn try_role(
    connectors: &Connectors<'_>,
    config: &ConnectorConfig,
    role: Role,
    data: &DataSetBinding,
) -> Result<(Option<bool>, String)> {
    let prefix = data.prefix.as_deref().unwrap_or_default();
    let message = match (connectors.open(config)?, role) {
        (Opened::Postgres(postgres), Role::Source) => postgres.check_reading().await?,
        (Opened::Postgres(postgres), Role::Destination) => postgres.check_writing().await?,
        (Opened::Files(objects), Role::Source) => objects.check_reading(prefix).await?,
        (Opened::Files(objects), Role::Destination) => objects.check_writing(prefix).await?,
        (Opened::Kafka(kafka), Role::Source) => kafka.check_reading().await?,
        (Opened::Kafka(kafka), Role::Destination) => {
            kafka.check_reading().await?;
            return Ok((None, "it connects, but a write would stay in a topic's log".into()));
        }
        (Opened::Plugin(plugin), Role::Source) => {
            let mut source = plugin.source(config.spec.clone());
            let listed = source.tables().await;
            source.end().await;
            match listed {
                Err(error) if Error::is_unlisted(&error) => {
                    return Ok((None, format!("the plugin starts, but {error}")));
                }
                listed => format!("tables that the plugin lists: {}", listed?.len()),
            }
        }
        (Opened::Plugin(plugin), Role::Destination) => {
            if plugin.is_known(known::leaves_test_objects).await {
                return Ok((None, "this plugin leaves an object behind when it connects".into()));
            }
            plugin.try_spec(&config.spec).await?;
            return Ok((None, "the plugin connects, but could not undo a write".into()));
        }
    };
    Ok((Some(true), message))
}
