//! Databricks writes a job's files in place, and says in markers beside them which of them count.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, path::Path};
use serde::Deserialize;

use crate::storage::{REQUESTS_AT_ONCE, Storage};

/// The content of `_committed_<job>`: names of files in its folder.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Commit {
    added: BTreeSet<String>,
    removed: BTreeSet<String>,
}

fn folder_and_name(file: &ObjectMeta) -> (&str, &str) {
    let path: &str = file.location.as_ref();
    path.rsplit_once('/').unwrap_or(("", path))
}

/// Those of `files` that are of a job which has not committed, or of a failed task, or that a later job has replaced.
pub async fn void_files(storage: &Storage, files: &[ObjectMeta]) -> Result<BTreeSet<Path>> {
    let mut started = BTreeSet::new();
    let mut reads = Vec::new();
    for file in files {
        let (folder, name) = folder_and_name(file);
        started.extend(name.strip_prefix("_started_").map(|job| (folder, job)));
        if let Some(job) = name.strip_prefix("_committed_") {
            reads.push(async move { anyhow::Ok(((folder, job), read(storage, &file.location).await?)) });
        }
    }
    let commits: BTreeMap<(&str, &str), Commit> = stream::iter(reads).buffered(REQUESTS_AT_ONCE).try_collect().await?;
    let mut removed = BTreeSet::new();
    for ((folder, _), commit) in &commits {
        removed.extend(commit.removed.iter().map(|name| (*folder, name.as_str())));
    }
    let mut void = BTreeSet::new();
    for file in files {
        let (folder, name) = folder_and_name(file);
        let job = name.split_once("tid-").and_then(|(_, rest)| rest.split(['-', '.']).next());
        let is_uncommitted = job.is_some_and(|job| match commits.get(&(folder, job)) {
            Some(commit) => !commit.added.is_empty() && !commit.added.contains(name),
            None => started.contains(&(folder, job)),
        });
        if is_uncommitted || removed.contains(&(folder, name)) {
            void.insert(file.location.clone());
        }
    }
    Ok(void)
}

async fn read(storage: &Storage, marker: &Path) -> Result<Commit> {
    let Some(bytes) = storage.get(marker).await?.filter(|bytes| !bytes.is_empty()) else {
        return Ok(Commit::default());
    };
    serde_json::from_slice(&bytes).ok().with_context(|| {
        format!("{} is damaged, so it is not known which files beside it count; write them again", storage.show(marker))
    })
}
