//! One running plugin, which holds one spec at a time.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use jiff::Timestamp;
use serde_json::Value;
use tonic::Code;
use uuid::Uuid;

use crate::{
    Endpoint,
    client::Client,
    ipc,
    protocol::{self, Arrow, Write},
    spec_schema::SpecSchema,
    writer::Writer,
};

/// With `no_rotate` a plugin refuses `{{UUID}}`, and would write every flush and every shard to one file.
pub fn name_unrotated_file(spec: &Value, name: Uuid) -> Value {
    let mut spec = spec.clone();
    if spec["no_rotate"] == true
        && let Some(Value::String(path)) = spec.get_mut("path")
    {
        *path = path.replace("{{UUID}}", &name.to_string());
    }
    spec
}

pub struct Process {
    pub client: Client,
    endpoint: Endpoint,
    schema: Option<SpecSchema>,
    loaded: Option<Value>,
}

impl Process {
    pub async fn connect(endpoint: Endpoint, timeout: Duration) -> Result<Process> {
        let client = Client::connect(&endpoint, timeout).await?;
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
        Ok(Process { client, endpoint, schema, loaded: None })
    }

    pub fn check(&self, spec: &Value) -> Result<()> {
        let spec = name_unrotated_file(spec, Uuid::nil());
        let problems = self.schema.as_ref().map(|schema| schema.problems(&spec)).unwrap_or_default();
        ensure!(
            problems.is_empty(),
            "container {} does not accept its spec: {}; fix the Store's connection or cloudquery.{}Spec",
            self.client.container,
            problems.join("; "),
            self.endpoint.role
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
        let Endpoint { run, shard, .. } = &self.endpoint;
        let occasion = format!("{run} {shard:?} {}", Timestamp::now());
        let uuid = |name: &str| Uuid::new_v5(&Uuid::NAMESPACE_OID, name.as_bytes());
        let request = protocol::Init {
            spec: name_unrotated_file(spec, uuid(&occasion)).to_string().into(),
            invocation_id: uuid(run).to_string(),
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
