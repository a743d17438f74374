//! The tables with a change in the log that cannot be applied, such as a delete under another replica identity.
//!
//! The catalog may no longer show why, so only reading the log finds them. They cannot be copied on the spot: a new slot
//! waits for every open transaction, and the destination's may be on the same server. So the round starts again, with a
//! new source, which learns of them here. Another process would find them in the log again.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Mutex, MutexGuard, PoisonError},
};

/// By log.
type Gaps = BTreeMap<String, BTreeSet<String>>;

fn gaps() -> MutexGuard<'static, Gaps> {
    static GAPS: Mutex<Gaps> = Mutex::new(BTreeMap::new());
    GAPS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn add(log: &str, table: &str) {
    gaps().entry(log.into()).or_default().insert(table.into());
}

pub fn tables(log: &str) -> BTreeSet<String> {
    gaps().get(log).cloned().unwrap_or_default()
}

/// They have been copied.
pub fn clear(log: &str) {
    gaps().remove(log);
}
