//! From a table's changes to batches of change records.

use anyhow::{Context, Result, bail};
use arrow_array::{RecordBatch, new_null_array};
use arrow_schema::{DataType, Schema, SchemaRef};
use datakit_connector::{
    changes::{self, Operation, OwnColumns},
    limits, table,
};

use super::{
    pgoutput::{Cell, Change, Relation},
    values::{Format, Values},
};
use crate::replication_connection::MALFORMED;

/// Where a record is in the log.
#[derive(Clone, Copy)]
pub struct Place {
    pub lsn: u64,
    pub record: changes::Place,
}

impl Place {
    /// Of a transaction's first. `offset` is added to `lsn` in the record, and `time` is in microseconds since 1970.
    pub fn new(lsn: u64, offset: u64, time: i64) -> Place {
        Place { lsn, record: changes::Place { number: (lsn + offset) as i64, sequence: 0, time } }
    }
}

/// Where each column of the table is in a relation's tuples, if it is.
pub type Positions = Vec<Option<usize>>;

pub fn positions(table: &Schema, relation: &Relation) -> Positions {
    table.fields().iter().map(|field| relation.position(field.name())).collect()
}

pub struct Records {
    pub schema: SchemaRef,
    /// None for a column that is not read.
    values: Vec<Option<Values>>,
    key: Vec<usize>,
    own: OwnColumns,
    rows: usize,
    pub bytes: usize,
}

impl Records {
    pub fn new(schema: SchemaRef, format: Format) -> Records {
        let own = &schema.fields()[..schema.fields().len() - OwnColumns::COUNT];
        Records {
            values: own
                .iter()
                .map(|field| (*field.data_type() != DataType::Null).then(|| Values::new(field, format)))
                .collect(),
            key: (0..own.len()).filter(|index| table::is_key(&own[*index])).collect(),
            own: OwnColumns::default(),
            schema,
            rows: 0,
            bytes: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows >= limits::BATCH_ROWS
    }

    pub fn push_change(&mut self, place: &mut Place, positions: &Positions, change: Change) -> Result<()> {
        let Change::Row { is_update, old, new } = change else { return self.push_truncate(place) };
        let Some(mut new) = new else {
            return self.push(place, Operation::Delete, positions, &old.context(MALFORMED)?);
        };
        let mut operation = if is_update { Operation::Update } else { Operation::Insert };
        if let Some(old) = old {
            for (cell, before) in new.iter_mut().zip(&old) {
                if *cell == Cell::Unchanged && before.value().is_some() {
                    *cell = *before;
                }
            }
            if self.key.iter().filter_map(|index| positions[*index]).any(|at| old.get(at) != new.get(at)) {
                self.push(place, Operation::Delete, positions, &old)?;
                operation = Operation::Insert;
            }
        }
        self.push(place, operation, positions, &new)
    }

    pub fn push_truncate(&mut self, place: &mut Place) -> Result<()> {
        self.push(place, Operation::Truncate, &vec![None; self.values.len()], &[])
    }

    fn push(&mut self, place: &mut Place, operation: Operation, positions: &Positions, tuple: &[Cell]) -> Result<()> {
        let mut unchanged = Vec::new();
        // A row from before a column was added has no value for it, which is not to say that it is null.
        let absent = if operation.has_row() { Cell::Unchanged } else { Cell::Null };
        for ((values, position), field) in self.values.iter_mut().zip(positions).zip(self.schema.fields()) {
            let Some(values) = values else { continue };
            let cell = *position.map_or(Some(&absent), |at| tuple.get(at)).context(MALFORMED)?;
            if cell == Cell::Unchanged {
                if table::is_key(field) {
                    bail!("the server did not send the key column {:?} of a change; update PostgreSQL", field.name());
                }
                unchanged.push(field.name());
            }
            self.bytes += values.push(cell).with_context(|| format!("column {:?}", field.name()))?;
        }
        let unchanged = (!unchanged.is_empty()).then(|| serde_json::to_string(&unchanged)).transpose()?;
        self.own.push(operation, &mut place.record, unchanged.as_deref());
        self.rows += 1;
        self.bytes += 4 * self.values.len() + 32;
        Ok(())
    }

    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        if rows == 0 {
            return Ok(None);
        }
        let mut columns = Vec::new();
        for (values, field) in self.values.iter_mut().zip(self.schema.fields()) {
            columns.push(match values {
                None => new_null_array(&DataType::Null, rows),
                Some(values) => values.finish(field)?,
            });
        }
        columns.extend(self.own.finish());
        Ok(Some(RecordBatch::try_new(self.schema.clone(), columns)?))
    }
}
