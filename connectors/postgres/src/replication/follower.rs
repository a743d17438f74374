//! One read of the log: the copies and the changes in their order, with checkpoints only between transactions.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use datakit_connector::{
    Error, Message,
    changes::TO_GO_ON,
    state::{Entries, SavedCursors},
};

use super::{
    batches::{Batches, Standing},
    copy::Copy,
    gaps,
    order::{ORDER_KEY, Order},
    outbox::Outbox,
    pgoutput::{self, Change, Event},
    position::{POSITION_KEY, Position},
    records::Place,
    watchdog::Watchdog,
};
use crate::replication_connection::{self, Incoming, MALFORMED, Streamed};

/// While only other tables change, the position is still saved, so that the server can remove its log.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
const INSPECTION_INTERVAL: Duration = Duration::from_secs(5);

pub struct Follower {
    /// Until it has been sent.
    pub copy: Option<Copy>,
    /// Notes and failures, to send first.
    pub messages: Vec<Message>,
    /// Between checkpoints. With none, the read ends at `end`.
    pub interval: Option<Duration>,
    pub end: u64,
    pub order: Option<Order>,
    /// No checkpoint comes before the log has reached this, as some table is there already.
    pub level: u64,
    /// To be saved with the first checkpoint.
    pub entries: Entries,
    batches: Batches,
    position: Position,
    cursors: SavedCursors,
    watchdog: Watchdog,
    out: Outbox,
    /// Within a transaction.
    place: Option<Place>,
    saved: (u64, Instant),
    /// None once a definition may have changed.
    inspected: Option<Instant>,
}

impl Follower {
    pub fn new(batches: Batches, position: Position, cursors: SavedCursors, watchdog: Watchdog, out: Outbox) -> Self {
        Follower {
            copy: None,
            messages: Vec::new(),
            interval: None,
            end: 0,
            order: None,
            level: 0,
            entries: Entries::new(),
            saved: (position.lsn, Instant::now()),
            batches,
            position,
            cursors,
            watchdog,
            out,
            place: None,
            inspected: None,
        }
    }

    pub async fn run(mut self, incoming: &mut Incoming) -> Result<()> {
        for message in std::mem::take(&mut self.messages) {
            self.out.send(message).await?;
        }
        // Until the log reaches a copy, that table is ahead of the others.
        let level = self.copy.as_ref().map_or(0, |copy| copy.lsn).max(self.level);
        if !self.batches.defers_copy() {
            self.send_copy().await?;
        }
        let mut has_other_tables = false;
        loop {
            if self.place.is_none() && self.position.lsn >= level {
                if self.copy.is_some() {
                    self.send_copy().await?;
                }
                match self.interval {
                    Some(interval) => self.between_transactions(interval, level, &mut has_other_tables).await?,
                    None if self.position.lsn >= self.end => {
                        self.check_gaps()?;
                        self.inspect().await?;
                        return self.checkpoint().await;
                    }
                    None => {}
                }
            }
            match incoming.next().await {
                Ok(streamed) => self.take_in(streamed).await?,
                Err(error) if self.batches.has_past() && replication_connection::lacks_publication(&error) => {
                    return Err(error.context(format!(
                        "the pending change records cannot be read, as their publication has been dropped; {TO_GO_ON}"
                    )));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Of a stream.
    async fn between_transactions(
        &mut self,
        interval: Duration,
        level: u64,
        has_other_tables: &mut bool,
    ) -> Result<()> {
        self.check_gaps()?;
        let (saved, since) = (self.saved.0, self.saved.1.elapsed());
        let is_due = match self.batches.has_unsaved_rows {
            true => since >= interval || saved <= level,
            false => since >= IDLE_INTERVAL && self.position.lsn > saved,
        };
        if self.inspected.is_none_or(|time| time.elapsed() >= INSPECTION_INTERVAL) {
            *has_other_tables = self.inspect().await?;
        }
        if is_due {
            self.checkpoint().await?;
        }
        ensure!(
            !*has_other_tables || self.batches.has_unsaved_rows,
            Error::Outdated("the database has other tables now".into())
        );
        Ok(())
    }

    async fn send_copy(&mut self) -> Result<()> {
        let Some(copy) = self.copy.take() else { return Ok(()) };
        Box::pin(self.batches.send_copy(copy)).await
    }

    async fn take_in(&mut self, streamed: Streamed<'_>) -> Result<()> {
        let message = match streamed {
            Streamed::Data(message) => message,
            Streamed::Keepalive(sent) => {
                self.position.lsn = self.position.lsn.max(if self.place.is_none() { sent } else { 0 });
                return Ok(());
            }
        };
        match pgoutput::parse(message)? {
            Event::Begin(lsn, time) => {
                if self.copy.as_ref().is_some_and(|copy| lsn >= copy.lsn) {
                    self.send_copy().await?;
                }
                self.place = Some(Place::new(lsn, self.order.unwrap_or_default().offset, time));
            }
            Event::Commit(end) => {
                self.place = None;
                self.position.lsn = self.position.lsn.max(end);
            }
            Event::Relation(relation) => {
                Box::pin(self.batches.learn(&relation, &self.watchdog.connection)).await?;
                self.inspected = None;
            }
            Event::Change(oid, change) => {
                self.batches.record(oid, change, self.place.as_mut().context(MALFORMED)?).await?;
            }
            Event::Truncate(oids) => {
                for oid in oids {
                    self.batches.record(oid, Change::Truncate, self.place.as_mut().context(MALFORMED)?).await?;
                }
            }
            Event::Other => {}
        }
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result<()> {
        self.batches.flush_all().await?;
        for table in self.batches.names(Standing::Failed) {
            self.position.forget(&table);
        }
        let mut entries = std::mem::take(&mut self.entries);
        entries.insert(POSITION_KEY.into(), serde_json::to_string(&self.position)?);
        if let Some(order) = self.order {
            entries.insert(ORDER_KEY.into(), serde_json::to_string(&order.at(self.position.lsn))?);
        }
        let record = self.cursors.advance(entries)?;
        self.out.checkpoint(record, self.position.lsn).await?;
        gaps::clear(&self.position.log);
        self.saved = (self.position.lsn, Instant::now());
        self.batches.has_unsaved_rows = false;
        Ok(())
    }

    /// It waits until a checkpoint could come, so that one new start serves every table of a backlog.
    fn check_gaps(&self) -> Result<()> {
        let tables = self.batches.names(Standing::HasGap);
        for table in &tables {
            gaps::add(&self.position.log, table);
        }
        ensure!(tables.is_empty(), Error::Outdated(format!("{} has changed", tables.join(", "))));
        Ok(())
    }

    async fn inspect(&mut self) -> Result<bool> {
        let tables = self.batches.followed();
        let has_other_tables = Box::pin(self.watchdog.inspect(&tables)).await?;
        self.inspected = Some(Instant::now());
        Ok(has_other_tables)
    }
}
