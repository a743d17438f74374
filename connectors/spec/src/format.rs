//! The formats of files and messages.

/// How rows are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    /// Apache Parquet.
    Parquet,
    /// Text, with a header.
    Csv,
    /// One object per line.
    Json,
    /// An object container file.
    Avro,
    /// Of a table, whose files are Parquet.
    Delta,
    /// Likewise, in a catalog.
    Iceberg,
}

impl Format {
    /// The usual one comes first.
    pub const ALL: [Format; 6] =
        [Format::Parquet, Format::Csv, Format::Json, Format::Avro, Format::Delta, Format::Iceberg];

    /// From a DataSet's `format`, or the ending of a file.
    pub fn named(name: &str) -> Option<Format> {
        match name.to_lowercase().as_str() {
            "parq" | "pq" => Some(Format::Parquet),
            "tsv" => Some(Format::Csv),
            "jsonl" | "ndjson" => Some(Format::Json),
            other => Format::ALL.into_iter().find(|format| format.name() == other),
        }
    }

    /// As a DataSet spells it. It is stored.
    pub fn name(self) -> &'static str {
        ["parquet", "csv", "json", "avro", "delta", "iceberg"][self as usize]
    }

    /// For messages.
    pub fn title(self) -> &'static str {
        ["Parquet", "CSV", "JSON", "Avro", "Delta", "Iceberg"][self as usize]
    }

    /// Whether its types are declared or inferred, and not stored.
    pub fn is_text(self) -> bool {
        matches!(self, Format::Csv | Format::Json)
    }

    /// Whether a log says which files count, so that rows can be upserted and partitioned, by one writer at a time.
    pub fn is_table(self) -> bool {
        matches!(self, Format::Delta | Format::Iceberg)
    }
}
