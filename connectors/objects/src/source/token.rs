//! A token that differs once the files under a prefix have changed.

use anyhow::{Context, Result};
use datakit_connector::Selection;
use object_store::{ObjectMeta, ObjectStoreExt};
use wildmatch::WildMatch;

use super::listing;
use crate::{
    delta,
    storage::{self, Storage},
};

/// Empty while there is no data. With a `marker`, a path under the prefix, only that file is looked at.
pub async fn token(storage: &Storage, selection: &Selection, marker: Option<&str>) -> Result<String> {
    let prefix = storage.under_root(&selection.prefix)?;
    if let Some(marker) = marker {
        storage.check_root()?;
        let path = storage::join(&prefix, marker).context("spec.watch.marker")?;
        return match storage.store.head(&path).await {
            // Each of a job's markers is empty, so only its time tells it from the last.
            Ok(file) => Ok(format!("{}{}", describe(&file), file.last_modified)),
            Err(object_store::Error::NotFound { .. }) => Ok(String::new()),
            Err(error) => Err(storage.failure("read", &path, error)),
        };
    }
    let listing = listing::list(storage, &prefix).await?;
    let is_wanted = |table: &str| {
        selection.tables.is_empty() || selection.tables.iter().any(|glob| WildMatch::new(glob).matches(table))
    };
    let files = listing.tables.iter().filter(|(table, _)| is_wanted(table)).flat_map(|(_, files)| files);
    let mut lines = Vec::from_iter(files.map(|file| describe(&file.meta)));
    for (_, folder) in listing.delta_tables.iter().filter(|(table, _)| is_wanted(table)) {
        let log = folder.clone().join(delta::LOG_FOLDER);
        let listed = storage.store.list_with_delimiter(Some(&log)).await;
        let entries = listed.map_err(|error| storage.failure("list", &log, error))?.objects;
        let is_commit = |file: &&ObjectMeta| {
            file.location.filename().and_then(|name| name.strip_suffix(".json")?.parse::<u64>().ok()).is_some()
        };
        lines.extend(entries.iter().filter(is_commit).max_by_key(|file| &file.location).map(describe));
    }
    lines.sort();
    Ok(lines.concat())
}

fn describe(file: &ObjectMeta) -> String {
    let version = file.e_tag.clone().unwrap_or_else(|| file.last_modified.to_string());
    format!("{} {} {version}\n", file.location, file.size)
}
