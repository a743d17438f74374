//! The records below a header, each held to its shape, and their wanted cells.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use arrow_schema::DataType;

use super::{
    layout::{self, Layout, Rest},
    records::Record,
};
use crate::format::{Input, Options, Wanted, options::Quote};

pub struct Rows<'a> {
    options: &'a Options,
    layout: Layout,
    records: Rest<'a>,
    record: Record,
    /// Up to the last column that has a name. Spreadsheets add empty ones, and leave them off some rows.
    width: usize,
    /// For each wanted column: its position, and whether it is text.
    wanted: Vec<(Option<usize>, bool)>,
    empty_rows: usize,
}

impl<'a> Rows<'a> {
    /// None for a file with nothing in it.
    pub fn open(input: Input<'a>, wanted: &[Wanted]) -> Result<Option<Rows<'a>>> {
        let Some((layout, records)) = layout::open(input)? else { return Ok(None) };
        let mut positions: HashMap<&str, Vec<usize>> = HashMap::new();
        for (position, name) in layout.names.iter().enumerate() {
            positions.entry(name).or_default().push(position);
        }
        let mut columns = Vec::new();
        for Wanted { found, .. } in wanted {
            let name = found.name().as_str();
            let places = positions.get(name).map(Vec::as_slice).unwrap_or_default();
            ensure!(
                places.len() <= 1,
                "the header on line {} names {name:?} twice; rename one, or leave it out of the output's schema",
                layout.header_line
            );
            columns
                .push((places.first().copied(), *found.data_type() == DataType::Utf8 && found.metadata().is_empty()));
        }
        let width = layout.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        let record = Record::default();
        Ok(Some(Rows { options: input.options, layout, records, record, width, wanted: columns, empty_rows: 0 }))
    }

    pub fn delimiter(&self) -> u8 {
        self.records.dialect.delimiter
    }

    /// Moves to the next row, and returns its line.
    pub fn advance(&mut self) -> Result<Option<u64>> {
        while self.records.next(&mut self.record)? {
            if !self.record.is_empty() {
                return self.check().map(|()| Some(self.record.line));
            }
            self.empty_rows += usize::from(self.record.len() >= self.width);
        }
        Ok(None)
    }

    /// One for each wanted column.
    pub fn cells(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.wanted.iter().map(move |&(position, is_text)| {
            let position = position?;
            let cell = self.record.cell(position)?;
            let is_null = self.options.null_values.iter().any(|word| word.as_bytes() == cell)
                && !(is_text && self.record.is_quoted(position));
            (!is_null).then_some(cell)
        })
    }

    /// Once all rows have been read.
    pub fn notes(&self) -> Vec<String> {
        let Layout { title_lines, header_line, .. } = self.layout;
        let found_no_quoting = self.options.quote == Quote::Usual && self.records.dialect.quote.is_none();
        let notes = [
            (title_lines > 0).then(|| format!("passed over the lines above the header on line {header_line}")),
            (self.empty_rows > 0).then(|| format!("passed over empty rows: {}", self.empty_rows)),
            found_no_quoting.then(|| "its quotes are read as text, since each line is a whole row".to_string()),
        ];
        notes.into_iter().flatten().collect()
    }

    fn check(&self) -> Result<()> {
        let Rows { record, width, layout: Layout { names, header_line, .. }, .. } = self;
        let line = record.line;
        let is_unnamed = |index: usize| names.get(index).is_none_or(String::is_empty);
        let stray =
            (0..record.len()).find(|it| is_unnamed(*it) && record.cell(*it).is_some_and(|cell| !cell.is_empty()));
        if record.len() < *width || (record.len() > names.len() && stray.is_some()) {
            let expected = match self.options.has_header {
                true => format!("the header on line {header_line}"),
                false => "the input's schema, or else the first line,".to_string(),
            };
            bail!(
                "line {line} has {} fields, and {expected} has {width}; the file is cut short, a value with the \
                 delimiter in it lacks quotes, or the Store needs spec.connection.delimiter, quote, escape or skip_rows",
                record.len()
            );
        }
        if let Some(index) = stray {
            bail!(
                "line {line} has a value in column {}, which has no name; name it, or if line {header_line} is a title, \
                 set the Store's spec.connection.skip_rows",
                index + 1
            );
        }
        let is_header =
            *width > 1 && record.cells().zip(names).all(|(cell, name)| cell.unwrap_or_default() == name.as_bytes());
        ensure!(!is_header, "line {line} repeats the header; remove it, or split the file there");
        Ok(())
    }
}
