//! The files under a prefix, sorted into tables.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use futures::TryStreamExt;
use object_store::{ObjectMeta, ObjectStoreExt, path::Path};
use percent_encoding::percent_decode_str;

use crate::{
    delta,
    destination::naming::DELTA_ENDING,
    format::Format,
    storage::{self, Storage},
};

const NULL_PARTITION: &str = "__HIVE_DEFAULT_PARTITION__";
const COMPRESSED: [&str; 7] = ["gz", "gzip", "zst", "zstd", "bz2", "xz", "zip"];

pub struct Listed {
    pub meta: ObjectMeta,
    /// From its `key=value` folders.
    pub partition: Vec<(String, Option<String>)>,
}

#[derive(Default)]
pub struct Listing {
    pub tables: BTreeMap<String, Vec<Listed>>,
    /// The folders that have a Delta log, by the name of the table.
    pub delta_tables: BTreeMap<String, Path>,
    /// Files that look like data, in or under a name that starts with `_` or `.`.
    pub hidden: Vec<Path>,
    /// Files of a Delta table whose first commit never came.
    pub uncommitted: Vec<Path>,
}

/// A table is a folder under the prefix, at any depth below which its files may lie. Files that are in no such folder
/// are a table named after the prefix.
pub async fn list(storage: &Storage, prefix: &Path) -> Result<Listing> {
    storage.check_root()?;
    let files = storage.store.list(Some(prefix)).try_collect::<Vec<_>>().await;
    let (mut files, mut listing) = (files.map_err(|error| storage.failure("list", prefix, error))?, Listing::default());
    // The prefix may be the name of one file.
    if files.is_empty()
        && let Some(name) = prefix.filename().filter(|name| by_name(name).is_some())
        && let Ok(meta) = storage.store.head(prefix).await
    {
        listing
            .tables
            .insert(name.split('.').next().unwrap_or(name).into(), vec![Listed { meta, partition: Vec::new() }]);
    }
    let own_name = prefix.parts().map(|it| it.as_ref().to_string()).rfind(|it| !it.contains('='));
    let own_name = own_name.unwrap_or_else(|| storage.bucket.clone());
    for meta in &files {
        let (table, folder) = match Vec::from_iter(relative(meta, prefix).split('/').take(3))[..] {
            [delta::LOG_FOLDER, _, ..] => (own_name.as_str(), ""),
            [table, delta::LOG_FOLDER, _] if !table.starts_with(['_', '.']) && !table.contains('=') => (table, table),
            _ => continue,
        };
        listing.delta_tables.insert(decode(table), storage::join(prefix, folder)?);
    }
    let delta_folders = BTreeSet::from_iter(listing.delta_tables.values().map(Path::as_ref));
    files.retain(|meta| {
        let path = meta.location.as_ref();
        !path.match_indices('/').any(|(end, _)| delta_folders.contains(&path[..end])) && !delta_folders.contains("")
    });
    // Oldest first, so that of two rows with one key the newer comes later.
    files.sort_by(|a, b| (a.last_modified, &a.location).cmp(&(b.last_modified, &b.location)));
    for meta in files {
        let relative = relative(&meta, prefix);
        let (folders, name) = relative.rsplit_once('/').unwrap_or(("", relative));
        let (partitions, folders): (Vec<_>, Vec<_>) =
            folders.split('/').filter(|it| !it.is_empty()).partition(|it| it.contains('='));
        anyhow::ensure!(
            !folders.iter().any(|folder| [delta::LOG_FOLDER, ".hoodie"].contains(folder)),
            "{} is part of a Delta or Hudi table, whose files include deleted rows; it cannot be read as plain files, and a Delta table is read only at the prefix or one folder below",
            storage.show(&meta.location)
        );
        if folders.iter().chain([&name]).any(|it| it.starts_with(['_', '.'])) {
            listing.hidden.extend(by_name(name).map(|_| meta.location.clone()));
            continue;
        }
        if name.ends_with(DELTA_ENDING) {
            listing.uncommitted.push(meta.location);
            continue;
        }
        // An empty object is how consoles mark a folder.
        if meta.size == 0 && by_name(name).is_none() {
            continue;
        }
        let table = folders.first().map_or_else(|| own_name.clone(), |it| it.to_string());
        let pairs = partitions.iter().filter_map(|folder| folder.split_once('='));
        let partition =
            pairs.map(|(key, value)| (decode(key), (value != NULL_PARTITION).then(|| decode(value)))).collect();
        listing.tables.entry(decode(&table)).or_default().push(Listed { meta, partition });
    }
    Ok(listing)
}

fn relative<'a>(file: &'a ObjectMeta, prefix: &Path) -> &'a str {
    file.location.as_ref().strip_prefix(prefix.as_ref()).unwrap_or_default().trim_start_matches('/')
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), Into::into)
}

/// A name's ending, under that of its compression.
pub fn ending(name: &str) -> Option<String> {
    name.rsplit('.')
        .take(name.matches('.').count())
        .map(str::to_lowercase)
        .find(|it| !COMPRESSED.contains(&it.as_str()))
}

pub fn by_name(name: &str) -> Option<Format> {
    Format::named(&ending(name)?).filter(|format| *format != Format::Delta)
}
