//! CSV and JSON as people save them give the clean result, or a message that names the cause.
#![allow(clippy::unwrap_used)]

mod dialects;
mod encodings;
mod forms;
mod limits;

use std::{fs, io::Write};

use anyhow::{Result, bail};
use datakit_connector::{Environment, Message, ReadRequest, Selection, Settings, TableRequest, plain, table};
use datakit_connector_objects::FILE;
use flate2::{Compression, write::GzEncoder};
use serde_json::Value;
use tokio::runtime::Runtime;

/// The rows of a table of `files`, each as the line that a JSON output would have, which shows types and digits.
/// `schema` is the input's, such as `id integer, name string`, and `connection` is the Store's.
fn lines(files: &[(&str, &[u8])], schema: &str, mut connection: Value) -> Result<Vec<String>> {
    let lake = tempfile::tempdir().unwrap();
    let folder = lake.path().join("p/t");
    fs::create_dir_all(&folder).unwrap();
    for (name, content) in files {
        fs::write(folder.join(name), content).unwrap();
    }
    connection["path"] = Value::from(lake.path().to_str().unwrap());
    let settings = Settings(connection.as_object().unwrap().clone());
    let columns = schema.split(", ").filter_map(|column| column.split_once(' '));
    let declared = Vec::from_iter(columns.map(|(name, type_)| (name.to_string(), type_.to_string())));
    let in_order = declared.iter().map(|(name, _)| name.clone()).collect();
    let selection = Selection { prefix: "p".into(), declared, in_order, ..Selection::default() };
    Runtime::new().unwrap().block_on(read_table(&settings, &selection))
}

async fn read_table(settings: &Settings, selection: &Selection) -> Result<Vec<String>> {
    let connector = (FILE.open)(settings, &Environment::default())?;
    let mut source = connector.source(selection)?;
    let listed = source.tables().await?;
    assert_eq!(listed.len(), 1, "{:?}", source.notes());
    if let Some(why) = listed[0].metadata.get(table::BROKEN) {
        bail!("{why}");
    }
    let tables = vec![TableRequest { name: table::name(&listed[0])?.into(), ..TableRequest::default() }];
    source.begin(&tables).await?;
    let mut reading = source.read_all(ReadRequest { tables, ..ReadRequest::default() }).await?;
    let mut lines = Vec::new();
    while let Some(message) = reading.next().await? {
        let Message::Rows(batch) = message else { continue };
        let batch = plain::batch(&batch, &plain::schema(batch.schema_ref()))?;
        let columns = Vec::from_iter(0..batch.num_columns());
        for row in 0..batch.num_rows() {
            let mut line = String::new();
            plain::write_json_object(&batch, &columns, row, &mut line)?;
            lines.push(line);
        }
    }
    Ok(lines)
}

/// The rows of one file as an array of objects, or else the error as a string, for a failed comparison to show.
fn read(name: &str, content: impl AsRef<[u8]>, schema: &str, connection: Value) -> Value {
    match lines(&[(name, content.as_ref())], schema, connection) {
        Ok(lines) => Value::Array(lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect()),
        Err(error) => Value::String(format!("{error:#}")),
    }
}

/// `outcome` is what [`read`] gave.
#[track_caller]
fn assert_refused(outcome: Value, said: &[&str]) {
    let is_refused = outcome.as_str().is_some_and(|error| said.iter().all(|part| error.contains(*part)));
    assert!(is_refused, "expected an error with {said:?}, and got {outcome}");
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn zstandard(text: &str) -> Vec<u8> {
    zstd::encode_all(text.as_bytes(), 0).unwrap()
}

fn utf_16le(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn utf_16be(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}
