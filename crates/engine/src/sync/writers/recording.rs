//! What a round's commits do for its records: old rows go for a new copy, and each output is noted as it is left.

use std::mem;

use anyhow::{Result, bail};
use arrow_array::RecordBatch;
use datakit_connector::Error;

use super::DestinationWriters;
use crate::sync::route::{Place, Route};

impl DestinationWriters<'_> {
    /// Whether its table goes on from a position that has no record.
    pub fn is_adopting(&mut self, route: &Route) -> bool {
        self.records.of(route).is_some_and(|table| table.saved.is_none() && !table.is_read_from_start)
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

    /// The tables whose old rows go with this commit. A stream that may never end drops them at its first.
    pub(super) fn take_replaced(&mut self) -> Vec<Place> {
        if !self.has_ended && !self.round.flushes {
            return Vec::new();
        }
        let mut places =
            Vec::from_iter(self.records.replacing(self.plan, self.has_ended).into_iter().map(Route::place));
        places.retain(|place| self.replaced.insert(place.clone()));
        self.touched.extend(places.iter().cloned());
        places
    }

    /// Once the destinations are prepared.
    pub(super) async fn add_records(&mut self, cursors: &mut Vec<RecordBatch>) -> Result<()> {
        if !self.has_ended && !self.round.flushes {
            return Ok(());
        }
        let plan = self.plan;
        let touched = mem::take(&mut self.touched);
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
