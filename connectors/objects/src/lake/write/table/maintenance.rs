//! What follows a table's commit.

use std::mem;

use anyhow::{Context, Result};
use jiff::Timestamp;

use super::Table;
use crate::{
    destination::remove_abandoned,
    lake::write::{
        Shared,
        commit::{self, Commit},
        compaction,
    },
};

impl Table {
    /// Those of killed runs, and of another format.
    pub(super) async fn remove_leftovers(&mut self, is_whole: bool) -> Result<()> {
        let Shared { log, round, .. } = &*self.shared;
        let Some(place) = log.place() else { return Ok(()) };
        remove_abandoned(&place.storage, &mem::take(&mut self.condition.unfinished));
        if commit::has_every_row(&self.target, is_whole) {
            return place.storage.delete_all(&mem::take(&mut self.condition.plain)).await;
        }
        if !self.condition.plain.is_empty() && !round.flushes {
            round.notes.add(format!("{} lacks the rows of this Transform's earlier files beside it", log.show()));
        }
        Ok(())
    }

    /// The rows are committed, whatever becomes of this.
    pub(super) async fn maintain(&mut self, commit: &Commit) {
        let compacted = self.compact(commit).await.context("its small files were not compacted");
        self.shared.uploads.remove_unused().await;
        let expired = self.expire().await.context("retention was not enforced");
        for error in [compacted, expired].into_iter().filter_map(Result::err) {
            self.shared.round.notes.add(format!("{}: {error:#}", self.shared.log.show()));
        }
    }

    async fn compact(&mut self, commit: &Commit) -> Result<()> {
        let before = self.snapshot.iter().flat_map(|snapshot| &snapshot.files);
        let files = before.filter(|(id, _)| !commit.removed.contains(*id)).map(|(_, add)| add).chain(&commit.added);
        if !commit.is_change() || compaction::due(&self.shared.round.source_name, self.file_size(), files).is_empty() {
            return Ok(());
        }
        self.refresh().await?;
        let Some(table) = self.snapshot.clone() else { return Ok(()) };
        compaction::run(&self.shared, &table, self.file_size()).await
    }

    async fn expire(&mut self) -> Result<()> {
        let Shared { log, round, output, .. } = &*self.shared;
        match self.retention.due(output.retention_days, round.sync_time.max(Timestamp::now())) {
            Some(cutoff) => log.expire(&round.source_name, cutoff).await,
            None => Ok(()),
        }
    }
}
