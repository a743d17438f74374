//! Writes tables in memory.

use std::{collections::BTreeMap, mem};

use anyhow::{Context, Result};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use datakit_connector::{
    Deletion, Delivery, Destination, Round, RowCounts, Scope, Staged, Staging, Target, WriteMode,
    changes::{self, Applied, Changes},
    plain,
    table::{SOURCE_NAME, SYNC_TIME},
};
use jiff::Timestamp;

use super::{Commits, Data, Memory, Row};

/// One step of a commit, with its table.
pub type Write = (String, Step);

#[derive(Clone)]
pub enum Step {
    Create,
    Insert(Row),
    DeleteKey(String),
    /// Those of a writer from before a time, or all of them.
    DeleteOwn(String, Option<Timestamp>),
    /// Those that an earlier attempt at this round has written.
    DeleteAttempt(String, Timestamp),
    Applied(Option<i64>),
}

pub struct MemoryDestination {
    store: Memory,
    round: Option<Round>,
    writes: Vec<Write>,
    positions: Vec<RecordBatch>,
    /// By table, for those that have been opened since the last commit.
    opened: BTreeMap<String, Applied>,
    staged: Option<usize>,
}

impl Data {
    fn apply(&mut self, writes: Vec<Write>) {
        self.transactions += 1;
        for (table, step) in writes {
            let table = self.tables.entry(table).or_default();
            let time = |row: &Row| row[SYNC_TIME].parse::<Timestamp>().ok();
            let is_of = |row: &Row, writer: &String| row.get(SOURCE_NAME) == Some(writer);
            match step {
                Step::Create => {}
                Step::Insert(row) => table.rows.push((self.transactions, row)),
                Step::DeleteKey(id) => table.rows.retain(|(_, row)| row["id"] != id),
                Step::DeleteOwn(writer, before) => {
                    table.rows.retain(|(_, row)| !(is_of(row, &writer) && (before.is_none() || time(row) < before)))
                }
                Step::DeleteAttempt(writer, at) => {
                    table.rows.retain(|(_, row)| !(is_of(row, &writer) && time(row) == Some(at)))
                }
                Step::Applied(position) => table.applied = position,
            }
        }
    }

    /// Of two processes that finish a staged commit, the second has nothing to do.
    fn publish(&mut self, number: usize) -> bool {
        let writes = self.staged.get_mut(&number).map(Option::take);
        writes.map(|writes| writes.map(|writes| self.apply(writes))).is_some()
    }
}

fn row(batch: &RecordBatch, index: usize) -> Result<Row> {
    let mut row = Row::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        row.extend(plain::text_of_cell(field, column, index)?.map(|text| (field.name().clone(), text)));
    }
    Ok(row)
}

impl MemoryDestination {
    pub fn new(store: Memory) -> MemoryDestination {
        let (writes, positions, opened) = Default::default();
        MemoryDestination { store, round: None, writes, positions, opened, staged: None }
    }

    fn round(&self) -> Result<&Round> {
        self.round.as_ref().context("no round has begun")
    }

    fn start(&mut self, target: &Target) -> Result<Vec<Step>> {
        if self.opened.contains_key(&target.name) {
            return Ok(Vec::new());
        }
        let applied = self.store.data().tables.get(&target.name).and_then(|table| table.applied);
        self.opened.insert(target.name.clone(), Applied::at(applied));
        let Round { source_name, sync_time, .. } = self.round()?;
        let may_repeat =
            self.is_transactional() && target.mode == WriteMode::Append && target.delivery < Delivery::Incremental;
        Ok(vec![if may_repeat { Step::DeleteAttempt(source_name.clone(), *sync_time) } else { Step::Create }])
    }

    async fn send(&mut self, call: &'static str, writes: Vec<Write>) -> Result<()> {
        let effect = |data: &mut Data| {
            match self.store.commits {
                Commits::Never => data.apply(writes),
                _ => self.writes.extend(writes),
            }
            Ok(())
        };
        self.store.clone().call(call, effect).await
    }
}

fn of_table(target: &Target, steps: Vec<Step>) -> Vec<Write> {
    steps.into_iter().map(|step| (target.name.clone(), step)).collect()
}

#[async_trait]
impl Destination for MemoryDestination {
    fn is_transactional(&self) -> bool {
        self.store.commits != Commits::Never
    }

    fn staging(&mut self) -> Option<&mut dyn Staging> {
        (self.store.commits == Commits::Staged).then_some(self)
    }

    async fn begin(&mut self, round: &Round) -> Result<()> {
        self.round = Some(round.clone());
        self.store.call("begin", |_| Ok(())).await
    }

    async fn open(&mut self, target: &Target, _: &SchemaRef) -> Result<()> {
        let steps = self.start(target)?;
        self.send("open", of_table(target, steps)).await
    }

    async fn write(&mut self, target: &Target, rows: &RecordBatch) -> Result<usize> {
        let mut steps = self.start(target)?;
        let mut rows = rows.clone();
        if target.delivery == Delivery::Changes {
            let writer = self.round()?.source_name.clone();
            let applied = self.opened.entry(target.name.clone()).or_default();
            let (changes, truncates) = applied.admit(&Changes::new(rows)?)?;
            steps.extend(truncates.then_some(Step::DeleteOwn(writer, None)));
            steps.push(Step::Applied(applied.position()));
            rows = changes.batch;
        }
        for index in 0..rows.num_rows() {
            let mut row = row(&rows, index)?;
            steps.extend((target.mode != WriteMode::Append).then(|| Step::DeleteKey(row["id"].clone())));
            let operation = if target.delivery == Delivery::Changes { row.remove(changes::OPERATION) } else { None };
            steps.extend((operation.as_deref() != Some("delete")).then_some(Step::Insert(row)));
        }
        self.send("write", of_table(target, steps)).await.map(|()| rows.get_array_memory_size())
    }

    async fn delete(&mut self, target: &Target, _: &Deletion) -> Result<()> {
        anyhow::bail!("{target} cannot have rows deleted as asked")
    }

    async fn save_with_rows(&mut self, positions: &[RecordBatch]) -> Result<bool> {
        if self.store.commits != Commits::WithPositions {
            return Ok(false);
        }
        self.store.call("save_with_rows", |data| data.check_unmoved(positions)).await?;
        self.positions.extend_from_slice(positions);
        Ok(true)
    }

    async fn prepare(&mut self, scopes: &[Scope]) -> Result<()> {
        let writer = &self.round()?.source_name;
        let delete = |it: &Scope| (it.target.name.clone(), Step::DeleteOwn(writer.clone(), Some(it.before)));
        self.send("prepare", scopes.iter().map(delete).collect()).await
    }

    async fn commit(&mut self) -> Result<Vec<(Target, RowCounts)>> {
        let writes = mem::take(&mut self.writes);
        let positions = mem::take(&mut self.positions);
        let staged = self.staged.take();
        self.opened.clear();
        let effect = |data: &mut Data| {
            data.save(&positions)?;
            match staged {
                Some(number) => drop(data.publish(number)),
                None => data.apply(writes),
            }
            Ok(Vec::new())
        };
        self.store.call("commit", effect).await
    }

    async fn abort(&mut self) {
        *self = MemoryDestination::new(self.store.clone());
    }
}

#[async_trait]
impl Staging for MemoryDestination {
    async fn stage(&mut self) -> Result<Option<Staged>> {
        let writes = self.writes.clone();
        let effect = |data: &mut Data| {
            let number = data.staged.last_key_value().map_or(0, |(last, _)| last + 1);
            data.staged.insert(number, Some(writes));
            Ok(number)
        };
        self.staged = Some(self.store.call("stage", effect).await?);
        Ok(self.staged.map(|number| Staged(number.to_string())))
    }

    async fn unstage(&mut self) {
        self.staged.take().and_then(|number| self.store.data().staged.remove(&number));
    }

    async fn finish(&mut self, Staged(number): &Staged) -> Result<bool> {
        self.store.call("finish", |data| Ok(data.publish(number.parse()?))).await
    }
}
