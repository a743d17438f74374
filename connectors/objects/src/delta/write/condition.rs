//! Whether a table still holds what this writer committed: its files are there, and nobody has edited or undone its rows.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use datakit_connector::StoredTable;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::Shared;
use crate::{
    delta::{
        action::{Add, FileId, Remove, WRITER},
        authors::Authors,
        schema::{self, Column},
        snapshot::Snapshot,
    },
    destination::{folder::is_log, partitions, unhidden},
    storage::{self, REQUESTS_AT_ONCE},
};

/// In place of a commit's number: there are rows, and no commit vouches for them.
const UNSURE: u64 = 1;

/// The ids of the `txn` actions that hold the number of a writer's last commit, and of its last full sync. They are stored.
pub fn commit_ids(writer: &str) -> [String; 2] {
    ["commit", "full"].map(|kind| format!("datakit-{kind}/{writer}"))
}

/// The number of the commit that makes this version.
pub fn number_of(version: u64) -> u64 {
    version + UNSURE + 1
}

/// A writer's last commit.
#[derive(Clone, Copy)]
pub struct LastCommit {
    pub number: u64,
    pub is_full: bool,
}

impl LastCommit {
    pub fn of(writer: &str, snapshot: Option<&Snapshot>) -> Option<LastCommit> {
        let transactions = &snapshot?.transactions;
        let [last, full] = commit_ids(writer).map(|id| transactions.get(&id).map(|it| it.version));
        Some(LastCommit { number: u64::try_from(last?).ok()?, is_full: last == full })
    }

    /// The table as this commit leaves it.
    pub fn leaves(self, writer: &str, id: &str, columns: &[Column]) -> StoredTable {
        let own = columns.iter().filter(|column| column.role_of(writer).is_some());
        StoredTable {
            id: id.into(),
            columns: own.map(|column| (column.name.clone(), "written".into())).collect(),
            parts: self.number,
            knows_own_rows: true,
            is_full_copy: self.is_full,
        }
    }
}

#[derive(Default)]
pub struct Condition {
    /// Files of the table that are not there.
    pub missing: BTreeSet<FileId>,
    /// Those whose size is not the one in the log.
    pub resized: BTreeSet<FileId>,
    /// Those that are newer than the log. To copy a folder can do that too.
    pub touched: BTreeSet<FileId>,
    /// This writer's files from when the output had another format.
    pub plain: Vec<Path>,
    pub unfinished: Vec<Path>,
    /// Set once the table has been inspected: the version up to which others' commits have been looked at.
    checked: Option<u64>,
    /// As found by that inspection.
    pub is_damaged: bool,
}

impl Condition {
    /// One listing of the folder. The snapshot was read before it, so all of its files are due.
    pub async fn survey(shared: &Shared, snapshot: Option<&Snapshot>) -> Result<Condition> {
        let Shared { log, owner, .. } = shared;
        let listed = log.storage.list_all(&log.folder).await?;
        let mut condition = Condition::default();
        for path in listed.iter().map(|file| &file.location) {
            let name = path.filename().unwrap_or_default();
            let folder = path.parent().unwrap_or_default();
            match unhidden(name) {
                Some(name) if owner.wrote_delta_file(name) || owner.wrote(name) || is_log(&folder) => {
                    condition.unfinished.push(path.clone())
                }
                None if owner.wrote(name) && partitions::keys_of(storage::relative(&log.folder, path)).is_some() => {
                    condition.plain.push(path.clone())
                }
                _ => {}
            }
        }
        let Some(snapshot) = snapshot else { return Ok(condition) };
        // Another tool may have made a Delta table of the plain files.
        let logged = BTreeSet::from_iter(snapshot.files.keys().map(|id| id.path.as_str()));
        condition.plain.retain(|path| !logged.contains(storage::relative(&log.folder, path)));
        let listed = BTreeMap::from_iter(listed.into_iter().map(|file| (file.location.clone(), file)));
        for (id, add) in &snapshot.files {
            let path = storage::join(&log.folder, &id.path)?;
            let found = match listed.get(&path) {
                Some(file) => Some(file.clone()),
                None => log.storage.head(&path).await?,
            };
            let troubled = match (found, &snapshot.entry) {
                (None, _) => &mut condition.missing,
                (Some(file), _) if file.size != add.size => &mut condition.resized,
                (Some(file), Some(entry)) if file.last_modified > entry.last_modified => &mut condition.touched,
                _ => continue,
            };
            troubled.insert(id.clone());
        }
        Ok(condition)
    }

    pub fn is_unreadable(&self, add: &Add) -> bool {
        let id = add.id();
        self.missing.contains(&id) || self.resized.contains(&id)
    }

    pub fn readable<'a>(&self, snapshot: Option<&'a Snapshot>) -> Vec<&'a Add> {
        snapshot.into_iter().flat_map(|it| it.files.values()).filter(|add| !self.is_unreadable(add)).collect()
    }

    /// Rows that are only appended are the user's to edit and delete.
    pub async fn inspect(
        &mut self,
        shared: &Shared,
        snapshot: Option<&Snapshot>,
        appends: bool,
    ) -> Result<StoredTable> {
        let writer = shared.round.source_name.as_str();
        let Some(table) = snapshot else {
            self.checked = Some(0);
            // A full sync keeps no record, so only its files say that there are rows to replace.
            let mut names = self.plain.iter().filter_map(Path::filename);
            let is_full_copy =
                !self.plain.is_empty() && names.all(|name| shared.owner.is_of_full_sync(name, self.plain.len()));
            let parts = if is_full_copy { UNSURE } else { 0 };
            return Ok(StoredTable { parts, knows_own_rows: true, is_full_copy, ..StoredTable::default() });
        };
        let columns = schema::parse(&table.metadata.schema_string)?;
        let may_be_own = |add: &Add| add.tag().is_none_or(|tag| tag.writer == writer);
        self.is_damaged = table.files.values().any(|add| self.is_unreadable(add) && may_be_own(add))
            || is_edited(shared, table, 0, appends).await?;
        self.checked = Some(table.version);
        let last = match LastCommit::of(writer, snapshot) {
            Some(last) if self.is_damaged => LastCommit { number: UNSURE, ..last },
            Some(last) => last,
            None => {
                let files = self.readable(snapshot);
                let has_rows = self.is_damaged || Authors::of(&shared.log, writer, &files, &[]).await?.has_own_rows;
                LastCommit { number: if has_rows { UNSURE } else { 0 }, is_full: false }
            }
        };
        Ok(last.leaves(writer, &table.metadata.id, &columns))
    }

    /// Whether a table that was found sound is no longer as it was `known`. The next commit would hide that.
    pub async fn is_newly_damaged(
        &mut self,
        shared: &Shared,
        snapshot: Option<&Snapshot>,
        known: &StoredTable,
        appends: bool,
    ) -> Result<bool> {
        let Some(checked) = self.checked.filter(|_| !self.is_damaged && known.parts > UNSURE) else { return Ok(false) };
        let Some(table) = snapshot.filter(|table| table.metadata.id == known.id) else { return Ok(true) };
        self.checked = Some(table.version);
        let is_lost = LastCommit::of(&shared.round.source_name, snapshot).is_none_or(|last| last.number < known.parts);
        Ok(is_lost || is_edited(shared, table, checked, appends).await?)
    }
}

/// Looks at what other tools have committed after the version `checked`, and after this writer's last commit.
async fn is_edited(shared: &Shared, table: &Snapshot, checked: u64, appends: bool) -> Result<bool> {
    let Some(last) = LastCommit::of(&shared.round.source_name, Some(table)) else { return Ok(false) };
    let first = checked.max(last.number.saturating_sub(number_of(0))) + 1;
    if first > table.version {
        return Ok(false);
    }
    let log = &shared.log;
    let listing = log.list(first).await?;
    let versions = Vec::from_iter(listing.commits.range(first..=table.version).map(|(version, _)| *version));
    let mut entries = stream::iter(versions).map(|version| log.entry(version)).buffered(REQUESTS_AT_ONCE);
    while let Some(actions) = entries.try_next().await? {
        let info = actions.iter().find_map(|action| action.commit_info.clone()).unwrap_or_default();
        if info["operation"] == "RESTORE" {
            return Ok(true);
        }
        // Another Transform takes rows only by their keys, and compaction changes no data.
        if appends || info[WRITER].is_string() {
            continue;
        }
        for action in actions {
            if let Some(remove) = action.remove.filter(|remove| remove.data_change)
                && may_have_held_own_rows(shared, remove).await
            {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

async fn may_have_held_own_rows(shared: &Shared, Remove { path, size, partition_values, .. }: Remove) -> bool {
    let Some(size) = size else { return true };
    if shared.owner.wrote_delta_file(path.rsplit('/').next().unwrap_or_default()) {
        return true;
    }
    let add = Add { path, size, partition_values: partition_values.unwrap_or_default(), ..Add::default() };
    let authors = Authors::of(&shared.log, &shared.round.source_name, &[&add], &[]).await;
    authors.ok().is_none_or(|authors| authors.has_own_rows)
}
