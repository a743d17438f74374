//! Record batches to a Parquet file, one row group in memory at a time.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use arrow_array::{Array, RecordBatch, cast::AsArray};
use arrow_schema::{DataType, Schema, SchemaRef};
use bytes::Bytes;
use datakit_connector::{Error, table};
use parquet::{
    arrow::ArrowWriter,
    basic::{Compression as Codec, Encoding},
    column::writer::ColumnCloseResult,
    file::{
        metadata::ParquetMetaDataReader,
        properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder},
        writer::SerializedFileWriter,
    },
    schema::types::ColumnPath,
};

use super::{CREATED_BY, as_text};
use crate::format::{Encoder, Options, Spool, options::Compression};

/// DuckDB's, which reads a row group on each thread.
pub const ROW_GROUP_ROWS: usize = 122_880;
/// Once encoded.
const ROW_GROUP_BYTES: usize = 8 << 20;
const PAGE_BYTES: usize = 256 << 10;
const SAMPLE_ROWS: usize = 1024;

pub struct Writer {
    /// As the file has it.
    schema: SchemaRef,
    has_text_for_types: bool,
    properties: WriterPropertiesBuilder,
    uses_deltas: bool,
    /// No compression was asked for.
    picks_codecs: bool,
    out: Spool,
    /// Made for the first rows, which show how each column is best encoded.
    writer: Option<ArrowWriter<Spool>>,
    /// The file, once another has been appended to it. `writer` then makes small ones to append, in an `out` of its own.
    joined: Option<SerializedFileWriter<Spool>>,
}

impl Writer {
    pub fn new(options: &Options, schema: SchemaRef, out: Spool) -> Writer {
        let properties = WriterProperties::builder()
            .set_created_by(format!("{CREATED_BY}{}", env!("CARGO_PKG_VERSION")))
            .set_compression(match options.compression() {
                Compression::None => Codec::UNCOMPRESSED,
                Compression::Snappy => Codec::SNAPPY,
                Compression::Gzip => Codec::GZIP(Default::default()),
                Compression::Zstd => Codec::ZSTD(Default::default()),
            })
            .set_max_row_group_row_count(Some(options.row_group_rows.unwrap_or(ROW_GROUP_ROWS)))
            .set_max_row_group_bytes(Some(ROW_GROUP_BYTES))
            .set_data_page_size_limit(PAGE_BYTES)
            // An index of pages would be held in memory until the file ends.
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        let has_text_for_types = !options.has_native_types && as_text::is_any_written_as_text(&schema);
        let schema = match has_text_for_types {
            true => {
                let fields = Vec::from_iter(schema.fields().iter().map(|field| as_text::stored(field)));
                Arc::new(Schema::new_with_metadata(fields, schema.metadata.clone()))
            }
            false => schema,
        };
        Writer {
            schema,
            has_text_for_types,
            properties,
            uses_deltas: !options.is_parquet_1,
            picks_codecs: options.compression.is_none(),
            out,
            writer: None,
            joined: None,
        }
    }

    fn stored(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        if !self.has_text_for_types {
            return Ok(rows.clone());
        }
        let columns = rows.columns().iter().zip(self.schema.fields()).map(|(values, field)| {
            as_text::convert(values, field).map_err(|error| Error::in_column(error, rows, field.name()))
        });
        Ok(RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)?)
    }

    fn append_own_rows(&mut self) -> Result<()> {
        let Some((joined, writer)) = self.joined.as_mut().and_then(|joined| Some((joined, self.writer.take()?))) else {
            return Ok(());
        };
        writer.close()?;
        append_row_groups(joined, self.out.take_all().concat().into())
    }

    fn start(&self, first: Option<&RecordBatch>) -> Result<ArrowWriter<Spool>> {
        let mut properties = self.properties.clone();
        for (field, column) in self.schema.fields().iter().zip(first.map_or(&[][..], RecordBatch::columns)) {
            let (path, sample) =
                (ColumnPath::new(vec![field.name().clone()]), column.slice(0, column.len().min(SAMPLE_ROWS)));
            if field.name() == table::SOURCE_NAME {
                properties = properties.set_column_statistics_enabled(path, EnabledStatistics::None);
            } else if is_mostly_distinct(&sample) {
                properties = properties.set_column_dictionary_enabled(path.clone(), false);
                // Snappy finds only repeats, and saves little of ids, hashes and addresses. Zstandard halves them.
                if self.picks_codecs && *field.data_type() == DataType::Utf8 {
                    properties = properties.set_column_compression(path.clone(), Codec::ZSTD(Default::default()));
                }
                if self.uses_deltas && (is_mostly_ascending(&sample) || is_narrow(&sample)) {
                    properties = properties.set_column_encoding(path, Encoding::DELTA_BINARY_PACKED);
                }
            }
        }
        Ok(ArrowWriter::try_new(self.out.clone(), self.schema.clone(), Some(properties.build()))?)
    }
}

impl Encoder for Writer {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let rows = &self.stored(rows)?;
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => self.start(Some(rows))?,
        };
        let writer = self.writer.insert(writer);
        writer.write(rows)?;
        if writer.flushed_row_groups().is_empty() { Ok(()) } else { self.append_own_rows() }
    }

    fn append(&mut self, file: Bytes) -> Result<()> {
        self.append_own_rows()?;
        let joined = match self.joined.take() {
            Some(joined) => joined,
            None => {
                let writer = self.writer.take().map_or_else(|| self.start(None), Ok)?;
                self.out = Spool::default();
                writer.into_serialized_writer()?.0
            }
        };
        append_row_groups(self.joined.insert(joined), file)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        self.append_own_rows()?;
        match self.joined.take() {
            Some(joined) => joined.close()?,
            None => self.writer.take().map_or_else(|| self.start(None), Ok)?.close()?,
        };
        Ok(())
    }
}

fn append_row_groups(writer: &mut SerializedFileWriter<Spool>, file: Bytes) -> Result<()> {
    for group in ParquetMetaDataReader::new().parse_and_finish(&file)?.row_groups() {
        let mut appended = writer.next_row_group()?;
        for column in group.columns() {
            let chunk = ColumnCloseResult {
                bytes_written: column.compressed_size() as u64,
                rows_written: group.num_rows() as u64,
                metadata: column.clone(),
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            };
            appended.append_column(&file, chunk)?;
        }
        appended.close()?;
    }
    Ok(())
}

/// A dictionary of such a column would cost a lookup for each value, and then be given up.
fn is_mostly_distinct(column: &dyn Array) -> bool {
    let data = column.to_data();
    let value = |row: usize| match column.data_type() {
        DataType::Utf8 => Some(column.as_string::<i32>().value(row).as_bytes()),
        DataType::Binary => Some(column.as_binary::<i32>().value(row)),
        DataType::FixedSizeBinary(_) => Some(column.as_fixed_size_binary().value(row)),
        other => other.primitive_width().map(|width| &data.buffers()[0][(data.offset() + row) * width..][..width]),
    };
    let distinct: HashSet<_> = (0..column.len()).filter(|row| column.is_valid(*row)).filter_map(value).collect();
    distinct.len() * 100 > (column.len() - column.null_count()) * 97
}

/// Serial numbers and times of arrival, whose differences take a few bits each. A table's pages hold a few out of order.
fn is_mostly_ascending(column: &dyn Array) -> bool {
    fn rises<T: Ord>(values: &[T]) -> usize {
        values[..SAMPLE_ROWS].windows(2).filter(|pair| pair[0] <= pair[1]).count()
    }
    let data = column.to_data();
    let rises = match column.data_type() {
        _ if column.len() < SAMPLE_ROWS || column.null_count() > 0 => 0,
        DataType::Int32 | DataType::Date32 => rises(data.buffer::<i32>(0)),
        DataType::Int64 | DataType::Timestamp(..) => rises(data.buffer::<i64>(0)),
        _ => 0,
    };
    rises * 10 > SAMPLE_ROWS * 9
}

/// Amounts and foreign keys, which differ by much less than their type could hold.
fn is_narrow(column: &dyn Array) -> bool {
    let data = column.to_data();
    let value = |row: usize| match column.data_type() {
        DataType::Int32 => Some((i128::from(data.buffer::<i32>(0)[row]), i32::BITS)),
        DataType::Int64 => Some((i128::from(data.buffer::<i64>(0)[row]), i64::BITS)),
        // Parquet stores these as integers.
        DataType::Decimal128(..=9, _) => Some((data.buffer::<i128>(0)[row], i32::BITS)),
        DataType::Decimal128(..=18, _) => Some((data.buffer::<i128>(0)[row], i64::BITS)),
        _ => None,
    };
    let values = || (0..column.len()).filter(|row| column.is_valid(*row)).filter_map(value);
    let is_near = |((least, bits), (most, _)): ((i128, u32), (i128, u32))| most.abs_diff(least) >> (bits * 3 / 4) == 0;
    column.len() >= SAMPLE_ROWS && values().min().zip(values().max()).is_some_and(is_near)
}
