//! The tables that have been copied [aside](super::aside), and that the saved position does not have yet.

use std::collections::BTreeMap;

use datakit_connector::state::{Entries, SavedCursors};

use super::{healing::CopiedAt, position::Position, slot::Slot, tables::Followed};

/// Before a table's name, in the key of its [`CopiedAt`]. It is stored.
pub const JOINED: &str = "joined/";

/// Adds to `saved` the tables that have been copied aside, and that the slot has every later change of. Gives the
/// position of each.
pub fn join(
    cursors: &SavedCursors,
    saved: &mut Position,
    tables: &[Followed],
    slot: Option<&Slot>,
    end: u64,
) -> BTreeMap<String, u64> {
    let mut joined = BTreeMap::new();
    for table in tables {
        let name = &table.request.name;
        let copied =
            cursors.get(&format!("{JOINED}{name}")).and_then(|text| serde_json::from_str::<CopiedAt>(text).ok());
        if let Some(copied) =
            copied.filter(|it| it.is_followed_by(slot, &saved.log, end) && !saved.tables.contains_key(name))
        {
            saved.tables.insert(name.clone(), copied.signature);
            saved.keys.insert(name.clone(), copied.key_constraints);
            saved
                .leaves
                .extend(table.request.keeps_history.then(|| (name.clone(), table.leaves.keys().copied().collect())));
            joined.insert(name.clone(), copied.lsn);
        }
    }
    joined
}

/// What drops the records of those copies, once the position has the tables.
pub fn forgotten(cursors: &SavedCursors, tables: &[Followed]) -> Entries {
    let keys = tables.iter().map(|table| format!("{JOINED}{}", table.request.name));
    keys.filter(|key| cursors.get(key).is_some()).map(|key| (key, String::new())).collect()
}
