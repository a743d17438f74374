//! What a Store's credentials may do, tried without publishing anything.

use anyhow::Result;
use bytes::Bytes;
use futures::{TryStreamExt, future};
use object_store::ObjectStoreExt;

use crate::{Objects, destination::Upload, storage};

impl Objects {
    /// Lists the prefix, and reads one byte of its first file.
    pub async fn try_reading(&self, prefix: &str) -> Result<String> {
        let (storage, prefix) = (&self.storage, self.storage.under_root(prefix)?);
        storage.check_root()?;
        let first = storage.store.list(Some(&prefix)).try_filter(|file| future::ready(file.size > 0)).try_next().await;
        let Some(file) = first.map_err(|error| storage.failure("list", &prefix, error))? else {
            return Ok(format!("may list {}, which has no file to read", storage.show(&prefix)));
        };
        let read = storage.store.get_range(&file.location, 0..1).await;
        read.map_err(|error| storage.failure("read", &file.location, error))?;
        Ok(format!("may list and read {}", storage.show(&prefix)))
    }

    /// Uploads one byte, and aborts the upload. Azure has no abort, and discards the uncommitted block by itself.
    pub async fn try_writing(&self, prefix: &str) -> Result<String> {
        let (storage, mut folder) = (&self.storage, self.storage.under_root(prefix)?);
        let shown = storage.show(&folder);
        // A run would make the missing directories.
        while storage.multipart.is_none() && !storage.local(&folder).exists() {
            folder = folder.parent().unwrap_or_default();
        }
        let mut upload = Upload::start(storage, storage::join(&folder, "_datakit-check")?).await?;
        let unpublished = upload.unpublished.clone();
        let uploaded = async {
            upload.append(vec![Bytes::from_static(b"\n")]).await?;
            upload.finish().await
        };
        let uploaded = uploaded.await;
        unpublished.abort().await;
        uploaded.map(|_| format!("may write to {shown}"))
    }
}
