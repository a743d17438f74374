//! Removes old versions: the files that only they need, and their entries in the log. All of it is this writer's own.

use std::collections::BTreeMap;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::{
    checkpoint,
    folder::{Folder, Listing},
    kernel,
};
use crate::{
    destination::{naming::Owner, retention::is_older, unhidden},
    lake::{file, log::WRITER, place::Place},
    storage::REQUESTS_AT_ONCE,
};

/// The version that was current at `cutoff` is kept, so that a file outlives its last use by the whole period.
pub async fn enforce(log: &Folder, writer: &str, cutoff: Timestamp) -> Result<()> {
    let (Place { storage, folder, .. }, owner) = (&log.place, Owner::new(writer, None));
    // Listed before the log, so that no commit of one of them can be missed.
    let mut files = storage.list_all(folder).await?;
    let listing = log.list(0).await?;
    let Some(latest) = listing.commits.keys().last().copied() else { return Ok(()) };
    let first_whole = if listing.commits.contains_key(&0) { Some(&0) } else { listing.checkpoints.first() };
    let old = listing.commits.iter().take_while(|(_, entry)| is_older(entry, cutoff)).map(|(version, _)| version);
    let oldest_kept = old.last().max(first_whole).copied().unwrap_or(latest);

    files.retain(|file| {
        let mut names = file.location.as_ref()[folder.as_ref().len()..].rsplit('/');
        let name = names.next().unwrap_or_default();
        is_older(file, cutoff)
            && owner.wrote_delta_file(unhidden(name).unwrap_or(name))
            && names.all(|folder| folder.is_empty() || folder.contains('='))
    });
    // By name, which is unique however a path is spelled.
    let mut unneeded = BTreeMap::<_, Vec<_>>::new();
    for file in &files {
        unneeded.entry(file.location.filename().unwrap_or_default()).or_default().push(file.location.clone());
    }
    let name = |path: &str| file::id_of(path).rsplit('/').next().unwrap_or_default().to_string();
    if !unneeded.is_empty() {
        kernel::load(&log.place, oldest_kept, None)
            .await?
            .snapshot
            .files
            .values()
            .for_each(|add| drop(unneeded.remove(&*name(&add.path))));
    }
    // A restore brings back files that an earlier version removed.
    let mut later = stream::iter(oldest_kept + 1..=latest).map(|version| log.entry(version)).buffered(REQUESTS_AT_ONCE);
    while !unneeded.is_empty()
        && let Some(actions) = later.try_next().await?
    {
        actions.iter().flat_map(|action| &action.add).for_each(|add| drop(unneeded.remove(&*name(&add.path))));
    }
    storage.delete_all(&Vec::from_iter(unneeded.into_values().flatten())).await?;
    trim_log(log, writer, &listing, oldest_kept).await
}

/// A log can lose only its start, so it is trimmed up to the first entry of another writer.
async fn trim_log(log: &Folder, writer: &str, listing: &Listing, oldest_kept: u64) -> Result<()> {
    let mut first = None;
    for version in listing.commits.range(..oldest_kept).map(|(version, _)| *version) {
        let actions = log.entry(version).await?;
        if !actions.iter().filter_map(|it| it.commit_info.as_ref()).any(|info| info[WRITER] == writer) {
            break;
        }
        first = Some(version + 1);
    }
    let Some(mut first) = first else { return Ok(()) };
    // An earlier trim that was cut short leaves entries that no checkpoint leads up to.
    if !listing.commits.contains_key(&0) {
        first = listing.checkpoints.first().map_or(first, |checkpoint| first.max(*checkpoint));
    }
    if !listing.checkpoints.contains(&first) {
        checkpoint::write(log, first).await?;
    }
    let mut old = Vec::from_iter(listing.files.iter().filter(|(version, _)| *version < first));
    old.sort();
    for (_, path) in old {
        log.place.storage.delete(path).await?;
    }
    Ok(())
}
