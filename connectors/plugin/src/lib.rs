//! A CloudQuery plugin, reached over gRPC, as a source, a destination or a store of cursors.

mod backend;
mod client;
mod cursors;
mod deletion;
mod destination;
mod framing;
mod ipc;
pub mod known;
mod process;
mod protocol;
mod records;
mod responses;
mod restart;
mod sdk_types;
mod source;
mod spec_schema;
mod state;
pub mod trickle;
mod verify;
mod writer;

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Result;
use datakit_connector::{Destination, Shard, Source, state::StateStore};
use serde_json::Value;
use tokio::sync::Mutex;

pub use self::{deletion::encode_deletion, destination::WriteOptions, process::name_unrotated_file};
use self::{destination::PluginDestination, process::Process, source::PluginSource, state::PluginState};

/// Where a plugin listens, and what it is told of the run.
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
    /// Set if several pods share the work.
    pub shard: Option<Shard>,
    /// The `type` of its Connector.
    pub connector_type: String,
    /// Where a file with the container's name has it restarted, if anywhere.
    pub restart_directory: Option<PathBuf>,
    /// How long a source may hold rows after it has sent their cursor to its backend. With none, until its sync ends.
    pub cursor_delay: Option<Duration>,
}

impl Endpoint {
    /// Returns once the plugin accepts a connection.
    pub async fn wait(&self) {
        client::dial(self).await;
    }

    /// A runner that died while it waited for a restart has left its request behind.
    fn withdraw_restart(&self) {
        self.restart_directory.iter().for_each(|directory| restart::withdraw(directory, &self.container));
    }
}

/// A plugin holds one spec at a time, so of the sources or destinations made from it, use one at a time.
#[derive(Clone)]
pub struct Plugin(Arc<Mutex<Process>>);

impl Plugin {
    /// Waits up to `timeout` for it to listen.
    pub async fn connect(endpoint: Endpoint, timeout: Duration) -> Result<Plugin> {
        Ok(Plugin(Arc::new(Process::connect(endpoint, timeout).await?.into())))
    }

    /// Whether its name, or its Connector's type, passes one of the tests in [`known`].
    pub async fn is_known(&self, test: fn(&str) -> bool) -> bool {
        self.0.lock().await.is_known(test)
    }

    /// Initialises it and closes it again, in which most plugins connect.
    pub async fn try_spec(&self, spec: &Value) -> Result<()> {
        let mut process = self.0.lock().await;
        process.load(spec).await?;
        process.release().await;
        Ok(())
    }

    /// Reads from it, with this spec.
    pub fn source(&self, spec: Value) -> Box<dyn Source> {
        Box::new(PluginSource::new(self.0.clone(), spec))
    }

    /// Fails if the plugin's JSON Schema does not admit `spec`.
    pub async fn destination(&self, spec: Value, options: WriteOptions) -> Result<Box<dyn Destination>> {
        self.0.lock().await.check(&spec)?;
        Ok(Box::new(PluginDestination::new(self.0.clone(), spec, options).await))
    }

    /// Keeps cursors in it, with this spec.
    pub async fn state_store(&self, spec: Value) -> Result<Arc<dyn StateStore>> {
        self.0.lock().await.check(&spec)?;
        Ok(Arc::new(PluginState { process: self.0.clone(), spec }))
    }
}
