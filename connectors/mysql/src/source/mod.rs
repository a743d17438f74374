//! Reads tables, all under one snapshot.

mod cursor;
mod identity;
mod writers;

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Error, Message, ReadRequest, Reading, Source, SourceState, Split, TableRequest, progress::Gauge,
    state::SavedCursors,
};

use self::cursor::{Bounds, Increment};
pub use self::writers::may_see as may_see_writers;
use crate::{
    catalog::Catalog,
    connection::{Connection, Server},
    outbox::{self, Outbox},
    select::Select,
    snapshot::Snapshot,
};

pub struct MysqlSource {
    server: Arc<Server>,
    /// As a [`Selection`](datakit_connector::Selection) has it.
    query: Option<(String, String)>,
    listed: Catalog,
    /// It is in no transaction.
    idle: Option<Connection>,
    snapshot: Option<Arc<Snapshot>>,
    /// For each table with a cursor, from just before the snapshot.
    bounds: BTreeMap<String, Bounds>,
    /// By table.
    planned: BTreeMap<String, Result<Select, String>>,
}

impl MysqlSource {
    pub fn new(server: Arc<Server>, query: Option<(String, String)>) -> MysqlSource {
        MysqlSource {
            server,
            query,
            listed: Catalog::default(),
            idle: None,
            snapshot: None,
            bounds: BTreeMap::new(),
            planned: BTreeMap::new(),
        }
    }

    async fn connection(&mut self) -> Result<Connection> {
        match self.idle.take() {
            Some(connection) => Ok(connection),
            None => Connection::open(&self.server).await,
        }
    }

    fn snapshot(&self) -> Result<Arc<Snapshot>> {
        self.snapshot.clone().context("a read came before its round began")
    }
}

#[async_trait]
impl Source for MysqlSource {
    fn is_snapshot(&self) -> bool {
        true
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let mut connection = self.connection().await?;
        self.listed = match &self.query {
            Some((table, query)) => Catalog::of_query(&mut connection, table, query).await?,
            None => Catalog::read(&mut connection).await?,
        };
        self.idle = Some(connection);
        Ok(self.listed.0.values().map(|table| Arc::new(table.schema(&self.server, None))).collect())
    }

    async fn begin(&mut self, tables: &[TableRequest]) -> Result<()> {
        self.snapshot = None;
        let mut guard = self.connection().await?;
        self.bounds = cursor::bounds(&self.server, &mut guard, &self.listed, tables).await?;
        self.snapshot = Some(Arc::new(Snapshot::take(&self.server, &mut guard, &self.listed, tables, false).await?));
        for (name, bounds) in &self.bounds {
            // After a TRUNCATE or a swap, the old table's highest value would hide the new one's rows.
            let now = identity::read(&self.server, &mut guard, self.listed.get(name)?).await?;
            ensure!(now == bounds.identity, Error::Outdated(format!("{name} has just changed")));
        }
        self.idle = Some(guard);
        Ok(())
    }

    async fn inspect(&mut self, table: &TableRequest, cursors: &SavedCursors) -> Result<Option<SourceState>> {
        Ok(self.bounds.get(&table.name).map(|bounds| SourceState {
            table: bounds.identity.clone(),
            position_keys: vec![cursor::key(&table.name)],
            position_lost: bounds.why_lost(cursors.get(&cursor::key(&table.name))).map(String::from),
            is_current_state: true,
        }))
    }

    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        let (snapshot, mut splits) = (self.snapshot()?, Vec::new());
        for wanted in &request.tables {
            let (name, table) = (&wanted.name, self.listed.get(&wanted.name)?);
            let planned = match Select::plan(&self.server, &snapshot, table, wanted).await {
                Ok(mut select) => {
                    // A limit is for the whole table.
                    if request.limit.is_some() {
                        select.ranges = vec!["TRUE".into()];
                    }
                    splits.extend(select.ranges.iter().map(|range| Split { table: name.clone(), part: range.clone() }));
                    select.limit = request.limit;
                    Ok(select)
                }
                Err(error) => Err(tolerate(error, name, request.allows_errors)?),
            };
            self.planned.insert(name.clone(), planned);
        }
        Ok(splits)
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let has_cursors = request.tables.iter().any(|table| table.cursor.is_some());
        let cursors = match request.cursors.as_ref().filter(|_| has_cursors) {
            Some(table) => Some(SavedCursors::load(table).await?),
            None => None,
        };
        let mut tables = Vec::new();
        for TableRequest { name, .. } in &request.tables {
            let (mut planned, mut increment) =
                (self.planned.get(name).context("a read came before its plan")?.clone(), None);
            if let Ok(select) = &mut planned {
                let all = select.ranges.len();
                select.ranges.retain(|range| splits.iter().any(|it| (&it.table, &it.part) == (name, range)));
                request.gauge.expect(select.estimated_rows);
                if let Some((bounds, cursors)) = self.bounds.get(name).zip(cursors.as_ref()) {
                    let planned =
                        Increment::plan(name, bounds, cursors, select).with_context(|| format!("table {name:?}"))?;
                    // The cursor is that of all the rows.
                    increment = Some(planned).filter(|_| select.ranges.len() == all);
                }
            }
            let engine =
                self.listed.get(name).ok().filter(|table| !table.has_snapshots()).and_then(|it| it.engine.as_ref());
            let note = engine.filter(|_| request.tables.len() > 1).map(|engine| {
                format!("{name} is a {engine} table, which has no snapshots, so it is read later than the others")
            });
            tables.push(TableRead { name: name.clone(), planned, increment, note });
        }
        let read =
            Read { snapshot: self.snapshot()?, cursors, gauge: request.gauge, allows_errors: request.allows_errors };
        Ok(outbox::reading(|out| read.run(tables, out)))
    }

    async fn end(&mut self) {
        if let Some(snapshot) = self.snapshot.take() {
            snapshot.release().await;
        }
        if let Some(mut connection) = self.idle.take() {
            connection.close().await;
        }
    }
}

/// The message of a table's failure, if the others may go on without it.
pub fn tolerate(error: anyhow::Error, table: &str, allows_errors: bool) -> Result<String> {
    let error = error.context(format!("table {table:?}"));
    if !allows_errors || Error::is_transient(&error) || Error::is_outdated(&error) {
        return Err(error);
    }
    Ok(format!("{error:#}"))
}

struct TableRead {
    name: String,
    planned: Result<Select, String>,
    increment: Option<Increment>,
    note: Option<String>,
}

struct Read {
    snapshot: Arc<Snapshot>,
    cursors: Option<SavedCursors>,
    gauge: Gauge,
    allows_errors: bool,
}

impl Read {
    async fn run(mut self, tables: Vec<TableRead>, out: Outbox) -> Result<()> {
        for TableRead { name, planned, increment, note } in tables {
            if let Some(note) = note {
                out.send(Message::Note(note)).await?;
            }
            let failure = match planned {
                Ok(select) => self.send_rows(&name, &select, &out).await?,
                Err(error) => Some(error),
            };
            if let Some(error) = failure {
                out.send(Message::Failed { table: name.clone(), error }).await?;
            } else if let Some((increment, cursors)) = increment.zip(self.cursors.as_mut()) {
                out.send(Message::Checkpoint(cursors.advance([(cursor::key(&name), increment.finish()?)].into())?))
                    .await?;
            }
            out.send(Message::End(name)).await?;
        }
        Ok(())
    }

    /// Gives the table's failure.
    async fn send_rows(&self, name: &str, select: &Select, out: &Outbox) -> Result<Option<String>> {
        out.send(Message::Table(select.schema.clone())).await?;
        let mut batches = select.start(&self.snapshot, &self.gauge);
        loop {
            match batches.next().await {
                Ok(Some(batch)) => out.send(Message::Rows(batch)).await?,
                Ok(None) => return Ok(None),
                Err(error) => {
                    let failure = tolerate(error, name, self.allows_errors)?;
                    batches.discard().await;
                    return Ok(Some(failure));
                }
            }
        }
    }
}
