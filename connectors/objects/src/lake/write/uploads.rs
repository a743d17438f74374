//! The data files of one table that no commit is known to have, so that they can be published, or taken back.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Result;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::{
    destination::{ABORT_TIMEOUT, Unpublished, Upload},
    storage::{REQUESTS_AT_ONCE, Storage},
};

#[derive(Default)]
pub struct Uploads(Mutex<State>);

#[derive(Default)]
struct State {
    files: BTreeMap<Path, Unpublished>,
    finished: Vec<Unpublished>,
    /// Publishing them has been tried.
    visible: BTreeMap<Path, Arc<Storage>>,
    /// A commit may have them.
    used: BTreeSet<Path>,
    /// Another process may commit them.
    staged: BTreeSet<Path>,
}

impl Uploads {
    pub fn started(&self, file: Unpublished) {
        self.state().files.insert(file.path.clone(), file);
    }

    pub fn finished(&self, file: Unpublished) {
        self.state().finished.push(file);
    }

    pub async fn publish(&self) -> Result<()> {
        let finished = mem::take(&mut self.state().finished);
        self.state().visible.extend(finished.iter().map(|file| (file.path.clone(), file.storage.clone())));
        let publishing = stream::iter(Vec::from_iter(finished.iter().map(Unpublished::publish)));
        publishing.buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }

    /// Writes and publishes small files.
    pub async fn put(&self, storage: &Arc<Storage>, files: &[(Path, Bytes)]) -> Result<()> {
        self.state().visible.extend(files.iter().map(|(path, _)| (path.clone(), storage.clone())));
        let puts =
            Vec::from_iter(files.iter().map(|(path, content)| Upload::put(storage, path.clone(), content.clone())));
        stream::iter(puts).buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
    }

    /// To be said before a commit is tried, and again with none if it is known to have lost.
    pub fn set_used(&self, paths: BTreeSet<Path>) {
        self.state().used = paths;
    }

    pub fn set_staged(&self, paths: BTreeSet<Path>) {
        self.state().staged = paths;
    }

    /// As far as it can. What is left is in no version, and retention removes it in time.
    pub async fn remove_unused(&self) {
        let State { files, visible, mut used, staged, .. } = mem::take(&mut *self.state());
        used.extend(staged);
        let remove = async |path: &Path| {
            if let Some(storage) = visible.get(path) {
                drop(storage.delete(path).await);
            }
            if let Some(file) = files.get(path) {
                file.abort().await
            }
        };
        let paths = BTreeSet::from_iter(files.keys().chain(visible.keys()).filter(|path| !used.contains(*path)));
        let removals = Vec::from_iter(paths.into_iter().map(remove));
        drop(tokio::time::timeout(ABORT_TIMEOUT, stream::iter(removals).buffered(REQUESTS_AT_ONCE).count()).await);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
