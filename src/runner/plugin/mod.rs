//! A CloudQuery plugin in a sidecar.

mod client;
mod framing;
pub mod protocol;
mod responses;
mod spec_schema;
mod writer;

use std::{env, time::Duration};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use jiff::Timestamp;
use serde_json::Value;
use tonic::Code;
use uuid::Uuid;

pub use self::{client::Client, writer::Writer};
use self::{
    protocol::{Arrow, Write},
    spec_schema::SpecSchema,
};
use super::{dialect, rows::ipc};
use crate::api::{
    Role, names,
    run_spec::{PluginEndpoint, SyncSpec},
};

pub async fn wait_for_all(sync: &SyncSpec) {
    let waits = sync.plugins.iter().chain(&sync.state).map(|endpoint| async move {
        client::dial(endpoint).await;
        tracing::info!("container {} is listening", endpoint.container);
    });
    futures::future::join_all(waits).await;
}

pub struct Plugin {
    pub client: Client,
    role: Role,
    schema: Option<SpecSchema>,
    /// A plugin holds one spec at a time.
    loaded: Option<Value>,
}

impl Plugin {
    pub async fn connect(endpoint: &PluginEndpoint, timeout: Duration) -> Result<Plugin> {
        let client = Client::connect(endpoint, timeout).await?;
        let text = match client.call(protocol::GET_SPEC_SCHEMA, ()).await {
            Ok(protocol::SpecSchema { json_schema }) => json_schema,
            Err(status) if status.code() == Code::Unimplemented => String::new(),
            Err(status) => return Err(client.failure("describe its spec", &status)),
        };
        let schema = Some(text).filter(|text| !text.is_empty()).and_then(|text| {
            let unusable =
                |error: &String| tracing::warn!("container {}: unusable spec schema: {error}", client.container);
            SpecSchema::parse(&text).inspect_err(unusable).ok()
        });
        Ok(Plugin { client, role: endpoint.role, schema, loaded: None })
    }

    pub fn check(&self, spec: &Value) -> Result<()> {
        let spec = dialect::name_unrotated_file(spec, Uuid::nil());
        let problems = self.schema.as_ref().map(|schema| schema.problems(&spec)).unwrap_or_default();
        ensure!(
            problems.is_empty(),
            "container {} does not accept its spec: {}; mend the Store's connection or cloudquery.{}Spec",
            self.client.container,
            problems.join("; "),
            self.role.name()
        );
        Ok(())
    }

    /// Initialises the plugin, unless it holds this spec already.
    pub async fn load(&mut self, spec: &Value) -> Result<()> {
        if self.loaded.as_ref() == Some(spec) {
            return Ok(());
        }
        self.check(spec)?;
        self.release().await;
        let run = env::var(names::env::RUN_ID).unwrap_or_default();
        let occasion = format!("{run} {:?} {}", env::var(names::env::SHARD_INDEX), Timestamp::now());
        let uuid = |name: &str| Uuid::new_v5(&Uuid::NAMESPACE_OID, name.as_bytes());
        let request = protocol::Init {
            spec: dialect::name_unrotated_file(spec, uuid(&occasion)).to_string().into(),
            invocation_id: uuid(&run).to_string(),
        };
        let () =
            self.client.call(protocol::INIT, request).await.map_err(|it| self.client.failure("initialise", &it))?;
        self.loaded = Some(spec.clone());
        Ok(())
    }

    /// Only when this has returned is what a destination was sent safe.
    pub async fn close(&mut self) -> Result<()> {
        if self.loaded.take().is_none() {
            return Ok(());
        }
        match self.client.call::<()>(protocol::CLOSE, ()).await {
            Err(status) if status.code() != Code::Unimplemented => Err(self.client.failure("close", &status)),
            _ => Ok(()),
        }
    }

    /// Frees the connections of a plugin that has nothing to save. Many sources do not implement closing.
    pub async fn release(&mut self) {
        if let Err(error) = self.close().await {
            tracing::debug!("{error}");
        }
    }

    pub async fn tables(&self) -> Result<Vec<SchemaRef>> {
        let tables =
            match self.client.call(protocol::GET_TABLES, protocol::GetTables { tables: vec!["*".into()] }).await {
                Ok(protocol::Tables { tables }) => tables,
                // How the SDKs say that there are no tables at all.
                Err(status) if status.message().contains("with no matches") => Vec::new(),
                Err(status) => return Err(self.client.failure("list its tables", &status)),
            };
        let schemas = tables.into_iter().map(|table| ipc::Stream::new(table)?.schema());
        schemas
            .collect::<Result<_>>()
            .with_context(|| format!("container {} listed a bad table", self.client.container))
    }

    /// Writes a few messages and makes them safe.
    pub async fn store(&mut self, spec: &Value, messages: Vec<Write>) -> Result<()> {
        self.load(spec).await?;
        let mut writer = Writer::open(&self.client);
        for message in messages {
            writer.send(message).await?;
        }
        writer.finish().await?;
        self.close().await
    }

    /// All the records of a small table.
    pub async fn read(&mut self, spec: &Value, table: Arrow) -> Result<Vec<Arrow>> {
        self.load(spec).await?;
        let records = async { self.client.receive(protocol::READ, table).await?.all().await };
        records.await.map_err(|status| self.client.failure("read a table", &status))
    }
}
