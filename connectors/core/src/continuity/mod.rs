//! Whether a saved position still holds: for cursors, logs, lists of files and offsets alike.
//!
//! After a run that succeeds, each output is what a first run would make, but for what its write mode keeps. So a
//! position is followed only while its [`Record`] matches the present. Nothing here does I/O.

mod causes;
mod record;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use self::causes::Extent;
pub use self::record::{Column, Keeps, Loss, Output, Owed, Record};
use crate::OnSchemaChange;

/// One table of a source, and its outputs, as a round finds them.
#[derive(Clone, Debug, Default)]
pub struct Present {
    /// What would be saved now.
    pub record: Record,
    /// What the source can give again.
    pub source: SourceKind,
    /// What is saved of how far it has been read.
    pub position: Position,
    /// By the keys of the record's outputs.
    pub abilities: BTreeMap<String, Abilities>,
    /// The Transform's choice.
    pub on_schema_change: OnSchemaChange,
    /// What a read from the beginning would send again.
    pub overlap: Overlap,
    /// Another table that is copied again, and cannot be without this one.
    pub copied_with: Option<String>,
}

/// What a source can give again.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum SourceKind {
    /// A table's rows, which are the whole truth.
    #[default]
    Table,
    /// Likewise, and its copy is a truncate and inserts, which any output can take.
    Log,
    /// Files or messages. Those that it no longer has still count.
    Collection,
}

/// How much a source still has of what it has sent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Overlap {
    /// Every row.
    All,
    /// Some, for all that is known.
    #[default]
    Part,
    /// No row.
    Nothing,
}

/// What is saved of how far a table has been read.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Position {
    /// Nothing.
    #[default]
    Missing,
    /// It was dropped on purpose.
    Reset,
    /// One that the source can go on from.
    Saved,
    /// One that it cannot, for this reason.
    Lost(String),
}

/// What an output can do with rows that it has been sent before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Abilities {
    /// It can remove this Transform's earlier rows.
    pub replaces: bool,
    /// A row takes the place of the one with its key.
    pub upserts: bool,
    /// Another table, which has a position of its own, has written to it.
    pub is_shared: bool,
}

/// What a round does with a table.
#[derive(Debug, PartialEq)]
pub enum Decision {
    /// It has never been read.
    Start,
    /// It is read from its position. The notes say what an output keeps that a first run would not make.
    Continue(Vec<String>),
    /// It is read whole.
    CopyAgain {
        /// For the notes.
        reason: String,
        /// By output.
        methods: BTreeMap<String, Method>,
    },
    /// Either would lose or double rows. This says why, and what would settle it.
    Refuse(String),
}

/// How an output takes a new copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// This Transform's earlier rows go.
    Replace,
    /// By key, and none goes.
    Upsert,
    /// As any other rows.
    Add,
}

/// `saved` is None for a table that is new, and for a position from a release that kept no record, which is adopted.
pub fn decide(saved: Option<&Record>, now: &Present) -> Decision {
    let causes = causes::find(saved, now);
    if now.on_schema_change == OnSchemaChange::Fail {
        let changes = Vec::from_iter(causes.iter().filter(|it| it.extent == Extent::Schema).map(|it| &*it.text));
        if !changes.is_empty() {
            let fix = "to follow that, set cloudquery.onSchemaChange to follow for one run";
            return Decision::Refuse(format!("{}, and onSchemaChange is fail; {fix}", changes.join("; ")));
        }
    }
    let methods = BTreeMap::from_iter(now.record.outputs.keys().map(|name| (name, method(saved, now, name))));
    // An output that cannot be made again goes on, where only its old rows would differ.
    let (borne, compelling): (Vec<_>, Vec<_>) = causes.iter().partition(|cause| {
        let Some(name) = cause.output.filter(|_| now.source != SourceKind::Log) else { return false };
        let keeps_history = now.record.outputs[name].keeps == Keeps::History;
        match cause.extent {
            Extent::Schema | Extent::Values => keeps_history || methods[name].is_err(),
            Extent::SomeRows => methods[name].is_err(),
            Extent::Whole => false,
        }
    });
    let Some(reason) = compelling.first().map(|cause| cause.text.clone()) else {
        let note =
            |cause: &&causes::Cause| format!("{}; it keeps the past, so its earlier rows stay as they are", cause.text);
        return match (saved, &now.position) {
            (None, Position::Missing) => Decision::Start,
            _ => Decision::Continue(borne.iter().map(note).collect()),
        };
    };
    let possible = |(name, method): (&String, Result<Method, &str>)| match method {
        Ok(method) => Ok((name.clone(), method)),
        Err(obstacle) => Err(format!("it must be copied again, as {reason}; but {name} {obstacle}")),
    };
    match methods.into_iter().map(possible).collect() {
        Ok(methods) => Decision::CopyAgain { reason, methods },
        Err(why) => Decision::Refuse(why),
    }
}

/// The error says why a new copy would lose or double the output's rows.
fn method(saved: Option<&Record>, now: &Present, name: &str) -> Result<Method, &'static str> {
    let (output, can) = (&now.record.outputs[name], now.abilities[name]);
    let before = saved.and_then(|saved| saved.outputs.get(name));
    // An empty list of outputs is that of a mark on a position which had no record.
    let is_new = before.is_none() && saved.is_some_and(|saved| !saved.outputs.is_empty());
    let has_older_rows = saved.is_some_and(|saved| saved.has_older_rows);
    let has_sent_nothing = !has_older_rows && saved.is_some_and(|saved| saved.rows == Some(0));
    let holds_rows = match &output.stored {
        // Files of the former format do not show as the table's.
        _ if before.is_some_and(|before| before.format != output.format) => true,
        Some(stored) if stored.knows_own_rows || stored.parts == 0 => stored.parts > 0,
        _ => !is_new && !has_sent_nothing,
    };
    let is_forced = saved.is_some_and(|saved| saved.owed == Some(Owed::Reload));
    let is_same_server = saved.is_none_or(|saved| saved.server.is_empty() || saved.server == now.record.server);
    let loses_nothing = !holds_rows
        || has_sent_nothing
        || (now.overlap == Overlap::All && is_same_server && !is_new && !has_older_rows)
        || output.stored.as_ref().is_some_and(|stored| stored.is_full_copy);
    let may_replace = match output.keeps {
        Keeps::Nothing => now.source == SourceKind::Table || loses_nothing || is_forced,
        Keeps::Rows if can.upserts => !holds_rows,
        Keeps::Rows | Keeps::History => loses_nothing || is_forced,
    };
    // Change records follow earlier ones, but would not replace the plain rows of another kind of sync.
    let has_plain_rows = before.is_some_and(|before| !before.is_of_changes)
        || output.stored.as_ref().is_some_and(|stored| stored.is_full_copy);
    let is_copy_in_files = output.keeps == Keeps::Nothing && can.replaces && !can.upserts;
    match output.stored {
        _ if now.source == SourceKind::Log && has_plain_rows && is_copy_in_files => Ok(Method::Replace),
        _ if now.source == SourceKind::Log => Ok(Method::Add),
        _ if can.replaces && may_replace => Ok(Method::Replace),
        _ if !holds_rows => Ok(Method::Add),
        _ if can.upserts => Ok(Method::Upsert),
        _ if now.overlap == Overlap::Nothing && !is_new => Ok(Method::Add),
        _ if can.replaces => Err("may hold rows that the source no longer has. To keep them, write to a new table or \
                                  prefix; to replace them, run: kubectl dk run --reload"),
        Some(_) => Err("has no key, and no column that tells this Transform's rows from others, so it would have \
                        them twice. Empty it, or write to a new table"),
        None if is_forced => Ok(Method::Add),
        None => Err("can only be added to, so it would have them twice. To send them all the same, run: \
                     kubectl dk run --reload"),
    }
}
