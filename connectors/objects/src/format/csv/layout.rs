//! Finds a file's delimiter and its header. Where that would be a guess, it says what to set.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    io::{BufReader, Read},
};

use anyhow::{Context, Result, bail, ensure};

use super::records::{Record, Records};
use crate::format::{
    Declared, Input, compression,
    text::{self, NOT_UTF8},
};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_BYTES: u64 = 128 << 10;
const SAMPLE_RECORDS: usize = 50;
/// The most lines that may stand above the header.
const TITLE_RECORDS: usize = 20;

pub struct Layout {
    /// Empty for a column that has none.
    pub names: Vec<String>,
    pub header_line: u64,
    pub title_lines: usize,
}

type Rest = Records<BufReader<Box<dyn Read>>>;

/// The layout, and the records below the header. None for a file with nothing in it.
pub fn open(input: Input) -> Result<Option<(Layout, Rest)>> {
    let (mut start, reader) = compression::peek(text::open(input)?, SAMPLE_BYTES)?;
    if start.len() as u64 == SAMPLE_BYTES {
        start.truncate(start.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(start.len()));
    }
    // Excel's way to name the delimiter.
    let named = match start.as_slice() {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] => Some(*delimiter),
        _ => None,
    };
    let skipped = input.options.skip_rows.max(named.is_some().into()) as u64;
    let delimiter = input.options.delimiter.or(named).unwrap_or_else(|| detect(&start, skipped, input.declared));
    let sample = sample(&start, delimiter, skipped);
    let title_lines = if input.options.has_header { title_length(&sample, input.declared)? } else { 0 };

    let (mut records, mut header) = (Records::new(text::buffered(reader), delimiter), Record::default());
    let line = sample.get(title_lines).map_or(0, |record| record.line).max(skipped + 1);
    records.is_spaced = sample.get(title_lines).is_some_and(|header| {
        delimiter != b' ' && header.cells().skip(1).all(|cell| cell.is_some_and(|cell| cell.starts_with(b" ")))
    });
    if !input.options.has_header {
        (0..skipped).try_for_each(|_| records.next(&mut header).map(drop))?;
        let names = (1..=sample.first().map_or(0, Record::len)).map(|number| format!("column_{number}")).collect();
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

/// The first records that are not empty, up to any that cannot be read.
fn sample(start: &[u8], delimiter: u8, skipped: u64) -> Vec<Record> {
    let (mut records, mut record, mut sample) = (Records::new(start, delimiter), Record::default(), Vec::new());
    while sample.len() < SAMPLE_RECORDS && records.next(&mut record).unwrap_or(false) {
        sample.extend((record.line > skipped && !record.is_empty()).then(|| record.clone()));
    }
    sample
}

fn detect(start: &[u8], skipped: u64, declared: &Declared) -> u8 {
    let score = |delimiter: u8| {
        let sample = sample(start, delimiter, skipped);
        let known = sample.iter().take(TITLE_RECORDS).map(|record| known_names(record, declared)).max().unwrap_or(0);
        let first = sample.iter().position(|record| record.len() > 1).unwrap_or(sample.len());
        let table = &sample[first..];
        let is_even = table.len() > usize::from(first > 0) && table.iter().all(|record| record.len() == table[0].len());
        let is_plausible = is_even || (first == 0 && !table.is_empty());
        (known, is_plausible.then(|| (is_even, Reverse(first), table[0].len())))
    };
    // Of equals, the last is taken.
    DELIMITERS.into_iter().rev().max_by_key(|delimiter| score(*delimiter)).unwrap_or(b',')
}

fn texts(record: &Record) -> Vec<String> {
    record.cells().map(|cell| String::from_utf8_lossy(cell.unwrap_or_default()).trim().into()).collect()
}

fn known_names(record: &Record, declared: &Declared) -> usize {
    let names: BTreeSet<_> = texts(record).iter().map(|name| text::loose(name)).collect();
    declared.0.iter().filter(|(name, _)| names.contains(&text::loose(name))).count()
}

/// How many records stand above the header. Only declared names tell a header for certain.
fn title_length(sample: &[Record], declared: &Declared) -> Result<usize> {
    let Some(first) = sample.first() else { return Ok(0) };
    let filled = |record: &Record| texts(record).iter().filter(|cell| !cell.is_empty()).count();
    let candidates = || sample.iter().take(TITLE_RECORDS).enumerate();
    if !declared.0.is_empty() {
        let best = candidates().map(|(index, record)| (known_names(record, declared), Reverse(index))).max();
        match best {
            Some((1.., Reverse(0))) => return Ok(0),
            _ if filled(first) > 1 && known_names(first, declared) > 0 => return Ok(0),
            // A row of data may hold a word that is also a name, but not in most of its cells.
            Some((known @ 1.., Reverse(index)))
                if known >= 2 || 2 * known > filled(&sample[index]) || filled(first) == 1 =>
            {
                return Ok(index);
            }
            _ => bail!(
                "line {} has none of the declared columns, such as {:?}; add a header, or correct the schema",
                first.line,
                declared.0[0].0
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
    let (mut names, mut seen) = (texts(header), BTreeSet::new());
    ensure!(!names.iter().any(|name| name.contains('\0')), "it is binary, and not CSV");
    // pandas and R write their row numbers under no name.
    if names[0].is_empty() && names.get(1).is_some_and(|name| !name.is_empty()) {
        names[0] = "column_1".into();
    }
    if let Some(twice) = names.iter().find(|name| !name.is_empty() && !seen.insert(name.as_str())) {
        bail!("it names {twice:?} twice; rename one");
    }
    Ok(names)
}
