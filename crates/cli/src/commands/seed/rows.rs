//! Seed rows from a manifest, a CSV file or a JSON file. Values stay the text that was written.

use std::{fs::File, path::Path};

use anyhow::{Context, Result, ensure};
use datakit_api::Column;
use datakit_connector::seed::{TextRow, TextRows};
use datakit_connector_objects::read_text_rows;
use datakit_spec::Format;

use crate::manifest::{
    text,
    yaml::{Content, Node},
};

const MAX_BYTES: usize = 256 << 20;

pub fn inline(items: &[Node]) -> TextRows {
    let mut rows = TextRows::default();
    let text = |node: &Node| match &node.content {
        Content::Null => None,
        Content::Plain(text) | Content::Quoted(text) => Some(text.to_string()),
        Content::List(_) | Content::Map(_) => Some(node.to_value().to_string()),
    };
    for item in items {
        push(&mut rows, item.at.line.into(), item.fields().iter().map(|(key, value)| (key.as_str(), text(value))));
    }
    rows
}

pub async fn from_file(path: &Path, declared: &[Column]) -> Result<TextRows> {
    let read = async {
        let file = File::open(path)?;
        ensure!(file.metadata()?.len() <= MAX_BYTES as u64, "the file is over the limit of {} MiB", MAX_BYTES >> 20);
        let format = path.extension().and_then(|ending| Format::named(ending.to_str()?));
        let format = format.filter(|it| it.is_text());
        let format = format.context("a seed file's name ends in .csv or .json")?;
        let names = declared.iter().map(|column| column.name.clone()).collect();
        let mut read = read_text_rows(text::read(file, MAX_BYTES)?, format, names).await?;
        // An empty field of a seed is the empty string, where its column holds text.
        for value in read.rows.iter_mut().flat_map(|row| &mut row.values).filter(|_| format == Format::Csv) {
            value.get_or_insert_default();
        }
        Ok(read)
    };
    read.await.with_context(|| path.display().to_string())
}

fn push<'a>(rows: &mut TextRows, line: u64, fields: impl Iterator<Item = (&'a str, Option<String>)>) {
    let mut values = Vec::new();
    for (name, value) in fields {
        let index = rows.columns.iter().position(|known| known == name).unwrap_or(rows.columns.len());
        rows.columns.extend((index == rows.columns.len()).then(|| name.into()));
        values.resize(rows.columns.len(), None);
        values[index] = value;
    }
    rows.rows.push(TextRow { line, values });
}
