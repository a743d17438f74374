//! CSV. An empty field is null, and `""` is the empty string.

mod layout;
mod records;

use anyhow::{Result, bail, ensure};
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{Error, text};

use self::{layout::Layout, records::Record};
use super::{Encoder, Input, Options, Sink, Spool, Wanted, compression::Compressor, text::Batcher};

/// How far to look for a first value of each column.
const SAMPLE_RECORDS: usize = 200;

pub fn describe(input: Input) -> Result<Vec<Field>> {
    let Some((Layout { names, .. }, mut records)) = layout::open(input)? else { return Ok(Vec::new()) };
    let (mut samples, mut record) = (vec![None; names.len()], Record::default());
    for _ in 0..SAMPLE_RECORDS {
        if input.declared.0.is_empty() || !records.next(&mut record)? {
            break;
        }
        for (sample, cell) in samples.iter_mut().zip(record.cells()) {
            let cell = cell.and_then(|cell| str::from_utf8(cell).ok()).filter(|cell| text::has_zone(cell).is_some());
            *sample = sample.take().or(cell.map(String::from));
        }
    }
    let field = |(name, sample): (&String, Option<String>)| {
        input.declared.field(name, &names, sample.as_deref()).unwrap_or_else(|| Field::new(name, DataType::Utf8, true))
    };
    Ok(names.iter().zip(samples).filter(|(name, _)| !name.is_empty()).map(field).collect())
}

pub fn read(input: Input, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
    let Some((layout, mut records)) = layout::open(input)? else { return Ok(()) };
    let names = &layout.names;
    let positions: Vec<_> = wanted.iter().map(|it| names.iter().position(|name| name == it.found.name())).collect();
    // Spreadsheets add empty columns at the right, and leave them off some rows.
    let width = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    let (mut batcher, mut record, mut empty_rows) = (Batcher::new(wanted), Record::default(), 0);
    while records.next(&mut record)? {
        let line = record.line;
        if record.is_empty() {
            empty_rows += usize::from(record.len() >= width);
            continue;
        }
        let is_unnamed = |index: usize| names.get(index).is_none_or(String::is_empty);
        let stray = record
            .cells()
            .enumerate()
            .position(|(index, cell)| is_unnamed(index) && cell.is_some_and(|it| !it.is_empty()));
        if record.len() < width || (record.len() > names.len() && stray.is_some()) {
            bail!(
                "line {line} has {} fields, and the header on line {} has {width}; the file is cut short, a value with \
                 the delimiter in it lacks quotes, or the Store needs spec.connection.delimiter or skip_rows",
                record.len(),
                layout.header_line
            );
        }
        if let Some(index) = stray {
            bail!(
                "line {line} has a value in column {}, which has no name; name it, or if line {} is a title, set the Store's spec.connection.skip_rows",
                index + 1,
                layout.header_line
            );
        }
        let is_header =
            width > 1 && record.cells().zip(names).all(|(cell, name)| cell.unwrap_or_default() == name.as_bytes());
        ensure!(!is_header, "line {line} repeats the header; remove it, or split the file there");
        batcher.push(line, positions.iter().map(|position| record.cell((*position)?)), sink)?;
    }
    if layout.title_lines > 0 {
        sink.note(format!("passed over the lines above the header on line {}", layout.header_line));
    }
    if empty_rows > 0 {
        sink.note(format!("passed over empty rows: {empty_rows}"));
    }
    batcher.flush(sink)
}

pub struct Writer {
    out: Compressor,
    delimiter: char,
}

impl Writer {
    pub fn new(options: &Options, schema: &Schema, out: Spool) -> Result<Writer> {
        let delimiter = options.delimiter.unwrap_or(b',').into();
        let (mut writer, mut header) =
            (Writer { out: Compressor::new(options.compression(), out)?, delimiter }, String::new());
        for (index, field) in schema.fields().iter().enumerate().filter(|_| options.has_header) {
            writer.quote(field.name(), &mut header);
            header.push(if index + 1 == schema.fields().len() { '\n' } else { delimiter });
        }
        writer.out.write(&header)?;
        Ok(writer)
    }

    fn quote(&self, text: &str, out: &mut String) {
        let is_special = |byte: u8| b"\"\r\n".contains(&byte) || char::from(byte) == self.delimiter;
        if text.is_empty() || text.bytes().any(is_special) {
            out.extend(["\"", &text.replace('"', "\"\""), "\""]);
        } else {
            out.push_str(text);
        }
    }
}

impl Encoder for Writer {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let (mut lines, mut cell) = (String::new(), String::new());
        for row in 0..rows.num_rows() {
            for (index, (field, column)) in rows.schema_ref().fields().iter().zip(rows.columns()).enumerate() {
                if column.is_valid(row) {
                    cell.clear();
                    text::write_text(field, column, row, &mut cell)
                        .map_err(|it| Error::in_column(it, rows, field.name()))?;
                    self.quote(&cell, &mut lines);
                }
                lines.push(if index + 1 == rows.num_columns() { '\n' } else { self.delimiter });
            }
        }
        Ok(self.out.write(&lines)?)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(self.out.finish()?)
    }
}
