//! A table's change records, and the rows that they add up to.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::{Array, RecordBatch};
use arrow_schema::{Field, Schema, SchemaRef};
use datakit_connector::{changes::Changes, history::History, plain, types};

use super::{Table, check_special};
use crate::{
    destination,
    lake::{
        schema,
        write::{
            changes::{self, PendingChanges},
            condition::LastCommit,
            history::PendingHistory,
        },
    },
};

impl Table {
    pub(super) async fn write_changes(&mut self, records: &RecordBatch) -> Result<usize> {
        let records = Changes::new(records.clone())?;
        if self.pending.changes.is_none() {
            self.refresh().await?;
        }
        let own = changes::own_columns(records.batch.schema_ref());
        self.starts_with_copy |= self.schemas.is_empty() && records.is_copy();
        let schema = self.admit(&Arc::new(records.batch.schema_ref().project(&own)?)).await?;
        ensure!(!self.key.is_empty(), "changes are applied by key; declare the source's key in the output's schema");
        let pending = self.pending.changes.take().map_or_else(|| self.start_changes(&schema), Ok)?;
        let pending = self.pending.changes.insert(pending);
        let (records, truncates) = match self.target.history {
            Some(_) => (pending.applied.admit_to_history(&records)?, false),
            None => pending.applied.admit(&records)?,
        };
        pending.has_copy |= records.is_copy();
        if truncates {
            pending.truncate();
            self.pending.is_whole = true;
        }
        let rows = plain::batch(&records.batch.project(&own)?, &schema)?;
        check_special(&self.shared, &self.target, &rows)?;
        pending.push(&records, &rows).map(|()| destination::size_of(&rows))
    }

    fn start_changes(&self, incoming: &SchemaRef) -> Result<PendingChanges> {
        let layout = self.layout.as_ref().context("the table is not open")?;
        let history = self.target.history;
        let key = Vec::from_iter(self.key.iter().filter(|name| !history.is_some_and(|it| it.adds(name))).cloned());
        let mut pending =
            PendingChanges::new(layout, &key, changes::committed_position(&self.shared, self.snapshot.as_deref()))?;
        let start = |kind| PendingHistory::new(kind, &self.target, &self.shared.round, &pending.layout, incoming);
        pending.history = history.map(start).transpose()?;
        Ok(pending)
    }

    /// Writes the rows that the changes add up to. A second call finds none left.
    pub(super) async fn fold_changes(&mut self) -> Result<()> {
        let continues_history = self.continues_history();
        let Some(pending) = &mut self.pending.changes else { return Ok(()) };
        if let Some(history) = &mut pending.history {
            if self.pending.is_whole {
                history.end_the_others();
            }
            self.pending.is_whole = history.has_every_row();
            ensure!(
                continues_history || self.pending.is_whole || self.snapshot.is_none(),
                "its history has to start with a copy; run: kubectl dk run --reload"
            );
            let last = LastCommit::of(&self.shared.round.source_name, self.snapshot.as_deref());
            self.pending.follows = Some(last.map_or(0, |last| last.number));
        }
        let before = self.snapshot.as_deref().filter(|_| continues_history || !self.pending.is_whole);
        let mut folded = pending.fold(&self.shared, before).await?;
        pending.truncate();
        let (history, mut held) = (pending.history.take(), None);
        while let Some(rows) = match &history {
            Some(history) => history.next_batch(&mut folded.sorted, &folded.row, &mut held)?,
            None => folded.next_batch(&mut self.pending.deleted)?,
        } {
            let rows = self.layout.as_ref().context("the table is not open")?.conform(&rows)?;
            self.write_to_files(rows).await?;
        }
        Ok(())
    }

    /// Whether the table has the history that the target asks for, so that none of its rows or columns may go.
    pub(super) fn continues_history(&self) -> bool {
        let Some((history, snapshot)) = self.target.history.zip(self.snapshot.as_deref()) else { return false };
        snapshot.columns.iter().any(|column| column.name == history.end())
    }

    /// Refuses what would lose the table's past. `vanished` are the columns that no longer come.
    pub(super) async fn check_history(&self, vanished: &[schema::Column]) -> Result<()> {
        let Some(snapshot) = &self.snapshot else { return Ok(()) };
        let writer = &self.shared.round.source_name;
        let mut tags = snapshot.files.values().filter_map(|add| add.tag()).filter(|tag| tag.writer == *writer);
        if let Some(tag) = tags.find(|tag| tag.key != self.key && !self.key.is_empty()) {
            let former = tag.key.join(", ");
            ensure!(
                !self.continues_history(),
                "its history is kept by ({former}), and the rows have another key now; write to a new table"
            );
        }
        let is_given_up = |history: &History| vanished.iter().any(|column| column.name == history.end());
        for former in History::ALL.into_iter().filter(|it| is_given_up(it) && !self.shared.round.may_drop_tables) {
            let ends = Arc::new(Schema::new(vec![Field::new(former.end(), types::instant(), true)]));
            for add in self.condition.readable(Some(snapshot)) {
                let mut batches = self.shared.log.read(add, ends.clone());
                while let Some(batch) = batches.recv().await.transpose()? {
                    if batch.column(0).null_count() < batch.num_rows() {
                        return Err(former.would_be_lost());
                    }
                }
            }
        }
        Ok(())
    }
}
