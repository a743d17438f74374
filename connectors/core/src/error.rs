//! The errors that a caller may act on. They travel inside `anyhow::Error`, under whatever context is added.

use std::fmt;

/// An error of a kind that the engine knows.
#[derive(Debug)]
pub enum Error {
    /// The same work may well succeed if it is done again.
    Transient(String),
    /// The source's tables are no longer as they were planned for, so the round is to start again.
    Outdated(String),
    /// The source does not list its tables, though it may find them as it reads.
    Unlisted(String),
    /// A value cannot arrive unchanged.
    Value {
        /// The column's name.
        column: String,
        /// The row's key, if it has one.
        key: Option<String>,
        /// What is wrong, and the fix.
        problem: String,
    },
}

/// Which of a Store's settings a failure points to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// Nothing answers there.
    Address,
    /// The two sides do not agree on encryption.
    Tls,
    /// The password is wrong or missing.
    Login,
    /// The server does not admit this user in this way, whatever the password.
    Admission,
    /// There is no such key.
    AccessKey,
    /// The secret is not that of the key.
    SecretKey,
    /// The credentials are refused, or may not do this.
    Denied,
    /// There is no such database.
    Database,
    /// There is no such bucket or container.
    Bucket,
    /// The bucket is in another region.
    Region,
}

/// An error, or the context of one, whose connector has looked for a setting at fault.
#[derive(Debug)]
pub struct Diagnosed {
    /// What it found.
    pub cause: Option<Cause>,
    /// All that is shown.
    pub message: String,
}

impl Cause {
    /// That of the outermost [`Diagnosed`].
    pub fn of(error: &anyhow::Error) -> Option<Cause> {
        error.downcast_ref::<Diagnosed>()?.cause
    }

    /// An error, or the context of one.
    pub fn with(self, message: impl Into<String>) -> Diagnosed {
        Diagnosed { cause: Some(self), message: message.into() }
    }
}

impl fmt::Display for Diagnosed {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

/// What is wrong with one cell, from code that sees only its column.
#[derive(Debug, PartialEq)]
pub struct RowError {
    /// Its index in the column.
    pub row: usize,
    /// What is wrong, and the fix.
    pub problem: String,
}

/// The context of an error that one table at a destination is to blame for, by the table's name.
#[derive(Debug)]
pub struct FailedTable(pub String);

impl fmt::Display for FailedTable {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "table {:?}", self.0)
    }
}

impl RowError {
    /// For the cell at `row`.
    pub fn new(row: usize, problem: impl Into<String>) -> RowError {
        RowError { row, problem: problem.into() }
    }
}

impl Error {
    /// Whether any of its causes is [`Error::Transient`].
    pub fn is_transient(error: &anyhow::Error) -> bool {
        error.chain().any(|cause| matches!(cause.downcast_ref(), Some(Error::Transient(_))))
    }

    /// Whether it is [`Error::Outdated`].
    pub fn is_outdated(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Error::Outdated(_)))
    }

    /// Whether it is [`Error::Unlisted`].
    pub fn is_unlisted(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Error::Unlisted(_)))
    }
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

impl std::error::Error for Diagnosed {}
impl std::error::Error for Error {}
impl std::error::Error for RowError {}
