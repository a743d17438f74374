//! What the server said of a failure, and the loss of a connection.

use std::fmt;

use tokio_postgres::error::{DbError, SqlState};

use crate::messages::error_field;

#[derive(Debug)]
pub struct ServerError {
    pub code: SqlState,
    pub message: String,
    pub table: Option<String>,
    pub column: Option<String>,
    pub datatype: Option<String>,
    detail: Option<String>,
    hint: Option<String>,
    context: Option<String>,
}

/// The context of an error by which a connection ended.
#[derive(Debug)]
pub struct Lost;

impl ServerError {
    /// From the body of an error message.
    pub fn parse(body: &[u8]) -> ServerError {
        let [code, message, table, column, datatype, detail, hint, context] =
            b"CMtcdDHW".map(|letter| error_field(body, letter));
        let (code, message) = (SqlState::from_code(&code.unwrap_or_default()), message.unwrap_or_default());
        ServerError { code, message, table, column, datatype, detail, hint, context }
    }
}

impl From<&DbError> for ServerError {
    fn from(it: &DbError) -> ServerError {
        let [table, column, datatype, detail, hint, context] =
            [it.table(), it.column(), it.datatype(), it.detail(), it.hint(), it.where_()].map(|it| it.map(Into::into));
        ServerError {
            code: it.code().clone(),
            message: it.message().into(),
            table,
            column,
            datatype,
            detail,
            hint,
            context,
        }
    }
}

impl fmt::Display for ServerError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let code = self.code.code();
        // Other details quote whole rows. These quote a key, or the objects that are in the way.
        let detail = self.detail.as_deref().filter(|_| ["23505", "23503", "2BP01", "0A000", "40001"].contains(&code));
        let place = self.context.iter().flat_map(|it| it.lines()).find(|line| line.starts_with("COPY "));
        let column = place.and_then(|place| place.split_once(", column ")).map(|(_, name)| format!("column {name:?}"));
        let fix = match code {
            "55P03" => Some("another session holds a lock for longer than lock_timeout; try again later, or raise it"),
            "57014" if self.message.contains("timeout") => Some("raise statement_timeout for this user"),
            "53200" if self.hint.as_ref().is_some_and(|hint| hint.contains("max_locks_per_transaction")) => Some(
                "the server cannot lock so many tables at once; raise its max_locks_per_transaction, or divide the \
                 tables among several Transforms",
            ),
            _ => self.hint.as_deref(),
        };
        let parts = [column.as_deref(), Some(&self.message), detail, fix].into_iter().flatten();
        out.write_str(&parts.map(|part| part.trim_end_matches('.')).collect::<Vec<_>>().join(": "))
    }
}

impl std::error::Error for ServerError {}

impl fmt::Display for Lost {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("the connection to PostgreSQL was lost")
    }
}

pub fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(answer) => ServerError::from(answer).into(),
        None if error.is_closed() => anyhow::Error::from(error).context(Lost),
        None => error.into(),
    }
}

pub fn find(error: &anyhow::Error) -> Option<&ServerError> {
    error.downcast_ref()
}

pub fn code(error: &anyhow::Error) -> Option<&SqlState> {
    find(error).map(|error| &error.code)
}

/// Whether the connection failed with no word from the server.
pub fn is_of_connection(error: &anyhow::Error) -> bool {
    error.is::<Lost>() || error.is::<tokio_postgres::Error>()
}
