//! Reads tables in memory: whole, past a cursor, or as a log.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, ensure};
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datakit_connector::{
    Message, ReadRequest, Reading, Source, SourceState, SourceTable, Split, TableRequest,
    changes::{self, Operation},
    state::SavedCursors,
    table,
};

use super::{Change, Memory, Row, Table};

const SPLIT_ROWS: usize = 3;
const LOG_KEY: &str = "log";

pub struct MemorySource {
    store: Memory,
    is_log: bool,
    /// The tables when the round began, and the last transaction that they have.
    snapshot: (BTreeMap<String, Table>, i64),
    /// The last checkpoint that the engine was given.
    handed_over: Arc<AtomicI64>,
}

/// A position is not a number, so that nothing else can take it for one.
fn position(transaction: i64) -> String {
    format!("after #{transaction}")
}

fn transaction(position: &str) -> Result<i64> {
    Ok(position.strip_prefix("after #").context("the position is damaged")?.parse()?)
}

fn schema(name: &str, table: &Table) -> Schema {
    let names = table.rows.iter().flat_map(|(_, row)| row.keys()).map(String::as_str).chain(["text"]);
    let texts = BTreeSet::from_iter(names.filter(|name| *name != "id" && !table::is_internal(name)));
    let key = Field::new("id", DataType::Int64, false).with_metadata([(table::PRIMARY_KEY, "true")]);
    let fields = [key].into_iter().chain(texts.into_iter().map(|name| Field::new(name, DataType::Utf8, true)));
    Schema::new_with_metadata(Vec::from_iter(fields), [(table::NAME, name), (table::BUILT_IN, "true")])
}

fn batch(schema: &SchemaRef, rows: &[Row]) -> Result<Message> {
    let column = |field: &Arc<Field>| -> ArrayRef {
        let texts = rows.iter().map(|row| row.get(field.name()));
        match field.data_type() {
            DataType::Int64 => Arc::new(Int64Array::from_iter(texts.map(|text| text?.parse().ok()))),
            DataType::Utf8 => Arc::new(StringArray::from_iter(texts)),
            other => arrow_array::new_null_array(other, rows.len()),
        }
    };
    Ok(Message::Rows(RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).collect())?))
}

fn record(mut row: Row, operation: Operation, transaction: i64, sequence: usize) -> Row {
    row.insert(changes::OPERATION.into(), operation.name().into());
    row.insert(changes::LSN.into(), transaction.to_string());
    row.insert(changes::SEQUENCE.into(), sequence.to_string());
    row
}

impl MemorySource {
    pub fn new(store: Memory, is_log: bool) -> MemorySource {
        MemorySource { store, is_log, snapshot: Default::default(), handed_over: Arc::default() }
    }

    fn table(&self, name: &str) -> Result<&Table> {
        self.snapshot.0.get(name).context("there is no such table")
    }

    fn splits(&self, name: &str) -> Result<Vec<Split>> {
        let starts = (0..self.table(name)?.rows.len()).step_by(SPLIT_ROWS);
        Ok(starts.map(|start| Split { table: name.into(), part: start.to_string() }).collect())
    }

    fn rows(&self, request: &ReadRequest, splits: &[Split], mut cursors: Option<SavedCursors>) -> Result<Vec<Sent>> {
        let mut messages = Vec::new();
        for TableRequest { name, cursor, .. } in &request.tables {
            let schema = Arc::new(schema(name, self.table(name)?));
            let cursors = cursors.as_mut().filter(|_| cursor.is_some());
            let read_up_to = cursors.as_ref().and_then(|it| it.get(name)).map(transaction).transpose()?;
            messages.push(Message::Table(schema.clone()));
            let own = Vec::from_iter(splits.iter().filter(|split| split.table == *name).cloned());
            for split in &own {
                let rows = self.table(name)?.rows.iter().skip(split.part.parse()?).take(SPLIT_ROWS);
                let new = Vec::from_iter(rows.filter(|(at, _)| Some(*at) > read_up_to).map(|(_, row)| row.clone()));
                messages.push(batch(&schema, &new)?);
            }
            if let Some(cursors) = cursors.filter(|_| self.splits(name).is_ok_and(|all| all == own)) {
                messages
                    .push(Message::Checkpoint(cursors.advance([(name.clone(), position(self.snapshot.1))].into())?));
            }
            messages.push(Message::End(name.clone()));
        }
        Ok(messages.into_iter().map(|message| (message, None)).collect())
    }

    /// A copy of every table unless it can go on, and then each transaction with its checkpoint.
    fn changes(&self, request: &ReadRequest, mut cursors: SavedCursors) -> Result<Vec<Sent>> {
        let saved = cursors.get(LOG_KEY).filter(|_| !request.tables.iter().any(|table| table.copies_again));
        let saved = saved.map(transaction).transpose()?;
        let last = self.snapshot.1;
        let mut messages = Vec::new();
        let mut checkpoint = |at: i64| {
            anyhow::Ok((Message::Checkpoint(cursors.advance([(LOG_KEY.into(), position(at))].into())?), Some(at)))
        };
        let Some(saved) = saved else {
            for TableRequest { name, .. } in &request.tables {
                let schema = Arc::new(changes::schema(&schema(name, self.table(name)?), true));
                let inserts = self.table(name)?.rows.iter().map(|(_, row)| (row.clone(), Operation::Insert));
                let all = [(Row::new(), Operation::Truncate)].into_iter().chain(inserts).zip(0..);
                let records =
                    Vec::from_iter(all.map(|((row, operation), number)| record(row, operation, last, number)));
                messages.extend([Message::Table(schema.clone()), batch(&schema, &records)?].map(|it| (it, None)));
            }
            messages.push(checkpoint(last)?);
            return Ok(messages);
        };
        let log = self.store.data().log.clone();
        for at in saved + 1..=last {
            let changes = log.get(&at).context("the log has forgotten a transaction that was not committed")?;
            for (Change { table, operation, row }, number) in changes.iter().zip(0..) {
                let schema = Arc::new(changes::schema(&schema(table, self.table(table)?), false));
                messages.push((batch(&schema, &[record(row.clone(), *operation, at, number)])?, None));
            }
            messages.push(checkpoint(at)?);
        }
        self.handed_over.store(saved, Relaxed);
        Ok(messages)
    }
}

#[async_trait]
impl Source for MemorySource {
    fn is_snapshot(&self) -> bool {
        !self.is_log
    }

    fn is_log(&self) -> bool {
        self.is_log
    }

    async fn tables(&mut self) -> Result<Vec<SchemaRef>> {
        let describe = |(name, table): (&String, &Table)| match schema(name, table) {
            schema if self.is_log => Arc::new(changes::schema(&schema, false)),
            schema => Arc::new(schema),
        };
        self.store.call("tables", |data| Ok(data.tables.iter().map(describe).collect())).await
    }

    async fn begin(&mut self, _: &[TableRequest]) -> Result<()> {
        self.snapshot = self.store.call("snapshot", |data| Ok((data.tables.clone(), data.transactions))).await?;
        Ok(())
    }

    async fn inspect(&mut self, request: &TableRequest, _: &SavedCursors) -> Result<Option<SourceState>> {
        let table = SourceTable { id: request.name.clone(), ..SourceTable::default() };
        let position_keys = Vec::from_iter((!self.is_log).then(|| request.name.clone()));
        let state = SourceState { table, position_keys, position_lost: None, is_current_state: true };
        self.store.call("inspect_source", |_| Ok(Some(state))).await
    }

    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        let splits = request.tables.iter().map(|table| self.splits(&table.name)).collect::<Result<Vec<_>>>()?;
        self.store.call("plan", |_| Ok(splits.concat())).await
    }

    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>> {
        let cursors = match &request.cursors {
            Some(table) => Some(SavedCursors::load(table).await?),
            None => None,
        };
        let messages = match self.is_log {
            true => self.changes(&request, cursors.context("a log needs cursors")?)?,
            false => self.rows(&request, &splits, cursors)?,
        };
        Ok(Box::new(MemoryReading {
            store: self.store.clone(),
            messages: messages.into(),
            handed_over: self.handed_over.clone(),
            is_endless: self.is_log && request.checkpoint_interval.is_some(),
        }))
    }

    async fn acknowledge(&mut self) -> Result<()> {
        let handed_over = self.handed_over.load(Relaxed);
        let forget = |data: &mut super::Data| {
            ensure!(handed_over <= data.transactions, "a position from the future was acknowledged");
            data.log.retain(|at, _| *at > handed_over);
            Ok(())
        };
        self.store.call("acknowledge", forget).await
    }
}

/// With the transaction that a log's checkpoint ends.
type Sent = (Message, Option<i64>);

struct MemoryReading {
    store: Memory,
    messages: VecDeque<Sent>,
    handed_over: Arc<AtomicI64>,
    is_endless: bool,
}

#[async_trait]
impl Reading for MemoryReading {
    async fn next(&mut self) -> Result<Option<Message>> {
        if self.messages.is_empty() && self.is_endless {
            std::future::pending::<()>().await;
        }
        let Some((message, checkpoint)) = self.store.call("next", |_| Ok(self.messages.pop_front())).await? else {
            return Ok(None);
        };
        checkpoint.into_iter().for_each(|at| self.handed_over.store(at, Relaxed));
        Ok(Some(message))
    }
}
