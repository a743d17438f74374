//! Text for people and data for programs.

use std::{
    io::{self, IsTerminal},
    sync::LazyLock,
};

use anstyle::AnsiColor;
use anyhow::Result;
use clap::ValueEnum;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use crate::client::requests::Reply;

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
    Yaml,
}

impl Format {
    /// Prints `data` in this format, or what `text` makes of it.
    pub fn print<T: Serialize>(self, data: &T, text: impl FnOnce(&T) -> Result<String>) -> Result<()> {
        let printed = match self {
            Format::Text => text(data)?,
            Format::Json => serde_json::to_string_pretty(data)?,
            Format::Yaml => yaml(data)?,
        };
        say!("{}", printed.trim_end_matches('\n'));
        Ok(())
    }
}

pub fn yaml(data: &impl Serialize) -> Result<String> {
    Ok(serde_saphyr::to_string(data)?)
}

pub fn documents<'a>(objects: impl IntoIterator<Item = &'a Value>) -> Result<String> {
    Ok(objects.into_iter().map(yaml).collect::<Result<Vec<_>>>()?.join("---\n"))
}

/// Colours text for standard output, if that is a terminal.
pub fn paint(colour: AnsiColor, text: &str) -> String {
    static ENABLED: LazyLock<bool> = LazyLock::new(|| {
        let variable = |name| std::env::var(name).unwrap_or_default();
        io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb"
    });
    let style = colour.on_default();
    if *ENABLED { format!("{style}{text}{style:#}") } else { text.into() }
}

/// Keeps text from a manifest or a status from driving the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}

/// Aligned columns, the first row being the header.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default();
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells =
            row.iter().zip(&widths).map(|(cell, width)| format!("{:width$}", printable(cell).replace('\n', " ")));
        format!("{}\n", cells.collect::<Vec<_>>().join("   ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn header(names: &[&str]) -> Vec<String> {
    names.iter().map(ToString::to_string).collect()
}

/// `1 error`, `2 errors`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// In a form that `kubectl apply` reads.
pub fn print_objects(format: Format, objects: &[Value]) -> Result<()> {
    let text = match format {
        Format::Json => format!("{:#}\n", serde_json::json!({"apiVersion": "v1", "kind": "List", "items": objects})),
        Format::Yaml | Format::Text => documents(objects)?,
    };
    Ok(io::Write::write_all(&mut io::stdout(), text.as_bytes())?)
}

pub fn print_reply(Reply { done, notes }: Reply) -> Result<()> {
    say!("{done}");
    notes.iter().for_each(|note| eprintln!("{note}"));
    Ok(())
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn ago(time: Timestamp) -> String {
    let seconds = Timestamp::now().duration_since(time).as_secs().max(0);
    let (size, unit) =
        [(86400, 'd'), (3600, 'h'), (60, 'm')].into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, 's'));
    format!("{}{unit} ago", seconds / size)
}
