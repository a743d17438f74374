//! What the server said of a failure, and the loss of a connection.

use std::fmt;

use tokio_postgres::error::{DbError, SqlState};

#[derive(Debug)]
struct ServerError(DbError);

/// The context of an error by which a connection ended.
#[derive(Debug)]
pub struct Lost;

impl fmt::Display for ServerError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let ServerError(answer) = self;
        let code = answer.code().code();
        // Other details quote whole rows. These quote a key, or the objects that are in the way.
        let detail = answer.detail().filter(|_| ["23505", "23503", "2BP01", "0A000", "40001"].contains(&code));
        let place = answer.where_().into_iter().flat_map(|it| it.lines()).find(|line| line.starts_with("COPY "));
        let column = place.and_then(|place| place.split_once(", column ")).map(|(_, name)| format!("column {name:?}"));
        let fix = match code {
            "55P03" => Some("another session holds a lock for longer than lock_timeout; try again later, or raise it"),
            "57014" if answer.message().contains("timeout") => Some("raise statement_timeout for this user"),
            "53200" if answer.hint().is_some_and(|hint| hint.contains("max_locks_per_transaction")) => Some(
                "the server cannot lock so many tables at once; raise its max_locks_per_transaction, or divide the \
                 tables among several Transforms",
            ),
            _ => answer.hint(),
        };
        let parts = [column.as_deref(), Some(answer.message()), detail, fix].into_iter().flatten();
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
        Some(answer) => ServerError(answer.clone()).into(),
        None if error.is_closed() => anyhow::Error::from(error).context(Lost),
        None => error.into(),
    }
}

pub fn find(error: &anyhow::Error) -> Option<&DbError> {
    error.downcast_ref().map(|ServerError(answer)| answer)
}

pub fn code(error: &anyhow::Error) -> Option<&SqlState> {
    find(error).map(DbError::code)
}

/// Whether the connection failed with no word from the server.
pub fn is_of_connection(error: &anyhow::Error) -> bool {
    error.is::<Lost>() || error.is::<tokio_postgres::Error>()
}
