//! What a commit of plain files does. Any of it may be done twice, so another process can finish it.

use std::{fs, sync::Arc};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::upload::{StagedFile, Unpublished};
use crate::storage::{self, REQUESTS_AT_ONCE, Storage};

pub const DAMAGED: &str = "the record of an unfinished commit is damaged; to drop it, run: kubectl dk reset";

#[derive(Default)]
pub struct Commit {
    pub files: Vec<Unpublished>,
    /// To be deleted once those are published.
    pub replaced: Vec<Path>,
    /// Likewise, and in this order: the files of Delta tables that the output used to be.
    pub retired: Vec<Path>,
}

/// It is stored. Paths are under the output's prefix.
#[derive(Serialize, Deserialize)]
struct Staged {
    files: Vec<StagedFile>,
    replaced: Vec<String>,
    retired: Vec<String>,
}

impl Commit {
    /// None if there is nothing to do.
    pub fn stage(&self, prefix: &Path) -> Result<Option<String>> {
        let relative =
            |paths: &[Path]| Vec::from_iter(paths.iter().map(|it| storage::relative(prefix, it).to_string()));
        let files = Vec::from_iter(self.files.iter().map(|file| file.stage(prefix)));
        let is_empty = files.is_empty() && self.replaced.is_empty() && self.retired.is_empty();
        let staged = Staged { files, replaced: relative(&self.replaced), retired: relative(&self.retired) };
        Ok((!is_empty).then(|| serde_json::to_string(&staged)).transpose()?)
    }

    pub fn restore(storage: &Arc<Storage>, prefix: &Path, staged: &str) -> Result<Commit> {
        let Staged { files, replaced, retired } = serde_json::from_str(staged).context(DAMAGED)?;
        let joined = |paths: Vec<String>| paths.iter().map(|it| storage::join(prefix, it)).collect::<Result<Vec<_>>>();
        let files = files.into_iter().map(|file| Unpublished::restore(storage, prefix, file));
        Ok(Commit { files: files.collect::<Result<_>>()?, replaced: joined(replaced)?, retired: joined(retired)? })
    }

    /// False, with nothing deleted, if an upload is gone.
    pub async fn apply(&self, storage: &Storage) -> Result<bool> {
        let publishing = stream::iter(Vec::from_iter(self.files.iter().map(Unpublished::try_publish)));
        let published: Vec<bool> = publishing.buffer_unordered(REQUESTS_AT_ONCE).try_collect().await?;
        if published.contains(&false) {
            return Ok(false);
        }
        storage.delete_all(&self.replaced).await?;
        for path in &self.retired {
            storage.delete(path).await?;
            // Readers take even an empty log for a table. The table's own folder has the new file, and stays.
            if storage.multipart.is_none() && !self.files.is_empty() {
                drop(storage.local(path).ancestors().skip(1).try_for_each(fs::remove_dir));
            }
        }
        Ok(true)
    }
}
