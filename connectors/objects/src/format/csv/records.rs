//! Splits CSV into records. The `csv` crate cannot tell null from `""`, and takes a file that ends inside quotes.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use datakit_connector::limits;

#[derive(Clone, Default)]
pub struct Record {
    /// Where it starts, from 1.
    pub line: u64,
    bytes: Vec<u8>,
    /// Where each field ends, and whether it was quoted or had an escape.
    fields: Vec<(usize, bool)>,
}

impl Record {
    pub fn len(&self) -> usize {
        self.fields.len()
    }

    /// Nothing but delimiters and spaces.
    pub fn is_empty(&self) -> bool {
        self.bytes.iter().all(|byte| *byte == b' ') && !self.fields.iter().any(|(_, is_quoted)| *is_quoted)
    }

    /// None for null.
    pub fn cell(&self, index: usize) -> Option<&[u8]> {
        let (start, (end, is_quoted)) =
            (index.checked_sub(1).map_or(0, |before| self.fields[before].0), self.fields[index]);
        Some(&self.bytes[start..end]).filter(|cell| is_quoted || !cell.is_empty())
    }

    pub fn is_quoted(&self, index: usize) -> bool {
        self.fields[index].1
    }

    pub fn has_line_break(&self) -> bool {
        memchr::memchr2(b'\r', b'\n', &self.bytes).is_some()
    }

    pub fn cells(&self) -> impl Iterator<Item = Option<&[u8]>> {
        (0..self.len()).map(|index| self.cell(index))
    }
}

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// It takes away the meaning of the mark that follows. A doubled quote is one quote in any case.
    pub escape: Option<u8>,
}

impl Dialect {
    /// Adds what the escape and `byte` stand for. False if that is just themselves, as in `\N`.
    fn unescape(&self, byte: u8, is_quoted: bool, out: &mut Vec<u8>) -> bool {
        let meant = match byte {
            _ if [self.quote, self.escape].contains(&Some(byte)) => Some(byte),
            _ if !is_quoted && [self.delimiter, b'\r', b'\n'].contains(&byte) => Some(byte),
            // As databases dump their tables.
            b'n' if self.quote.is_none() => Some(b'\n'),
            b'r' if self.quote.is_none() => Some(b'\r'),
            b't' if self.quote.is_none() => Some(b'\t'),
            _ => None,
        };
        out.extend(self.escape.filter(|_| meant.is_none()));
        out.push(meant.unwrap_or(byte));
        meant.is_some()
    }
}

pub type UsesQuoting<'a> = Box<dyn FnOnce() -> Result<bool> + 'a>;

pub struct Records<'a, R> {
    from: R,
    pub dialect: Dialect,
    /// By byte: whether it may be more than text.
    is_mark: [bool; 256],
    line: u64,
    follows_return: bool,
    /// One space after a delimiter is part of the delimiter.
    pub is_spaced: bool,
    /// Asked when a field first starts with a quote.
    pub uses_quoting: Option<UsesQuoting<'a>>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Start,
    /// As `Start`, past the space that follows a delimiter.
    Spaced,
    Plain,
    Quoted,
    /// A quote within quotes, which ends the field unless another follows.
    Closing,
}

impl<'a, R: BufRead> Records<'a, R> {
    pub fn new(from: R, dialect: Dialect) -> Records<'a, R> {
        let mut is_mark = [false; 256];
        for mark in [dialect.delimiter, b'\r', b'\n'].into_iter().chain(dialect.quote).chain(dialect.escape) {
            is_mark[usize::from(mark)] = true;
        }
        Records { from, dialect, is_mark, line: 1, follows_return: false, is_spaced: false, uses_quoting: None }
    }

    /// False at the end of the file.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        record.bytes.clear();
        record.fields.clear();
        record.line = self.line;
        let start = self.line;
        let mut state = State::Start;
        let mut follows_escape = false;
        let mut has_escape = false;
        loop {
            let (buffer, mut used, mut is_whole) = (self.from.fill_buf()?, 0, false);
            if buffer.is_empty() {
                ensure!(
                    state != State::Quoted,
                    "a quote in the record on line {start} is never closed; the file may be cut short, or the Store \
                     needs spec.connection.escape, or quote: none"
                );
                ensure!(!follows_escape, "line {} ends with the escape; the file may be cut short", self.line);
                let has_record = state != State::Start || !record.fields.is_empty();
                record.fields.push((record.bytes.len(), state == State::Closing || has_escape));
                return Ok(has_record);
            }
            while used < buffer.len() && !is_whole {
                let byte = buffer[used];
                used += 1;
                let is_second_half = std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n';
                self.line += u64::from(matches!(byte, b'\r' | b'\n') && !is_second_half);
                let is_quote = self.dialect.quote == Some(byte);
                match state {
                    _ if follows_escape => {
                        has_escape |= self.dialect.unescape(byte, state == State::Quoted, &mut record.bytes);
                        follows_escape = false;
                    }
                    State::Start if byte == b' ' && self.is_spaced && !record.fields.is_empty() => {
                        state = State::Spaced
                    }
                    State::Start | State::Spaced if is_quote => {
                        state = State::Quoted;
                        if !self.uses_quoting.take().map_or(Ok(true), |ask| ask())? {
                            self.dialect.quote = None;
                            record.bytes.push(byte);
                            state = State::Plain;
                        }
                    }
                    State::Quoted if is_quote => state = State::Closing,
                    State::Closing if is_quote => {
                        record.bytes.push(byte);
                        state = State::Quoted;
                    }
                    State::Quoted if self.dialect.escape == Some(byte) => follows_escape = true,
                    State::Quoted => record.bytes.push(byte),
                    _ if is_second_half => {}
                    _ if byte == self.dialect.delimiter || matches!(byte, b'\r' | b'\n') => {
                        record
                            .fields
                            .push((record.bytes.len(), std::mem::take(&mut has_escape) || state == State::Closing));
                        state = State::Start;
                        is_whole = byte != self.dialect.delimiter;
                    }
                    State::Closing => {
                        let setting =
                            if record.bytes.ends_with(b"\\") { "escape to a backslash" } else { "quote to none" };
                        bail!(
                            "line {}: text follows a closing quote; write a quote within quotes as \"\", or set the \
                             Store's spec.connection.{setting}",
                            self.line
                        )
                    }
                    _ => {
                        follows_escape = self.dialect.escape == Some(byte);
                        if !follows_escape {
                            record.bytes.push(byte);
                        }
                        state = State::Plain;
                    }
                }
                if matches!(state, State::Plain | State::Quoted) && !follows_escape {
                    let length = buffer[used..].iter().take_while(|byte| !self.is_mark[usize::from(**byte)]).count();
                    record.bytes.extend_from_slice(&buffer[used..used + length]);
                    self.follows_return &= length == 0;
                    used += length;
                }
            }
            self.from.consume(used);
            ensure!(
                record.bytes.len() <= limits::VALUE_BYTES,
                limits::too_large(&format!("the record on line {start}"))
            );
            limits::check_columns(record.fields.len()).map_err(|error| error.context(format!("line {start}")))?;
            if is_whole {
                return Ok(true);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use super::*;

    #[test]
    fn any_records_read_back_however_they_are_buffered() {
        let mut random = fastrand::Rng::with_seed(13);
        for _ in 0..500 {
            let cell = |random: &mut fastrand::Rng| {
                let text: String =
                    (0..random.usize(0..4)).map(|_| random.choice(['a', ';', '"', '\r', '\n', 'é']).unwrap()).collect();
                random.bool().then_some(text)
            };
            let rows: Vec<Vec<_>> =
                (0..random.usize(0..5)).map(|_| (0..3).map(|_| cell(&mut random)).collect()).collect();
            let quoted = |cell: &Option<String>| {
                cell.as_ref().map(|it| format!("\"{}\"", it.replace('"', "\"\""))).unwrap_or_default()
            };
            let lines: Vec<_> = rows.iter().map(|row| Vec::from_iter(row.iter().map(quoted)).join(";")).collect();
            let text = lines.join(random.choice(["\n", "\r\n", "\r"]).unwrap());
            let dialect = Dialect { delimiter: b';', quote: Some(b'"'), escape: None };
            let mut records = Records::new(BufReader::with_capacity(random.usize(1..9), text.as_bytes()), dialect);
            let (mut record, mut read) = (Record::default(), Vec::new());
            while records.next(&mut record).unwrap() {
                read.push(Vec::from_iter(
                    record.cells().map(|cell| cell.map(|it| String::from_utf8(it.into()).unwrap())),
                ));
            }
            assert_eq!(read, rows, "{text:?}");
        }
    }
}
