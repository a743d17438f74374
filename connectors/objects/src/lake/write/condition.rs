//! Whether a table still holds what this writer committed: its files are there, and nobody has edited or undone its rows.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use datakit_connector::StoredTable;
use datakit_spec::Format;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;

use super::Shared;
use crate::{
    destination::{folder::is_log, partitions, unhidden},
    lake::{
        authors::Authors,
        file::{Add, FileId},
        schema::Column,
        snapshot::Snapshot,
    },
    storage::{self, REQUESTS_AT_ONCE},
};

/// With more files than this, to list a folder takes fewer requests than to ask for each.
const FILES_ASKED_FOR: usize = 64;
/// In place of a commit's number: there are rows, and no commit vouches for them.
const UNSURE: u64 = 1;

/// The ids of the transactions that hold the number of a writer's last commit, and of its last full sync. They are stored.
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
        let mut condition = Condition::default();
        let Some(place) = log.place() else { return Ok(condition) };
        let folder = storage::join(&place.folder, place.data_folder())?;
        let listed = match place.format {
            Format::Delta => place.storage.list_all(&folder).await?,
            _ if snapshot.is_none_or(|it| it.files.len() <= FILES_ASKED_FOR) => Vec::new(),
            // Iceberg needs no listing, and not every catalog's credentials allow one.
            _ => place.storage.list_all(&folder).await.unwrap_or_default(),
        };
        for path in listed.iter().map(|file| &file.location) {
            let name = path.filename().unwrap_or_default();
            let folder = path.parent().unwrap_or_default();
            match unhidden(name) {
                Some(name) if owner.wrote_table_file(name) || owner.wrote(name) || is_log(&folder) => {
                    condition.unfinished.push(path.clone())
                }
                None if owner.wrote(name) && partitions::keys_of(storage::relative(&place.folder, path)).is_some() => {
                    condition.plain.push(path.clone())
                }
                _ => {}
            }
        }
        let Some(snapshot) = snapshot else { return Ok(condition) };
        // Another tool may have made a Delta table of the plain files.
        condition.plain.retain(|path| !snapshot.files.contains_key(storage::relative(&place.folder, path)));
        let listed = BTreeMap::from_iter(listed.into_iter().map(|file| (file.location.clone(), file)));
        let find = async |add: &Add| {
            let path = place.locate(add)?;
            match listed.get(&path) {
                Some(file) => Ok(Some(file.clone())),
                None => place.storage.head(&path).await,
            }
        };
        let searches = stream::iter(Vec::from_iter(snapshot.files.values().map(find)));
        let found: Vec<_> = searches.buffered(REQUESTS_AT_ONCE).try_collect().await?;
        for ((id, add), found) in snapshot.files.iter().zip(found) {
            let troubled = match (found, snapshot.committed_at) {
                (None, _) => &mut condition.missing,
                (Some(file), _) if file.size != add.size => &mut condition.resized,
                (Some(file), Some(committed)) if file.last_modified.timestamp_micros() > committed => {
                    &mut condition.touched
                }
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
        Ok(last.leaves(writer, &table.id, &table.columns))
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
        let Some(table) = snapshot.filter(|table| table.id == known.id) else { return Ok(true) };
        self.checked = Some(table.version);
        let is_lost = LastCommit::of(&shared.round.source_name, snapshot).is_none_or(|last| last.number < known.parts);
        Ok(is_lost || is_edited(shared, table, checked, appends).await?)
    }
}

/// Looks at what other tools have committed after the version `checked`, and after this writer's last commit.
async fn is_edited(shared: &Shared, table: &Snapshot, checked: u64, appends: bool) -> Result<bool> {
    let Shared { log, round, owner, .. } = shared;
    let Some(last) = LastCommit::of(&round.source_name, Some(table)) else { return Ok(false) };
    let edits = log.edits(&round.source_name, last.number.saturating_sub(number_of(0)), checked).await?;
    if appends || edits.is_restored || edits.is_unknown {
        return Ok(edits.is_restored || !appends);
    }
    for add in &edits.files {
        let may_hold_own_rows = owner.wrote_table_file(add.path.rsplit('/').next().unwrap_or_default())
            || Authors::of(log, &round.source_name, &[add], &[]).await.ok().is_none_or(|it| it.has_own_rows);
        if may_hold_own_rows {
            return Ok(true);
        }
    }
    Ok(false)
}
