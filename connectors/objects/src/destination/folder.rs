//! What the folders under a prefix hold of one writer.

use std::{collections::BTreeMap, time::Instant};

use anyhow::Result;
use futures::{StreamExt, future::try_join_all, stream};
use object_store::{ObjectMeta, path::Path};

use super::{
    naming::{self, Owner},
    partitions,
    upload::unhidden,
};
use crate::storage::{self, REQUESTS_AT_ONCE, Storage};

/// How far the partitions of a table are searched for a file of ours.
const PARTITIONS_SEARCHED: usize = 16;

/// When a stream looks at a folder again. Listings grow, so they get at most a twentieth of its time.
#[derive(Default)]
pub struct Pace(Option<Instant>);

impl Pace {
    pub fn is_due(&self) -> bool {
        self.0.is_none_or(|due| Instant::now() >= due)
    }

    pub fn looked(&mut self, started: Instant) {
        self.0 = Some(started + started.elapsed() * 20);
    }
}

/// A table's folder.
#[derive(Default)]
pub struct Folder {
    /// The plain files that this writer, or shard, replaces. By their paths within it.
    pub own: BTreeMap<String, ObjectMeta>,
    /// Its hidden files, of this run or of others.
    pub unfinished: Vec<Path>,
    pub others: usize,
    pub may_hold_delta: bool,
}

impl Folder {
    pub async fn list(storage: &Storage, path: &Path, owner: &Owner) -> Result<Folder> {
        let listed = storage.list_folder(path).await?;
        let mut folder = Folder { may_hold_delta: listed.common_prefixes.iter().any(is_log), ..Folder::default() };
        let has_partitions = listed.common_prefixes.iter().any(is_partition);
        for file in if has_partitions { storage.list_all(path).await? } else { listed.objects } {
            let name = file.location.filename().unwrap_or_default().to_string();
            let within = storage::relative(path, &file.location).to_string();
            if partitions::keys_of(&within).is_none() {
                continue;
            }
            if unhidden(&name).is_some_and(|name| owner.replaces(name) || owner.wrote_delta_file(name)) {
                folder.unfinished.push(file.location);
            } else if owner.wrote_delta_file(&name) {
                folder.may_hold_delta = true;
            } else if owner.replaces(&name) {
                folder.own.insert(within, file);
            } else if !owner.wrote(&name) && !name.starts_with(['.', '_']) && file.size > 0 {
                folder.others += 1;
            }
        }
        Ok(folder)
    }
}

/// The tables that have a file of this writer, in any format. A folder that may not be listed is somebody else's.
pub async fn own_tables(storage: &Storage, prefix: &Path, owner: &Owner) -> Result<Vec<String>> {
    let folders = match storage.store.list_with_delimiter(Some(prefix)).await {
        Err(object_store::Error::PermissionDenied { .. }) => Vec::new(),
        listed => listed.map_err(|error| storage.failure("list", prefix, error))?.common_prefixes,
    };
    let searches = Vec::from_iter(folders.iter().map(|folder| has_own_file(storage, folder, owner)));
    let found: Vec<_> = stream::iter(searches).buffered(REQUESTS_AT_ONCE).collect().await;
    let own = folders.iter().zip(found).filter(|(_, found)| matches!(found, Ok(true)));
    Ok(own.map(|(folder, _)| naming::table(folder.filename().unwrap_or_default())).collect())
}

async fn has_own_file(storage: &Storage, folder: &Path, owner: &Owner) -> Result<bool> {
    let is_own = |file: &ObjectMeta| {
        file.location.filename().is_some_and(|name| owner.wrote(name) || owner.wrote_delta_file(name))
    };
    let listed = storage.list_folder(folder).await?;
    if listed.objects.iter().any(is_own) {
        return Ok(true);
    }
    let partitions = Vec::from_iter(listed.common_prefixes.into_iter().filter(is_partition).take(PARTITIONS_SEARCHED));
    // The first has one, as a rule.
    for some in [partitions.get(..1), partitions.get(1..)].into_iter().flatten() {
        if try_join_all(some.iter().map(|it| storage.list_all(it))).await?.iter().flatten().any(is_own) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_partition(folder: &Path) -> bool {
    folder.filename().is_some_and(|name| name.contains('='))
}

pub fn is_log(folder: &Path) -> bool {
    folder.filename() == Some(naming::DELTA_LOG)
}
