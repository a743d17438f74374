//! State tables in a destination plugin, which has to implement `Read`.

use std::sync::Arc;

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::state::StateStore;
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    ipc::{self, Encoder},
    process::Process,
    protocol::{Arrow, MAX_OUTGOING_BYTES, Migrate, Write},
};

pub struct PluginState {
    pub process: Arc<Mutex<Process>>,
    pub spec: Value,
}

#[async_trait]
impl StateStore for PluginState {
    async fn create(&self, schema: &SchemaRef) -> Result<()> {
        let migrate = Migrate { table: Encoder::new(schema.clone())?.table(), force: false };
        self.process.lock().await.store(&self.spec, vec![Write::Migrate(migrate)]).await
    }

    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let table = Arrow { stream: Encoder::new(schema.clone())?.table() };
        let records = self.process.lock().await.read(&self.spec, table).await?;
        Ok(records.into_iter().map(|record| ipc::decode(record.stream)).collect::<Result<Vec<_>>>()?.concat())
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        let mut inserts = Vec::new();
        for record in records {
            let parts = Encoder::new(record.schema())?.encode_within(record, MAX_OUTGOING_BYTES)?;
            inserts.extend(parts.into_iter().map(Write::Insert));
        }
        self.process.lock().await.store(&self.spec, inserts).await
    }
}
