//! The columns and partitions that a table has once it fits what is written to it.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use arrow_array::{Array, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use datakit_connector::{Error, RowError, limits};
use datakit_spec::{
    Format,
    partition::{Function, Term},
};

use super::evolution::Evolution;
use crate::{
    lake::{
        mapping, partitions,
        schema::{Column, position},
    },
    sorting::{RowSorter, Ties},
    unite,
};

#[derive(Clone)]
pub struct Layout {
    pub evolution: Evolution,
    /// Every column, in the type that it is stored in.
    pub schema: SchemaRef,
    /// The positions of those that files have.
    pub stored: Vec<usize>,
    /// Those, under the names and ids that they have there.
    pub in_files: SchemaRef,
    pub partition_by: Vec<String>,
    /// One for each of those.
    pub partitions: Vec<Partition>,
}

#[derive(Clone)]
pub struct Partition {
    /// Its position.
    pub column: usize,
    pub function: Function,
    /// Of its values.
    pub type_: DataType,
}

impl Layout {
    /// `present` are the table's partitions. With none `wanted`, it keeps those whose columns stay.
    pub fn new(format: Format, mut evolution: Evolution, present: &[String], wanted: &[String]) -> Result<Layout> {
        let Evolution { columns, aliases, .. } = &evolution;
        let schema = Arc::new(Schema::new(columns.iter().map(Column::stored).collect::<Result<Vec<_>>>()?));
        limits::check_schema(&schema)?;
        let term = |text: &String| partitions::term(format, text);
        let kept = present.iter().map(term).filter(|it| wanted.is_empty() && position(columns, &it.column).is_some());
        let asked = wanted
            .iter()
            .map(term)
            .map(|it| Term { column: aliases.get(&it.column).unwrap_or(&it.column).clone(), ..it });
        let partitions = asked.chain(kept).map(|term| partition(format, columns, &term)).collect::<Result<Vec<_>>>()?;
        let text = |it: &Partition| {
            partitions::text(format, &Term { column: columns[it.column].name.clone(), function: it.function })
        };
        let partition_by = Vec::from_iter(partitions.iter().map(text));
        let is_in_log = |index: &usize| format == Format::Delta && partitions.iter().any(|it| it.column == *index);
        let stored =
            Vec::from_iter((0..columns.len()).filter(|it| !is_in_log(it) && !schema.field(*it).data_type().is_null()));
        let physical = |index: &usize| match &columns[*index].mapping {
            Some(mapping) => mapping.physical(schema.field(*index)),
            None => schema.field(*index).clone(),
        };
        let in_files = Arc::new(Schema::new(Vec::from_iter(stored.iter().map(physical))));
        evolution.outdates_files |= partition_by != present;
        Ok(Layout { evolution, schema, stored, in_files, partition_by, partitions })
    }

    /// For rows that have been conformed.
    pub fn as_in_files(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.stored.iter().zip(self.in_files.fields());
        let columns = columns.map(|(index, field)| mapping::relabel(rows.column(*index), field.data_type()));
        Ok(RecordBatch::try_new(self.in_files.clone(), columns.collect::<Result<_>>()?)?)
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
            let is_same = |it: &Column| {
                (&it.name, &it.type_, &it.mapping) == (&theirs.name, &theirs.type_, &theirs.mapping)
                    && it.nullable >= theirs.nullable
            };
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

fn partition(format: Format, columns: &[Column], Term { column: name, function }: &Term) -> Result<Partition> {
    let fix = match name.ends_with(')') {
        true if format == Format::Iceberg => format!("correct it, or use {}", Term::FUNCTIONS),
        true => "only format: iceberg partitions by a function of a column".into(),
        false => "correct it".into(),
    };
    let column =
        position(columns, name).with_context(|| format!("spec.partitionBy: there is no column {name:?}; {fix}"))?;
    let type_ = partitions::result_type(*function, columns[column].stored()?.data_type()).map_err(|usable| {
        anyhow!("the partition column {name:?} is {}; partition by {usable}", columns[column].type_)
    })?;
    Ok(Partition { column, function: *function, type_ })
}
