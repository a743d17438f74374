//! Sample rows, as the text that their author wrote.

use std::fmt;

/// What one table is to hold.
pub struct TableSeed {
    /// With its schema, if the DataSet or the Store names one.
    pub table: String,
    /// The names and declared types of its columns, should it have to be made.
    pub declared: Vec<(String, String)>,
    /// The name of this set of rows.
    pub profile: String,
    /// The file that has them, for messages.
    pub origin: String,
    /// They replace all that the table has.
    pub rows: TextRows,
    /// Also if the table has them already, or has rows that no seed put there.
    pub is_forced: bool,
}

/// The rows of a CSV or JSON file. Nested JSON stays JSON.
#[derive(Default)]
pub struct TextRows {
    /// Their names.
    pub columns: Vec<String>,
    /// In the order of the file.
    pub rows: Vec<TextRow>,
}

/// One of them.
pub struct TextRow {
    /// Where it starts in the file.
    pub line: u64,
    /// One for each column. Those that it lacks at its end are null.
    pub values: Vec<Option<String>>,
}

/// The error of a seed that names a column which its table lacks.
#[derive(Debug)]
pub struct UnknownColumn {
    /// As the seed has it.
    pub name: String,
    /// Those of the table.
    pub known: Vec<String>,
}

impl fmt::Display for UnknownColumn {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "the table has no column {:?}", self.name)
    }
}

impl std::error::Error for UnknownColumn {}
