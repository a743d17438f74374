//! Parts as one object for each block, in the folder `_datakit` of the Store's `path`.

use std::{fs, sync::Arc};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::parts::PartStore;
use object_store::path::Path;
use tokio::task::spawn_blocking;

use crate::{
    destination::Upload,
    storage::{self, Storage},
};

/// Fast enough to keep up with a source.
const ZSTD_LEVEL: i32 = -1;

pub struct ObjectParts {
    storage: Arc<Storage>,
    folder: Path,
}

impl ObjectParts {
    pub fn new(storage: Arc<Storage>, name: &str) -> Result<ObjectParts> {
        Ok(ObjectParts { folder: storage.under_root(&format!("_datakit/{name}"))?, storage })
    }

    /// The ending is one that no reader's glob matches.
    fn path(&self, name: &str) -> Result<Path> {
        storage::join(&self.folder, &format!("{name}.part"))
    }
}

#[async_trait]
impl PartStore for ObjectParts {
    async fn create(&self) -> Result<()> {
        Ok(())
    }

    async fn put(&self, name: &str, block: Bytes) -> Result<()> {
        let compress = move || {
            let mut compressor = zstd::bulk::Compressor::new(ZSTD_LEVEL)?;
            compressor.include_checksum(true)?;
            compressor.compress(&block)
        };
        Upload::put(&self.storage, self.path(name)?, spawn_blocking(compress).await??.into()).await
    }

    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let path = self.path(name)?;
        let Some(stored) = self.storage.get(&path).await? else { return Ok(None) };
        let block = spawn_blocking(move || zstd::decode_all(&stored[..])).await?;
        Ok(Some(block.with_context(|| format!("{} is damaged", self.storage.show(&path)))?.into()))
    }

    async fn remove(&self) -> Result<()> {
        let files = self.storage.list_all(&self.folder).await?;
        self.storage.delete_all(&Vec::from_iter(files.into_iter().map(|file| file.location))).await?;
        if self.storage.multipart.is_none() {
            drop(fs::remove_dir(self.storage.local(&self.folder)));
        }
        Ok(())
    }
}
