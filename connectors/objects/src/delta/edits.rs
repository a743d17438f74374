//! What other tools have done to a table's rows.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::{folder::Folder, kernel};
use crate::{
    lake::{
        log::{Edits, WRITER},
        snapshot::Snapshot,
    },
    storage::REQUESTS_AT_ONCE,
};

/// From the version `first` on.
pub async fn since(log: &Folder, table: &Snapshot, first: u64) -> Result<Edits> {
    let mut edits = Edits::default();
    if first > table.version {
        return Ok(edits);
    }
    let listing = log.list(first).await?;
    let versions = Vec::from_iter(listing.commits.range(first..=table.version).map(|(version, _)| *version));
    let mut entries = stream::iter(versions).map(|version| log.entry(version)).buffered(REQUESTS_AT_ONCE);
    while let Some(actions) = entries.try_next().await? {
        let info = actions.iter().find_map(|action| action.commit_info.clone()).unwrap_or_default();
        edits.is_restored |= info["operation"] == "RESTORE";
        // Another Transform takes rows only by their keys, and compaction changes no data.
        let removes = actions.into_iter().filter_map(|action| action.remove).filter(|_| !info[WRITER].is_string());
        for remove in removes.filter(|remove| remove.data_change != Some(false)) {
            edits.is_unknown |= remove.size.is_none();
            edits.files.push(kernel::as_add(remove, &table.columns));
        }
    }
    Ok(edits)
}
