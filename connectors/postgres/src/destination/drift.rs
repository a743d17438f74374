//! How the rows that come differ from the table that is to take them. Nothing here does I/O.

use std::collections::BTreeMap;

use datakit_connector::{
    Delivery, OnSchemaChange, Round, WriteMode,
    table::{self, SOURCE_NAME, SYNC_TIME},
};

use super::{existing::Existing, incoming::Incoming, load::Load};
use crate::{
    catalog::Column,
    sql::identifier,
    types::{SqlType, TIMESTAMP, TIMESTAMPTZ},
};

pub const STAMPS: [(&str, &str); 2] = [(SYNC_TIME, TIMESTAMPTZ), (SOURCE_NAME, "text")];

/// Of a table that the user made, nothing that is there is changed.
#[derive(Default)]
pub struct Drift {
    /// Clauses of an `ALTER TABLE` that lose no value.
    pub clauses: Vec<String>,
    /// The columns that come in a type which may not take their old values.
    pub retyped: Vec<String>,
    /// Likewise, or in a wider one, but a view keeps the column as it is.
    pub pinned: Vec<String>,
    /// Those that this Transform wrote, and that are to go.
    pub retired: Vec<String>,
    /// The primary key is to be the source's new one.
    pub is_rekeyed: bool,
    /// For `onSchemaChange: fail`.
    pub differences: Vec<String>,
}

impl Drift {
    pub fn find(load: &Load, existing: &Existing, round: &Round) -> Drift {
        let mut drift = Drift::default();
        // A load of no columns only deletes stale rows.
        if load.columns.is_empty() {
            return drift;
        }
        for incoming in &load.columns {
            match existing.table.column(&incoming.name) {
                None if !existing.is_made_by_sync() && table::is_internal(&incoming.name) => {}
                None => {
                    drift.clauses.push(format!("ADD {} {}", identifier(&incoming.name), incoming.wanted));
                    drift.differences.push(format!("the column {:?} is new", incoming.name));
                }
                Some(column) => drift.compare_types(load, existing, round, incoming, column),
            }
        }
        for name in load.absent_columns() {
            if load.sends_all_columns() && round.on_schema_change == OnSchemaChange::Follow {
                drift.retired.push(name.clone());
            }
            if load.sends_all_columns() || load.target.delivery != Delivery::Incremental {
                drift.differences.push(format!("the column {name:?} no longer comes"));
            }
        }
        if existing.is_made_by_sync() {
            drift.is_rekeyed = has_new_key(load, existing, round);
            drift.loosen(load, existing);
        }
        // With no key, there is no other way to tell this Transform's rows from the user's.
        if load.target.mode == WriteMode::Replace && unique_key(load, existing).is_none() {
            let absent = STAMPS.iter().filter(|(name, _)| !existing.has(name));
            drift.clauses.extend(absent.map(|(name, type_)| format!("ADD {name} {type_}")));
        }
        if round.on_schema_change != OnSchemaChange::Fail {
            drift.differences.clear();
        }
        drift
    }

    pub fn is_none(&self) -> bool {
        let Drift { clauses, retyped, pinned, retired, is_rekeyed, differences } = self;
        [clauses, retyped, pinned, retired, differences].iter().all(|it| it.is_empty()) && !is_rekeyed
    }

    fn compare_types(&mut self, load: &Load, existing: &Existing, round: &Round, incoming: &Incoming, column: &Column) {
        let (name, wanted, stored) = (&column.name, &incoming.wanted, &column.type_);
        let was = load.written.as_ref().and_then(|written| written.columns.get(name)).map(|it| &it.type_);
        if let Some(was) = was.filter(|was| **was != wanted.to_string()) {
            self.differences.push(format!("the column {name:?} was {was}, and comes as {wanted}"));
        }
        if !existing.is_made_by_sync() || column.is_generated || stored == wanted {
            return;
        }
        // With no record, a type may be the choice of a plugin or of the user.
        let is_taken_over = match (wanted.name.as_str(), stored.name.as_str()) {
            (TIMESTAMPTZ, TIMESTAMP) => existing.table.column(SYNC_TIME).is_some_and(|it| it.type_.name == TIMESTAMP),
            _ => is_how_plugins_store(wanted, stored),
        };
        let has_changed = match was {
            Some(was) => *was != wanted.to_string(),
            None => {
                !is_taken_over && (round.may_drop_tables || (&*wanted.name, &*stored.name) == (TIMESTAMPTZ, TIMESTAMP))
            }
        };
        let widens = stored.fits_in(wanted) && !wanted.fits_in(stored) && (has_changed || !is_taken_over);
        // The types of files and messages are inferred, and may be narrower in one read than in the next.
        let is_followed = has_changed && (load.sends_all_columns() || !(wanted.fits_in(stored) || stored.is_text()));
        if (widens || is_followed) && existing.links.pinned_columns.contains(name) {
            self.pinned.push(name.clone());
        } else if widens {
            self.clauses.push(format!("ALTER {} TYPE {wanted}", identifier(name)));
        } else if is_followed {
            self.retyped.push(name.clone());
        }
    }

    fn loosen(&mut self, load: &Load, existing: &Existing) {
        // A column that the source does not have may be one that the user added, with a default.
        let may_be_null = |it: &&Column| match load.column(&it.name) {
            Some(incoming) => !incoming.is_required,
            None => !it.has_default,
        };
        let required = existing.table.columns.iter().filter(|it| it.is_required && !it.is_key);
        let loosened = required.filter(|it| !table::is_internal(&it.name)).filter(may_be_null);
        self.clauses.extend(loosened.map(|column| format!("ALTER {} DROP NOT NULL", identifier(&column.name))));
    }
}

impl Load {
    /// Those that this Transform has written, and does not send now.
    pub fn absent_columns(&self) -> impl Iterator<Item = &String> {
        self.written.iter().flat_map(|written| written.columns.keys()).filter(|name| self.column(name).is_none())
    }

    /// Files and messages need not name their key each time.
    pub fn says_its_key(&self) -> bool {
        !self.key().is_empty() || self.target.sends_all_columns || self.target.mode == WriteMode::Append
    }

    /// By name, the types to have on record once the table has taken the rows.
    pub fn types_on_record(&self, drift: &Drift) -> BTreeMap<String, String> {
        let before = self.written.iter().flat_map(|written| &written.columns);
        let mut types = BTreeMap::from_iter(before.map(|(name, column)| (name.clone(), column.type_.clone())));
        types.retain(|name, _| !drift.retired.contains(name));
        for Incoming { name, wanted, .. } in &self.columns {
            // So that it is followed once the view is gone.
            if !(drift.pinned.contains(name) && types.contains_key(name)) {
                types.insert(name.clone(), wanted.to_string());
            }
        }
        types
    }
}

fn has_new_key(load: &Load, existing: &Existing, round: &Round) -> bool {
    let (key, primary) = (load.key(), existing.primary_key());
    let has_changed = match &load.written {
        Some(written) => !is_same_set(&written.key, &key),
        None if round.may_drop_tables => !key.is_empty() || load.target.mode == WriteMode::Append,
        None => !primary.is_empty() && primary.iter().all(|name| key.contains(name)),
    };
    has_changed && load.says_its_key() && !is_same_set(&key, &primary)
}

/// A unique key of the table whose columns all arrive: the source's own, if it is one.
pub fn unique_key(load: &Load, existing: &Existing) -> Option<Vec<String>> {
    let arrives =
        |name: &String| load.column(name).is_some() && existing.table.column(name).is_some_and(|it| !it.is_generated);
    let usable = || existing.links.unique_keys.iter().filter(|key| key.iter().all(arrives));
    usable().find(|key| is_same_set(key, &load.key())).or(usable().next()).cloned()
}

/// The source's key in the order of the table's columns, if the table holds it unique.
pub fn enforced_source_key(load: &Load, existing: &Existing) -> Option<Vec<String>> {
    unique_key(load, existing).filter(|key| is_same_set(key, &load.key()))
}

pub fn is_same_set(a: &[String], b: &[String]) -> bool {
    a.len() == b.len() && a.iter().all(|name| b.contains(name))
}

/// A table that a plugin made is taken over as it is.
fn is_how_plugins_store(wanted: &SqlType, stored: &SqlType) -> bool {
    matches!((wanted.name.as_str(), stored.name.as_str()), (_, "text") | ("json", "jsonb"))
}
