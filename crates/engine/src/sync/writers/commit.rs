//! The order in which a round's destinations prepare and commit, and its positions are saved.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use datakit_connector::{RowCounts, Scope, Target};
use jiff::Timestamp;

use super::{DestinationWriters, journal::Intent};
use crate::{Event, connectors::State, sync::route::Route};

/// How far a round has come when it commits.
#[derive(Clone, Copy, PartialEq)]
pub enum Due {
    /// More rows may follow.
    Flush,
    /// This shard has sent all its rows, and others may not have.
    Shard,
    /// Every row has been sent, so those that were last written earlier are stale.
    End { stale_before: Timestamp },
}

impl DestinationWriters<'_> {
    /// Checks the rows, and does all that can fail with nothing showing at a transactional destination.
    pub async fn prepare(&mut self, due: Due) -> Result<()> {
        self.judge_rows()?;
        self.has_ended = due != Due::Flush;
        let mut scopes = self.scopes(due);
        // Where no other write can still fail, a plugin's deletes follow its rows in one stream, as the CLI's do.
        if let (Some(&sole), 1) = (self.uncommitted.first(), self.uncommitted.len())
            && self.transactional().is_empty()
        {
            self.prepare_one(sole, &mut scopes).await?;
        }
        self.flush_plugins().await?;
        // What a built-in destination can still refuse, it refuses before a plugin deletes anything.
        for destination in self.transactional().into_iter().chain(self.plugins()) {
            self.prepare_one(destination, &mut scopes).await?;
            self.flush_plugins().await?;
        }
        Ok(())
    }

    /// Makes all that was prepared safe, and then the positions.
    pub async fn commit(&mut self) -> Result<()> {
        let outcome = self.commit_with_positions().await;
        self.commit_events.after_commit(&self.tally, self.has_ended);
        outcome.inspect(|()| self.commit_events.after_success(&self.tally, self.has_ended))
    }

    /// Where they can be, the positions are part of the last commit.
    async fn commit_with_positions(&mut self) -> Result<()> {
        let mut positions = mem::take(&mut self.positions);
        self.add_records(&mut positions).await?;
        let Self { run, plan, .. } = *self;
        let Some(state) = run.connectors.state.as_ref().filter(|_| !positions.is_empty()) else {
            return self.commit_all_but(&BTreeSet::new()).await;
        };
        let intent = match &mut self.journal {
            Some(journal) => {
                Some(journal.stage(run, plan, &mut self.destinations, &self.uncommitted, &positions).await?)
            }
            None => None,
        };
        self.commit_with_cursors(state, positions, intent.as_ref()).await?;
        if let Some(intent) = intent {
            self.commit_all_but(&BTreeSet::new()).await.context("the next run will finish this one's commit")?;
            if let Some(journal) = &mut self.journal {
                journal.close(intent).await?;
            }
        }
        self.end_first_copies().await;
        if !(plan.reads_log && run.spec.streaming) {
            (run.log)(Event::Step("saved the cursors"));
        }
        Ok(())
    }

    /// Commits all but what waits for the intent. The last write saves that, or the cursors, and decides.
    async fn commit_with_cursors(
        &mut self,
        state: &State,
        mut records: Vec<RecordBatch>,
        intent: Option<&Intent>,
    ) -> Result<()> {
        records.extend(intent.map(|intent| intent.record.clone()));
        let waiting = intent.map(|intent| intent.waiting.clone()).unwrap_or_default();
        let before = self.commit_all_but_holder(state, &records, waiting).await;
        let is_undecided = before.is_err();
        let outcome = match (before, intent.filter(|intent| intent.defers_cursors())) {
            (Err(error), _) => Err(error),
            (Ok(Some(holder)), _) => self.commit_one(holder).await,
            (Ok(None), Some(intent)) => {
                state.store.save(std::slice::from_ref(&intent.record)).await.context("cannot save the commit")
            }
            (Ok(None), None) => state.store.save(&records).await.context("cannot save the cursors"),
        };
        if let (Err(_), Some(intent), Some(journal)) = (&outcome, intent, &self.journal)
            && (is_undecided || journal.has_lost(intent).await)
        {
            intent.withdraw(&mut self.destinations).await;
        }
        outcome
    }

    /// Returns the destination that has taken the records to commit with its rows, if one can.
    async fn commit_all_but_holder(
        &mut self,
        state: &State,
        records: &[RecordBatch],
        mut waiting: BTreeSet<usize>,
    ) -> Result<Option<usize>> {
        let mut holder = self.plan.destinations.iter().position(|it| Some(it) == state.destination.as_ref());
        if let Some(destination) = holder {
            holder = self.send(destination, async |it| it.save_with_rows(records).await).await?.then_some(destination);
        }
        waiting.extend(holder);
        self.commit_all_but(&waiting).await.map(|()| holder)
    }

    async fn commit_all_but(&mut self, waiting: &BTreeSet<usize>) -> Result<()> {
        for destination in &self.uncommitted - waiting {
            self.commit_one(destination).await?;
        }
        Ok(())
    }

    /// Makes safe all that was sent to plugins, whose rows show anyway.
    pub async fn flush_plugins(&mut self) -> Result<()> {
        for destination in self.plugins() {
            self.commit_one(destination).await?;
        }
        Ok(())
    }

    async fn commit_one(&mut self, destination: usize) -> Result<()> {
        if !self.uncommitted.remove(&destination) {
            return Ok(());
        }
        let committed = self.destinations[destination].commit().await;
        let counts = self.outcome(destination, committed)?;
        self.count(destination, counts);
        Ok(())
    }

    /// In the place of the commit of a dry run.
    pub fn count_prepared(&mut self) {
        for destination in 0..self.destinations.len() {
            self.count(destination, self.destinations[destination].prepared_counts());
        }
    }

    fn count(&mut self, destination: usize, counts: Vec<(Target, RowCounts)>) {
        for (target, counts) in counts {
            let is_its = |route: &&Route| route.destination == destination && route.target.is_at(&target);
            let Some((output, table)) = self.routes().find(is_its).map(|it| (it.output, it.qualified_name())) else {
                continue;
            };
            self.tally.count(&self.run.spec.outputs[output].dataset, table, counts);
        }
    }

    /// By destination: the stale rows of the tables that were sent whole, and the old rows of those that are copied again.
    fn scopes(&mut self, due: Due) -> BTreeMap<usize, Vec<Scope>> {
        let sync_time = self.round.sync_time;
        let mut befores = BTreeMap::new();
        for destination in 0..self.destinations.len() {
            let before = match due {
                Due::End { stale_before } => stale_before,
                Due::Shard if self.keeps_shards_apart(destination) => sync_time,
                Due::Shard | Due::Flush => continue,
            };
            befores.extend(self.stale.take(destination).into_iter().map(|table| ((destination, table), before)));
        }
        befores.extend(self.take_replaced().into_iter().map(|place| (place, sync_time)));
        let mut scopes: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for route in self.routes() {
            if befores.is_empty() {
                break;
            }
            let scope = befores.remove(&route.place()).map(|before| Scope { target: route.target.clone(), before });
            scopes.entry(route.destination).or_default().extend(scope);
        }
        scopes
    }

    async fn prepare_one(&mut self, destination: usize, scopes: &mut BTreeMap<usize, Vec<Scope>>) -> Result<()> {
        let scopes = scopes.remove(&destination).unwrap_or_default();
        if scopes.is_empty() && !self.uncommitted.contains(&destination) {
            return Ok(());
        }
        self.send_for_table(destination, None, async |it| it.prepare(&scopes).await).await
    }
}
