//! The errors that a caller may act on. They travel inside `anyhow::Error`, under whatever context is added.

use std::fmt;

use arrow_array::RecordBatch;

use crate::{table, text};

const LONGEST_KEY: usize = 200;

#[derive(Debug)]
pub enum Error {
    /// The same work may well succeed if it is done again.
    Transient(String),
    /// The source's tables are no longer as they were planned for, so the round is to start again.
    Outdated(String),
    /// The source does not list its tables, though it may find them as it reads.
    Unlisted(String),
    /// A value cannot arrive unchanged.
    Value { column: String, key: Option<String>, problem: String },
}

/// What is wrong with one cell, from code that sees only its column.
#[derive(Debug, PartialEq)]
pub struct RowError {
    pub row: usize,
    pub problem: String,
}

impl RowError {
    pub fn new(row: usize, problem: impl Into<String>) -> RowError {
        RowError { row, problem: problem.into() }
    }
}

impl Error {
    pub fn is_transient(error: &anyhow::Error) -> bool {
        error.chain().any(|cause| matches!(cause.downcast_ref(), Some(Error::Transient(_))))
    }

    pub fn is_outdated(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Error::Outdated(_)))
    }

    pub fn is_unlisted(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Error::Unlisted(_)))
    }

    /// Adds the column and the row's key to a [`RowError`], and the column to any other.
    pub fn in_column(error: impl Into<anyhow::Error>, batch: &RecordBatch, column: &str) -> anyhow::Error {
        match error.into().downcast::<RowError>() {
            Ok(RowError { row, problem }) => {
                Error::Value { column: column.into(), key: key(batch, row), problem }.into()
            }
            Err(other) => other.context(format!("column {column:?}")),
        }
    }
}

fn key(batch: &RecordBatch, row: usize) -> Option<String> {
    let columns = batch.schema_ref().fields().iter().zip(batch.columns());
    let parts = columns.filter(|(field, _)| table::identifies_row(field)).map(|(field, column)| {
        let value = text::of_cell(field, column, row).ok()??;
        Some(format!("{} = {}", field.name(), &value[..value.floor_char_boundary(LONGEST_KEY)]))
    });
    Some(parts.collect::<Option<Vec<_>>>()?.join(", ")).filter(|key| !key.is_empty())
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Error::Transient(message) | Error::Outdated(message) | Error::Unlisted(message) => out.write_str(message),
            Error::Value { column, key: None, problem } => write!(out, "column {column:?}: {problem}"),
            Error::Value { column, key: Some(key), problem } => {
                write!(out, "column {column:?}, in the row with {key}: {problem}")
            }
        }
    }
}

impl fmt::Display for RowError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.problem)
    }
}

impl std::error::Error for Error {}
impl std::error::Error for RowError {}
