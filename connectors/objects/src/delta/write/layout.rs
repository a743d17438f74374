//! The columns and partitions that a table has once it fits what is written to it.

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use arrow_array::{Array, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{DataType::*, Field, Schema, SchemaRef};
use datakit_connector::{Error, RowError, limits};

use super::evolution::{Evolution, position};
use crate::{
    delta::schema::Column,
    sorting::{RowSorter, Ties},
    unite,
};

#[derive(Clone)]
pub struct Layout {
    pub evolution: Evolution,
    /// As the files store the columns, and the partition columns too.
    pub schema: SchemaRef,
    pub partition_by: Vec<String>,
}

impl Layout {
    /// `present` are the table's partitions. With none `wanted`, it keeps those whose columns stay.
    pub fn new(mut evolution: Evolution, present: &[String], wanted: &[String]) -> Result<Layout> {
        let columns = &evolution.columns;
        let schema = Arc::new(Schema::new(columns.iter().map(Column::stored).collect::<Result<Vec<_>>>()?));
        limits::check_schema(&schema)?;
        let kept = present.iter().filter(|name| wanted.is_empty() && position(columns, name).is_some());
        let names = wanted.iter().map(|name| evolution.aliases.get(name).unwrap_or(name)).chain(kept);
        let partition_by = names.map(|name| partition_column(columns, name)).collect::<Result<Vec<_>>>()?;
        evolution.outdates_files |= partition_by != present;
        Ok(Layout { evolution, schema, partition_by })
    }

    /// Fails if rows that are in the table cannot stay.
    pub fn check_rows_may_stay(&self) -> Result<()> {
        match self.evolution.unconvertible.values().next() {
            Some(why) => bail!(
                "{why}, and the table has rows that this run does not replace; declare its type, or write to another prefix"
            ),
            None => Ok(()),
        }
    }

    /// Whether files that were written for `earlier` are right for this one too.
    pub fn extends(&self, earlier: &Layout) -> bool {
        let has = |theirs: &Column| {
            let is_same =
                |it: &Column| (&it.name, &it.type_) == (&theirs.name, &theirs.type_) && it.nullable >= theirs.nullable;
            self.evolution.columns.iter().any(is_same) || self.evolution.vanished.iter().any(is_same)
        };
        let was_there = |it: &Column| position(&earlier.evolution.columns, &it.name).is_some();
        self.partition_by == earlier.partition_by
            && earlier.evolution.columns.iter().all(has)
            && self.evolution.columns.iter().all(|it| it.nullable || was_there(it))
    }

    pub fn field(&self, name: &str) -> Result<&Field> {
        Ok(self.schema.field(self.index_of(name)?))
    }

    pub fn sorter(&self, columns: &[String], ties: Ties) -> Result<RowSorter> {
        RowSorter::new(&self.schema, columns.iter().map(|name| self.field(name)).collect::<Result<Vec<_>>>()?, ties)
    }

    pub fn index_of(&self, name: &str) -> Result<usize> {
        let Evolution { columns, aliases, .. } = &self.evolution;
        let stored = aliases.get(name).map_or(name, String::as_str);
        position(columns, stored).with_context(|| format!("there is no column {name:?}"))
    }

    /// Plain rows, in the table's columns and types.
    pub fn conform(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = vec![None; self.schema.fields().len()];
        for (guess, (from, values)) in rows.schema_ref().fields().iter().zip(rows.columns()).enumerate() {
            let is_right = self.schema.fields().get(guess).is_some_and(|field| field.name() == from.name());
            let index = if is_right { guess } else { self.index_of(from.name())? };
            let converted = unite::convert(from, values, self.schema.field(index));
            columns[index] = Some(converted.map_err(|error| Error::in_column(error, rows, from.name()))?);
        }
        let columns = columns.into_iter().zip(self.schema.fields()).map(|(column, field)| {
            let column = column.unwrap_or_else(|| new_null_array(field.data_type(), rows.num_rows()));
            let refused =
                match column.nulls().filter(|_| !field.is_nullable()).and_then(|it| it.iter().position(|valid| !valid))
                {
                    Some(row) => RowError::new(row, "the table does not allow null here"),
                    None => return Ok(column),
                };
            Err(Error::in_column(refused, rows, field.name()))
        });
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?)
    }
}

fn partition_column(columns: &[Column], name: &str) -> Result<String> {
    let found = position(columns, name).map(|index| &columns[index]);
    let column = found.with_context(|| format!("spec.partitionBy: there is no column {name:?}; correct it"))?;
    if !matches!(column.stored()?.data_type(), Utf8 | Boolean | Date32 | Int8 | Int16 | Int32 | Int64) {
        bail!(
            "the partition column {name:?} is {}; partition by text, a whole number, a date or a boolean",
            column.type_
        );
    }
    Ok(column.name.clone())
}
