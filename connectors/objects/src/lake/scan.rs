//! Reads the rows of one data file.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use arrow_array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use arrow_buffer::BooleanBufferBuilder;
use arrow_schema::{DataType::*, Field, Fields, SchemaRef};
use arrow_select::filter::filter_record_batch;
use datakit_connector::{convert, text};
use datakit_spec::Format;
use object_store::ObjectMeta;
use tokio::{runtime::Handle, sync::mpsc, task::spawn_blocking};

use super::{file::Add, mapping, place::Place, schema::position};
use crate::{
    format::{Sink, Wanted, parquet},
    storage::File,
    unite,
};

#[derive(Clone)]
pub struct DataFile {
    pub place: Place,
    pub add: Add,
}

impl DataFile {
    /// It blocks. A column that the file lacks is null.
    pub fn read(
        &self,
        runtime: Handle,
        schema: &SchemaRef,
        each: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let location = self.place.locate(&self.add)?;
        let meta =
            ObjectMeta { location, size: self.add.size, last_modified: Default::default(), e_tag: None, version: None };
        File::new(self.place.storage.clone(), meta, runtime).examine(|file| {
            let deleted = self.add.deletes.as_ref().map(|deletes| deletes.positions(&file.runtime)).transpose();
            let deleted = deleted.context("cannot tell which of its rows are deleted")?.unwrap_or_default();
            let (found, with_ids) = parquet::describe_with_ids(file)?;
            let origins = Vec::from_iter(schema.fields().iter().map(|field| self.origin(field, &found, &with_ids)));
            let wanted = origins.iter().filter_map(|origin| match origin {
                Origin::File { found, wanted } => Some(Wanted { found, united: wanted }),
                _ => None,
            });
            let mut sink = Assembler { schema, origins: &origins, deleted: &deleted, rows: 0, each };
            parquet::read(file, &Vec::from_iter(wanted), &mut sink)?;
            ensure!(
                self.add.rows().is_none_or(|rows| rows == sink.rows),
                "it has not the number of rows that the log says"
            );
            Ok(())
        })
    }

    pub(super) fn stream(file: Result<DataFile>, schema: SchemaRef) -> mpsc::Receiver<Result<RecordBatch>> {
        let ((out, batches), runtime) = (mpsc::channel(2), Handle::current());
        spawn_blocking(move || {
            let mut send = |batch| out.blocking_send(Ok(batch)).map_err(|_| anyhow!("the rows are no longer wanted"));
            let read = file.and_then(|file| file.read(runtime, &schema, &mut send));
            read.err().map(|error| out.blocking_send(Err(error)))
        });
        batches
    }

    fn origin<'a>(&'a self, field: &Field, found: &'a [Field], with_ids: &Fields) -> Origin<'a> {
        let is_alike = |name: &str| name.to_lowercase() == field.name().to_lowercase();
        let columns = &self.add.columns;
        let in_file = match position(columns, field.name()).map(|index| &columns[index].mapping) {
            Some(Some(mapping)) => mapping.find(with_ids).map(|index| {
                (index, field.clone().with_data_type(mapping.as_found(field.data_type(), with_ids[index].data_type())))
            }),
            // It is new. A column of the file that has this name is one that was dropped or renamed.
            None if columns.iter().any(|column| column.mapping.is_some()) => None,
            _ => {
                let exact = found.iter().position(|it| it.name() == field.name());
                exact.or_else(|| found.iter().position(|it| is_alike(it.name()))).map(|index| (index, field.clone()))
            }
        };
        let is_iceberg = self.place.format == Format::Iceberg;
        match (self.add.partition_values.iter().find(|(name, _)| is_alike(name)), in_file) {
            _ if field.data_type().is_null() => Origin::Nowhere,
            (partition, Some((index, wanted))) if partition.is_none() || is_iceberg => {
                Origin::File { found: &found[index], wanted }
            }
            (Some((_, Some(value))), _) if is_iceberg || !value.is_empty() => Origin::Partition(value),
            _ => Origin::Nowhere,
        }
    }
}

enum Origin<'a> {
    /// `wanted` calls the members of a struct as the file does.
    File {
        found: &'a Field,
        wanted: Field,
    },
    Partition(&'a str),
    Nowhere,
}

struct Assembler<'a> {
    schema: &'a SchemaRef,
    origins: &'a [Origin<'a>],
    /// The numbers of the deleted rows that are still to come.
    deleted: &'a [u64],
    rows: u64,
    each: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
}

impl Sink for Assembler<'_> {
    fn rows(&mut self, count: usize, read: Vec<ArrayRef>) -> Result<()> {
        let mut read = read.iter();
        let columns = self.origins.iter().zip(self.schema.fields()).map(|(origin, field)| {
            let column = match origin {
                Origin::File { found, wanted } => {
                    let converted = unite::convert(found, read.next().context("a column was not read")?, wanted);
                    converted.and_then(|values| mapping::relabel(&values, field.data_type()))
                }
                Origin::Partition(value) => repeat(field, value, count),
                Origin::Nowhere => Ok(new_null_array(field.data_type(), count)),
            };
            column.with_context(|| format!("column {:?}", field.name()))
        });
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let batch = RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?;
        let first = self.rows;
        self.rows += count as u64;
        let (deleted, later) = self.deleted.split_at(self.deleted.partition_point(|row| *row < self.rows));
        self.deleted = later;
        if deleted.is_empty() {
            return (self.each)(batch);
        }
        let mut stays = BooleanBufferBuilder::new(count);
        stays.append_n(count, true);
        deleted.iter().for_each(|row| stays.set_bit((row - first) as usize, false));
        let batch = filter_record_batch(&batch, &BooleanArray::new(stays.finish(), None))?;
        if batch.num_rows() == 0 { Ok(()) } else { (self.each)(batch) }
    }

    fn note(&mut self, _: String) {}
}

fn repeat(field: &Field, value: &str, count: usize) -> Result<ArrayRef> {
    let texts = StringArray::from(vec![value; count]);
    match field.data_type() {
        Boolean | Date32 | Decimal128(..) | Timestamp(..) | Time64(_) | FixedSizeBinary(_) => {
            Ok(text::parse(field, &texts)?)
        }
        type_ if *type_ == Utf8 || type_.is_numeric() => convert::cast(&(Arc::new(texts) as ArrayRef), type_),
        other => bail!("a partition column of the type {other} is not supported"),
    }
}
