//! The data files of one table that no commit is known to have, so that they can be published, or taken back.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use crate::{
    destination::{ABORT_TIMEOUT, Unpublished},
    storage::REQUESTS_AT_ONCE,
};

#[derive(Default)]
pub struct Uploads(Mutex<State>);

#[derive(Default)]
struct State {
    files: BTreeMap<Path, Unpublished>,
    finished: Vec<Unpublished>,
    /// Publishing them has been tried.
    visible: BTreeSet<Path>,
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
        self.state().visible.extend(finished.iter().map(|file| file.path.clone()));
        let publishing = stream::iter(Vec::from_iter(finished.iter().map(Unpublished::publish)));
        publishing.buffer_unordered(REQUESTS_AT_ONCE).try_collect().await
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
        let remove = async |file: &Unpublished| {
            if visible.contains(&file.path) {
                drop(file.storage.delete(&file.path).await);
            }
            file.abort().await
        };
        let removals = Vec::from_iter(files.values().filter(|file| !used.contains(&file.path)).map(remove));
        drop(tokio::time::timeout(ABORT_TIMEOUT, stream::iter(removals).buffered(REQUESTS_AT_ONCE).count()).await);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
