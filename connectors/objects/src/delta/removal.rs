//! Finds what is to be deleted when an output is no longer a Delta table.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures::future::BoxFuture;
use object_store::path::Path;

use super::{folder, log::DeltaLog};
use crate::{
    destination::{FormerDelta, naming::Owner},
    lake::{
        authors::Authors,
        file::FileId,
        log::Log,
        write::{LastCommit, position_id},
    },
    storage::{self, Storage},
};

/// The files of the table in `folder`, if it is this writer's alone. If they are deleted in this order, what is left at
/// any point is still known for ours.
pub fn own_files(storage: Arc<Storage>, folder: Path, writer: String) -> BoxFuture<'static, Result<FormerDelta>> {
    Box::pin(async move {
        let log = DeltaLog::at(storage.clone(), folder.clone());
        find(&log, &storage, &folder, &writer).await.with_context(|| log.show())
    })
}

async fn find(log: &Arc<dyn Log>, storage: &Storage, table: &Path, writer: &str) -> Result<FormerDelta> {
    let owner = Owner::new(writer, None);
    let is_own = |path: &Path| path.filename().is_some_and(|name| owner.wrote_delta_file(name));
    let listed = storage.list_all(table).await?;
    let (own, rest): (BTreeSet<Path>, BTreeSet<Path>) = listed.into_iter().map(|it| it.location).partition(is_own);
    let snapshot = match log.refresh().await {
        Ok(Some(snapshot)) => snapshot,
        Err(error) if !own.is_empty() => return Err(error),
        _ => return Ok(FormerDelta { files: own.into_iter().collect(), ..FormerDelta::default() }),
    };
    if own.is_empty() && !snapshot.columns.iter().any(|column| column.role_of(writer).is_some()) {
        return Ok(FormerDelta::default());
    }
    let place = |id: &FileId| storage::join(table, id).ok();
    let is_there = |id: &FileId| place(id).is_some_and(|path| own.contains(&path) || rest.contains(&path));
    let present = Vec::from_iter(snapshot.files.iter().filter(|(id, _)| is_there(id)).map(|(_, add)| add));
    let authors = Authors::of(log, writer, &present, &[]).await?;
    if authors.has_other_rows {
        ensure!(
            !authors.has_own_rows,
            "it has rows of this Transform and of others, so plain files cannot take its place; write to another prefix"
        );
        return Ok(FormerDelta::default());
    }
    let logged = snapshot.files.keys().chain(&snapshot.removed);
    let mut files = Vec::from_iter(logged.filter_map(place).filter(|path| rest.contains(path)));
    let log_folder = table.clone().join(folder::NAME);
    // From the newest, since a log without its start cannot be read.
    files.extend(rest.iter().rev().filter(|path| path.prefix_matches(&log_folder)).cloned());
    files.extend(own);
    let is_full_copy = LastCommit::of(writer, Some(&snapshot)).is_some_and(|last| last.is_full);
    let is_copy = is_full_copy
        || snapshot.transactions.contains_key(&position_id(writer))
        || present.iter().all(|add| add.tag().is_some_and(|tag| !tag.key.is_empty()));
    Ok(FormerDelta { files, is_history: !is_copy, is_full_copy })
}
