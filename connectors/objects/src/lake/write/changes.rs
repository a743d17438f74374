//! Change records for one commit. They wait on disk, and are then folded into the last word on each key.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Schema, SchemaRef};
use datakit_connector::{
    changes::{self, Applied, Changes, Operation},
    encoding::RowEncoding,
    limits,
    record_file::RecordFile,
    spill::{Sorted, Sorter},
};

use super::{
    Shared,
    history::{Moment, PendingHistory},
    layout::Layout,
    skipping::KeySearch,
};
use crate::lake::{file::Add, snapshot::Snapshot};

/// The id of the transaction that says how far a writer has applied the log. It is stored.
pub fn position_id(source_name: &str) -> String {
    format!("datakit-position/{source_name}")
}

pub fn committed_position(shared: &Shared, snapshot: Option<&Snapshot>) -> Option<i64> {
    Some(snapshot?.transactions.get(&position_id(&shared.round.source_name))?.version)
}

pub struct PendingChanges {
    pub applied: Applied,
    /// The position that the table had when the first record came.
    pub base: Option<i64>,
    pub has_copy: bool,
    /// With every column nullable, as those of a delete are.
    pub layout: Layout,
    key: RowEncoding,
    row: RowEncoding,
    /// Each record is three: its key, its operation and its row, and the JSON of its time and the columns that it lacks.
    records: RecordFile,
    /// The keys whose rows a later record takes values from, and the place of each one's latest row once that is known.
    needed: HashMap<Vec<u8>, Option<u64>>,
    last_key: Vec<u8>,
    /// Set if the table keeps history.
    pub history: Option<PendingHistory>,
}

/// What the changes add up to.
pub struct Folded {
    pub sorted: Sorted,
    pub row: RowEncoding,
    schema: SchemaRef,
    /// The last record that was read, until it is known to be the last of its key.
    held: Option<(Vec<u8>, Vec<u8>)>,
}

impl PendingChanges {
    pub fn new(layout: &Layout, key: &[String], base: Option<i64>) -> Result<PendingChanges> {
        let nullable = layout.schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let layout = Layout { schema: Arc::new(Schema::new(Vec::from_iter(nullable))), ..layout.clone() };
        let key = RowEncoding::new(key.iter().map(|name| layout.field(name)).collect::<Result<Vec<_>>>()?)?;
        let row = RowEncoding::new(layout.schema.fields().iter().map(AsRef::as_ref))?;
        let (has_copy, records, needed, last_key) = Default::default();
        Ok(PendingChanges {
            applied: Applied::at(base),
            base,
            has_copy,
            layout,
            key,
            row,
            records,
            needed,
            last_key,
            history: None,
        })
    }

    pub fn truncate(&mut self) {
        (self.records, self.needed) = Default::default();
    }

    /// `rows` are the plain form of the records' own columns.
    pub fn push(&mut self, changes: &Changes, rows: &RecordBatch) -> Result<()> {
        let mut stored = self.layout.conform(rows)?;
        if let Some(history) = &self.history {
            stored = history.comparable(&stored)?;
        }
        let times = changes.times()?;
        let (keys, rows) = (self.key.encode(&stored)?, self.row.encode_columns(stored.columns())?);
        for (index, (key, row)) in keys.iter().zip(&rows).enumerate() {
            let (operation, unchanged) = (changes.operation(index), changes.unchanged(index)?);
            let moment = self.history.as_mut().map(|history| history.note(operation, times.value(index)));
            if operation == Operation::Truncate {
                continue;
            }
            if !unchanged.is_empty() {
                let from = if operation == Operation::Insert { &self.last_key } else { key.data() };
                self.needed.insert(from.into(), None);
            }
            self.history.iter_mut().for_each(|history| history.touch(key.data()));
            self.records.append(&[key.data()])?;
            self.records.append(&[&[operation as u8], row.data()])?;
            self.records.append(&[&serde_json::to_vec(&(moment, unchanged))?])?;
            key.data().clone_into(&mut self.last_key);
        }
        Ok(())
    }

    /// `table` holds the rows from before the first record. With history, each key's records are all given.
    pub async fn fold(&mut self, shared: &Shared, table: Option<&Snapshot>) -> Result<Folded> {
        let mut latest = RecordFile::default();
        let mut sorter = Sorter::default();
        let is_read = !self.needed.is_empty() || self.history.as_ref().is_some_and(PendingHistory::has_work);
        let files = table.filter(|_| is_read).map(|table| Vec::from_iter(table.files.values()));
        for add in self.with_changed_keys(shared, files.unwrap_or_default())? {
            let mut batches = shared.log.read(add, self.layout.schema.clone());
            while let Some(mut batch) = batches.recv().await.transpose()? {
                if let Some(history) = &self.history {
                    batch = history.take_in(&batch, &self.key, &self.row, &mut sorter)?;
                }
                for (index, key) in self.key.encode(&batch)?.iter().enumerate() {
                    if let Some(place) = self.needed.get_mut(key.data()) {
                        let row = self.row.encode_columns(batch.slice(index, 1).columns())?;
                        *place = Some(latest.append(&[row.row(0).data()])?);
                    }
                }
            }
        }
        let (mut previous, file) = (Vec::new(), std::mem::take(&mut self.records));
        let mut records = file.iter();
        while let (Some(key), Some(record), Some(unchanged)) = (records.next(), records.next(), records.next()) {
            let (key, mut record) = (key?, record?);
            let (moment, unchanged): (Option<Moment>, Vec<String>) = serde_json::from_slice(&unchanged?)?;
            if let Some(first) = unchanged.first() {
                let from = if record[0] == Operation::Insert as u8 { &previous } else { &key };
                let is_before_copy = self.history.as_ref().zip(moment).is_some_and(|(it, at)| it.is_before_copy(at));
                let place = match self.needed.get(from).copied().flatten() {
                    Some(place) => place,
                    None if is_before_copy => continue,
                    None => return Err(changes::lacks_row(first)),
                };
                let filled = self.fill(&record[1..], &latest.read(place)?, &unchanged)?;
                record.splice(1.., filled);
            }
            if let Some(place) = self.needed.get_mut(&key).filter(|_| record[0] != Operation::Delete as u8) {
                *place = Some(latest.append(&[&record[1..]])?);
            }
            record.extend(moment.iter().flat_map(|moment| moment.encode()));
            sorter.push(&key, &record)?;
            previous = key;
        }
        let (row, schema) = (RowEncoding::new(&self.row.fields)?, self.layout.schema.clone());
        Ok(Folded { sorted: sorter.finish()?, row, schema, held: None })
    }

    fn with_changed_keys<'a>(&self, shared: &Shared, files: Vec<&'a Add>) -> Result<Vec<&'a Add>> {
        if files.is_empty() || self.history.as_ref().is_some_and(PendingHistory::has_every_row) {
            return Ok(files);
        }
        let key = Vec::from_iter(self.key.fields.iter().map(|field| field.name().clone()));
        let mut search = KeySearch::new(&*shared.log, &self.layout, &key, files.iter().copied());
        search.add_encoded(&self.key, self.records.iter().step_by(3))?;
        search.add_encoded(&self.key, self.needed.keys().filter(|key| !key.is_empty()).cloned().map(Ok))?;
        Ok(files.into_iter().enumerate().filter(|(file, _)| search.may_have(*file)).map(|(_, add)| add).collect())
    }

    fn fill(&self, row: &[u8], earlier: &[u8], unchanged: &[String]) -> Result<Vec<u8>> {
        let both = self.row.decode([row, earlier])?;
        let mut columns: Vec<ArrayRef> = both.iter().map(|column| column.slice(0, 1)).collect();
        for name in unchanged {
            let index = self.layout.schema.index_of(self.layout.field(name)?.name())?;
            columns[index] = both[index].slice(1, 1);
        }
        Ok(self.row.encode_columns(&columns)?.row(0).data().into())
    }
}

impl Folded {
    /// Rows to upsert. The keys that are to go are added to `deleted` on the way.
    pub fn next_batch(&mut self, deleted: &mut RecordFile) -> Result<Option<RecordBatch>> {
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes < limits::BATCH_BYTES {
            let next = self.sorted.next_record()?.map(|(key, record)| (key.to_vec(), record.to_vec()));
            match (std::mem::replace(&mut self.held, next), &self.held) {
                (None, None) => break,
                (None, Some(_)) => {}
                (Some((key, _)), Some((next, _))) if key == *next => {}
                (Some((key, record)), _) if record[0] == Operation::Delete as u8 => _ = deleted.append(&[&key])?,
                (Some((_, record)), _) => {
                    bytes += record.len();
                    rows.push(record);
                }
            }
        }
        if rows.is_empty() {
            return Ok(None);
        }
        let columns = self.row.decode(rows.iter().map(|record| &record[1..]))?;
        RecordBatch::try_new(self.schema.clone(), columns).map(Some).context("a change cannot be read back")
    }
}

/// The positions of the columns that are the table's own.
pub fn own_columns(schema: &Schema) -> Vec<usize> {
    (0..schema.fields().len()).filter(|index| !changes::is_own_column(schema.field(*index).name())).collect()
}
