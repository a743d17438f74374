//! What other tools have done to a table's rows.

use anyhow::Result;

use super::{
    files,
    loaded::Loaded,
    manifest::{self, Status},
    metadata::Snapshot,
};
use crate::lake::log::{Edits, WRITER};

/// Goes back from the current snapshot to the writer's last. `own` and `checked` are sequence numbers.
pub async fn since(table: &Loaded, writer: &str, own: u64, checked: u64) -> Result<Edits> {
    let (metadata, mut edits) = (&table.metadata, Edits::default());
    let (last_own, mut parent) = (metadata.last_snapshot_of(writer), metadata.current_id());
    for snapshot in metadata.ancestors() {
        edits.is_restored = snapshot.sequence_number < own;
        if Some(snapshot.snapshot_id) == last_own || snapshot.sequence_number <= own.max(checked) {
            return Ok(edits);
        }
        // Another Transform takes rows only by their keys, and compaction changes no data.
        if !(snapshot.summary.contains_key(WRITER) || ["append", "replace"].contains(&snapshot.operation())) {
            add_losses(table, snapshot, &mut edits).await?;
        }
        parent = snapshot.parent_snapshot_id;
    }
    // The table's history starts afresh, or else the snapshots in between have expired.
    edits.is_restored = parent.is_none() && last_own.is_some_and(|id| metadata.snapshot(id).is_some());
    edits.is_unknown |= parent != last_own;
    Ok(edits)
}

async fn add_losses(table: &Loaded, snapshot: &Snapshot, edits: &mut Edits) -> Result<()> {
    let (metadata, storage) = (&table.metadata, &table.place.storage);
    let mut listed = manifest::list(storage, snapshot).await?;
    listed.retain(|manifest| manifest.added_snapshot_id == snapshot.snapshot_id);
    for manifest in manifest::read_all(storage, listed, &table.manifests).await? {
        let spec = metadata.spec(manifest.listed.spec_id)?;
        for entry in manifest.entries.iter().filter(|entry| entry.snapshot_id == snapshot.snapshot_id) {
            match (manifest.listed.has_deletes, entry.status) {
                (true, Status::Added) => edits.is_unknown = true,
                (false, Status::Deleted) => {
                    edits.files.push(files::as_add(metadata, entry, spec, &table.snapshot.columns)?)
                }
                _ => {}
            }
        }
    }
    Ok(())
}
