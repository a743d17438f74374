//! A Store in memory. Its tables have the key `id`, and any other column is text.

mod destination;
mod faults;
mod parts;
mod source;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use bytes::Bytes;
use datakit_connector::{
    Access, Connector, Destination, Selection, Source, Subscriber,
    changes::Operation,
    parts::PartStore,
    state::{self, Entries, StateStore},
    table,
};
use datakit_spec::{Descriptor, Holds};

pub use self::faults::{Fault, Faults};

/// No part of the product knows this type.
pub const MEMORY: Descriptor =
    Descriptor { reads_by_column: true, replicates: true, ..Descriptor::basic(&["memory"], "Memory", Holds::Tables) };

/// By column. A null is absent.
pub type Row = BTreeMap<String, String>;

/// How a destination makes rows show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Commits {
    /// All at once and with the positions, as a database does.
    WithPositions,
    /// All at once, from what any process can finish, as files do.
    Staged,
    /// As they come, as a plugin does.
    Never,
}

/// Clones are the same Store.
#[derive(Clone)]
pub struct Memory {
    commits: Commits,
    faults: Faults,
    data: Arc<Mutex<Data>>,
}

#[derive(Default)]
struct Data {
    tables: BTreeMap<String, Table>,
    /// By table.
    state: BTreeMap<String, Entries>,
    /// Each transaction under its number, until that is acknowledged.
    log: BTreeMap<i64, Vec<Change>>,
    transactions: i64,
    /// By number, until they are committed.
    staged: BTreeMap<usize, Option<Vec<destination::Write>>>,
    /// By the name of their store, and then their own.
    parts: BTreeMap<String, BTreeMap<String, Bytes>>,
}

#[derive(Clone, Default)]
struct Table {
    /// Each with the transaction that wrote it.
    rows: Vec<(i64, Row)>,
    /// The last of a log's transactions that it has.
    applied: Option<i64>,
}

#[derive(Clone)]
struct Change {
    table: String,
    operation: Operation,
    row: Row,
}

impl Memory {
    /// It is empty.
    pub fn new(commits: Commits, faults: &Faults) -> Memory {
        Memory { commits, faults: faults.clone(), data: Arc::default() }
    }

    /// One transaction of a user's: for each table and id, the new `text`, or none to delete the row.
    pub fn transact(&self, writes: &[(&str, i64, Option<&str>)]) {
        let mut data = self.data();
        data.transactions += 1;
        let number = data.transactions;
        for &(table, id, text) in writes {
            let mut row = Row::from([("id".into(), id.to_string())]);
            let rows = &mut data.tables.entry(table.into()).or_default().rows;
            let was_there = rows.extract_if(.., |(_, old)| old["id"] == row["id"]).count() > 0;
            row.extend(text.map(|text| ("text".into(), text.into())));
            rows.extend(text.map(|_| (number, row.clone())));
            let operation = match text {
                None => Operation::Delete,
                Some(_) if was_there => Operation::Update,
                Some(_) => Operation::Insert,
            };
            data.log.entry(number).or_default().push(Change { table: table.into(), operation, row });
        }
    }

    /// Every row that shows, with its table.
    pub fn rows(&self) -> Vec<(String, Row)> {
        let rows =
            |(name, table): (&String, &Table)| Vec::from_iter(table.rows.iter().map(|it| (name.clone(), it.1.clone())));
        self.data().tables.iter().flat_map(rows).collect()
    }

    /// How many transactions its log still keeps.
    pub fn unacknowledged(&self) -> usize {
        self.data().log.len()
    }

    /// Whether any shard's rows are staged in it.
    pub fn has_parts(&self) -> bool {
        !self.data().parts.is_empty()
    }

    fn data(&self) -> MutexGuard<'_, Data> {
        self.data.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn call<T>(&self, name: &'static str, effect: impl FnOnce(&mut Data) -> Result<T>) -> Result<T> {
        self.faults.call(name, || effect(&mut self.data())).await
    }
}

impl Data {
    fn check_unmoved(&self, positions: &[RecordBatch]) -> Result<()> {
        for (name, records) in state::by_table(positions)? {
            state::check_unmoved(&state::expected(&records)?, self.state.get(name).unwrap_or(&Entries::new()))?;
        }
        Ok(())
    }

    fn save(&mut self, positions: &[RecordBatch]) -> Result<()> {
        self.check_unmoved(positions)?;
        for (name, records) in state::by_table(positions)? {
            self.state.entry(name.into()).or_default().extend(state::entries(records)?);
        }
        Ok(())
    }
}

#[async_trait]
impl Connector for Memory {
    fn source(&self, _: &Selection) -> Result<Box<dyn Source>> {
        Ok(Box::new(source::MemorySource::new(self.clone(), false)))
    }

    fn subscribe(&self, _: Subscriber) -> Result<Box<dyn Source>> {
        Ok(Box::new(source::MemorySource::new(self.clone(), true)))
    }

    async fn destination(&self, _: &Selection) -> Result<Box<dyn Destination>> {
        Ok(Box::new(destination::MemoryDestination::new(self.clone())))
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        Ok(Arc::new(self.clone()))
    }

    fn part_store(&self, name: &str) -> Result<Option<Arc<dyn PartStore>>> {
        Ok(Some(Arc::new(parts::MemoryParts { store: self.clone(), name: name.into() })))
    }

    async fn check_reading(&self, _: &Selection) -> Result<Access> {
        self.call("check_reading", |data| Ok(Access::Allowed(format!("tables: {}", data.tables.len())))).await
    }

    async fn check_writing(&self, output: &Selection) -> Result<Access> {
        self.check_reading(output).await
    }
}

#[async_trait]
impl StateStore for Memory {
    async fn read(&self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let entries = self.call("read_state", |data| Ok(data.state.get(table::name(schema)?).cloned())).await?;
        entries.iter().map(|entries| state::record(schema, entries)).collect()
    }

    async fn save(&self, records: &[RecordBatch]) -> Result<()> {
        self.call("save_state", |data| data.save(records)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Abilities, Subject, check};

    #[tokio::test]
    async fn it_passes_the_suite_that_real_connectors_do() {
        for commits in [Commits::WithPositions, Commits::Staged, Commits::Never] {
            for replaces in [false, true] {
                let end = (Arc::new(Memory::new(commits, &Faults::default())) as _, Selection::default());
                let abilities = Abilities {
                    replaces,
                    upserts: replaces,
                    replaces_appended: true,
                    resumes: true,
                    keeps_state: true,
                };
                let outcome = check(&Subject { input: Clone::clone(&end), output: end, abilities }).await;
                assert!(outcome.is_ok(), "{commits:?}, {replaces}: {outcome:?}");
            }
        }
    }
}
