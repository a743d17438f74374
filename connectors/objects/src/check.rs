//! What a Store's credentials may do, tried without publishing anything.

use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use futures::{TryStreamExt, future};
use object_store::{ObjectStoreExt, path::Path};

use crate::{
    destination::Upload,
    storage::{self, Storage},
};

/// Lists the prefix, and reads one byte of its first file.
pub async fn try_reading(storage: &Storage, prefix: &str) -> Result<String> {
    let prefix = storage.under_root(prefix)?;
    storage.check_root()?;
    let first = storage.store.list(Some(&prefix)).try_filter(|file| future::ready(file.size > 0)).try_next().await;
    let Some(file) = first.map_err(|error| storage.failure("list", &prefix, error))? else {
        return Ok(format!("may list {}, which has no file to read", storage.show(&prefix)));
    };
    let read = storage.store.get_range(&file.location, 0..1).await;
    read.map_err(|error| storage.failure("read", &file.location, error))?;
    Ok(format!("may list and read {}", storage.show(&prefix)))
}

/// A run looks at what it wrote before, and replaces it.
pub async fn try_writing(storage: &Arc<Storage>, prefix: &str) -> Result<String> {
    let mut folder = storage.under_root(prefix)?;
    let shown = storage.show(&folder);
    // A run would make the missing directories.
    while storage.multipart.is_none() && !storage.local(&folder).exists() {
        folder = folder.parent().unwrap_or_default();
    }
    try_files(storage, &folder).await?;
    let first = storage.store.list(Some(&folder)).try_next().await;
    first.map_err(|error| storage.failure("list", &folder, error))?;
    Ok(format!("may write to {shown}, and list, read and delete there"))
}

/// Uploads one byte and aborts the upload, and then reads and deletes the file that it did not make. Azure has no abort,
/// and discards the uncommitted block by itself.
pub async fn try_files(storage: &Arc<Storage>, folder: &Path) -> Result<()> {
    let path = storage::join(folder, "_datakit-check")?;
    let mut upload = Upload::start(storage, path.clone()).await?;
    let unpublished = upload.unpublished.clone();
    let uploaded = async {
        upload.append(vec![Bytes::from_static(b"\n")]).await?;
        upload.finish().await
    };
    let uploaded = uploaded.await;
    let aborted = unpublished.try_abort().await;
    uploaded.and(aborted)?;
    storage.get(&path).await?;
    storage.delete(&path).await
}
