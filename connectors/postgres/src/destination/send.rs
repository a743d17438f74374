//! Encoded rows go to the server at once, or are held for a while: to be sorted, or to make a part of a backlog.

use anyhow::Result;
use datakit_connector::Round;

use super::{
    copy::Copier,
    key_sorter::KeySorter,
    load::Load,
    staged::{Backlog, Staged},
};
use crate::connection::Connection;

/// Enough to hide the round trips to a distant server, and few enough to sort in its memory.
const PART_ROWS: usize = 32_768;
/// For all tables together.
const MAX_HELD_BYTES: usize = 8 << 20;

impl Load {
    /// Sends encoded rows, or holds them, and starts to merge them if they make a part and the table allows it.
    /// `held` is what all tables hold.
    pub async fn send(
        &mut self,
        (connection, round, copier): (&Connection, &Round, &mut Copier),
        statement: &str,
        rows: Vec<u8>,
        held: usize,
    ) -> Result<()> {
        if let Some(sorter) = self.sorter.as_mut().filter(|sorter| sorter.statement == statement) {
            let mut rows = sorter.push(rows)?;
            if held >= MAX_HELD_BYTES {
                rows.extend(sorter.finish());
            }
            return copier.send(connection, statement, &self.target.name, rows).await;
        }
        // A value that was not sent is looked for among earlier records, and a truncate spares only the staged rows.
        let may_merge = self.changes.as_ref().is_some_and(|it| it.unchanged.is_empty()) && self.stale_before.is_none();
        let mut is_due = may_merge && self.staged_rows >= PART_ROWS;
        match self.changes.as_mut().map(|changes| &mut changes.backlog) {
            Some(Backlog::Split(split)) if may_merge && split.stage == statement => {
                split.held.extend_from_slice(&rows);
                is_due |= held + rows.len() >= MAX_HELD_BYTES;
            }
            _ => {
                self.stage_held(connection, copier).await?;
                copier.send(connection, statement, &self.target.name, rows).await?;
            }
        }
        if is_due {
            self.merge_part(connection, round, copier).await?;
        }
        Ok(())
    }

    pub fn held_bytes(&self) -> usize {
        match self.changes.as_ref().map(|changes| &changes.backlog) {
            Some(Backlog::Split(split)) => split.held.len(),
            _ => self.sorter.as_ref().map_or(0, KeySorter::held_bytes),
        }
    }

    /// Afterwards the server has every row that was held here, and the connection is free.
    pub async fn settle(&mut self, connection: &Connection, copier: &mut Copier) -> Result<()> {
        if let Some(sorter) = &mut self.sorter {
            let rows = sorter.finish();
            copier.send(connection, &sorter.statement, &self.target.name, rows).await?;
        }
        self.stage_held(connection, copier).await?;
        copier.finish(connection).await
    }

    async fn stage_held(&mut self, connection: &Connection, copier: &mut Copier) -> Result<()> {
        let Some(Staged { backlog, .. }) = &mut self.changes else { return Ok(()) };
        match std::mem::take(backlog) {
            Backlog::Split(split) => copier.send(connection, &split.stage, &self.target.name, split.held).await?,
            other => *backlog = other,
        }
        Ok(())
    }
}
