//! CSV. An empty field is null, and `""` is the empty string.

mod layout;
mod quoting;
mod records;
mod rows;

use std::collections::BTreeSet;

use anyhow::Result;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{Error, text};
use datakit_spec::{Format, scalar};

use self::{layout::Layout, records::Record, rows::Rows};
use super::{
    Encoder, Input, Options, Sink, Spool, Wanted,
    batcher::{Batcher, parsed_as},
    compression::Compressor,
    declared,
    spelling::{Spelling, Survey},
};

/// How far to look for a first value of each column.
const SAMPLE_RECORDS: usize = 200;

/// A name that the header has twice is one column, which cannot be read.
pub fn describe(input: Input) -> Result<Vec<Field>> {
    let Some((Layout { names, .. }, mut records)) = layout::open(input)? else { return Ok(Vec::new()) };
    let mut seen = BTreeSet::new();
    let (positions, names): (Vec<usize>, Vec<&String>) =
        names.iter().enumerate().filter(|(_, name)| !name.is_empty() && seen.insert(*name)).unzip();
    let declared = input.declared.of_each(&names)?;
    let is_timestamp =
        |index: &usize| declared[*index].is_some_and(|(_, type_)| scalar::type_name(type_) == "timestamp");
    let mut unsampled = Vec::from_iter((0..names.len()).filter(is_timestamp));
    let mut samples: Vec<Option<String>> = vec![None; names.len()];
    let mut record = Record::default();
    for _ in 0..SAMPLE_RECORDS {
        if unsampled.is_empty() || !records.next(&mut record)? {
            break;
        }
        unsampled.retain(|index| {
            let cell = (positions[*index] < record.len()).then(|| record.cell(positions[*index])).flatten();
            let cell = cell.and_then(|cell| str::from_utf8(cell).ok()).filter(|cell| text::has_zone(cell).is_some());
            samples[*index] = cell.map(String::from);
            cell.is_none()
        });
    }
    let field = |index: usize| {
        declared::typed(names[index], declared[index], samples[index].as_deref())
            .unwrap_or_else(|| Field::new(names[index], DataType::Utf8, true))
    };
    Ok((0..names.len()).map(field).collect())
}

pub fn read(input: Input, wanted: &[Wanted], sink: &mut dyn Sink) -> Result<()> {
    let Some(mut rows) = Rows::open(input, wanted)? else { return Ok(()) };
    let find_spellings = |first_unsent: u64| find_spellings(input, wanted, first_unsent);
    let mut batcher = Batcher::new(wanted, input.options, Format::Csv);
    batcher.find_spellings = Some(&find_spellings);
    while let Some(line) = rows.advance()? {
        batcher.push(line, rows.cells(), sink)?;
    }
    rows.notes().into_iter().for_each(|note| sink.note(note));
    batcher.flush(sink)
}

fn find_spellings(input: Input, wanted: &[Wanted], first_unsent: u64) -> Result<Vec<Option<Spelling>>> {
    let Some(mut rows) = Rows::open(input, wanted)? else { return Ok(Vec::new()) };
    let columns =
        wanted.iter().map(|it| (parsed_as(it), Spelling::given(parsed_as(it), input.options, true).is_some()));
    let mut survey = Survey::new(columns, rows.delimiter());
    while let Some(line) = rows.advance()? {
        survey.add(line, rows.cells());
    }
    survey.finish(first_unsent)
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
