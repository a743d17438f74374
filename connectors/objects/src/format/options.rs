//! The settings that say how files are read and written.

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::Settings;
use datakit_spec::Format;
use encoding_rs::Encoding;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

/// The settings that say how text is read.
const READING_KEYS: [&str; 10] = [
    "delimiter",
    "format_spec.delimiter",
    "format_spec.skip_header",
    "encoding",
    "skip_rows",
    "quote",
    "escape",
    "null_values",
    "date_format",
    "decimal_separator",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    None,
    Snappy,
    Gzip,
    Zstd,
}

/// What quotes a field of CSV that is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Quote {
    /// `"`, unless a file of tabs shows that it has no quoting.
    Usual,
    None,
    Given(u8),
}

#[derive(Clone)]
pub struct Options {
    pub format: Option<Format>,
    pub compression: Option<Compression>,
    pub delimiter: Option<u8>,
    pub has_header: bool,
    pub skip_rows: usize,
    pub encoding: Option<&'static Encoding>,
    pub quote: Quote,
    pub escape: Option<u8>,
    pub null_values: Vec<String>,
    pub date_format: Option<String>,
    pub has_decimal_comma: Option<bool>,
    /// Differs once the settings may read a file otherwise. It is stored.
    pub reading_digest: String,
    pub row_group_rows: Option<usize>,
    /// Only the encodings of the first version of Parquet are used, for old readers.
    pub is_parquet_1: bool,
    /// Parquet keeps its own types for uuid, time and nanoseconds, which Spark cannot open.
    pub has_native_types: bool,
}

impl Options {
    pub fn new(settings: &Settings) -> Result<Options> {
        let compression = settings.text(&["compression"]).map(|name| match name.as_str() {
            "none" => Ok(Compression::None),
            "snappy" => Ok(Compression::Snappy),
            "gzip" => Ok(Compression::Gzip),
            "zstd" => Ok(Compression::Zstd),
            _ => bail!("spec.connection.compression must be none, snappy, gzip or zstd"),
        });
        let delimiter = settings.text(&["delimiter", "format_spec.delimiter"]).map(|text| match text.as_bytes() {
            b"\\t" => Ok(b'\t'),
            [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
            _ => bail!("spec.connection.delimiter must be one ASCII character, and no quote or line break"),
        });
        let encoding = settings.text(&["encoding"]).map(|label| {
            Encoding::for_label(label.as_bytes())
                .context("spec.connection.encoding must be a name such as windows-1252")
        });
        let quote = match settings.text(&["quote"]).as_deref() {
            None if settings.0.get("quote").is_some_and(|it| it == "") => Quote::None,
            None => Quote::Usual,
            Some("none" | "false") => Quote::None,
            Some(text) => Quote::Given(mark(text).context("spec.connection.quote must be one ASCII mark, or none")?),
        };
        let escape = settings
            .text(&["escape"])
            .map(|text| mark(&text).context("spec.connection.escape must be one ASCII mark, such as a backslash"));
        let date_format = settings.text(&["date_format"]);
        ensure!(
            date_format.as_ref().is_none_or(|format| format.contains('%')),
            "spec.connection.date_format must be in the notation of strftime, such as %d.%m.%Y"
        );
        let has_decimal_comma = settings.text(&["decimal_separator"]).map(|text| match text.as_str() {
            "," => Ok(true),
            "." => Ok(false),
            _ => bail!("spec.connection.decimal_separator must be a point or a comma"),
        });
        // A date that was read without a format had only one reading.
        let given = READING_KEYS
            .iter()
            .filter(|key| **key != "date_format")
            .filter_map(|key| Some(format!("{key}={}\n", settings.text(&[*key])?)));
        let options = Options {
            format: None,
            compression: compression.transpose()?,
            delimiter: delimiter.transpose()?,
            has_header: settings.flag(&["format_spec.skip_header"])? != Some(true),
            is_parquet_1: settings.text(&["format_spec.version"]).as_deref() == Some("v1.0"),
            has_native_types: settings.flag(&["format_spec.native_types"])? == Some(true),
            skip_rows: settings.count(&["skip_rows"])?.unwrap_or(0),
            encoding: encoding.transpose()?,
            quote,
            escape: escape.transpose()?,
            null_values: null_values(settings)?,
            date_format,
            has_decimal_comma: has_decimal_comma.transpose()?,
            reading_digest: format!("{:x}", xxh3_64(String::from_iter(given).as_bytes())),
            row_group_rows: settings.count(&["format_spec.max_row_group_length"])?.filter(|rows| *rows > 0),
        };
        options.with_format(settings.text(&["format"]).as_deref())
    }

    pub fn with_format(&self, name: Option<&str>) -> Result<Options> {
        let named = |name| {
            Format::named(name).with_context(|| {
                format!(
                    "the format {name:?} is not supported; use {}",
                    datakit_spec::alternatives(Format::ALL.map(Format::name))
                )
            })
        };
        let delimiter = self.delimiter.or((name == Some("tsv")).then_some(b'\t'));
        Ok(Options { format: name.map(named).transpose()?.or(self.format), delimiter, ..self.clone() })
    }

    pub fn compression(&self) -> Compression {
        let is_text = self.format.is_some_and(Format::is_text);
        self.compression.unwrap_or(if is_text { Compression::None } else { Compression::Snappy })
    }

    /// Differs once the settings would write the same rows as other bytes.
    pub fn written_form(&self) -> String {
        let text = (self.format.map(Format::name), self.compression() as u8, self.delimiter, self.has_header);
        format!("{text:?} {:?}", (self.row_group_rows, self.is_parquet_1, self.has_native_types))
    }

    /// Of the files that are written.
    pub fn ending(&self) -> Result<String> {
        let format = self.format.unwrap_or(Format::Parquet);
        let outer = match self.compression() {
            _ if !format.is_text() => "",
            Compression::None => "",
            Compression::Gzip => ".gz",
            Compression::Zstd => ".zst",
            Compression::Snappy => {
                bail!("spec.connection.compression must be none, gzip or zstd for {}", format.title())
            }
        };
        Ok(format!("{}{outer}", format.title().to_lowercase()))
    }
}

fn mark(text: &str) -> Option<u8> {
    match text.as_bytes() {
        [byte] if byte.is_ascii_punctuation() => Some(*byte),
        _ => None,
    }
}

/// A list, or one word.
fn null_values(settings: &Settings) -> Result<Vec<String>> {
    let Some(text) = settings.text(&["null_values"]) else { return Ok(Vec::new()) };
    let Ok(values) = serde_json::from_str::<Vec<Value>>(&text) else { return Ok(vec![text]) };
    let word = |value: Value| match value {
        Value::String(word) => Ok(word),
        Value::Number(number) => Ok(number.to_string()),
        _ => bail!("spec.connection.null_values must be a list of text; put quotes around a word such as NULL"),
    };
    values.into_iter().map(word).collect()
}
