//! Expires old snapshots, and deletes what only they needed: their manifests, and this writer's data files.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use object_store::path::Path;
use serde_json::json;

use super::{
    catalog::{Catalog, TableName},
    manifest,
    metadata::{Metadata, Snapshot},
};
use crate::{
    destination::{naming::Owner, retention::is_older},
    lake::place::Place,
    storage::{self, REQUESTS_AT_ONCE, Storage},
};

/// Longer than any run takes from writing a file to committing it.
const LONGEST_RUN: SignedDuration = SignedDuration::from_hours(3 * 24);
const MOST_AT_ONCE: usize = 2000;

/// The snapshot that was current at `cutoff` is kept, and so is any that has a tag or heads a branch.
pub async fn enforce(
    catalog: &Catalog,
    name: &TableName,
    place: &Place,
    writer: &str,
    cutoff: Timestamp,
) -> Result<()> {
    let Some(before) = catalog.load(name).await?.map(|table| table.metadata) else { return Ok(()) };
    let is_named = |it: &&Snapshot| before.refs.values().any(|reference| reference["snapshot-id"] == it.snapshot_id);
    let old = Vec::from_iter(before.ancestors().skip_while(|it| it.timestamp_ms >= cutoff.as_millisecond()).skip(1));
    let expired = Vec::from_iter(old.into_iter().rev().filter(|it| !is_named(it)).take(MOST_AT_ONCE));
    if expired.is_empty() || before.properties.get("gc.enabled").is_some_and(|it| it.eq_ignore_ascii_case("false")) {
        return Ok(());
    }
    let request = json!({
        "requirements": [
            {"type": "assert-table-uuid", "uuid": before.table_uuid},
            {"type": "assert-ref-snapshot-id", "ref": "main", "snapshot-id": before.current_id()},
        ],
        "updates": [{"action": "remove-snapshots", "snapshot-ids": Vec::from_iter(expired.iter().map(|it| it.snapshot_id))}],
    });
    let (storage, owner) = (&place.storage, Owner::new(writer, None));
    let mut unneeded = files_of(storage, &expired).await?;
    let answer = catalog.update(name, request.to_string().into()).await?;
    if answer.is_conflict() {
        return Ok(());
    }
    answer.check()?;
    let Some(after) = catalog.load(name).await?.map(|table| table.metadata) else { return Ok(()) };
    let (roots, since) = roots(&after);
    // Those of killed runs. Not every catalog's credentials allow a listing.
    let listed = storage.list_all(&storage::join(&place.folder, place.data_folder())?).await.unwrap_or_default();
    let abandoned_before = Timestamp::from_millisecond(since)?.min(cutoff) - LONGEST_RUN;
    unneeded.extend(listed.into_iter().filter(|file| is_older(file, abandoned_before)).map(|file| file.location));
    let needed = files_of(storage, &roots).await?;
    let of_log = storage::join(&place.folder, "metadata")?;
    let is_ours =
        |path: &&Path| path.prefix_matches(&of_log) || owner.wrote_table_file(path.filename().unwrap_or_default());
    storage.delete_all(&Vec::from_iter(unneeded.difference(&needed).filter(is_ours).cloned())).await
}

/// The snapshots that between them have every older file that any has, and when the current one's history starts.
/// A snapshot has only what its parent had, and new files.
fn roots(table: &Metadata) -> (Vec<&Snapshot>, i64) {
    let history = Vec::from_iter(table.ancestors());
    let between = BTreeSet::from_iter(history.iter().skip(1).rev().skip(1).map(|snapshot| snapshot.snapshot_id));
    let roots = table.snapshots.iter().filter(|snapshot| !between.contains(&snapshot.snapshot_id)).collect();
    (roots, history.last().map_or(0, |first| first.timestamp_ms))
}

/// Their lists, their manifests, and the files in those.
async fn files_of(storage: &Storage, snapshots: &[&Snapshot]) -> Result<BTreeSet<Path>> {
    let lists = stream::iter(Vec::from_iter(snapshots.iter().map(|snapshot| manifest::list(storage, snapshot))));
    let (mut lists, mut manifests) = (lists.buffer_unordered(REQUESTS_AT_ONCE), BTreeMap::new());
    while let Some(listed) = lists.try_next().await? {
        manifests.extend(listed.into_iter().map(|it| (it.path.clone(), it)));
    }
    let urls = snapshots.iter().map(|snapshot| &snapshot.manifest_list).chain(manifests.keys());
    let mut paths = BTreeSet::from_iter(urls.filter_map(|url| storage.path_of(url)));
    for some in Vec::from_iter(manifests.into_values()).chunks(REQUESTS_AT_ONCE) {
        for manifest in manifest::read_all(storage, some.to_vec(), &[]).await? {
            paths.extend(manifest.live().filter_map(|entry| storage.path_of(&entry.path)));
        }
    }
    Ok(paths)
}
