//! A CloudQuery plugin, reached over gRPC, as a source, a destination or a store of cursors.

mod backend;
mod client;
mod cursors;
mod deletion;
mod destination;
mod framing;
mod ipc;
mod process;
mod protocol;
mod responses;
mod sdk_types;
mod source;
mod spec_schema;
mod state;
pub mod trickle;
mod writer;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use datakit_connector::{Destination, Shard, Source, state::StateStore};
use serde_json::Value;
use tokio::sync::Mutex;

pub use self::{deletion::encode_deletion, process::name_unrotated_file};
use self::{destination::PluginDestination, process::Process, source::PluginSource, state::PluginState};

#[derive(Clone, Default)]
pub struct Endpoint {
    /// The plugin's name in messages.
    pub container: String,
    /// `HOST:PORT`.
    pub address: String,
    /// `source` or `destination`.
    pub role: &'static str,
    /// The run's id, from which the plugin's invocation id is made.
    pub run: String,
    pub shard: Option<Shard>,
}

impl Endpoint {
    /// Returns once the plugin accepts a connection.
    pub async fn wait(&self) {
        client::dial(self).await;
    }
}

/// A plugin holds one spec at a time, so of the sources or destinations made from it, use one at a time.
#[derive(Clone)]
pub struct Plugin(Arc<Mutex<Process>>);

impl Plugin {
    pub async fn connect(endpoint: Endpoint, timeout: Duration) -> Result<Plugin> {
        Ok(Plugin(Arc::new(Process::connect(endpoint, timeout).await?.into())))
    }

    pub fn source(&self, spec: Value) -> Box<dyn Source> {
        Box::new(PluginSource { process: self.0.clone(), spec })
    }

    /// Fails if the plugin's JSON Schema does not admit `spec`.
    pub async fn destination(&self, spec: Value) -> Result<Box<dyn Destination>> {
        self.0.lock().await.check(&spec)?;
        Ok(Box::new(PluginDestination::new(self.0.clone(), spec)))
    }

    pub async fn state_store(&self, spec: Value) -> Result<Arc<dyn StateStore>> {
        self.0.lock().await.check(&spec)?;
        Ok(Arc::new(PluginState { process: self.0.clone(), spec }))
    }
}
