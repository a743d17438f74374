//! Seed rows from a manifest, a CSV file or a JSON file. Values stay the text that was written.

use std::{fs::File, path::Path};

use anyhow::{Context, Result, ensure};
use datakit_connector_objects::{Format, TextRow, TextRows};

use crate::{
    api::Column,
    manifest::{
        text,
        yaml::{Content, Node},
    },
};

const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub struct Rows {
    /// The file, for messages.
    pub origin: String,
    pub columns: Vec<String>,
    /// The values that one lacks at its end are null.
    pub records: Vec<TextRow>,
}

impl Rows {
    pub fn inline(path: &Path, items: &[Node]) -> Rows {
        let mut rows = Rows { origin: path.display().to_string(), ..Rows::default() };
        let text = |node: &Node| match &node.content {
            Content::Null => None,
            Content::Plain(text) | Content::Quoted(text) => Some(text.to_string()),
            Content::List(_) | Content::Map(_) => Some(node.to_value().to_string()),
        };
        for item in items {
            rows.push(item.at.line.into(), item.fields().iter().map(|(key, value)| (key.as_str(), text(value))));
        }
        rows
    }

    pub async fn from_file(path: &Path, declared: &[Column]) -> Result<Rows> {
        let read = async {
            let file = File::open(path)?;
            ensure!(
                file.metadata()?.len() <= MAX_BYTES as u64,
                "the file is over the limit of {} MiB",
                MAX_BYTES >> 20
            );
            let format = path.extension().and_then(|ending| Format::named(ending.to_str()?));
            let format = format.filter(|it| matches!(it, Format::Csv | Format::Json));
            let format = format.context("a seed file's name ends in .csv or .json")?;
            let names = declared.iter().map(|column| column.name.clone()).collect();
            let mut read = TextRows::read(text::read(file, MAX_BYTES)?, format, names).await?;
            // An empty field of a seed is the empty string, where its column holds text.
            for value in read.rows.iter_mut().flat_map(|row| &mut row.values).filter(|_| format == Format::Csv) {
                value.get_or_insert_default();
            }
            Ok(read)
        };
        let origin = path.display().to_string();
        let TextRows { columns, rows } = read.await.with_context(|| origin.clone())?;
        Ok(Rows { origin, columns, records: rows })
    }

    fn push<'a>(&mut self, line: u64, fields: impl Iterator<Item = (&'a str, Option<String>)>) {
        let mut values = Vec::new();
        for (name, value) in fields {
            let index = self.columns.iter().position(|known| known == name).unwrap_or(self.columns.len());
            self.columns.extend((index == self.columns.len()).then(|| name.into()));
            values.resize(self.columns.len(), None);
            values[index] = value;
        }
        self.records.push(TextRow { line, values });
    }
}
