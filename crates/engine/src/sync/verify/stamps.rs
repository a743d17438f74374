//! What the columns that a sync adds say of an output's rows: whose they are, when they came, and what they do.

use anyhow::{Context, Result, bail};
use arrow_array::{ArrayRef, RecordBatch, cast::AsArray, types::Int64Type};
use arrow_schema::DataType;
use datakit_connector::{
    changes::{self, Operation},
    plain, table, text,
};

use super::ledger::Order;

/// Those that change records cannot be folded without.
pub const OF_CHANGES: [&str; 4] = [changes::OPERATION, changes::LSN, changes::SEQUENCE, changes::UNCHANGED];

/// The rows that this source name wrote. In a table that does not say, all.
pub fn own_rows(batch: &RecordBatch, source_name: &str) -> Result<Vec<usize>> {
    if batch.column_by_name(table::SOURCE_NAME).is_none() {
        return Ok((0..batch.num_rows()).collect());
    }
    let names = texts(batch, table::SOURCE_NAME)?;
    let rows = names.as_string::<i32>().iter().enumerate();
    Ok(rows.filter(|(_, name)| *name == Some(source_name)).map(|(row, _)| row).collect())
}

/// The run comes first, since positions in a log start again on another server.
pub fn orders(batch: &RecordBatch, are_changes: bool) -> Result<Vec<Order>> {
    let parts = [(table::SYNC_TIME, "timestamptz"), (changes::LSN, "bigint"), (changes::SEQUENCE, "bigint")];
    let mut orders = vec![Order::default(); batch.num_rows()];
    for (part, (name, type_)) in parts.into_iter().enumerate().take(if are_changes { 3 } else { 1 }) {
        let Some(mut column) = batch.column_by_name(name).cloned() else { continue };
        if let Some(typed) = text::declared_field(name, type_, true).filter(|_| *column.data_type() == DataType::Utf8) {
            column = text::parse(&typed, column.as_string::<i32>()).with_context(|| format!("column {name:?}"))?;
        }
        let numbers = arrow_cast::cast(&column, &DataType::Int64)?;
        for (order, number) in orders.iter_mut().zip(numbers.as_primitive::<Int64Type>().iter()) {
            order[part] = number.unwrap_or(i64::MIN);
        }
    }
    Ok(orders)
}

/// What each of these change records does, and the columns whose values it lacks.
pub fn changes(batch: &RecordBatch, rows: &[usize]) -> Result<Vec<(Operation, Vec<String>)>> {
    let operations = texts(batch, changes::OPERATION)?;
    let operations = Vec::from_iter(operations.as_string::<i32>().iter());
    let unchanged = texts(batch, changes::UNCHANGED)?;
    let unchanged = Vec::from_iter(unchanged.as_string::<i32>().iter());
    let change = |row: &usize| -> Result<(Operation, Vec<String>)> {
        let known = [Operation::Insert, Operation::Update, Operation::Delete, Operation::Truncate];
        let operation = match operations[*row] {
            // A row from before the sync followed the log.
            None => Operation::Insert,
            Some(name) => match known.into_iter().find(|it| it.name() == name) {
                Some(operation) => operation,
                None => bail!("column {:?} has a value that is no operation", changes::OPERATION),
            },
        };
        Ok((operation, unchanged[*row].map(serde_json::from_str::<Vec<String>>).transpose()?.unwrap_or_default()))
    };
    rows.iter().map(change).collect()
}

fn texts(batch: &RecordBatch, name: &str) -> Result<ArrayRef> {
    let (index, field) =
        batch.schema_ref().column_with_name(name).with_context(|| format!("it has no column {name:?}"))?;
    plain::text_of_column(field, batch.column(index))
}
