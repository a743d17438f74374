//! Splits CSV into records. The `csv` crate cannot tell null from `""`, and takes a file that ends inside quotes.

use std::io::BufRead;

use anyhow::{Result, bail, ensure};
use datakit_connector::limits;

#[derive(Clone, Default)]
pub struct Record {
    /// Where it starts, from 1.
    pub line: u64,
    bytes: Vec<u8>,
    /// Where each field ends, and whether it was quoted.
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

    pub fn cells(&self) -> impl Iterator<Item = Option<&[u8]>> {
        (0..self.len()).map(|index| self.cell(index))
    }
}

pub struct Records<R> {
    from: R,
    delimiter: u8,
    line: u64,
    follows_return: bool,
    /// One space after a delimiter is part of the delimiter.
    pub is_spaced: bool,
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

impl<R: BufRead> Records<R> {
    pub fn new(from: R, delimiter: u8) -> Records<R> {
        Records { from, delimiter, line: 1, follows_return: false, is_spaced: false }
    }

    /// False at the end of the file.
    pub fn next(&mut self, record: &mut Record) -> Result<bool> {
        record.bytes.clear();
        record.fields.clear();
        record.line = self.line;
        let (mut state, start) = (State::Start, self.line);
        loop {
            let (buffer, mut used, mut is_whole) = (self.from.fill_buf()?, 0, false);
            if buffer.is_empty() {
                ensure!(
                    state != State::Quoted,
                    "a quote in the record on line {start} is never closed; the file may be cut short"
                );
                let has_record = state != State::Start || !record.fields.is_empty();
                record.fields.push((record.bytes.len(), state == State::Closing));
                return Ok(has_record);
            }
            while used < buffer.len() && !is_whole {
                let byte = buffer[used];
                used += 1;
                let is_second_half = std::mem::replace(&mut self.follows_return, byte == b'\r') && byte == b'\n';
                self.line += u64::from(matches!(byte, b'\r' | b'\n') && !is_second_half);
                match (state, byte) {
                    (State::Start, b' ') if self.is_spaced && !record.fields.is_empty() => state = State::Spaced,
                    (State::Start | State::Spaced, b'"') => state = State::Quoted,
                    (State::Quoted, b'"') => state = State::Closing,
                    (State::Quoted, _) | (State::Closing, b'"') => {
                        record.bytes.push(byte);
                        state = State::Quoted;
                    }
                    _ if is_second_half => {}
                    _ if byte == self.delimiter || matches!(byte, b'\r' | b'\n') => {
                        record.fields.push((record.bytes.len(), state == State::Closing));
                        (state, is_whole) = (State::Start, byte != self.delimiter);
                    }
                    (State::Closing, _) => {
                        bail!("line {}: text follows a closing quote; write a quote within quotes as \"\"", self.line)
                    }
                    _ => {
                        record.bytes.push(byte);
                        state = State::Plain;
                    }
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
            let mut records = Records::new(BufReader::with_capacity(random.usize(1..9), text.as_bytes()), b';');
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
