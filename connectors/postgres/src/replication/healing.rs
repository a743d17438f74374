//! What lets a copy go on from an earlier one: the keys that the log has changed between their snapshots.

use std::collections::BTreeSet;

use datakit_connector::table;
use serde::{Deserialize, Serialize};

use super::{
    pgoutput::{Cell, Change, Tuple},
    records::Positions,
    slot::Slot,
    tables::Followed,
};
use crate::{
    catalog::Table,
    source::resume::{Changed, MOST_CHANGED_ROWS, Point},
    sql::{self, identifier, literal},
};

/// A copy of one table that no saved position knows of yet. It is stored.
#[derive(Serialize, Deserialize)]
pub struct CopiedAt {
    /// As a position has these.
    pub log: String,
    pub lsn: u64,
    pub signature: String,
    pub key_constraints: String,
}

impl CopiedAt {
    pub fn new(log: &str, lsn: u64, table: &Followed) -> CopiedAt {
        CopiedAt {
            log: log.into(),
            lsn,
            signature: table.signature.clone(),
            key_constraints: table.key_constraints.clone(),
        }
    }

    /// That of the rows which an earlier copy has left, if the table is as it was then.
    pub fn of_kept_rows(table: &Followed) -> Option<CopiedAt> {
        let copied: CopiedAt = serde_json::from_str(&Point::parse(table.request.reached.as_ref()?)?.since).ok()?;
        (copied.signature == table.signature && copied.key_constraints == table.key_constraints).then_some(copied)
    }

    /// Whether the slot has every change since. The log reaches to `end`.
    pub fn is_followed_by(&self, slot: Option<&Slot>, log: &str, end: u64) -> bool {
        let confirmed = slot.filter(|slot| !slot.is_lost).and_then(|slot| slot.confirmed);
        self.log == log && confirmed.is_some_and(|confirmed| (confirmed..=end).contains(&self.lsn))
    }
}

pub struct ChangedKeys {
    pub since: u64,
    /// As text, in the order of the table's columns. None once some change has not said which rows it is about.
    keys: Option<BTreeSet<Vec<Box<str>>>>,
}

impl ChangedKeys {
    pub fn since(lsn: u64) -> ChangedKeys {
        ChangedKeys { since: lsn, keys: Some(BTreeSet::new()) }
    }

    pub fn add(&mut self, followed: &Followed, positions: Option<&Positions>, change: &Change) {
        let key_of = |tuple: &Tuple| {
            let columns = followed.schema.fields().iter().zip(positions?).filter(|(field, _)| table::is_key(field));
            let text = |at: &Option<usize>| match tuple.get((*at)?)? {
                Cell::Text(bytes) => str::from_utf8(bytes).ok().map(Box::from),
                _ => None,
            };
            columns.map(|(_, at)| text(at)).collect::<Option<Vec<_>>>()
        };
        let found = match change {
            Change::Row { old, new, .. } => old.iter().chain(new).map(key_of).collect::<Option<Vec<_>>>(),
            Change::Truncate => None,
        };
        match (&mut self.keys, found) {
            (Some(keys), Some(found)) if keys.len() < MOST_CHANGED_ROWS => keys.extend(found),
            _ => self.keys = None,
        }
    }

    pub fn in_sql(&self, followed: &Followed, table: &Table) -> Option<Changed> {
        let keys = self.keys.as_ref()?;
        let key = Vec::from_iter(followed.key().cloned());
        let array = |index: usize| format!("ARRAY[{}]::text[]", sql::list(keys.iter().map(|key| literal(&key[index]))));
        let cast = |name: &String| Some(format!("{0}::{1} AS {0}", identifier(name), table.column(name)?.declared));
        let casts = sql::list(key.iter().map(cast).collect::<Option<Vec<_>>>()?);
        let names = sql::identifiers(&key);
        let query = format!("SELECT {casts} FROM unnest({}) texts ({names})", sql::list((0..key.len()).map(array)));
        Some(Changed { keys: format!("({query}) keys"), condition: format!("({names}) IN ({query})"), key })
    }
}
