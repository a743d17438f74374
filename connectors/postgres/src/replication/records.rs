//! From a table's changes to batches of change records.

use std::{iter, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::{
    ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    builder::{Int64Builder, StringBuilder},
    new_null_array,
};
use arrow_schema::{DataType, Schema, SchemaRef};
use datakit_connector::{changes::Operation, limits, table, types};

use super::{
    pgoutput::{Cell, Change, Relation},
    values::{Format, Values},
};
use crate::replication_connection::MALFORMED;

/// The columns that change records have after the table's own.
const ADDED: usize = 5;

/// Where a record is in the log.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub lsn: u64,
    pub sequence: i64,
    /// Of the commit, in microseconds since 1970.
    pub time: i64,
    /// Added to `lsn` in the record.
    pub offset: u64,
}

impl Place {
    fn number(&self) -> i64 {
        (self.lsn + self.offset) as i64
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
    operations: StringBuilder,
    positions: Int64Builder,
    sequences: Int64Builder,
    unchanged: StringBuilder,
    times: Vec<i64>,
    rows: usize,
    pub bytes: usize,
}

impl Records {
    pub fn new(schema: SchemaRef, format: Format) -> Records {
        let own = &schema.fields()[..schema.fields().len() - ADDED];
        let empty = || StringBuilder::with_capacity(0, 0);
        Records {
            values: own
                .iter()
                .map(|field| (*field.data_type() != DataType::Null).then(|| Values::new(field, format)))
                .collect(),
            key: (0..own.len()).filter(|index| table::is_key(&own[*index])).collect(),
            operations: empty(),
            positions: Int64Builder::with_capacity(0),
            sequences: Int64Builder::with_capacity(0),
            unchanged: empty(),
            times: Vec::new(),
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
        self.unchanged.append_option((!unchanged.is_empty()).then(|| serde_json::to_string(&unchanged)).transpose()?);
        self.operations.append_value(operation.name());
        self.positions.append_value(place.number());
        self.sequences.append_value(place.sequence);
        self.times.push(place.time);
        place.sequence += 1;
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
        let added: [ArrayRef; ADDED] = [
            Arc::new(self.operations.finish()),
            Arc::new(self.positions.finish()),
            Arc::new(self.sequences.finish()),
            Arc::new(self.unchanged.finish()),
            instants(std::mem::take(&mut self.times)),
        ];
        columns.extend(added);
        Ok(Some(RecordBatch::try_new(self.schema.clone(), columns)?))
    }
}

/// Rows of a copy, as inserts.
pub fn inserts(schema: &SchemaRef, rows: &RecordBatch, place: &mut Place) -> Result<RecordBatch> {
    let (count, first) = (rows.num_rows(), place.sequence);
    place.sequence += count as i64;
    let added: [ArrayRef; ADDED] = [
        Arc::new(StringArray::from_iter_values(iter::repeat_n(Operation::Insert.name(), count))),
        Arc::new(Int64Array::from_value(place.number(), count)),
        Arc::new(Int64Array::from_iter_values(first..place.sequence)),
        Arc::new(StringArray::new_null(count)),
        instants(vec![place.time; count]),
    ];
    Ok(RecordBatch::try_new(schema.clone(), rows.columns().iter().cloned().chain(added).collect())?)
}

fn instants(microseconds: Vec<i64>) -> ArrayRef {
    Arc::new(TimestampMicrosecondArray::from(microseconds).with_data_type(types::instant()))
}
