//! From the text of records to batches of the wanted types.

use anyhow::{Result, anyhow};
use arrow_array::{ArrayRef, StringArray, builder::BinaryBuilder};
use arrow_schema::{DataType, Field, TimeUnit};
use datakit_connector::{RowError, limits, text};
use datakit_spec::Format;

use super::{
    Options, Sink, Wanted,
    spelling::{self, Spelling},
    text::NOT_UTF8,
};

/// Each column of a batch has a cost of its own, so a wide table has larger batches.
const COLUMN_BYTES: usize = 4 << 10;

/// Reads the whole file to find how each column is spelled. It is given the first line that has not been handed on.
pub type FindSpellings<'a> = &'a dyn Fn(u64) -> Result<Vec<Option<Spelling>>>;

pub struct Batcher<'a> {
    wanted: &'a [Wanted<'a>],
    is_csv: bool,
    columns: Vec<BinaryBuilder>,
    /// None for canonical text.
    spellings: Vec<Option<Spelling>>,
    /// Called at most once, when a value is not canonical.
    pub find_spellings: Option<FindSpellings<'a>>,
    /// Where each record starts.
    lines: Vec<u64>,
    bytes: usize,
}

impl<'a> Batcher<'a> {
    pub fn new(wanted: &'a [Wanted<'a>], options: &Options, format: Format) -> Batcher<'a> {
        let is_csv = format == Format::Csv;
        Batcher {
            wanted,
            is_csv,
            columns: wanted.iter().map(|_| BinaryBuilder::with_capacity(0, 0)).collect(),
            spellings: wanted.iter().map(|it| Spelling::given(parsed_as(it), options, is_csv)).collect(),
            find_spellings: None,
            lines: Vec::new(),
            bytes: 0,
        }
    }

    /// `cells` has one for each wanted column.
    pub fn push<C: AsRef<[u8]>>(
        &mut self,
        line: u64,
        cells: impl Iterator<Item = Option<C>>,
        sink: &mut dyn Sink,
    ) -> Result<()> {
        for (column, cell) in self.columns.iter_mut().zip(cells) {
            self.bytes += 4 + cell.as_ref().map_or(0, |cell| cell.as_ref().len());
            column.append_option(cell);
        }
        self.lines.push(line);
        let most_bytes = limits::BATCH_BYTES.max(COLUMN_BYTES * self.columns.len());
        if self.bytes >= most_bytes || self.lines.len() >= limits::BATCH_ROWS { self.flush(sink) } else { Ok(()) }
    }

    pub fn flush(&mut self, sink: &mut dyn Sink) -> Result<()> {
        let lines = std::mem::take(&mut self.lines);
        let Some(&first_line) = lines.first() else { return Ok(()) };
        self.bytes = 0;
        let mut texts = Vec::new();
        for (builder, wanted) in self.columns.iter_mut().zip(self.wanted) {
            let bytes = builder.finish();
            let is_invalid = |cell: Option<&[u8]>| cell.is_some_and(|cell| str::from_utf8(cell).is_err());
            let place = || place(lines[bytes.iter().position(is_invalid).unwrap_or(0)], wanted);
            texts.push(StringArray::try_from_binary(bytes.clone()).map_err(|_| anyhow!("{}: {NOT_UTF8}", place()))?);
        }
        let mut columns = self.parse(&texts, &lines);
        if let Some(find) = self.find_spellings
            && (columns.is_err() || self.may_have_thousands(&texts))
        {
            self.find_spellings = None;
            for (spelling, found) in self.spellings.iter_mut().zip(find(first_line)?) {
                *spelling = spelling.take().or(found);
            }
            columns = self.parse(&texts, &lines);
        }
        sink.lines(&lines);
        sink.rows(lines.len(), columns?)
    }

    fn parse(&self, texts: &[StringArray], lines: &[u64]) -> Result<Vec<ArrayRef>> {
        let mut columns = Vec::new();
        for ((texts, spelling), wanted) in texts.iter().zip(&self.spellings).zip(self.wanted) {
            let field = parsed_as(wanted);
            let parsed = match spelling {
                Some(spelling) => spelling.rewrite(texts).and_then(|texts| text::parse(field, &texts)),
                None => text::parse(field, texts),
            };
            columns.push(parsed.map_err(|RowError { row, problem }| {
                let advice = spelling::advice(field, texts.value(row), self.is_csv);
                anyhow!("{}: {problem}{advice}", place(lines[row], wanted))
            })?);
        }
        Ok(columns)
    }

    /// `1.000` parses as a whole number, and may not mean 1.
    fn may_have_thousands(&self, texts: &[StringArray]) -> bool {
        let mut integers =
            self.wanted.iter().zip(texts).filter(|(it, _)| *parsed_as(it).data_type() == DataType::Int64);
        integers.any(|(_, texts)| memchr::memmem::find(texts.value_data(), b".000").is_some())
    }
}

fn place(line: u64, wanted: &Wanted) -> String {
    format!("line {line}, column {:?}", wanted.found.name())
}

/// Text goes straight to the table's type, unless that is one which only another format has.
pub fn parsed_as<'a>(wanted: &Wanted<'a>) -> &'a Field {
    match wanted.united.data_type() {
        DataType::Utf8 | DataType::Float64 | DataType::Timestamp(TimeUnit::Microsecond, _) => wanted.united,
        _ => wanted.found,
    }
}
