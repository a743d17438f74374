//! A CloudQuery plugin, reached over gRPC, as a source, a destination or a store of cursors.

mod backend;
mod cause;
mod client;
mod cursors;
mod deletion;
mod destination;
mod framing;
mod ipc;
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
use async_trait::async_trait;
use datakit_connector::{Access, Connector, Destination, Error, Selection, Shard, Source, state::StateStore};
use datakit_spec::published;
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

    /// The connector that it is with this spec.
    pub fn with_spec(&self, spec: Value, options: WriteOptions) -> Arc<dyn Connector> {
        Arc::new(Configured { process: self.0.clone(), spec, options })
    }
}

struct Configured {
    process: Arc<Mutex<Process>>,
    spec: Value,
    options: WriteOptions,
}

#[async_trait]
impl Connector for Configured {
    fn source(&self, _: &Selection) -> Result<Box<dyn Source>> {
        Ok(Box::new(PluginSource::new(self.process.clone(), self.spec.clone())))
    }

    /// Fails if the plugin's JSON Schema does not admit the spec.
    async fn destination(&self, _: &Selection) -> Result<Box<dyn Destination>> {
        self.process.lock().await.check(&self.spec)?;
        Ok(Box::new(PluginDestination::new(self.process.clone(), self.spec.clone(), self.options).await))
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        self.process.lock().await.check(&self.spec)?;
        Ok(Arc::new(PluginState { process: self.process.clone(), spec: self.spec.clone() }))
    }

    async fn check_reading(&self, input: &Selection) -> Result<Access> {
        let mut source = self.source(input)?;
        let listed = source.tables().await;
        source.end().await;
        Ok(match listed {
            Err(error) if Error::is_unlisted(&error) => Access::Untried(format!("the plugin starts, but {error}")),
            listed => Access::Allowed(format!("tables that the plugin lists: {}", listed?.len())),
        })
    }

    /// Most plugins connect as they are initialised.
    async fn check_writing(&self, _: &Selection) -> Result<Access> {
        let mut process = self.process.lock().await;
        if process.is_known(published::leaves_test_objects) {
            return Ok(Access::Untried("this plugin leaves an object behind when it connects".into()));
        }
        process.load(&self.spec).await?;
        process.release().await;
        Ok(Access::Untried("the plugin connects, but could not undo a write".into()))
    }
}
