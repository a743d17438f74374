//! From a batch of the source to that of a destination: which rows go on, and how each column is made.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, bail, ensure};
use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{Field, Schema, SchemaRef};
use arrow_select::filter::filter_record_batch;
use datakit_connector::{
    Condition, Error, Restriction, Window,
    changes::{self, Changes},
    convert::Conversion,
    table,
    text::provenance,
    types,
};
use datakit_sql::Program;

use super::{cells, filter::Filter, hash::HashKey, sync_columns::SyncColumns};

/// A contract applied to a schema.
pub struct ColumnMapping {
    pub schema: SchemaRef,
    /// With the key that the input declares, and as change records if `makes_records`.
    pub(super) source: SchemaRef,
    pub(super) makes_records: bool,
    pub(super) filter: Option<Filter>,
    /// Only the rows within it go on.
    pub window: Option<Window>,
    pub(super) origins: Vec<Origin>,
    /// The written columns that a DataSet says are a key, which is to be checked.
    pub declared_key: Vec<String>,
    /// The source's columns that the output's schema does not have.
    pub left_out: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Clone)]
pub(super) enum Origin {
    SyncColumn(usize),
    Source(usize, Conversion),
    Computed(Arc<Program>),
    Hash(Box<Origin>, Arc<HashKey>),
    /// The destination fills it in.
    History,
}

impl Origin {
    /// The one column of the source whose values it has, or their hashes.
    pub(super) fn index(&self) -> Option<usize> {
        match self {
            Origin::Source(index, _) => Some(*index),
            Origin::Hash(plain, _) => plain.index(),
            _ => None,
        }
    }

    /// All that it is made from.
    pub(super) fn indexes(&self) -> Vec<usize> {
        match self {
            Origin::Computed(program) => program.columns(),
            Origin::Hash(plain, _) => plain.indexes(),
            _ => Vec::from_iter(self.index()),
        }
    }
}

impl ColumnMapping {
    pub fn apply(&self, batch: &RecordBatch, stamp: &mut SyncColumns) -> Result<RecordBatch> {
        self.map(batch, stamp).map_err(|error| match self.file() {
            Some(file) => error.context(format!("file {file}")),
            None => error,
        })
    }

    fn map(&self, batch: &RecordBatch, stamp: &mut SyncColumns) -> Result<RecordBatch> {
        let mut batch = match self.makes_records {
            true => changes::updates(&self.source, batch, stamp.time.as_microsecond())?,
            false => self.without_incomplete_records(batch)?,
        };
        if let Some(filter) = &self.filter {
            batch = filter.apply(&batch)?;
        }
        let columns = self
            .origins
            .iter()
            .zip(self.schema.fields())
            .map(|(origin, field)| self.column(origin, field, &batch, stamp));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let mapped = RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?;
        let Some(window) = &self.window else { return Ok(mapped) };
        Ok(filter_record_batch(&mapped, &window.contains(mapped.column(self.schema.index_of(&window.column)?))?)?)
    }

    fn column(
        &self,
        origin: &Origin,
        written: &Field,
        batch: &RecordBatch,
        stamp: &mut SyncColumns,
    ) -> Result<ArrayRef> {
        let are_changes = changes::are_changes(&self.source);
        match origin {
            Origin::SyncColumn(index) => Ok(stamp.column(*index, batch.num_rows())),
            Origin::History => Ok(new_null_array(written.data_type(), batch.num_rows())),
            Origin::Source(index, _) if are_changes && self.source.field(*index).name() == changes::UNCHANGED => {
                Changes::new(batch.clone())?.renamed(|name| self.names_of(name))
            }
            Origin::Source(index, conversion) => {
                let field = self.source.field(*index);
                conversion.apply(field, batch.column(*index)).map_err(|it| Error::in_column(it, batch, field.name()))
            }
            Origin::Computed(program) => {
                // A delete has only its key.
                let changes =
                    (are_changes && !table::is_key(written)).then(|| Changes::new(batch.clone())).transpose()?;
                let has_row = |row| changes.as_ref().is_none_or(|it| it.operation(row).has_row());
                cells::compute(program, written, batch, has_row)
                    .map_err(|it| Error::in_column(it, batch, written.name()))
            }
            Origin::Hash(plain, key) => {
                let field = plain.index().map_or(written, |index| self.source.field(index));
                let values = self.column(plain, written, batch, stamp)?;
                key.column(field, &values).map_err(|it| Error::in_column(it, batch, field.name()))
            }
        }
    }

    /// The source's columns without which an update can be neither judged nor written. A row that enters a filter is
    /// new to the output, so it needs all.
    pub fn indispensable(&self) -> BTreeSet<String> {
        let written =
            self.source_fields().filter(|it| self.filter.is_some() && !it.metadata().contains_key(table::ADDED_LATER));
        let computed = self.origins.iter().filter(|origin| origin.index().is_none()).flat_map(Origin::indexes);
        let computed = computed.map(|index| self.source.field(index));
        let judged = self.filter.iter().flat_map(|filter| filter.columns(&self.source));
        written.chain(computed).map(|field| field.name().clone()).chain(judged).collect()
    }

    /// A log sends such records only before a new copy, which has what they lack.
    fn without_incomplete_records(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let lacking = batch.column_by_name(changes::UNCHANGED).filter(|_| changes::are_changes(&self.source));
        if lacking.is_none_or(|column| column.null_count() == column.len()) {
            return Ok(batch.clone());
        }
        let (changes, needed) = (Changes::new(batch.clone())?, self.indispensable());
        let is_complete = |row| Ok(!changes.unchanged(row)?.iter().any(|name| needed.contains(name)));
        let complete = BooleanArray::from((0..batch.num_rows()).map(is_complete).collect::<Result<Vec<_>>>()?);
        ensure!(
            complete.false_count() == 0 || changes::are_past(&self.source),
            "a change lacks a value that spec.where or an expr needs; to copy again, run: {}",
            crate::RELOAD
        );
        Ok(filter_record_batch(batch, &complete)?)
    }

    /// The one file that the rows are from, if they are.
    pub fn file(&self) -> Option<&str> {
        self.source.metadata.get(provenance::FILE).map(String::as_str)
    }

    /// What a column of the source is called at the destination, which may have it twice or not at all.
    fn names_of(&self, column: &str) -> Vec<String> {
        let has_history = self.origins.iter().any(|origin| matches!(origin, Origin::History));
        // A version from before the column was added has no value to be looked for.
        let is_known =
            |index: &usize| !(has_history && self.source.field(*index).metadata().contains_key(table::ADDED_LATER));
        let wanted = self.source.index_of(column).ok().filter(is_known);
        let columns = self.origins.iter().zip(self.schema.fields());
        columns
            .filter(|(origin, _)| wanted.is_some() && origin.index() == wanted)
            .map(|(_, it)| it.name().clone())
            .collect()
    }

    /// The columns that `layout` has too change places, to be in its order.
    pub fn order_like(&mut self, layout: &Schema) {
        let ranks: BTreeMap<_, _> = layout.fields().iter().map(|field| field.name()).zip(0..).collect();
        let rank = |index: &usize| ranks.get(self.schema.field(*index).name());
        let places = Vec::from_iter((0..self.origins.len()).filter(|index| rank(index).is_some()));
        let mut sorted = places.clone();
        sorted.sort_by_key(rank);
        let (mut fields, origins) = (self.schema.fields().to_vec(), self.origins.clone());
        for (to, from) in places.into_iter().zip(sorted) {
            (fields[to], self.origins[to]) = (self.schema.fields()[from].clone(), origins[from].clone());
        }
        self.schema = Arc::new(Schema::new_with_metadata(fields, self.schema.metadata.clone()));
    }

    /// Leaves it the columns of `layout`. False if it has not all of those, as they are there.
    pub fn narrow_to(&mut self, layout: &Schema) -> bool {
        let find = |wanted: &Arc<Field>| {
            let (index, field) = self.schema.column_with_name(wanted.name())?;
            let shape = |it: &Field| (it.data_type().clone(), types::name(it), table::is_key(it));
            (shape(field) == shape(wanted)).then(|| self.origins[index].clone())
        };
        let Some(origins) = layout.fields().iter().map(find).collect() else { return false };
        self.origins = origins;
        self.schema = Arc::new(Schema::new_with_metadata(layout.fields().clone(), self.schema.metadata.clone()));
        true
    }

    /// Each column that is written, and the source's columns that it is made from. Those that a sync adds are left out.
    pub fn origins(&self) -> impl Iterator<Item = (&Field, Vec<&Field>)> {
        let columns = self.schema.fields().iter().zip(&self.origins);
        let own = columns.filter(|(_, origin)| !matches!(origin, Origin::SyncColumn(_) | Origin::History));
        own.map(|(written, origin)| {
            (written.as_ref(), origin.indexes().into_iter().map(|it| self.source.field(it)).collect())
        })
    }

    /// The source's column that a written one is a copy of.
    pub fn copied_from(&self, written: &str) -> Option<&Field> {
        let origin = &self.origins[self.schema.index_of(written).ok()?];
        if let Origin::Source(index, _) = origin { Some(self.source.field(*index)) } else { None }
    }

    /// The first written column that is a copy of this one of the source's, and how it is converted.
    pub fn copy_of(&self, column: &str) -> Option<(usize, &Conversion)> {
        let wanted = self.source.index_of(column).ok()?;
        self.origins.iter().enumerate().find_map(|(written, origin)| match origin {
            Origin::Source(index, conversion) if *index == wanted => Some((written, conversion)),
            _ => None,
        })
    }

    /// The source's columns that its filter reads.
    pub fn filter_fields(&self) -> impl Iterator<Item = &Field> {
        self.filter.iter().flat_map(|filter| filter.condition.columns()).map(|index| self.source.field(index))
    }

    /// The source's columns whose values are used.
    pub fn source_fields(&self) -> impl Iterator<Item = &Field> {
        // A log's saved position depends on this list, and always has its times.
        let is_asked_for =
            |field: &&Field| match changes::are_changes(&self.source) && changes::is_own_column(field.name()) {
                true => !self.makes_records && field.name() != changes::COMMITTED_AT,
                false => true,
            };
        self.origins().flat_map(|(_, sources)| sources).chain(self.filter_fields()).filter(is_asked_for)
    }

    pub fn restrictions(&self) -> Vec<Restriction> {
        self.filter.iter().flat_map(|filter| filter.restrictions(&self.source)).collect()
    }

    /// Restates a condition on a source column as one on the destination's.
    pub fn translate(&self, condition: &mut Condition) -> Result<()> {
        let found =
            self.copy_of(&condition.column).map(|(index, conversion)| (conversion, self.schema.field(index).name()));
        let Some((conversion, name)) = found else {
            bail!(
                "the source deletes rows by the column {:?}, which the output does not have as it is",
                condition.column
            )
        };
        if *conversion != Conversion::Keep || *name != condition.column {
            let (given, values) = (condition.value.schema_ref().field(0), condition.value.column(0));
            let field = conversion.field(given).with_name(name);
            let schema = Arc::new(Schema::new_with_metadata(vec![field], self.schema.metadata.clone()));
            let value = RecordBatch::try_new(schema, vec![conversion.apply(given, values)?])?;
            *condition = Condition { column: name.clone(), value, encoded: None };
        }
        Ok(())
    }
}
