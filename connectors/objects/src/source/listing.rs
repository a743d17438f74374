//! The files under a prefix, sorted into tables.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use datakit_spec::Format;
use futures::TryStreamExt;
use object_store::{ObjectMeta, ObjectStoreExt, path::Path};
use percent_encoding::percent_decode_str;

use super::job_markers;
use crate::{
    delta,
    destination::{naming::DELTA_ENDING, partitions::NULL_PARTITION},
    storage::{self, Storage},
};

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
    /// Files that the markers of a Databricks job rule out.
    pub void: Vec<Path>,
    /// The tables that have files of an Iceberg table, and the folder of that.
    pub iceberg_tables: BTreeMap<String, Path>,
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
    {
        match storage.store.head(prefix).await {
            Ok(meta) => {
                let table = name.split('.').next().unwrap_or(name);
                listing.tables.insert(table.into(), vec![Listed { meta, partition: Vec::new() }]);
            }
            Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => return Err(storage.failure("read", prefix, error)),
        }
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
    let void = job_markers::void_files(storage, &files).await?;
    let iceberg_folders = iceberg_folders(storage, prefix, &files).await;
    let folder_paths: BTreeSet<String> = files.iter().flat_map(folders_of).map(String::from).collect();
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
        if meta.size == 0 && (by_name(name).is_none() || folder_paths.contains(&meta.location.to_string())) {
            continue;
        }
        if void.contains(&meta.location) {
            listing.void.push(meta.location);
            continue;
        }
        let table = folders.first().map_or_else(|| own_name.clone(), |it| it.to_string());
        if let Some(folder) = iceberg_folders.iter().find(|folder| meta.location.prefix_matches(folder)) {
            listing.iceberg_tables.insert(decode(&table), folder.clone());
        }
        let pairs = partitions.iter().filter_map(|folder| folder.split_once('='));
        let partition =
            pairs.map(|(key, value)| (decode(key), (value != NULL_PARTITION).then(|| decode(value)))).collect();
        listing.tables.entry(decode(&table)).or_default().push(Listed { meta, partition });
    }
    Ok(listing)
}

/// The paths of the folders that a file is in, at any depth.
fn folders_of(file: &ObjectMeta) -> impl Iterator<Item = &str> {
    let path: &str = file.location.as_ref();
    path.match_indices('/').map(move |(end, _)| &path[..end])
}

/// The folders of the Iceberg tables that `files` may be part of.
async fn iceberg_folders(storage: &Storage, prefix: &Path, files: &[ObjectMeta]) -> BTreeSet<Path> {
    let folder_of = |file: &ObjectMeta| {
        let path: &str = file.location.as_ref();
        let (folder, name) = path.rsplit_once('/')?;
        let is_numbered = name.trim_start_matches('v').starts_with(|it: char| it.is_ascii_digit());
        let is_metadata = is_numbered && name.trim_end_matches(".gz").ends_with(".metadata.json");
        let table = folder.strip_suffix("metadata").filter(|it| is_metadata && (it.is_empty() || it.ends_with('/')))?;
        Path::parse(table).ok()
    };
    let mut folders: BTreeSet<Path> = files.iter().filter_map(folder_of).collect();
    // The prefix may be within the table's `data`. Whoever may list only the prefix cannot tell.
    if let Some((table, _)) = format!("/{prefix}/").rsplit_once("/data/")
        && let Ok(metadata) = Path::parse(format!("{table}/metadata"))
        && let Ok(beside) = storage.store.list_with_delimiter(Some(&metadata)).await
    {
        folders.extend(beside.objects.iter().filter_map(folder_of));
    }
    folders
}

/// The nearest folder above `prefix` that has folders, within the Store's path, and their names.
pub async fn folders_near(storage: &Storage, prefix: &Path) -> Option<(Path, Vec<String>)> {
    let depth_of_root = storage.under_root("").ok()?.parts().count();
    for depth in (depth_of_root..prefix.parts().count()).rev() {
        let above: Path = prefix.parts().take(depth).collect();
        let folders = storage.store.list_with_delimiter(Some(&above)).await.ok()?.common_prefixes;
        let names = folders.iter().filter(|it| !prefix.prefix_matches(it)).filter_map(|it| it.filename());
        let names = Vec::from_iter(names.filter(|name| !name.starts_with(['_', '.'])).map(String::from));
        if !names.is_empty() {
            return Some((above, names));
        }
    }
    None
}

fn relative<'a>(file: &'a ObjectMeta, prefix: &Path) -> &'a str {
    file.location.as_ref().strip_prefix(prefix.as_ref()).unwrap_or_default().trim_start_matches('/')
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.into(), Into::into)
}

/// A name's ending, under that of its compression.
fn ending(name: &str) -> Option<String> {
    name.rsplit('.')
        .take(name.matches('.').count())
        .map(str::to_lowercase)
        .find(|it| !COMPRESSED.contains(&it.as_str()))
}

/// Whether its ending names no other kind of file. One with a digit is taken for the number of a part, such as `c000`.
pub fn may_be_text(name: &str) -> bool {
    const OTHERS: [&str; 9] = ["md5", "sha", "crc", "mp", "7z", "h5", "hdf5", "sqlite", "sas7"];
    ending(name).is_none_or(|ending| {
        ["txt", "dat", "log", "tab", "psv"].contains(&ending.as_str())
            || (ending.contains(|it: char| it.is_ascii_digit()) && !OTHERS.iter().any(|it| ending.starts_with(it)))
    })
}

pub fn by_name(name: &str) -> Option<Format> {
    Format::named(&ending(name)?).filter(|format| !format.is_table())
}
