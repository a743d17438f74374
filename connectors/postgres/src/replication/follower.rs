//! One read of the log: the copies, then the changes, with checkpoints only between transactions.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::SchemaRef;
use datakit_connector::{Error, Message, Reading, changes, state::SavedCursors, table};
use tokio::sync::mpsc::Sender;

use super::{
    Sent,
    pgoutput::{self, Event, RelationColumn},
    position::{POSITION_KEY, Position},
    records::{self, Place, Positions, Records},
    tables::{Followed, describe},
    values::Format,
};
use crate::{
    connection::{Connection, Server},
    replication_connection::{Incoming, MALFORMED, Streamed},
};

/// While only other tables change, the position is still saved, so that the server can remove its log.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
/// A change of definition is not in the log.
const INSPECTION_INTERVAL: Duration = Duration::from_secs(5);
/// Of all tables together.
const BUFFERED_BYTES: usize = 8 << 20;

/// Tables as they were at one position.
pub struct Copy {
    pub lsn: u64,
    pub tables: BTreeSet<String>,
    pub reading: Box<dyn Reading>,
}

/// For looking at the tables' definitions.
pub struct Watchdog {
    pub server: Arc<Server>,
    pub connection: Connection,
    pub publication: String,
    pub names: u64,
}

struct Table {
    followed: Followed,
    records: Records,
    /// Transactions that committed before this are in its copy.
    copied_at: u64,
}

pub struct Follower {
    pub copy: Option<Copy>,
    pub notes: Vec<String>,
    /// Between checkpoints. With none, the read ends at `end`.
    pub interval: Option<Duration>,
    pub end: u64,
    tables: Vec<Table>,
    /// By oid: the index of its table, and its columns unless they are not the ones that were planned for.
    relations: BTreeMap<u32, (usize, Option<Positions>)>,
    position: Position,
    cursors: SavedCursors,
    watchdog: Watchdog,
    /// Within a transaction.
    place: Option<Place>,
    buffered: usize,
    has_unsaved_rows: bool,
    saved: (u64, Instant),
    /// None once a definition may have changed.
    inspected: Option<Instant>,
}

impl Follower {
    pub fn new(
        tables: Vec<Followed>,
        position: Position,
        cursors: SavedCursors,
        watchdog: Watchdog,
        format: Format,
    ) -> Follower {
        let leaves =
            tables.iter().enumerate().flat_map(|(index, it)| it.leaves.keys().map(move |oid| (*oid, (index, None))));
        let relations = leaves.collect();
        let table = |followed: Followed| {
            let records = Records::new(schema(&followed, false, position.lsn), format);
            Table { followed, records, copied_at: 0 }
        };
        let (copy, notes, interval, end, place, buffered, has_unsaved_rows, inspected) = Default::default();
        Follower {
            tables: tables.into_iter().map(table).collect(),
            saved: (position.lsn, Instant::now()),
            copy,
            notes,
            interval,
            end,
            relations,
            position,
            cursors,
            watchdog,
            place,
            buffered,
            has_unsaved_rows,
            inspected,
        }
    }

    pub async fn run(mut self, incoming: &mut Incoming, out: &Sender<Sent>) -> Result<()> {
        for note in std::mem::take(&mut self.notes) {
            send(out, Message::Note(note)).await?;
        }
        // Until the log reaches a copy, that table is ahead of the others.
        let level = self.copy.as_ref().map_or(0, |copy| copy.lsn);
        if let Some(copy) = self.copy.take() {
            self.send_copy(copy, out).await?;
        }
        let mut has_other_tables = false;
        loop {
            if self.place.is_none() && self.position.lsn >= level {
                let Some(interval) = self.interval else {
                    if self.position.lsn >= self.end {
                        self.inspect().await?;
                        return self.checkpoint(out).await;
                    }
                    self.take_in(incoming.next().await?, out).await?;
                    continue;
                };
                let (saved, since) = (self.saved.0, self.saved.1.elapsed());
                let is_due = match self.has_unsaved_rows {
                    true => since >= interval || saved <= level,
                    false => since >= IDLE_INTERVAL && self.position.lsn > saved,
                };
                if self.inspected.is_none_or(|time| time.elapsed() >= INSPECTION_INTERVAL) {
                    has_other_tables = self.inspect().await?;
                }
                if is_due {
                    self.checkpoint(out).await?;
                }
                ensure!(
                    !has_other_tables || self.has_unsaved_rows,
                    Error::Outdated("the database has other tables now".into())
                );
            }
            self.take_in(incoming.next().await?, out).await?;
        }
    }

    async fn send_copy(&mut self, Copy { lsn, tables, mut reading }: Copy, out: &Sender<Sent>) -> Result<()> {
        // Just before the first transaction that it lacks.
        let (mut place, mut schemas) = (Place { lsn: lsn - 1, sequence: 0 }, BTreeMap::new());
        for table in self.tables.iter_mut().filter(|table| tables.contains(&table.followed.request.name)) {
            let mut start = Records::new(schema(&table.followed, true, lsn), Format::Text { money_scale: 0 });
            start.push_truncate(&mut place)?;
            send(out, Message::Table(start.schema.clone())).await?;
            send(out, Message::Rows(start.finish()?.context(MALFORMED)?)).await?;
            schemas.insert(table.followed.request.name.clone(), start.schema);
            table.copied_at = lsn;
        }
        while let Some(message) = reading.next().await? {
            if let Message::Rows(rows) = message {
                let schema = &schemas[table::name(rows.schema_ref())?];
                send(out, Message::Rows(records::inserts(schema, &rows, &mut place)?)).await?;
            }
        }
        self.has_unsaved_rows = true;
        Ok(())
    }

    async fn take_in(&mut self, streamed: Streamed<'_>, out: &Sender<Sent>) -> Result<()> {
        let message = match streamed {
            Streamed::Data(message) => message,
            Streamed::Keepalive(sent) => {
                self.position.lsn = self.position.lsn.max(if self.place.is_none() { sent } else { 0 });
                return Ok(());
            }
        };
        match pgoutput::parse(message)? {
            Event::Begin(lsn) => self.place = Some(Place { lsn, sequence: 0 }),
            Event::Commit(end) => (self.place, self.position.lsn) = (None, self.position.lsn.max(end)),
            Event::Relation(oid, columns) => self.learn(oid, &columns),
            Event::Change { relation, is_update, old, new } => {
                let push = |records: &mut Records, place: &mut Place, positions: &Positions| {
                    records.push_change(place, positions, is_update, old, new)
                };
                self.record(relation, false, push, out).await?
            }
            Event::Truncate(relations) => {
                for relation in relations {
                    self.record(relation, true, |records, place, _| records.push_truncate(place), out).await?;
                }
            }
            Event::Other => {}
        }
        Ok(())
    }

    fn learn(&mut self, oid: u32, columns: &[RelationColumn]) {
        let Some((index, positions)) = self.relations.get_mut(&oid) else { return };
        let Followed { schema, leaves, .. } = &self.tables[*index].followed;
        let position = |name: &String| columns.iter().position(|column| column.0 == *name);
        *positions =
            (leaves[&oid].1 == columns).then(|| schema.fields().iter().map(|it| position(it.name())).collect());
        self.inspected = None;
    }

    async fn record(
        &mut self,
        relation: u32,
        is_truncate: bool,
        push: impl FnOnce(&mut Records, &mut Place, &Positions) -> Result<()>,
        out: &Sender<Sent>,
    ) -> Result<()> {
        let Some((index, positions)) = self.relations.get(&relation) else { return Ok(()) };
        let (Table { followed, records, copied_at }, place) =
            (&mut self.tables[*index], self.place.as_mut().context(MALFORMED)?);
        if place.lsn < *copied_at {
            return Ok(());
        }
        let (name, before) = (&followed.request.name, records.bytes);
        // No record could say which rows one partition had.
        let Some(positions) = positions.as_ref().filter(|_| !(is_truncate && followed.is_partitioned)) else {
            bail!(Error::Outdated(format!("{name} has changed")))
        };
        push(records, place, positions).with_context(|| format!("table {name:?}"))?;
        (self.buffered, self.has_unsaved_rows) = (self.buffered + records.bytes - before, true);
        if records.is_full() {
            self.flush(*index, out).await?;
        }
        if self.buffered >= BUFFERED_BYTES {
            self.flush_all(out).await?;
        }
        Ok(())
    }

    async fn flush(&mut self, index: usize, out: &Sender<Sent>) -> Result<()> {
        let Table { followed, records, .. } = &mut self.tables[index];
        self.buffered -= records.bytes;
        match records.finish().with_context(|| format!("table {:?}", followed.request.name))? {
            Some(batch) => send(out, Message::Rows(batch)).await,
            None => Ok(()),
        }
    }

    async fn flush_all(&mut self, out: &Sender<Sent>) -> Result<()> {
        for index in 0..self.tables.len() {
            self.flush(index, out).await?;
        }
        Ok(())
    }

    async fn checkpoint(&mut self, out: &Sender<Sent>) -> Result<()> {
        self.flush_all(out).await?;
        let record = self.cursors.advance([(POSITION_KEY.into(), serde_json::to_string(&self.position)?)].into())?;
        out.send(Ok(Some((Message::Checkpoint(record), Some(self.position.lsn))))).await.ok().context(UNWANTED)?;
        (self.saved, self.has_unsaved_rows) = ((self.position.lsn, Instant::now()), false);
        Ok(())
    }

    /// Fails if a table needs a new copy. Says whether tables have been made or dropped.
    async fn inspect(&mut self) -> Result<bool> {
        let Watchdog { server, connection, publication, names } = &self.watchdog;
        let now = describe(server, connection, publication).await?;
        for Followed { request, signature, .. } in self.tables.iter().map(|table| &table.followed) {
            let is_same = now.follow(request).is_ok_and(|table| table.signature == *signature);
            ensure!(is_same, Error::Outdated(format!("{} has changed", request.name)));
        }
        self.inspected = Some(Instant::now());
        Ok(now.names() != *names)
    }
}

const UNWANTED: &str = "the changes are no longer wanted";

async fn send(out: &Sender<Sent>, message: Message) -> Result<()> {
    out.send(Ok(Some((message, None)))).await.ok().context(UNWANTED)
}

/// `lsn` is where the records start from.
fn schema(table: &Followed, is_copy: bool, lsn: u64) -> SchemaRef {
    let mut schema = changes::schema(&table.schema, is_copy);
    schema.metadata.insert(table::RESUMES_FROM, format!("{} {lsn}", if is_copy { "copy" } else { "log" }));
    Arc::new(schema)
}
