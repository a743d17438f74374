//! What CSV and JSON share: bytes to UTF-8, declared columns, and text to typed batches.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Result, anyhow, bail};
use arrow_array::{StringArray, builder::BinaryBuilder};
use arrow_schema::{DataType, Field};
use datakit_connector::{RowError, limits, text};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Input, Sink, Wanted, compression};

const BUFFER_BYTES: usize = 64 << 10;
pub const NOT_UTF8: &str = "the text is not UTF-8; save the file as UTF-8, or set the Store's spec.connection.encoding";

/// The file's text as UTF-8, with no byte-order mark. A code page is never guessed.
pub fn open(input: Input) -> Result<Box<dyn Read>> {
    let (start, mut reader) = compression::peek(compression::decompress(Box::new(input.file.reader()))?, 8)?;
    let (encoding, mark) = match (start.as_slice(), Encoding::for_bom(&start)) {
        ([0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..], _) => {
            bail!("it is binary, or UTF-32; save it as UTF-8")
        }
        (_, Some(marked)) => marked,
        ([0, _, ..], _) => (UTF_16BE, 0),
        ([_, 0, ..], _) => (UTF_16LE, 0),
        _ => (input.options.encoding.unwrap_or(UTF_8), 0),
    };
    // Some tools add a mark to a file that has one.
    let marks = if mark > 0 && start.get(mark..2 * mark) == Some(&start[..mark]) { 2 } else { 1 };
    reader.read_exact(&mut vec![0; mark * marks])?;
    if encoding == UTF_8 {
        return Ok(reader);
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(BufReader::with_capacity(BUFFER_BYTES, Transcoder { from: buffered(reader), decoder })))
}

pub fn buffered(reader: Box<dyn Read>) -> BufReader<Box<dyn Read>> {
    BufReader::with_capacity(BUFFER_BYTES, reader)
}

/// It needs room for a whole character, so it is read through a buffer.
struct Transcoder {
    from: BufReader<Box<dyn Read>>,
    decoder: Option<encoding_rs::Decoder>,
}

impl Read for Transcoder {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let bytes = self.from.fill_buf()?;
            let is_last = bytes.is_empty();
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, into, is_last);
            if let DecoderResult::Malformed(..) = result {
                return Err(io::Error::other(format!("it is cut short, or is not {}", decoder.encoding().name())));
            }
            self.from.consume(read);
            self.decoder.take_if(|_| is_last);
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}

/// A name without what people vary: `Seen At` and `seenAt` are both `seen_at`.
pub fn loose(name: &str) -> String {
    name.chars().filter(|it| !it.is_whitespace() && !"_-".contains(*it)).flat_map(char::to_lowercase).collect()
}

/// The names and types that DataSets declare for the columns.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Declared(pub Vec<(String, String)>);

impl Declared {
    /// The declared column that `name` stands for, in a file that has the columns `all`.
    pub(crate) fn find<S: AsRef<str>>(&self, name: &str, all: &[S]) -> Option<&(String, String)> {
        self.0.iter().find(|(declared, _)| declared == name).or_else(|| {
            let is_alike = |other: &str| loose(other) == loose(name);
            let found = self.0.iter().find(|(declared, _)| is_alike(declared));
            found.filter(|_| all.iter().filter(|other| is_alike(other.as_ref())).count() == 1)
        })
    }

    /// A column under its name in the file, of its declared type if it has one. `sample` is its first value.
    pub(crate) fn field<S: AsRef<str>>(&self, name: &str, all: &[S], sample: Option<&str>) -> Option<Field> {
        let is_zoned = sample.and_then(text::has_zone).unwrap_or(false);
        text::declared_field(name, &self.find(name, all)?.1, is_zoned)
    }
}

/// Gathers the text of records, and hands it on in the wanted types.
pub struct Batcher<'a> {
    wanted: &'a [Wanted<'a>],
    columns: Vec<BinaryBuilder>,
    /// Where each record starts.
    lines: Vec<u64>,
    bytes: usize,
}

impl<'a> Batcher<'a> {
    pub fn new(wanted: &'a [Wanted<'a>]) -> Batcher<'a> {
        let columns = wanted.iter().map(|_| BinaryBuilder::with_capacity(0, 0)).collect();
        Batcher { wanted, columns, lines: Vec::new(), bytes: 0 }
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
        if self.bytes >= limits::BATCH_BYTES || self.lines.len() >= limits::BATCH_ROWS {
            self.flush(sink)
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self, sink: &mut dyn Sink) -> Result<()> {
        let (lines, mut columns) = (std::mem::take(&mut self.lines), Vec::new());
        self.bytes = 0;
        for (builder, Wanted { found, united }) in self.columns.iter_mut().zip(self.wanted) {
            let bytes = builder.finish();
            let is_invalid = |cell: Option<&[u8]>| cell.is_some_and(|cell| str::from_utf8(cell).is_err());
            let texts = StringArray::try_from_binary(bytes.clone())
                .map_err(|_| RowError::new(bytes.iter().position(is_invalid).unwrap_or(0), NOT_UTF8));
            let parsed = texts.and_then(|texts| text::parse(parsed_as(found, united), &texts));
            columns.push(parsed.map_err(|it| anyhow!("line {}, column {:?}: {it}", lines[it.row], found.name()))?);
        }
        sink.lines(&lines);
        if lines.is_empty() { Ok(()) } else { sink.rows(lines.len(), columns) }
    }
}

/// Text goes straight to the table's type, unless that is one which only another format has.
pub fn parsed_as<'a>(found: &'a Field, united: &'a Field) -> &'a Field {
    let is_parsed = matches!(
        united.data_type(),
        DataType::Utf8 | DataType::Float64 | DataType::Timestamp(arrow_schema::TimeUnit::Microsecond, _)
    );
    if is_parsed { united } else { found }
}
