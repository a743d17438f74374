//! What a round's commits do for its records: old rows go for a new copy, and each output is noted as it is left.

use std::mem;

use anyhow::{Result, bail};
use arrow_array::RecordBatch;
use datakit_connector::Error;

use super::DestinationWriters;
use crate::runner::sync::route::Route;

impl DestinationWriters<'_> {
    /// Whether its table goes on from a position that has no record.
    pub fn is_adopting(&mut self, route: &Route) -> bool {
        self.records.of(route).is_some_and(|table| table.saved.is_none() && !table.is_whole)
    }

    /// Before rows go to a table. A stream's table may have been damaged since its last commit.
    pub(super) async fn touch(&mut self, route: &Route) -> Result<()> {
        if route.record.is_none() || !self.touched.insert(route.place()) || !self.has_committed {
            return Ok(());
        }
        let now = self.send(route.destination, async |it| it.inspect(&route.target).await).await?;
        let before = self.records.stored(self.run, route).and_then(|stored| stored.as_ref());
        if let Some(loss) = now.zip(before).and_then(|(now, before)| now.loss_since(before)) {
            bail!(Error::Outdated(format!("{} {loss}", route.output_name(self.run))));
        }
        Ok(())
    }

    /// A stream that may never end does so at its first commit.
    pub(super) async fn replace_rows(&mut self, is_transactional: bool) -> Result<()> {
        if !self.has_ended && !self.round.flushes {
            return Ok(());
        }
        let time = self.round.sync_time;
        for route in self.records.replacing(self.plan, self.has_ended) {
            let is_due = self.destinations[route.destination].is_transactional() == is_transactional;
            if is_due && self.replaced.insert(route.place()) {
                self.touched.insert(route.place());
                self.send_to(route, async |it| it.delete_stale(&route.target, time).await).await?;
            }
        }
        Ok(())
    }

    /// Once the destinations are prepared.
    pub(super) async fn add_records(&mut self, cursors: &mut Vec<RecordBatch>) -> Result<()> {
        if !self.has_ended && !self.round.flushes {
            return Ok(());
        }
        let (plan, touched) = (self.plan, mem::take(&mut self.touched));
        for route in plan.routes.iter().filter(|route| route.record.is_some() && touched.contains(&route.place())) {
            let now = self.destinations[route.destination].inspect(&route.target).await;
            let now = self.outcome(route.destination, now)?;
            if let Some(stored) = self.records.stored(self.run, route) {
                *stored = now;
            }
        }
        self.records.guard(self.run, plan, &touched).await?;
        self.has_committed = true;
        let guards_cursors = !self.round.flushes && !cursors.is_empty();
        cursors.extend(self.records.take(self.has_ended, guards_cursors)?);
        Ok(())
    }
}
