//! A Parquet file to record batches.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, Fields, IntervalUnit, Schema, TimeUnit};
use bytes::Bytes;
use datakit_connector::{limits, plain, table};
use parquet::{
    arrow::{
        ProjectionMask,
        arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder},
        parquet_to_arrow_schema,
    },
    basic::Type as Physical,
    file::metadata::{FooterTail, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader},
};

use super::{
    CREATED_BY, as_text,
    calendar::SparkCalendar,
    chunks::Chunks,
    legacy,
    spark_intervals::{self, SparkIntervals},
};
use crate::{
    format::{Sink, Wanted, described},
    storage::File,
};

const FOOTER_BYTES: usize = 8;
/// As a rule this holds the metadata, and all of a small file.
const TAIL_BYTES: u64 = 256 << 10;

struct Parquet<'a> {
    file: &'a File,
    tail: Bytes,
    metadata: ArrowReaderMetadata,
    /// The positions of the INTERVAL columns.
    intervals: Vec<usize>,
    calendar: SparkCalendar,
    spark_intervals: SparkIntervals,
}

pub fn describe(file: &File) -> Result<Vec<Field>> {
    describe_opened(&Parquet::open(file)?)
}

/// Also the same columns as Parquet itself has them, with their field ids.
pub fn describe_with_ids(file: &File) -> Result<(Vec<Field>, Fields)> {
    let parquet = Parquet::open(file)?;
    Ok((describe_opened(&parquet)?, parquet_to_arrow_schema(parquet.metadata.parquet_schema(), None)?.fields))
}

fn describe_opened(parquet: &Parquet) -> Result<Vec<Field>> {
    let mut with_nanoseconds = Vec::new();
    for root in legacy::with_int96(parquet.metadata.parquet_schema()) {
        with_nanoseconds.extend(parquet.has_nanoseconds(root)?.then_some(root));
    }
    let is_ours = parquet.metadata.metadata().file_metadata().created_by().is_some_and(|it| it.starts_with(CREATED_BY));
    let metadata = parquet.with_units(&with_nanoseconds)?;
    let fields = metadata.schema().fields().iter().enumerate().map(|(root, field)| {
        let mut field = parquet.described(root, field);
        if !is_ours {
            field.metadata_mut().remove(table::PRIMARY_KEY);
        }
        field
    });
    Ok(fields.collect())
}

/// Whether it has Parquet's own type for a column that would now be written as text.
pub fn has_native_types(file: &File) -> Result<bool> {
    Ok(as_text::is_any_written_as_text(Parquet::open(file)?.with_units(&[])?.schema()))
}

pub fn read(file: &File, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
    let parquet = Parquet::open(file)?;
    let schema = parquet.metadata.schema();
    let roots = wanted.iter().map(|it| schema.index_of(it.found.name())).collect::<Result<Vec<_>, _>>()?;
    let in_micros = parquet.with_units(&[])?;
    let is_described_otherwise = |(root, it): (&usize, &Wanted)| {
        let field = parquet.described(*root, in_micros.schema().field(*root));
        (field.data_type() != it.found.data_type()).then_some(*root)
    };
    let metadata = parquet.with_units(&Vec::from_iter(roots.iter().zip(wanted).filter_map(is_described_otherwise)))?;
    for group in 0..metadata.metadata().num_row_groups() {
        for batch in parquet.batches(&metadata, group, &roots)? {
            let batch = batch?;
            let column = |(root, Wanted { found, .. }): (&usize, &Wanted)| {
                let index = batch.schema_ref().index_of(found.name())?;
                let values = parquet.column(*root, batch.schema_ref().field(index), batch.column(index));
                values.with_context(|| format!("column {:?}", found.name()))
            };
            sink.rows(batch.num_rows(), roots.iter().zip(wanted).map(column).collect::<Result<_>>()?)?;
        }
    }
    Ok(())
}

fn footer_value<'a>(metadata: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let pair = metadata.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == key)?;
    Some(pair.value.as_deref().unwrap_or_default())
}

impl Parquet<'_> {
    fn open(file: &File) -> Result<Parquet<'_>> {
        let size = file.meta.size;
        let mut tail = file.range(size.saturating_sub(TAIL_BYTES)..size)?;
        let footer = tail.last_chunk::<FOOTER_BYTES>().and_then(|footer| FooterTail::try_new(footer).ok());
        let footer = footer.context("it does not end as a Parquet file does; it is cut short, or is something else")?;
        ensure!(!footer.is_encrypted_footer(), "it is encrypted, which is not supported");
        let length = footer.metadata_length() + FOOTER_BYTES;
        if length > tail.len() {
            tail = file.range(size.checked_sub(length as u64).context("its footer is damaged")?..size)?;
        }
        let encoded = &tail[tail.len() - length..tail.len() - FOOTER_BYTES];
        let (mut metadata, mut options) = (ParquetMetaDataReader::decode_metadata(encoded)?, ArrowReaderOptions::new());
        let columns = metadata.file_metadata().schema().get_fields().iter().enumerate();
        let intervals = columns.filter(|(_, column)| legacy::is_interval(column)).map(|(root, _)| root).collect();
        if let Some(bare) = legacy::without_intervals(metadata.file_metadata().schema_descr())? {
            let given = ParquetMetaDataOptions::new().with_schema(Arc::new(bare));
            metadata = ParquetMetaDataReader::decode_metadata_with_options(encoded, Some(&given))?;
            options = options.with_skip_arrow_metadata(true);
        }
        let calendar = SparkCalendar::new(|key| footer_value(&metadata, key));
        let spark_intervals = SparkIntervals::new(footer_value(&metadata, spark_intervals::SCHEMA_KEY));
        let metadata = ArrowReaderMetadata::try_new(Arc::new(metadata), options)?;
        limits::check_schema(metadata.schema())?;
        Ok(Parquet { file, tail, metadata, intervals, calendar, spark_intervals })
    }

    fn field(&self, root: usize, field: &Field) -> Field {
        match self.intervals.contains(&root) {
            true => field.clone().with_data_type(DataType::Interval(IntervalUnit::MonthDayNano)),
            false => field.clone(),
        }
    }

    /// The type of what [`column`](Self::column) gives.
    fn described(&self, root: usize, field: &Field) -> Field {
        as_text::restored(&self.spark_intervals.field(&described(&self.field(root, field))))
    }

    /// From what the library read to the plain values that the writer meant.
    fn column(&self, root: usize, field: &Field, values: &ArrayRef) -> Result<ArrayRef> {
        let values = if self.intervals.contains(&root) { &legacy::intervals(values) } else { values };
        let (field, values) = plain::column(&self.field(root, field), values)?;
        let mut int96 = legacy::int96_leaves(self.metadata.parquet_schema(), root);
        let values = self.calendar.rebase(&field, &values, &mut int96)?;
        let values = self.spark_intervals.column(&field, values)?;
        as_text::convert(&values, &as_text::restored(&self.spark_intervals.field(&field)))
    }

    /// INT96 is read in microseconds, except for the columns at `with_nanoseconds`.
    fn with_units(&self, with_nanoseconds: &[usize]) -> Result<ArrowReaderMetadata> {
        let descriptor = self.metadata.parquet_schema();
        if legacy::with_int96(descriptor).is_empty() {
            return Ok(self.metadata.clone());
        }
        let mut leaves = descriptor.columns().iter().map(|leaf| leaf.physical_type() == Physical::INT96);
        let fields = self.metadata.schema().fields().iter().enumerate().map(|(root, field)| {
            let unit = if with_nanoseconds.contains(&root) { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
            legacy::in_unit(field, unit, &mut leaves)
        });
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(Vec::from_iter(fields))));
        Ok(ArrowReaderMetadata::try_new(self.metadata.metadata().clone(), options)?)
    }

    /// No unit holds every INT96, so the values have to say which one this column needs.
    fn has_nanoseconds(&self, root: usize) -> Result<bool> {
        let (micros, nanos, mut found) = (self.with_units(&[])?, self.with_units(&[root])?, (false, false));
        for group in 0..micros.metadata().num_row_groups() {
            for (micros, nanos) in self.batches(&micros, group, &[root])?.zip(self.batches(&nanos, group, &[root])?) {
                let (has_nanoseconds, is_far) = legacy::compare(micros?.column(0), nanos?.column(0));
                found = (found.0 || has_nanoseconds, found.1 || is_far);
            }
        }
        if found == (true, true) {
            let name = micros.schema().field(root).name();
            bail!("column {name:?} has both nanoseconds and years outside 1677 to 2262, and no type holds both");
        }
        Ok(found.0)
    }

    fn batches(
        &self,
        metadata: &ArrowReaderMetadata,
        group: usize,
        roots: &[usize],
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (mask, rows) = (
            ProjectionMask::roots(metadata.parquet_schema(), roots.iter().copied()),
            metadata.metadata().row_group(group),
        );
        let columns =
            || rows.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf)).map(|(_, it)| it);
        let range = |column: &parquet::file::metadata::ColumnChunkMetaData| {
            let start = u64::try_from(column.dictionary_page_offset().unwrap_or(column.data_page_offset())).ok()?;
            Some(start..start.checked_add(column.compressed_size().try_into().ok()?)?)
        };
        let ranges = columns().map(range).collect::<Option<_>>().context("its footer is damaged")?;
        let sizes = columns().map(|it| it.unencoded_byte_array_data_bytes().unwrap_or(0).max(it.uncompressed_size()));
        let row_bytes = sizes.fold(0, i64::saturating_add) / rows.num_rows().max(1);
        let batch_rows = (limits::BATCH_BYTES / row_bytes.max(1) as usize).clamp(1, limits::BATCH_ROWS);
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
            Chunks::fetch(self.file, ranges, &self.tail)?,
            metadata.clone(),
        );
        let mut reader =
            builder.with_projection(mask.clone()).with_row_groups(vec![group]).with_batch_size(batch_rows).build()?;
        let mut left = rows.num_rows();
        Ok(std::iter::from_fn(move || match reader.next() {
            Some(batch) => Some(batch.inspect(|batch| left -= batch.num_rows() as i64).map_err(Into::into)),
            None => {
                (std::mem::take(&mut left) != 0).then(|| bail!("a row group has not the number of rows that it claims"))
            }
        }))
    }
}
