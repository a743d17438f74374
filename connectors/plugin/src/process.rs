//! One running plugin, which holds one spec at a time.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::SchemaRef;
use backon::Retryable;
use datakit_connector::Error;
use jiff::Timestamp;
use serde_json::Value;
use tonic::{Code, Status};
use uuid::Uuid;

use crate::{
    Endpoint,
    client::Client,
    ipc,
    protocol::{self, Arrow, Write},
    restart,
    spec_schema::SpecSchema,
    writer::Writer,
};

/// For a call that has just been dropped to let go of the plugin.
const PAUSES_WHEN_BUSY: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(2)];

/// How the SDKs say that there are no tables at all.
pub fn has_no_tables(message: &str) -> bool {
    message.contains("with no matches")
}

/// A Go plugin takes one call at a time, and never finishes one whose answer is not read.
fn is_busy(status: &Status) -> bool {
    status.message().contains("already in use")
}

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
    /// What the plugin calls itself, if it says.
    pub name: String,
    pub endpoint: Endpoint,
    schema: Option<SpecSchema>,
    loaded: Option<Value>,
}

impl Process {
    pub async fn connect(endpoint: Endpoint, timeout: Duration) -> Result<Process> {
        endpoint.withdraw_restart();
        let client = Client::connect(&endpoint, timeout).await?;
        let name = client.call(protocol::GET_NAME, ()).await.map(|it: protocol::Name| it.name).unwrap_or_default();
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
        Ok(Process { client, name, endpoint, schema, loaded: None })
    }

    /// Whether the plugin's name, or its Connector's type, passes one of the tests in [`known`](datakit_spec::published).
    pub fn is_known(&self, test: fn(&str) -> bool) -> bool {
        test(&self.name) || test(&self.endpoint.connector_type)
    }

    /// A value that no other call, pod or run has.
    pub fn unique_id(&self) -> Uuid {
        let Endpoint { run, shard, container, .. } = &self.endpoint;
        uuid(&format!("{run} {shard:?} {container} {}", Timestamp::now()))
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
        let request = protocol::Init {
            spec: name_unrotated_file(spec, self.unique_id()).to_string().into(),
            invocation_id: uuid(&self.endpoint.run).to_string(),
        };
        let init = || self.client.call(protocol::INIT, request.clone());
        let mut outcome: Result<(), Status> = init.retry(PAUSES_WHEN_BUSY.into_iter()).when(is_busy).await;
        if outcome.as_ref().is_err_and(is_busy) {
            self.restart().await?;
            outcome = self.client.call(protocol::INIT, request).await;
        }
        outcome.map_err(|status| self.client.failure("initialise", &status))?;
        self.loaded = Some(spec.clone());
        Ok(())
    }

    /// Only between specs, when the plugin holds no rows.
    async fn restart(&mut self) -> Result<()> {
        let Some(directory) = &self.endpoint.restart_directory else {
            bail!(
                "container {} is already in use, by another run or one that was cut off; restart it",
                self.client.container
            )
        };
        restart::request(directory, &self.client).await?;
        self.client = Client::connect(&self.endpoint, restart::TIMEOUT).await?;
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
                Err(status) if has_no_tables(status.message()) => Vec::new(),
                Err(status) => {
                    let (failure, has_crashed) =
                        (self.client.failure("list its tables", &status), self.client.is_closed());
                    return Err(if has_crashed { failure } else { Error::Unlisted(failure.to_string()).into() });
                }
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

fn uuid(name: &str) -> Uuid {
    Uuid::new_v5(&Uuid::NAMESPACE_OID, name.as_bytes())
}
