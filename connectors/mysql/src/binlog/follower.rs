//! One read of the log: the changes and the copies in their order, with checkpoints only between transactions.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use datakit_connector::{
    Error, Message,
    changes::{self, Place},
    progress::Gauge,
    state::{Entries, SavedCursors},
};

use super::{
    followed, gaps,
    layout::Layout,
    log::{Log, Step},
    position::POSITION_KEY,
    records::Records,
    tables::{Standing, Tables},
};
use crate::{catalog::Catalog, connection::Server, point::Point, select::Select, snapshot::Snapshot};

/// While only other tables change, the position is still saved, so that the server may purge its log.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
/// Between looks at the catalog, after a statement and with none.
const INSPECTION_INTERVALS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// Some tables, as they were at one point.
pub struct Copy {
    pub snapshot: Snapshot,
    /// When it was taken, in microseconds.
    pub time: i64,
    /// Each table's index, and its layout.
    pub tables: Vec<(usize, Layout)>,
}

pub struct Follower {
    pub server: Arc<Server>,
    pub subscriber: String,
    pub log: Log,
    pub tables: Tables,
    /// It is sent once the log has reached `end`.
    pub copy: Option<Copy>,
    /// Where the log ended when the read began, or the copy's point.
    pub end: Point,
    /// Between checkpoints. With none, the read stops at `end`.
    pub interval: Option<Duration>,
    /// Of all tables in the database.
    pub names: Vec<String>,
    pub cursors: SavedCursors,
    /// To be saved with the first checkpoint.
    pub entries: Entries,
    pub gauge: Gauge,
}

impl Follower {
    pub async fn run(mut self) -> Result<()> {
        let (mut place, mut has_statement) = (Place::default(), false);
        let (mut saved, mut inspected) = ((Instant::now(), self.log.position.point.clone()), Instant::now());
        let mut has_caught_up = false;
        loop {
            let step = self.log.next().await?;
            let position = &self.log.position;
            if !matches!(step, Step::Rest) {
                if place.number != position.number {
                    place = Place { number: position.number, sequence: 0, time: position.time };
                }
                has_statement |= matches!(step, Step::Statement(_));
                self.tables.take_in(&step, &mut place).await?;
                continue;
            }
            has_caught_up = has_caught_up || position.point.has_reached(&self.end);
            let behind = jiff::Timestamp::now().as_microsecond() - position.time;
            self.gauge.set_lag(Duration::from_micros(if self.log.is_idle { 0 } else { behind.max(0) as u64 }));
            let is_due = match self.interval {
                _ if self.copy.is_some() => has_caught_up,
                None => has_caught_up,
                Some(interval) if self.tables.has_unsaved_rows => saved.0.elapsed() >= interval,
                Some(_) => saved.0.elapsed() >= IDLE_INTERVAL && position.point != saved.1,
            };
            if has_caught_up {
                self.check_gaps()?;
            }
            if is_due {
                self.checkpoint().await?;
                if self.interval.is_none() {
                    self.tables.connection.close().await;
                    return Ok(());
                }
                saved = (Instant::now(), self.log.position.point.clone());
            }
            let is_saved = has_caught_up && !self.tables.has_unsaved_rows;
            if is_saved && inspected.elapsed() >= INSPECTION_INTERVALS[usize::from(!has_statement)] {
                self.inspect().await?;
                (inspected, has_statement) = (Instant::now(), false);
            }
        }
    }

    fn check_gaps(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.tables.has_trouble) {
            return Ok(());
        }
        let mut names = Vec::new();
        for table in &self.tables.all {
            if let Standing::HasGap(why) = &table.standing {
                gaps::with(&self.subscriber, |gaps| gaps.insert(table.followed.request.name.clone(), why.clone()));
                names.push(table.followed.request.name.as_str());
            }
        }
        ensure!(names.is_empty(), Error::Outdated(format!("{} has to be copied again", names.join(", "))));
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result<()> {
        self.tables.flush_all().await?;
        self.check_gaps()?;
        if let Some(copy) = self.copy.take() {
            Box::pin(self.send(copy)).await?;
        }
        let position = &mut self.log.position;
        for table in self.tables.all.iter().filter(|table| matches!(table.standing, Standing::Failed)) {
            position.tables.remove(&table.followed.request.name);
            position.kept.remove(&table.followed.request.name);
        }
        let mut entries = std::mem::take(&mut self.entries);
        entries.insert(POSITION_KEY.into(), serde_json::to_string(position)?);
        self.tables.out.send(Message::Checkpoint(self.cursors.advance(entries)?)).await?;
        gaps::with(&self.subscriber, |gaps| gaps.clear());
        self.tables.has_unsaved_rows = false;
        Ok(())
    }

    /// For each table, a truncate and then inserts.
    async fn send(&mut self, Copy { snapshot, time, tables }: Copy) -> Result<()> {
        let position = &mut self.log.position;
        position.time = position.time.max(time);
        let mut place = Place { number: position.number + 1, sequence: 0, time: position.time };
        // Only now, with the checkpoint: a transaction must get the same number in a read that makes no copy here.
        position.number += 2;
        let starts = [format!("copy {}", place.number), format!("log {}", position.number)];
        self.gauge.expect(tables.iter().map(|(index, _)| self.tables.all[*index].followed.table.rows).sum());
        for (index, layout) in tables {
            let table = &self.tables.all[index];
            if matches!(&table.standing, Standing::Pending(pending) if pending.has_missed) {
                let name = &table.followed.request.name;
                let note = format!("the log lacks some changes to {name}, which show only in its new copy");
                self.tables.out.send(Message::Note(note)).await?;
            }
            match self.send_table(&snapshot, index, &layout, &starts[0], &mut place).await? {
                Err(error) => self.tables.give_up(index, error).await?,
                Ok(()) => {
                    let table = &mut self.tables.all[index];
                    let schema = table.followed.schema(&self.server, "log", &starts[1]);
                    table.standing = Standing::Followed(Box::new(Records::new(&self.server, schema, layout)?));
                }
            }
        }
        snapshot.release().await;
        Ok(())
    }

    /// The inner error is the table's own.
    async fn send_table(
        &mut self,
        snapshot: &Snapshot,
        index: usize,
        layout: &Layout,
        start: &str,
        place: &mut Place,
    ) -> Result<Result<()>> {
        let Tables { all, connection, out, .. } = &mut self.tables;
        let followed = &all[index].followed;
        let schema = followed.schema(&self.server, "copy", start);
        let mut opening = Records::new(&self.server, schema.clone(), layout.clone())?;
        opening.push_truncate(place)?;
        out.send(Message::Table(schema.clone())).await?;
        if let Some(truncate) = opening.finish(connection).await? {
            out.send(Message::Rows(truncate)).await?;
        }
        let mut batches = match Select::plan(&self.server, snapshot, &followed.table, &followed.request).await {
            Ok(select) => select.start(snapshot, &self.gauge),
            Err(error) => return Ok(Err(error)),
        };
        loop {
            match batches.next().await {
                Ok(Some(rows)) => out.send(Message::Rows(changes::inserts(&schema, &rows, place)?)).await?,
                Ok(None) => return Ok(Ok(())),
                Err(error) => {
                    if self.tables.allows_errors {
                        batches.discard().await;
                    }
                    return Ok(Err(error));
                }
            }
        }
    }

    /// Of a stream. It finds new tables, and changes that were kept out of the log.
    async fn inspect(&mut self) -> Result<()> {
        let now = Catalog::read(&mut self.tables.connection).await?;
        ensure!(now.0.keys().eq(&self.names), Error::Outdated("the database has other tables now".into()));
        for table in self.tables.all.iter().map(|table| &table.followed.table) {
            let [then, now] = [table, now.get(&table.name)?].map(|it| followed::signature(&self.server, it));
            ensure!(then == now, Error::Outdated(format!("{} has changed", table.name)));
        }
        Ok(())
    }
}
