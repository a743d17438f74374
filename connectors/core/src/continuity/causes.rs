//! How the present differs from a record.

use super::{
    Position, Present, SourceKind,
    record::{Keeps, Loss, Output, Owed, Record},
};
use crate::OnSchemaChange;

pub struct Cause<'a> {
    pub text: String,
    /// None if it is the source's, or the user's.
    pub output: Option<&'a String>,
    pub extent: Extent,
}

/// What would be wrong if the read went on.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    /// Which rows the output has.
    Whole,
    /// Some old rows are missing.
    SomeRows,
    /// The names or types of the old rows' columns.
    Schema,
    /// The values in a column of old rows.
    Values,
}

/// The one that explains most comes first.
pub fn find<'a>(saved: Option<&Record>, now: &'a Present) -> Vec<Cause<'a>> {
    let of_table = of_table(saved, now).map(|text| Cause { text, output: None, extent: Extent::Whole });
    let mut causes = Vec::from_iter(of_table);
    for (name, output) in &now.record.outputs {
        let found = match saved.filter(|saved| !saved.outputs.is_empty()).map(|saved| saved.outputs.get(name)) {
            None => Vec::from_iter(without_record(now, name).map(|text| (Extent::Whole, text.into()))),
            Some(None) => vec![(Extent::Whole, "is a new output".into())],
            Some(Some(before)) => {
                let mut found = Vec::from_iter(of_output(before, output, now.abilities[name].upserts));
                found.extend(of_columns(before, output, now.on_schema_change));
                found
            }
        };
        let cause = |(extent, text)| Cause { text: format!("{name} {text}"), output: Some(name), extent };
        causes.extend(found.into_iter().map(cause));
    }
    causes
}

fn of_table(saved: Option<&Record>, now: &Present) -> Option<String> {
    let text = match (saved, &now.position) {
        (Some(Record { owed: Some(Owed::Reload), .. }), _) => "a reload was asked for",
        (Some(Record { owed: Some(Owed::Reset), .. }), _) | (None, Position::Reset) => "its cursor was reset",
        (Some(Record { owed: Some(Owed::Copy(reason)), .. }), _) => reason,
        (Some(saved), _) if saved.server != now.record.server => {
            "the server is another one, after a failover or a restore"
        }
        (Some(saved), _) if saved.table != now.record.table => "the source's table is another one",
        (_, Position::Lost(why)) => why,
        (Some(_), Position::Missing | Position::Reset) if now.source == SourceKind::Table => "its cursor is gone",
        _ => {
            return now
                .copied_with
                .as_ref()
                .map(|other| format!("{other} is, with which it shares an output or its cursors"));
        }
    };
    Some(text.into())
}

fn without_record(now: &Present, name: &str) -> Option<&'static str> {
    let stored = now.record.outputs[name].stored.as_ref()?;
    match now.position {
        Position::Saved if stored.id.is_empty() => Some("is not there"),
        Position::Missing if stored.is_full_copy && now.source == SourceKind::Log => Some("was written by a full sync"),
        Position::Missing if now.source == SourceKind::Log || now.abilities[name].is_shared => None,
        Position::Missing if stored.knows_own_rows && stored.parts > 0 => {
            Some("has rows of this Transform, and no cursor says which")
        }
        _ => None,
    }
}

fn of_output(before: &Output, now: &Output, upserts: bool) -> Option<(Extent, String)> {
    let keeps_history = now.keeps == Keeps::History;
    let stored = now.stored.as_ref().zip(before.stored.as_ref());
    let loss = stored.and_then(|(now, before)| now.loss_since(before));
    let is_ahead = stored.is_some_and(|(now, before)| now.knows_own_rows && now.parts > before.parts);
    let whole = |text: &str| Some((Extent::Whole, text.into()));
    match loss {
        _ if before.format != now.format => whole("has another format now"),
        _ if before.filter != now.filter => whole("has another filter now"),
        _ if before.history != now.history => whole("has another kind of history now"),
        _ if before.is_of_changes != now.is_of_changes => whole("was written by another kind of sync"),
        _ if before.keeps == Keeps::History && !keeps_history => whole("is no longer appended to"),
        _ if now.stored.as_ref().is_some_and(|it| it.is_full_copy) => whole("has been written by a full sync since"),
        Some(loss @ (Loss::Table | Loss::AllRows)) => whole(&loss.to_string()),
        _ if is_ahead && !upserts => whole("has been written to since its cursor was saved"),
        _ if before.key != now.key && !keeps_history => whole("has another key now"),
        Some(loss @ Loss::SomeRows) => Some((Extent::SomeRows, loss.to_string())),
        Some(loss @ Loss::Column(_)) => Some((Extent::Values, loss.to_string())),
        None => None,
    }
}

fn of_columns(before: &Output, now: &Output, choice: OnSchemaChange) -> Vec<(Extent, String)> {
    let changed = now.columns.iter().filter_map(|(name, column)| match before.columns.get(name) {
        None => Some((Extent::Schema, format!("gets the new column {name:?} ({})", column.type_))),
        Some(was) if was.type_ != column.type_ && column.is_masked && !was.is_masked => {
            Some((Extent::Schema, format!("gets the column {name:?} hashed now")))
        }
        Some(was) if was.type_ != column.type_ => Some((
            Extent::Schema,
            format!("gets the column {name:?} as {}, and no longer as {}", column.type_, was.type_),
        )),
        Some(was) => (was != column).then(|| (Extent::Values, format!("gets other values in the column {name:?}"))),
    });
    let gone = before.columns.keys().filter(|name| choice != OnSchemaChange::Keep && !now.columns.contains_key(*name));
    changed.chain(gone.map(|name| (Extent::Schema, format!("no longer gets the column {name:?}")))).collect()
}
