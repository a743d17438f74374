//! Keeps the parts of shards in memory.

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::parts::PartStore;

use super::{Data, Memory};

pub struct MemoryParts {
    pub store: Memory,
    pub name: String,
}

#[async_trait]
impl PartStore for MemoryParts {
    async fn create(&self) -> Result<()> {
        let create = |data: &mut Data| {
            data.parts.entry(self.name.clone()).or_default();
            Ok(())
        };
        self.store.call("create_parts", create).await
    }

    async fn put(&self, name: &str, block: Bytes) -> Result<()> {
        let put = |data: &mut Data| {
            data.parts.get_mut(&self.name).context("the parts are gone")?.insert(name.into(), block);
            Ok(())
        };
        self.store.call("put_part", put).await
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.store.call("get_part", |data| Ok(data.parts.get(&self.name).and_then(|it| it.get(name)).cloned())).await
    }

    async fn remove(&self) -> Result<()> {
        self.store.call("remove_parts", |data| Ok(data.parts.remove(&self.name))).await.map(drop)
    }
}
