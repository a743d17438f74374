//! State tables as one JSON object each, in the folder `_datakit` of the Store's `path`.

use std::sync::Arc;

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{
    state::{self, Entries, StateStore},
    table,
};
use object_store::path::Path;

use crate::{destination::Upload, storage::Storage};

pub struct ObjectState(pub Arc<Storage>);

#[async_trait]
impl StateStore for ObjectState {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        Ok(vec![state::record(schema, &self.entries(&self.path(table::name(schema)?)?).await?)?])
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        for (name, records) in state::by_table(records)? {
            let path = self.path(name)?;
            let mut entries = self.entries(&path).await?;
            entries.extend(state::entries(records)?);
            Upload::put(&self.0, path, Bytes::from(serde_json::to_vec(&entries)?)).await?;
        }
        Ok(())
    }
}

impl ObjectState {
    /// The ending is one that no reader's glob matches.
    fn path(&self, name: &str) -> Result<Path> {
        self.0.under_root(&format!("_datakit/{name}.cursors"))
    }

    async fn entries(&self, path: &Path) -> Result<Entries> {
        let Some(json) = self.0.get(path).await? else { return Ok(Entries::new()) };
        serde_json::from_slice(&json).with_context(|| format!("{} is damaged", self.0.show(path)))
    }
}
