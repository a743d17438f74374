//! Change records: rows that say what happened to a source table, in the order in which it happened.
//!
//! They have the table's columns, all nullable, and then the five named here. A delete has at least the key. A changed
//! key is a delete and, right after it, an insert. A copy of the whole table is a truncate and then inserts.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::{
    Array, ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
    builder::StringBuilder,
    cast::AsArray,
    types::{Int64Type, TimestampMicrosecondType},
};
use arrow_buffer::BooleanBuffer;
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use crate::{table, types};

/// The column that holds a record's [`Operation`], by its name.
pub const OPERATION: &str = "_dk_operation";
/// A number for the record's transaction that rises with each commit of the source, also across a failover. It orders
/// records, and need not be the position that a read goes on from.
pub const LSN: &str = "_dk_lsn";
/// Its place in that transaction.
pub const SEQUENCE: &str = "_dk_sequence";
/// A JSON array of the columns that are null only because their values were not sent. An update leaves those as they
/// are, and an insert takes them from the row that the record before it deleted.
pub const UNCHANGED: &str = "_dk_unchanged";
/// When the source committed the change, or for a copy, when it was taken.
pub const COMMITTED_AT: &str = "_dk_committed_at";
const COLUMNS: [&str; 5] = [OPERATION, LSN, SEQUENCE, UNCHANGED, COMMITTED_AT];

/// What a record does to its table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// It adds a row.
    Insert,
    /// It changes the row of its key.
    Update,
    /// It removes the row of its key.
    Delete,
    /// It removes every row.
    Truncate,
}

impl Operation {
    /// As a record spells it.
    pub fn name(self) -> &'static str {
        ["insert", "update", "delete", "truncate"][self as usize]
    }

    /// Whether its record holds more of a row than the key.
    pub fn has_row(self) -> bool {
        matches!(self, Operation::Insert | Operation::Update)
    }
}

/// The schema of a table's change records.
pub fn schema(table: &Schema, is_copy: bool) -> Schema {
    let own = table.fields().iter().map(|field| {
        let mut record = field.as_ref().clone().with_nullable(true);
        if !field.is_nullable() {
            record.metadata_mut().insert(table::REQUIRED, "true");
        }
        record
    });
    let added = [DataType::Utf8, DataType::Int64, DataType::Int64, DataType::Utf8, types::instant()];
    let added = COLUMNS.into_iter().zip(added).map(|(name, type_)| Field::new(name, type_, true));
    let mut schema = Schema::new_with_metadata(Vec::from_iter(own.chain(added)), table.metadata.clone());
    schema.metadata.insert(table::CHANGES, if is_copy { "copy" } else { "log" });
    schema
}

/// Why a table's failure is the run's, where the others would go on otherwise.
pub const WOULD_LOSE_RECORDS: &str = "to go on without this table would lose its change records; if they may be lost, \
    name it in cloudquery.skipTables";
/// What to do where pending records cannot be had.
pub const TO_GO_ON: &str = "to go on without them, run: kubectl dk reset";

/// Where the next record is in its log.
#[derive(Clone, Copy, Default)]
pub struct Place {
    /// Its [`LSN`].
    pub number: i64,
    /// Its [`SEQUENCE`].
    pub sequence: i64,
    /// Its [`COMMITTED_AT`], in microseconds since 1970.
    pub time: i64,
}

/// The columns that records have after the table's, as they are gathered.
pub struct OwnColumns {
    operations: StringBuilder,
    unchanged: StringBuilder,
    places: Vec<Place>,
}

impl Default for OwnColumns {
    fn default() -> OwnColumns {
        let empty = || StringBuilder::with_capacity(0, 0);
        OwnColumns { operations: empty(), unchanged: empty(), places: Vec::new() }
    }
}

impl OwnColumns {
    /// How many they are.
    pub const COUNT: usize = COLUMNS.len();

    /// For one record, after which `place` is that of the next.
    pub fn push(&mut self, operation: Operation, place: &mut Place, unchanged: Option<&str>) {
        self.operations.append_value(operation.name());
        self.unchanged.append_option(unchanged);
        self.places.push(*place);
        place.sequence += 1;
    }

    /// Leaves it empty.
    pub fn finish(&mut self) -> [ArrayRef; OwnColumns::COUNT] {
        let places = std::mem::take(&mut self.places);
        let times = TimestampMicrosecondArray::from_iter_values(places.iter().map(|place| place.time));
        [
            Arc::new(self.operations.finish()),
            Arc::new(Int64Array::from_iter_values(places.iter().map(|place| place.number))),
            Arc::new(Int64Array::from_iter_values(places.iter().map(|place| place.sequence))),
            Arc::new(self.unchanged.finish()),
            Arc::new(times.with_data_type(types::instant())),
        ]
    }
}

/// Rows of a copy, as records of `schema`.
pub fn inserts(schema: &SchemaRef, rows: &RecordBatch, place: &mut Place) -> Result<RecordBatch> {
    let first = place.sequence;
    place.sequence += rows.num_rows() as i64;
    all_alike(schema, rows, Operation::Insert, *place, Int64Array::from_iter_values(first..place.sequence))
}

fn all_alike(
    schema: &SchemaRef,
    rows: &RecordBatch,
    operation: Operation,
    place: Place,
    sequences: Int64Array,
) -> Result<RecordBatch> {
    let count = rows.num_rows();
    let added: [ArrayRef; OwnColumns::COUNT] = [
        Arc::new(StringArray::new_repeated(operation.name(), count)),
        Arc::new(Int64Array::from_value(place.number, count)),
        Arc::new(sequences),
        Arc::new(StringArray::new_null(count)),
        Arc::new(TimestampMicrosecondArray::from_value(place.time, count).with_data_type(types::instant())),
    ];
    Ok(RecordBatch::try_new(schema.clone(), rows.columns().iter().cloned().chain(added).collect())?)
}

/// The schema of rows that are from no log, as [`updates`]. Some of them can then become deletes.
pub fn schema_of_rows(table: &Schema) -> Schema {
    let mut schema = schema(table, false);
    schema.metadata.insert(table::CHANGES, "rows");
    schema
}

/// `schema` is from [`schema_of_rows`], and `time` in microseconds.
pub fn updates(schema: &SchemaRef, rows: &RecordBatch, time: i64) -> Result<RecordBatch> {
    all_alike(
        schema,
        rows,
        Operation::Update,
        Place { time, ..Place::default() },
        Int64Array::from_value(0, rows.num_rows()),
    )
}

/// Whether batches of this schema are change records.
pub fn are_changes(schema: &Schema) -> bool {
    schema.metadata.contains_key(table::CHANGES)
}

/// Whether they are only for an output that keeps history, as a new copy follows.
pub fn are_past(schema: &Schema) -> bool {
    schema.metadata.get(table::CHANGES).is_some_and(|kind| kind == "past")
}

/// Whether it is one of the columns that a record adds to its row.
pub fn is_own_column(name: &str) -> bool {
    COLUMNS.contains(&name)
}

/// The error of a destination that finds no earlier value for an unchanged one.
pub fn lacks_row(column: &str) -> anyhow::Error {
    anyhow::anyhow!(
        "a change leaves column {column:?} as it was, in a row that the table has lost; to copy again, run: kubectl dk run --reload"
    )
}

/// A batch of change records.
pub struct Changes {
    /// The records.
    pub batch: RecordBatch,
    operations: StringArray,
    positions: Int64Array,
    unchanged: StringArray,
}

impl Changes {
    /// Fails if the batch lacks the columns of a record.
    pub fn new(batch: RecordBatch) -> Result<Changes> {
        let column = |name| batch.column_by_name(name).with_context(|| format!("change records lack {name}"));
        let text = |name| column(name)?.as_string_opt().cloned().with_context(|| format!("{name} must be a string"));
        let positions = column(LSN)?.as_primitive_opt::<Int64Type>().cloned();
        let positions = positions.with_context(|| format!("{LSN} must be an integer"))?;
        Ok(Changes { operations: text(OPERATION)?, unchanged: text(UNCHANGED)?, positions, batch })
    }

    /// Whether they are a copy of the table, and not from the log.
    pub fn is_copy(&self) -> bool {
        self.batch.schema_ref().metadata.get(table::CHANGES).is_some_and(|kind| kind == "copy")
    }

    /// The column [`COMMITTED_AT`].
    pub fn times(&self) -> Result<&TimestampMicrosecondArray> {
        let times =
            self.batch.column_by_name(COMMITTED_AT).and_then(|it| it.as_primitive_opt::<TimestampMicrosecondType>());
        times.with_context(|| format!("change records lack {COMMITTED_AT}"))
    }

    /// What one record does.
    pub fn operation(&self, row: usize) -> Operation {
        match self.operations.value(row) {
            "insert" => Operation::Insert,
            "update" => Operation::Update,
            "delete" => Operation::Delete,
            _ => Operation::Truncate,
        }
    }

    /// The columns whose values that record lacks.
    pub fn unchanged(&self, row: usize) -> Result<Vec<String>> {
        if self.unchanged.is_null(row) {
            return Ok(Vec::new());
        }
        Ok(serde_json::from_str(self.unchanged.value(row))?)
    }

    /// The records that hold a row's value of `column`.
    pub fn having(&self, column: &str) -> Result<BooleanBuffer> {
        let has = |row| Ok(self.operation(row).has_row() && !self.unchanged(row)?.iter().any(|it| it == column));
        Ok(BooleanArray::from((0..self.batch.num_rows()).map(has).collect::<Result<Vec<_>>>()?).into_parts().0)
    }

    /// The column [`UNCHANGED`], with what each name has become.
    pub fn renamed(&self, names: impl Fn(&str) -> Vec<String>) -> Result<ArrayRef> {
        if self.unchanged.null_count() == self.unchanged.len() {
            return Ok(Arc::new(self.unchanged.clone()));
        }
        let cell = |row| {
            let renamed = Vec::from_iter(self.unchanged(row)?.iter().flat_map(|name| names(name)));
            Ok((!renamed.is_empty()).then(|| serde_json::to_string(&renamed)).transpose()?)
        };
        Ok(Arc::new((0..self.unchanged.len()).map(cell).collect::<Result<StringArray>>()?))
    }
}

/// How far one table at a destination has got. Records come again when the rows were committed and the cursors were not.
#[derive(Default)]
pub struct Applied {
    /// Records up to here are in the table, or in the copy that is on its way there.
    held: Option<i64>,
    latest: Option<i64>,
}

impl Applied {
    /// `committed` is the [`position`](Self::position) that was last committed with the table.
    pub fn at(committed: Option<i64>) -> Applied {
        Applied { held: committed, latest: None }
    }

    /// The position that the table is at once the admitted records are committed.
    pub fn position(&self) -> Option<i64> {
        self.latest.max(self.held)
    }

    /// The records that are left to apply, and whether the table is to be emptied first.
    pub fn admit(&mut self, changes: &Changes) -> Result<(Changes, bool)> {
        let end = changes.batch.num_rows();
        let start = self.first_new(changes)?;
        let truncate = (start..end).rfind(|row| changes.operation(*row) == Operation::Truncate);
        let start = truncate.map_or(start, |row| row + 1);
        Ok((Changes::new(changes.batch.slice(start, end - start))?, truncate.is_some()))
    }

    /// For a table that keeps [history](crate::history): the records that are left, truncates among them.
    pub fn admit_to_history(&mut self, changes: &Changes) -> Result<Changes> {
        let end = changes.batch.num_rows();
        // Its history begins with the copy that follows them.
        let is_before_it = self.held.is_none() && are_past(changes.batch.schema_ref());
        let start = if is_before_it { end } else { self.first_new(changes)? };
        Changes::new(changes.batch.slice(start, end - start))
    }

    /// A copy is always applied, as it may be of another server.
    fn first_new(&mut self, changes: &Changes) -> Result<usize> {
        if changes.batch.schema_ref().metadata.get(table::CHANGES).is_some_and(|kind| kind == "rows") {
            return Ok(0);
        }
        let positions = changes.positions.values();
        self.latest = positions.last().copied().or(self.latest);
        Ok(match self.held {
            _ if changes.is_copy() => {
                self.held = self.latest;
                0
            }
            Some(held) => positions.partition_point(|position| *position <= held),
            None => bail!(
                "it is not the table that got the first copy, so rows would be missing; to copy again, run: kubectl dk run --reload"
            ),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changes(records: &[(&str, i64)], is_copy: bool) -> Changes {
        let schema = Arc::new(schema(&Schema::empty(), is_copy));
        let positions: ArrayRef = Arc::new(Int64Array::from_iter_values(records.iter().map(|it| it.1)));
        let operations = Arc::new(StringArray::from_iter_values(records.iter().map(|it| it.0)));
        let columns = vec![
            operations as _,
            positions.clone(),
            positions,
            Arc::new(StringArray::new_null(records.len())),
            arrow_array::new_null_array(&types::instant(), records.len()),
        ];
        Changes::new(RecordBatch::try_new(schema, columns).unwrap()).unwrap()
    }

    #[test]
    fn what_was_applied_or_truncated_is_passed_over() {
        let records = [("insert", 5), ("truncate", 7), ("insert", 7), ("delete", 9)];
        let cases = [
            (false, Some(4), 2, true),
            (false, Some(7), 1, false),
            (false, Some(9), 0, false),
            (true, Some(9), 2, true),
        ];
        for (is_copy, applied, rows, truncates) in cases {
            let (left, is_truncated) = Applied::at(applied).admit(&changes(&records, is_copy)).unwrap();
            assert_eq!((left.batch.num_rows(), is_truncated), (rows, truncates));
        }
        assert!(Applied::at(None).admit(&changes(&records, false)).is_err());
    }

    #[test]
    fn a_transaction_may_span_batches_and_a_copy_may_go_back() {
        let mut applied = Applied::at(Some(100));
        applied.admit(&changes(&[("truncate", 4)], true)).unwrap();
        for _ in 0..2 {
            assert_eq!(applied.admit(&changes(&[("insert", 5)], false)).unwrap().0.batch.num_rows(), 1);
        }
        assert_eq!(applied.position(), Some(5));
    }
}
