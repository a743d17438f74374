//! Debezium's envelope: what a message does to its table.

use datakit_connector::changes::Operation;

use super::{
    decoding::Failure,
    members::{Entries, entries_of, find},
};
use crate::{
    encoding::debezium::{UNAVAILABLE, unavailable_bytes},
    schemas::{Member, Members},
};

pub struct Change<'a> {
    pub operation: Operation,
    /// As it is afterwards, or for a delete, as much as is known of how it was.
    pub row: Option<Entries<'a>>,
    /// When the source committed it, in microseconds.
    pub time: Option<i64>,
}

/// None for a message that is about no row, such as a logical one.
pub fn parse<'a>(envelope: &Entries<'a>) -> Result<Option<Change<'a>>, Failure> {
    let operation = match find(envelope, "op").ok_or("the message has no op, so it is not Debezium's envelope")? {
        "\"c\"" | "\"r\"" => Operation::Insert,
        "\"u\"" => Operation::Update,
        "\"d\"" => Operation::Delete,
        "\"t\"" => Operation::Truncate,
        "\"m\"" => return Ok(None),
        _ => return Err("the message's op is none that Debezium has".into()),
    };
    let row = find(envelope, if operation.has_row() { "after" } else { "before" }).and_then(entries_of);
    if row.is_none() && operation.has_row() {
        return Err("the change has no row in after".into());
    }
    let source = find(envelope, "source").and_then(entries_of).unwrap_or_default();
    let number = |name| find(&source, name)?.parse::<i64>().ok();
    Ok(Some(Change { operation, row, time: number("ts_us").or_else(|| number("ts_ms")?.checked_mul(1000)) }))
}

/// Those of the row, from those of the envelope.
pub fn row_members(envelope: &[Member]) -> Option<Members> {
    envelope.iter().find(|member| member.name() == "after")?.members.clone()
}

/// Whether it stands for a large value that an update left alone, and the log therefore lacks.
pub fn is_unavailable(json: &str) -> bool {
    let bare = json.trim_matches(['[', ']', '{', '"']);
    match bare.as_bytes().first() {
        Some(b'_') => bare == UNAVAILABLE || (json.starts_with('{') && bare.starts_with(UNAVAILABLE)),
        Some(b'X') => bare == unavailable_bytes(),
        // An array of numbers has one for each of its bytes.
        Some(b'9') => {
            json.starts_with('[') && serde_json::from_str::<Vec<u8>>(json).is_ok_and(|it| it == UNAVAILABLE.as_bytes())
        }
        _ => false,
    }
}
