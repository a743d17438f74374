//! Finds a file's delimiter and its header. Where that would be a guess, it says what to set.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    io::{BufReader, Read},
};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::table;
use datakit_spec::names::loose;

use super::{
    quoting,
    records::{Dialect, Record, Records},
};
use crate::format::{
    Input, Options, compression,
    options::Quote,
    text::{self, NOT_UTF8},
};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_BYTES: u64 = 128 << 10;
const SAMPLE_RECORDS: usize = 50;
/// The most lines that may stand above the header.
const TITLE_RECORDS: usize = 20;

pub struct Layout {
    /// Empty for a column that has none. A name may come twice.
    pub names: Vec<String>,
    pub header_line: u64,
    pub title_lines: usize,
}

pub type Rest<'a> = Records<'a, BufReader<Box<dyn Read>>>;

/// The names of the declared columns, in their loose form.
type Known = BTreeSet<String>;

/// The layout, and the records below the header. None for a file with nothing in it.
pub fn open<'a>(input: Input<'a>) -> Result<Option<(Layout, Rest<'a>)>> {
    let (mut start, reader) = compression::peek(text::open(input)?, SAMPLE_BYTES)?;
    if start.len() as u64 == SAMPLE_BYTES {
        start.truncate(start.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(start.len()));
    }
    // Excel's way to name the delimiter.
    let named = match start.as_slice() {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] => Some(*delimiter),
        _ => None,
    };
    let options = input.options;
    let skipped = options.skip_rows.max(named.is_some().into()) as u64;
    let known: Known = input.declared.columns.iter().map(|(name, _)| loose(name)).collect();
    let delimiter = options.delimiter.or(named).map_or_else(|| detect(input, &start, skipped, &known), Ok)?;
    let dialect = dialect(options, delimiter);
    let sample = sample(&start, dialect, skipped);
    let title_lines = if options.has_header { title_length(&sample, input, &known)? } else { 0 };

    let first = sample.get(title_lines);
    let line = first.map_or(0, |record| record.line).max(skipped + 1);
    let mut records = Records::new(text::buffered(reader), dialect);
    records.is_spaced = first.is_some_and(|header| {
        delimiter != b' ' && header.cells().skip(1).all(|cell| cell.is_some_and(|cell| cell.starts_with(b" ")))
    });
    if delimiter == b'\t' && options.quote == Quote::Usual && !(options.has_header && first.is_some_and(shows_quoting))
    {
        records.uses_quoting = Some(Box::new(move || quoting::is_used(input, dialect, line)));
    }
    let mut header = Record::default();
    if !options.has_header {
        (0..skipped).try_for_each(|_| records.next(&mut header).map(drop))?;
        let unquoted = || self::sample(&start, Dialect { quote: None, ..dialect }, skipped).first().map(Record::len);
        let names = unheaded_names(input, first.map(Record::len).or_else(unquoted).unwrap_or(0));
        return Ok(Some((Layout { names, header_line: line, title_lines }, records)));
    }
    while header.line < line || header.is_empty() {
        if !records.next(&mut header)? {
            return Ok(None);
        }
    }
    let names = names(&header).with_context(|| format!("the header on line {}", header.line))?;
    Ok(Some((Layout { names, header_line: header.line, title_lines }, records)))
}

fn dialect(options: &Options, delimiter: u8) -> Dialect {
    let quote = match options.quote {
        Quote::Usual => Some(b'"'),
        Quote::None => None,
        Quote::Given(quote) => Some(quote),
    };
    Dialect { delimiter, quote, escape: options.escape.filter(|escape| Some(*escape) != quote) }
}

/// A sync's own files have quoting, whatever their delimiter.
fn shows_quoting(header: &Record) -> bool {
    (0..header.len()).any(|index| header.is_quoted(index) || header.cell(index) == Some(table::SYNC_TIME.as_bytes()))
}

/// The input's columns, but for those that the file's folders give. With none, or if they go by such names, `column_1`
/// and so on.
fn unheaded_names(input: Input, width: usize) -> Vec<String> {
    let numbered = Vec::from_iter((1..=width).map(|number| format!("column_{number}")));
    let folders = input.file.meta.location.as_ref().split('/').filter_map(|folder| folder.split_once('='));
    let folders = BTreeSet::from_iter(folders.map(|(key, _)| loose(key)));
    let declared = input.declared.in_order.clone();
    let in_file = Vec::from_iter(declared.iter().filter(|name| !folders.contains(&loose(name))).cloned());
    let is_numbered = |name: &String| name.strip_prefix("column_").is_some_and(|it| it.parse::<usize>().is_ok());
    if in_file.is_empty() || input.declared.columns.iter().any(|(name, _)| is_numbered(name)) {
        numbered
    } else if declared.len() == width {
        declared
    } else {
        in_file
    }
}

/// The first records that are not empty, up to any that cannot be read.
fn sample(start: &[u8], dialect: Dialect, skipped: u64) -> Vec<Record> {
    let (mut records, mut record, mut sample) = (Records::new(start, dialect), Record::default(), Vec::new());
    while sample.len() < SAMPLE_RECORDS && records.next(&mut record).unwrap_or(false) {
        sample.extend((record.line > skipped && !record.is_empty()).then(|| record.clone()));
    }
    sample
}

/// How well a delimiter splits a file. The greater is the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    known_names: usize,
    /// Whether all records have as many fields, and where the first with several is. None if it makes no table.
    table: Option<(bool, Reverse<usize>)>,
}

fn detect(input: Input, start: &[u8], skipped: u64, known: &Known) -> Result<u8> {
    let is_named_tsv = input.file.meta.location.filename().is_some_and(|it| it.to_lowercase().contains(".tsv"));
    let fit = |delimiter: u8| {
        let sample = sample(start, dialect(input.options, delimiter), skipped);
        let known_names = sample.iter().take(TITLE_RECORDS).map(|record| known_names(record, known)).max().unwrap_or(0);
        let first = sample.iter().position(|record| record.len() > 1).unwrap_or(sample.len());
        let table = &sample[first..];
        let is_even = table.len() > usize::from(first > 0) && table.iter().all(|record| record.len() == table[0].len());
        let is_plausible = is_even || (first == 0 && !table.is_empty());
        let width = table.first().filter(|_| is_plausible).map_or(0, Record::len);
        (Fit { known_names, table: is_plausible.then_some((is_even, Reverse(first))) }, width, delimiter)
    };
    let fits = DELIMITERS.map(fit);
    // Of equals, the last is taken.
    let Some((best, _, delimiter)) = fits.into_iter().rev().max_by_key(|(fit, width, _)| (*fit, *width)) else {
        return Ok(b',');
    };
    let rivals = Vec::from_iter(fits.iter().filter(|(fit, ..)| *fit == best).map(|(.., delimiter)| *delimiter));
    match (best.table, rivals.as_slice()) {
        (None, _) if is_named_tsv => Ok(b'\t'),
        (Some(_), _) if is_named_tsv && start.contains(&b'\t') => Ok(b'\t'),
        // Text seldom has a tab in every line.
        (Some((true, _)), _) if rivals.contains(&b'\t') => Ok(b'\t'),
        (Some((true, _)), [first, second, ..]) => bail!(
            "its lines split as well at {:?} as at {:?}; set the Store's spec.connection.delimiter",
            char::from(*first),
            char::from(*second)
        ),
        _ => Ok(delimiter),
    }
}

fn texts(record: &Record) -> Vec<String> {
    record.cells().map(|cell| String::from_utf8_lossy(cell.unwrap_or_default()).trim().into()).collect()
}

fn known_names(record: &Record, known: &Known) -> usize {
    if known.is_empty() {
        return 0;
    }
    BTreeSet::from_iter(texts(record).iter().map(|name| loose(name))).intersection(known).count()
}

/// How many records stand above the header. Only declared names tell a header for certain.
fn title_length(sample: &[Record], input: Input, known: &Known) -> Result<usize> {
    let Some(first) = sample.first() else { return Ok(0) };
    let filled = |record: &Record| texts(record).iter().filter(|cell| !cell.is_empty()).count();
    let candidates = || sample.iter().take(TITLE_RECORDS).enumerate();
    if let Some((example, _)) = input.declared.columns.first() {
        let best = candidates().map(|(index, record)| (known_names(record, known), Reverse(index))).max();
        match best {
            Some((1.., Reverse(0))) => return Ok(0),
            _ if filled(first) > 1 && known_names(first, known) > 0 => return Ok(0),
            // A row of data may hold a word that is also a name, but not in most of its cells.
            Some((count @ 1.., Reverse(index)))
                if count >= 2 || 2 * count > filled(&sample[index]) || filled(first) == 1 =>
            {
                return Ok(index);
            }
            _ => bail!(
                "line {} has none of the declared columns, such as {example:?}; correct the schema, or if there \
                 is no header, set the Store's spec.connection.format_spec.skip_header",
                first.line
            ),
        }
    }
    match candidates().find(|(_, record)| filled(record) > 1) {
        Some((1.., record)) if first.cell(0).is_some() => bail!(
            "line {} has one value and line {} has several. If it is a title, declare the DataSet's schema or set the \
             Store's spec.connection.skip_rows to {}; if it is the header, set spec.connection.delimiter",
            first.line,
            record.line,
            record.line - 1
        ),
        _ => Ok(0),
    }
}

fn names(header: &Record) -> Result<Vec<String>> {
    ensure!(header.cells().flatten().all(|cell| str::from_utf8(cell).is_ok()), NOT_UTF8);
    let mut names = texts(header);
    ensure!(!names.iter().any(|name| name.contains('\0')), "it is binary, and not CSV");
    // pandas and R write their row numbers under no name.
    if names[0].is_empty() && names.get(1).is_some_and(|name| !name.is_empty()) {
        names[0] = "column_1".into();
    }
    Ok(names)
}
