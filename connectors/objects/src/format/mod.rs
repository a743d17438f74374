//! File formats. All of this blocks, and runs on threads that may.

mod avro;
mod batcher;
mod compression;
mod csv;
mod declared;
mod json;
mod options;
pub mod parquet;
mod spelling;
mod spool;
mod text;

use anyhow::{Result, bail};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Field, SchemaRef};
use bytes::Bytes;
use datakit_spec::Format;

pub use self::{declared::Declared, options::Options, spool::Spool};
use crate::storage::File;

pub trait Encoder: Send {
    /// The batch has the plain schema that the encoder was made for.
    fn write(&mut self, rows: &RecordBatch) -> Result<()>;

    /// Takes the rows of a whole file that an encoder like this one has written, without decoding them.
    fn append(&mut self, _file: Bytes) -> Result<()> {
        bail!("files of this format cannot be joined")
    }

    fn finish(self: Box<Self>) -> Result<()>;
}

pub fn encoder(options: &Options, schema: SchemaRef, out: Spool) -> Result<Box<dyn Encoder>> {
    Ok(match options.format.unwrap_or(Format::Parquet) {
        Format::Parquet | Format::Delta | Format::Iceberg => Box::new(parquet::Writer::new(options, schema, out)),
        Format::Avro => Box::new(avro::Writer::new(options, &schema, out)?),
        Format::Csv => Box::new(csv::Writer::new(options, &schema, out)?),
        Format::Json => Box::new(json::Writer::new(options, out)?),
    })
}

/// How to read one file.
#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub file: &'a File,
    pub options: &'a Options,
    pub declared: &'a Declared,
}

/// A column to read: as its file was described, and as its table has it.
pub struct Wanted<'a> {
    pub found: &'a Field,
    pub united: &'a Field,
}

/// What reading a file gives.
pub trait Sink {
    /// Where each of the next rows starts, in a file of text.
    fn lines(&mut self, _lines: &[u64]) {}

    /// One array for each wanted column, of either its found type or its united one.
    fn rows(&mut self, count: usize, columns: Vec<ArrayRef>) -> Result<()>;

    fn note(&mut self, note: String);
}

impl Input<'_> {
    /// The file's columns, in plain types; or of the type `Null`, if the file does not say.
    pub fn describe(self, format: Format) -> Result<Vec<Field>> {
        match format {
            Format::Parquet | Format::Delta | Format::Iceberg => parquet::describe(self.file),
            Format::Avro => avro::describe(self.file),
            Format::Csv => csv::describe(self),
            Format::Json => json::describe(self),
        }
    }

    /// Sends the wanted columns of one file to `sink`.
    pub fn read(self, format: Format, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
        match format {
            Format::Parquet | Format::Delta | Format::Iceberg => parquet::read(self.file, wanted, sink),
            Format::Avro => avro::read(self.file, wanted, sink),
            Format::Csv => csv::read(self, wanted, sink),
            Format::Json => json::read(self, wanted, sink),
        }
    }
}

/// A field of a file that has types of its own.
fn described(field: &Field) -> Field {
    if field.data_type().is_null() { field.clone() } else { datakit_connector::plain::field(field) }
}
