//! `where`: which rows go on, and what becomes of the change records of the others.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use arrow_array::{ArrayRef, BooleanArray, RecordBatch, StringArray};
use arrow_schema::Schema;
use arrow_select::{filter::filter_record_batch, nullif::nullif};
use datakit_connector::{
    Error, Literal, Restriction, RowError,
    changes::{self, Changes, Operation},
};
use datakit_sql::{Program, Value};

use super::cells::Cells;

/// The conditions of an input and an output, over the source's columns.
pub struct Filter {
    pub condition: Program,
    /// The columns that a delete keeps. The rest of a row that was not chosen must land nowhere.
    pub key: BTreeSet<usize>,
    /// The output has no earlier rows, so none has to be deleted.
    pub is_first_read: bool,
}

impl Filter {
    pub fn apply(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let cells = Cells::new(&self.condition, batch)?;
        let holds = |row: usize| {
            self.condition.holds(&|column| cells.get(column, row)).map_err(|problem| {
                let names = BTreeSet::from_iter(self.columns(batch.schema_ref()));
                Error::in_column(RowError::new(row, problem), batch, &Vec::from_iter(names).join(", "))
                    .context("spec.where")
            })
        };
        if !changes::are_changes(batch.schema_ref()) {
            let passing = (0..batch.num_rows()).map(holds).collect::<Result<Vec<_>>>()?;
            return Ok(filter_record_batch(batch, &passing.into())?);
        }
        let changes = Changes::new(batch.clone())?;
        let operation = |row: usize| {
            Ok(match changes.operation(row) {
                operation if !operation.has_row() || holds(row)? => Some(operation),
                // It may have passed before this change.
                Operation::Update if !self.is_first_read => Some(Operation::Delete),
                _ => None,
            })
        };
        self.with_operations(batch, &(0..batch.num_rows()).map(operation).collect::<Result<Vec<_>>>()?)
    }

    fn with_operations(&self, batch: &RecordBatch, operations: &[Option<Operation>]) -> Result<RecordBatch> {
        let deletes = BooleanArray::from_iter(operations.iter().map(|it| *it == Some(Operation::Delete)));
        let column = |(index, values): (usize, &ArrayRef)| match batch.schema_ref().field(index).name().as_str() {
            changes::OPERATION => {
                Ok(Arc::new(StringArray::from_iter(operations.iter().map(|it| it.map(Operation::name)))) as _)
            }
            name if changes::is_own_column(name) && name != changes::UNCHANGED => Ok(values.clone()),
            _ if self.key.contains(&index) || values.data_type().is_null() => Ok(values.clone()),
            _ => nullif(values, &deletes),
        };
        let columns = batch.columns().iter().enumerate().map(column).collect::<Result<_, _>>()?;
        let stay = BooleanArray::from_iter(operations.iter().map(Option::is_some));
        Ok(filter_record_batch(&RecordBatch::try_new(batch.schema(), columns)?, &stay)?)
    }

    /// The names of those that it reads.
    pub fn columns(&self, source: &Schema) -> Vec<String> {
        self.condition.columns().into_iter().map(|index| source.field(index).name().clone()).collect()
    }

    /// What a source may test for us. Every row that comes is still judged here.
    pub fn restrictions(&self, source: &Schema) -> Vec<Restriction> {
        let literal = |value: &&Value| match value {
            Value::Exact(number) => Some(Literal::Integer(number.whole()?.try_into().ok()?)),
            Value::Text(text) => Some(Literal::Text(text.to_string())),
            Value::Nanoseconds(time) => Some(Literal::Nanoseconds(*time)),
            _ => None,
        };
        let restrictions = self.condition.bounds().into_iter().filter_map(|mut bound| {
            bound.orderings.sort();
            let values = bound.values.iter().map(literal).collect::<Option<_>>()?;
            Some(Restriction { column: source.field(bound.column).name().clone(), orderings: bound.orderings, values })
        });
        restrictions.collect()
    }
}
