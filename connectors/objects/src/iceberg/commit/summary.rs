//! What a snapshot says of itself. Engines plan queries by these totals.

use std::collections::BTreeMap;

use crate::{
    iceberg::{
        loaded::Loaded,
        manifest::{Kind, Listed},
    },
    lake::{
        file::Add,
        log::{Operation, Update, WRITER},
    },
};

/// `listed` are the new snapshot's manifests.
pub fn of(table: &Loaded, update: &Update, listed: &[Listed]) -> BTreeMap<String, String> {
    let operation = match (update.added.is_empty(), update.removed.is_empty()) {
        _ if update.operation == Operation::Compact => "replace",
        (_, true) => "append",
        (true, false) => "delete",
        (false, false) => "overwrite",
    };
    let [before, added, removed] =
        [totals(table.snapshot.files.values()), totals(&update.added), totals(&update.removed)];
    let [files, rows, bytes] = [0, 1, 2].map(|index| before[index] + added[index] - removed[index]);
    let is_kept = |path: &str| listed.iter().any(|it| it.path == path);
    let manifests = table.manifests.iter().filter(|it| it.listed.has_deletes && is_kept(&it.listed.path));
    let deletes = Vec::from_iter(manifests.flat_map(|manifest| manifest.live()));
    let deleted = |kind| deletes.iter().filter(|entry| entry.kind == kind).map(|entry| entry.rows as u64).sum();
    let counts = [
        ("added-data-files", added[0]),
        ("added-records", added[1]),
        ("added-files-size", added[2]),
        ("deleted-data-files", removed[0]),
        ("deleted-records", removed[1]),
        ("removed-files-size", removed[2]),
        ("total-data-files", files),
        ("total-records", rows),
        ("total-files-size", bytes + deletes.iter().map(|entry| entry.size as u64).sum::<u64>()),
        ("total-delete-files", deletes.len() as u64),
        ("total-position-deletes", deleted(Kind::PositionDeletes)),
        ("total-equality-deletes", deleted(Kind::EqualityDeletes)),
    ];
    let counts = counts.into_iter().filter(|(name, count)| *count > 0 || name.starts_with("total"));
    let words = [("operation", operation.into()), (WRITER, update.writer.into())];
    counts.map(|(name, count)| (name, count.to_string())).chain(words).map(|(name, text)| (name.into(), text)).collect()
}

/// Files, rows and bytes.
fn totals<'a>(files: impl IntoIterator<Item = &'a Add>) -> [u64; 3] {
    let add = |[files, rows, bytes]: [u64; 3], add: &Add| [files + 1, rows + add.rows().unwrap_or(0), bytes + add.size];
    files.into_iter().fold([0; 3], add)
}
