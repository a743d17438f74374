//! A table's commit, as another process can finish it.

use std::collections::BTreeSet;

use anyhow::Result;
use datakit_connector::Error;
use object_store::path::Path;

use super::{Pending, Table};
use crate::lake::{
    file::Add,
    write::{
        condition::LastCommit,
        evolution::Evolution,
        layout::Layout,
        staged::{StagedTable, StagedTarget},
    },
};

impl Table {
    /// After `prepare`. None if nothing changes.
    pub fn stage(&mut self) -> Result<Option<StagedTable>> {
        let leaves = self.pending.commit.as_ref().and_then(|commit| commit.leaves.clone());
        let (Some(leaves), Some(layout)) = (leaves, &self.layout) else { return Ok(None) };
        self.shared.uploads.set_staged(self.written_paths()?);
        self.pending.staged = Some(leaves.parts);
        Ok(Some(StagedTable {
            target: StagedTarget::new(&self.target),
            number: leaves.parts,
            id: leaves.id,
            sync_time: self.shared.round.sync_time.as_microsecond(),
            flushes: self.shared.round.flushes,
            incoming: self.incoming.clone(),
            columns: layout.evolution.columns.clone(),
            partition_by: layout.partition_by.clone(),
            key: self.key.clone(),
            written: self.pending.written.clone(),
            batches: self.pending.batches.clone(),
            is_whole: self.pending.is_whole,
        }))
    }

    /// Lets the staged files be removed, unless the run that won has committed them on this one's behalf.
    pub async fn unstage(&mut self) {
        if self.pending.staged.is_none() || self.refresh().await.is_err() {
            return;
        }
        let is_logged = |add: &Add| {
            let id = add.id();
            self.snapshot.as_deref().is_some_and(|it| it.files.contains_key(&id) || it.removed.contains(&id))
        };
        if !self.pending.written.iter().any(is_logged) {
            self.shared.uploads.set_staged(BTreeSet::new());
        }
    }

    /// Commits what another process staged, unless that has been done. False if it no longer can be.
    pub async fn finish(&mut self, staged: StagedTable) -> Result<bool> {
        let StagedTable { number, incoming, columns, partition_by, key, mut written, batches, is_whole, .. } = staged;
        written.iter_mut().for_each(|add| add.columns = columns.as_slice().into());
        let evolution = Evolution { columns, ..Evolution::default() };
        self.layout = Some(Layout::new(self.shared.log.format(), evolution, &partition_by, &[])?);
        self.incoming = incoming;
        self.key = key;
        self.has_committed = true;
        self.pending = Pending { written, batches, is_whole, is_due: true, staged: Some(number), ..Pending::default() };
        if !self.is_finished() {
            let Some(place) = self.shared.log.place() else { return Ok(false) };
            for path in self.written_paths()? {
                if place.storage.head(&path).await?.is_none() {
                    return Ok(false);
                }
            }
        }
        match self.commit().await {
            Err(error) if Error::is_transient(&error) => Ok(false),
            committed => committed.map(|()| true),
        }
    }

    /// Whether the staged commit is in the log.
    pub(super) fn is_finished(&self) -> bool {
        let last = LastCommit::of(&self.shared.round.source_name, self.snapshot.as_deref());
        last.zip(self.pending.staged).is_some_and(|(last, staged)| last.number >= staged)
    }

    fn written_paths(&self) -> Result<BTreeSet<Path>> {
        self.pending.written.iter().map(|add| self.shared.log.file(add)?.place.locate(add)).collect()
    }
}
