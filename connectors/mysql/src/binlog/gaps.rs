//! The tables that only the log shows to need a new copy. The round starts again, and its new source learns of them here.

use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};

/// By table, why.
pub type Gaps = BTreeMap<String, String>;

/// Works on those of one Transform.
pub fn with<T>(subscriber: &str, work: impl FnOnce(&mut Gaps) -> T) -> T {
    static ALL: Mutex<BTreeMap<String, Gaps>> = Mutex::new(BTreeMap::new());
    work(ALL.lock().unwrap_or_else(PoisonError::into_inner).entry(subscriber.into()).or_default())
}
