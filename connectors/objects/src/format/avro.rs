//! Avro container files.

use std::{collections::BTreeMap, io::BufRead, sync::Arc};

use anyhow::{Context, Result, anyhow, ensure};
use arrow_array::RecordBatch;
use arrow_avro::{
    compression::CompressionCodec,
    reader::{Reader, ReaderBuilder, read_header_info},
    writer::{AvroWriter, WriterBuilder, format::AvroOcfFormat},
};
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datakit_connector::{Error, convert, limits, plain, table, types};
use serde_json::Value;

use super::{Encoder, Options, Sink, Spool, Wanted, described, options::Compression, parquet::SparkCalendar};
use crate::storage::File;

/// The attribute of a field that keeps what Avro has no words for: the metadata of the column, and of its items.
const ATTRIBUTE: &str = "datakit";
const SYNC_BYTES: u64 = 16;
/// The size of a row is not known in advance.
const BATCH_ROWS: usize = 512;

type Metadata = BTreeMap<String, String>;

fn open(file: &File) -> Result<(Reader<impl BufRead + use<>>, Vec<Field>)> {
    let reader = ReaderBuilder::new().with_batch_size(BATCH_ROWS).build(super::text::buffered(Box::new(file.reader())));
    let reader = reader.map_err(|error| match recursive_record(file) {
        Some(name) => anyhow!(
            "its record {name:?} contains itself, and no column has such a type; write the data as JSON, or flatten it"
        ),
        None => error.into(),
    })?;
    limits::check_schema(&reader.schema())?;
    // The reader would take a block that is cut short for the end of the file.
    let end = file.range(file.meta.size.saturating_sub(SYNC_BYTES)..file.meta.size)?;
    ensure!(end[..] == reader.avro_header().sync(), "it is cut short");
    let avro: Value = serde_json::from_slice(reader.avro_header().get("avro.schema").unwrap_or_default())?;
    let fields = reader
        .schema()
        .fields()
        .iter()
        .enumerate()
        .map(|(index, field)| {
            let kept = serde_json::from_value(avro["fields"][index][ATTRIBUTE].clone()).unwrap_or_default();
            restore(field, kept)
        })
        .collect();
    Ok((reader, fields))
}

fn recursive_record(file: &File) -> Option<String> {
    let header = read_header_info(super::text::buffered(Box::new(file.reader()))).ok()?;
    let schema: Value = serde_json::from_str(&header.writer_schema().ok()?.json_string).ok()?;
    refers_to_outer(&schema, &[]).map(String::from)
}

/// `outer` are the records that the type is within, without their namespaces.
fn refers_to_outer<'a>(type_: &'a Value, outer: &[&'a str]) -> Option<&'a str> {
    match type_ {
        Value::String(name) => name.rsplit('.').next().filter(|name| outer.contains(name)),
        Value::Array(types) => types.iter().find_map(|it| refers_to_outer(it, outer)),
        Value::Object(members) => {
            let mut outer = outer.to_vec();
            let name = type_["name"].as_str().filter(|_| members.contains_key("fields"));
            outer.extend(name.and_then(|name| name.rsplit('.').next()));
            ["type", "fields", "items", "values"].iter().find_map(|key| refers_to_outer(members.get(*key)?, &outer))
        }
        _ => None,
    }
}

fn restore(field: &Field, mut kept: Vec<Metadata>) -> Field {
    let is_uuid = field.metadata().get("logicalType").is_some_and(|it| it.trim_matches('"') == "uuid");
    let mut restored = match field.data_type() {
        DataType::FixedSizeBinary(16) if is_uuid => types::retyped(field, &types::named_field("", "uuid")),
        DataType::List(item) => {
            let item = restore(item, kept.split_off(kept.len().min(1)));
            field.clone().with_data_type(DataType::List(item.into()))
        }
        _ => field.clone(),
    };
    for (key, value) in kept.into_iter().next().into_iter().flatten().filter(|(key, _)| key != table::PRIMARY_KEY) {
        restored.metadata_mut().insert(key, value);
    }
    restored
}

pub fn describe(file: &File) -> Result<Vec<Field>> {
    Ok(open(file)?.1.iter().map(described).collect())
}

pub fn read(file: &File, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
    let (reader, fields) = open(file)?;
    let calendar = SparkCalendar::new(|key| str::from_utf8(reader.avro_header().get(key)?).ok());
    for batch in reader {
        let batch = batch?;
        let column = |Wanted { found, .. }: &Wanted| {
            let index = batch.schema_ref().index_of(found.name())?;
            let values = convert::cast(batch.column(index), fields[index].data_type())?;
            plain::column(&fields[index], &values)
                .and_then(|(field, values)| calendar.rebase(&field, &values, &mut std::iter::empty()))
                .with_context(|| format!("column {:?}", found.name()))
        };
        sink.rows(batch.num_rows(), wanted.iter().map(column).collect::<Result<_>>()?)?;
    }
    Ok(())
}

pub struct Writer {
    writer: AvroWriter<Spool>,
    schema: SchemaRef,
}

impl Writer {
    pub fn new(options: &Options, schema: &Schema, out: Spool) -> Result<Writer> {
        let stored = Schema::new(schema.fields().iter().map(|field| stored(field)).collect::<Result<Vec<_>>>()?);
        let codec = match options.compression() {
            Compression::None => None,
            Compression::Snappy => Some(CompressionCodec::Snappy),
            Compression::Gzip => Some(CompressionCodec::Deflate),
            Compression::Zstd => Some(CompressionCodec::ZStandard),
        };
        let writer = WriterBuilder::new(stored.clone()).with_compression(codec).build::<_, AvroOcfFormat>(out)?;
        Ok(Writer { writer, schema: Arc::new(stored) })
    }
}

impl Encoder for Writer {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let columns = rows.schema_ref().fields().iter().zip(rows.columns()).zip(self.schema.fields());
        let columns = columns.map(|((field, values), stored)| {
            let converted = match stored.data_type() {
                DataType::Utf8 => plain::text_of_column(field, values),
                type_ => convert::cast(values, type_),
            };
            converted.map_err(|error| Error::in_column(error, rows, field.name()))
        });
        Ok(self.writer.write(&RecordBatch::try_new(self.schema.clone(), columns.collect::<Result<_>>()?)?)?)
    }

    fn finish(mut self: Box<Self>) -> Result<()> {
        Ok(self.writer.finish()?)
    }
}

fn stored(field: &Field) -> Result<Field> {
    let name = field.name();
    ensure!(is_name(name), "column {name:?}: Avro allows only letters, digits and _ in a name; rename it with from");
    let mut stored = match field.data_type() {
        DataType::UInt64 => field.clone().with_data_type(DataType::Decimal128(20, 0)),
        type_ if is_storable(type_) => field.clone(),
        type_ => types::retyped(field, &types::named_field("", if type_.is_nested() { "json" } else { "time" })),
    };
    let items =
        std::iter::successors(
            Some(&stored),
            |it| if let DataType::List(item) = it.data_type() { Some(item) } else { None },
        );
    let kept: Vec<Metadata> =
        items.map(|it| it.metadata().iter().map(|(key, value)| (key.clone(), value.clone())).collect()).collect();
    stored.metadata_mut().retain(|key, _| key.starts_with("ARROW:"));
    stored.metadata_mut().insert(ATTRIBUTE, serde_json::to_string(&kept)?);
    Ok(stored)
}

fn is_storable(type_: &DataType) -> bool {
    match type_ {
        DataType::UInt64 | DataType::Time64(TimeUnit::Nanosecond) => false,
        DataType::List(item) => is_storable(item.data_type()),
        DataType::Struct(members) => members.iter().all(|it| is_name(it.name()) && is_storable(it.data_type())),
        DataType::Map(entries, _) => {
            matches!(entries.data_type(), DataType::Struct(pair) if *pair[0].data_type() == DataType::Utf8 && is_storable(pair[1].data_type()))
        }
        _ => true,
    }
}

fn is_name(name: &str) -> bool {
    name.starts_with(|it: char| !it.is_ascii_digit()) && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_')
}
