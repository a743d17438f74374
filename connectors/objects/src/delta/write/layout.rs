//! The columns and partitions that a table has once it fits what is written to it.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{Array, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{DataType::*, Field, Schema, SchemaRef};
use datakit_connector::{Error, RowError, limits, plain, types};
use serde_json::Value;

use crate::{
    delta::{
        action::Metadata,
        schema::{self, Column},
    },
    unite,
};

#[derive(Clone)]
pub struct Layout {
    pub columns: Vec<Column>,
    /// As the files store the columns, and the partition columns too.
    pub schema: SchemaRef,
    pub partition_by: Vec<String>,
    /// A type or the partitioning has changed, so no file of the table can stay as it is.
    pub outdates_files: bool,
    /// Why none of its rows can stay, either.
    pub outdates_rows: Option<String>,
}

impl Layout {
    /// `incoming` are plain. With no `partition_by`, the table keeps its own.
    pub fn new(
        table: Option<&Metadata>,
        incoming: &[SchemaRef],
        partition_by: &[String],
        is_forced: bool,
    ) -> Result<Layout> {
        let before = table.map_or(Ok(Vec::new()), |table| schema::parse(&table.schema_string))?;
        let (mut columns, mut outdates_rows) = (before.clone(), None);
        for schema in incoming {
            let mut matched = Vec::new();
            for field in schema.fields() {
                let (new, index) = (Column::new(field)?, position(&columns, field.name()).unwrap_or(columns.len()));
                ensure!(
                    !matched.contains(&index),
                    "two columns are {:?} to Delta, which ignores letter case; rename one",
                    new.name
                );
                matched.push(index);
                let Some(column) = columns.get_mut(index) else {
                    columns.push(new);
                    continue;
                };
                column.forget_origin_unless_like(&new);
                if let Some(type_) = common_type(column, &new)? {
                    column.type_ = type_;
                    continue;
                }
                let why = format!("column {:?} is {} in the table, and {} now", new.name, column.type_, new.type_);
                ensure!(
                    is_forced && index < before.len(),
                    "{why}; declare its type, or set cloudquery.migrateMode: forced"
                );
                (*column, outdates_rows) = (new, Some(why));
            }
        }
        let schema = Arc::new(Schema::new(columns.iter().map(Column::stored).collect::<Result<Vec<_>>>()?));
        limits::check_schema(&schema)?;
        let present = table.map_or(&[][..], |table| &table.partition_columns);
        let wanted = if partition_by.is_empty() { present } else { partition_by };
        let partition_by = wanted.iter().map(|name| partition_column(&columns, name)).collect::<Result<Vec<_>>>()?;
        let outdates_files =
            partition_by != present || before.iter().zip(&columns).any(|(old, new)| old.type_ != new.type_);
        Ok(Layout { columns, schema, partition_by, outdates_files, outdates_rows })
    }

    /// Whether files that were written for `earlier` are right for this one too.
    pub fn extends(&self, earlier: &Layout) -> bool {
        let has = |theirs: &Column| {
            let is_same =
                |it: &Column| (&it.name, &it.type_) == (&theirs.name, &theirs.type_) && it.nullable >= theirs.nullable;
            self.columns.iter().any(is_same)
        };
        let was_there = |it: &Column| position(&earlier.columns, &it.name).is_some();
        self.partition_by == earlier.partition_by
            && earlier.columns.iter().all(has)
            && self.columns.iter().all(|it| it.nullable || was_there(it))
    }

    pub fn field(&self, name: &str) -> Result<&Field> {
        Ok(self.schema.field(position(&self.columns, name).with_context(|| format!("there is no column {name:?}"))?))
    }

    /// Plain rows, in the table's columns and types.
    pub fn conform(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = vec![None; self.columns.len()];
        for (guess, (from, values)) in rows.schema_ref().fields().iter().zip(rows.columns()).enumerate() {
            let is_right = self.columns.get(guess).is_some_and(|column| column.name == *from.name());
            let index = is_right
                .then_some(guess)
                .or_else(|| position(&self.columns, from.name()))
                .context("a column is unknown")?;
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

fn position(columns: &[Column], name: &str) -> Option<usize> {
    let exact = columns.iter().position(|column| column.name == name);
    exact.or_else(|| columns.iter().position(|column| column.name.to_lowercase() == name.to_lowercase()))
}

/// The column's own type if the new values fit it, or else a wider one of its kind.
fn common_type(column: &Column, new: &Column) -> Result<Option<Value>> {
    let (present, incoming) = (plain::field(&column.stored()?), new.stored()?);
    let Some(wider) = unite::widen(&present, &incoming, false) else { return Ok(None) };
    let type_ = schema::delta_type(wider.data_type())?;
    if type_ == schema::delta_type(present.data_type())? {
        return Ok(Some(column.type_.clone()));
    }
    Ok((types::name(&wider) == types::name(&present) && *wider.data_type() != Utf8).then_some(type_))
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
