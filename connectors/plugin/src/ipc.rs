//! Arrow IPC streams. Every message of the protocol repeats its schema, so both directions handle that part once.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::{
    MetadataVersion, convert, reader,
    writer::{IpcWriteOptions, StreamEncoder},
};
use arrow_schema::{DataType, Schema, SchemaRef};
use prost::bytes::Bytes;

use crate::protocol::Insert;

const CONTINUATION: [u8; 4] = [0xff; 4];
const END_OF_STREAM: [u8; 8] = [0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0];
const CUT_SHORT: &str = "an Arrow stream is cut short";

#[derive(Clone)]
pub struct Stream {
    /// The schema, unparsed. Equal bytes mean an equal schema.
    pub header: Bytes,
    rest: Bytes,
}

impl Stream {
    pub fn new(mut bytes: Bytes) -> Result<Stream> {
        let header = next_header(&mut bytes)?.context("an Arrow stream is empty")?;
        Ok(Stream { header, rest: bytes })
    }

    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(Arc::new(convert::try_schema_from_flatbuffer_bytes(&self.header)?))
    }

    /// The batches share the stream's memory, except for buffers that have to move to be aligned.
    pub fn batches(self, schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        self.columns(schema, None)
    }

    /// Only the `wanted` columns are checked.
    pub fn columns(mut self, schema: &SchemaRef, wanted: Option<&[usize]>) -> Result<Vec<RecordBatch>> {
        let (mut batches, mut dictionaries) = (Vec::with_capacity(1), HashMap::new());
        while let Some(header) = next_header(&mut self.rest)? {
            let Ok(message) = arrow_ipc::root_as_message(&header) else { bail!("an Arrow message is malformed") };
            let body = Buffer::from(take(&mut self.rest, message.bodyLength().try_into()?)?);
            let version = message.version();
            if let Some(batch) = message.header_as_record_batch() {
                batches.push(reader::read_record_batch(&body, batch, schema.clone(), &dictionaries, wanted, &version)?);
            } else if let Some(dictionary) = message.header_as_dictionary_batch() {
                reader::read_dictionary(&body, dictionary, schema, &mut dictionaries, &version)?;
            }
        }
        Ok(batches)
    }
}

pub fn decode(bytes: Bytes) -> Result<Vec<RecordBatch>> {
    let stream = Stream::new(bytes)?;
    let schema = stream.schema()?;
    stream.batches(&schema)
}

fn next_header(bytes: &mut Bytes) -> Result<Option<Bytes>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    if bytes.starts_with(&CONTINUATION) {
        take(bytes, 4)?;
    }
    let length = u32::from_le_bytes(take(bytes, 4)?[..].try_into()?);
    (length > 0).then(|| take(bytes, length as usize)).transpose()
}

fn take(bytes: &mut Bytes, length: usize) -> Result<Bytes> {
    (length <= bytes.len()).then(|| bytes.split_to(length)).context(CUT_SHORT)
}

/// Encodes each batch of one schema as a stream of its own.
pub struct Encoder {
    schema: SchemaRef,
    header: Buffer,
    end: Buffer,
    /// Already past its schema. None if there are dictionaries, which it would send only once.
    reusable: Option<StreamEncoder>,
}

impl Encoder {
    pub fn new(schema: SchemaRef) -> Result<Encoder> {
        let empty = Insert(stream_encoder(&schema)?.finish()?).joined();
        let header = empty.slice(..empty.len() - END_OF_STREAM.len()).into();
        let mut reusable = None;
        if !schema.flattened_fields().iter().any(|field| matches!(field.data_type(), DataType::Dictionary(..))) {
            reusable.insert(stream_encoder(&schema)?).encode(&RecordBatch::new_empty(schema.clone()))?;
        }
        Ok(Encoder { schema, header, end: Buffer::from(&END_OF_STREAM), reusable })
    }

    /// A stream with no rows.
    pub fn table(&self) -> Bytes {
        Insert(vec![self.header.clone(), self.end.clone()]).joined()
    }

    pub fn encode(&mut self, batch: &RecordBatch) -> Result<Insert> {
        let mut pieces = match &mut self.reusable {
            Some(encoder) => encoder.encode(batch)?,
            None => stream_encoder(&self.schema)?.encode(batch)?,
        };
        if self.reusable.is_some() {
            pieces.insert(0, self.header.clone());
        }
        pieces.push(self.end.clone());
        Ok(Insert(pieces))
    }

    /// Streams of at most `limit` bytes. A single row over the limit goes whole: Go plugins will take it.
    pub fn encode_within(&mut self, batch: &RecordBatch, limit: usize) -> Result<Vec<Insert>> {
        let (whole, rows) = (self.encode(batch)?, batch.num_rows());
        if whole.size() <= limit || rows <= 1 {
            return Ok(vec![whole]);
        }
        let step = rows.div_ceil(whole.size() / limit + 1);
        let mut parts = Vec::new();
        for start in (0..rows).step_by(step) {
            parts.extend(self.encode_within(&batch.slice(start, step.min(rows - start)), limit)?);
        }
        Ok(parts)
    }
}

fn stream_encoder(schema: &Schema) -> Result<StreamEncoder> {
    Ok(StreamEncoder::try_new_with_options(schema, IpcWriteOptions::try_new(8, false, MetadataVersion::V5)?)?)
}

#[cfg(test)]
mod tests {
    use arrow_array::{ArrayRef, DictionaryArray, Int64Array, StringArray, types::Int8Type};
    use arrow_ipc::reader::StreamReader;

    use super::*;

    fn batch(random: &mut fastrand::Rng, with_dictionary: bool) -> RecordBatch {
        let rows = random.usize(1..200);
        let texts = (0..rows).map(|_| random.bool().then(|| "x".repeat(random.usize(0..400))));
        let mut columns: Vec<(_, ArrayRef)> = vec![
            ("text", Arc::new(texts.collect::<StringArray>())),
            ("id", Arc::new((0..rows as i64).collect::<Int64Array>())),
        ];
        if with_dictionary {
            let kinds = (0..rows).map(|row| ["a", "b"][row % 2]);
            columns.push(("kind", Arc::new(kinds.collect::<DictionaryArray<Int8Type>>())));
        }
        RecordBatch::try_from_iter(columns).unwrap()
    }

    #[test]
    fn every_part_of_a_split_batch_fits_and_stands_alone() {
        let mut random = fastrand::Rng::with_seed(2);
        for round in 0..60 {
            let (batch, limit) = (batch(&mut random, round % 2 == 0), random.usize(2000..20_000));
            let mut start = 0;
            for part in Encoder::new(batch.schema()).unwrap().encode_within(&batch, limit).unwrap() {
                assert!(part.size() <= limit);
                let bytes = part.joined();
                let read = StreamReader::try_new(&bytes[..], None).unwrap().next().unwrap().unwrap();
                assert_eq!(read, batch.slice(start, read.num_rows()));
                start += read.num_rows();
                let misaligned = Bytes::from([&[0], &bytes[..]].concat()).slice(1..);
                assert_eq!(decode(misaligned).unwrap(), [read]);
            }
            assert_eq!(start, batch.num_rows());
        }
    }

    #[test]
    fn a_stream_that_is_cut_short_never_gives_a_part_of_its_rows() {
        let batch = batch(&mut fastrand::Rng::with_seed(3), false).slice(0, 1);
        let bytes = Encoder::new(batch.schema()).unwrap().encode(&batch).unwrap().joined();
        for length in 0..bytes.len() - END_OF_STREAM.len() {
            assert!(decode(bytes.slice(..length)).map_or(true, |batches| batches.is_empty()), "{length}");
        }
    }
}
