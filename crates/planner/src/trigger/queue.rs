//! The queue for Stores that have `maxConcurrentRuns`.
//!
//! A run takes a place at all of its Stores at once or at none, so nothing holds one Store while it waits for another.
//! Each waiter reserves a place against those behind it, and all Stores rank waiters alike, so the oldest always moves.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use crate::resolve::Key;

/// What one Transform has, and wants, of Stores. A Store is `<namespace>/<name>`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claims {
    /// A Store for each run under way that uses it.
    pub held: Vec<String>,
    /// Since when it has waited, and for which Stores.
    pub queued: Option<(Timestamp, Vec<String>)>,
}

#[derive(Default)]
struct Line {
    running: usize,
    waiters: BTreeSet<(Timestamp, Key)>,
}

/// The runs that use, and wait for, each Store.
#[derive(Default)]
pub struct StoreQueue {
    claims: BTreeMap<Key, Claims>,
    lines: BTreeMap<String, Line>,
}

impl StoreQueue {
    /// Returns the Stores at which the Transform gave something up.
    pub fn set(&mut self, transform: &Key, claims: Claims) -> Vec<String> {
        let old = self.claims.remove(transform).unwrap_or_default();
        let mut released = Vec::new();
        if old != claims {
            self.update(transform, &old, false);
            self.update(transform, &claims, true);
            released.extend(old.held.into_iter().chain(old.queued.into_iter().flat_map(|(_, stores)| stores)));
        }
        if claims != Claims::default() {
            self.claims.insert(transform.clone(), claims);
        }
        released
    }

    /// Whether a run of `transform` may start at `store`. One that has not queued yet comes last.
    pub fn admits(&self, store: &str, limit: usize, transform: &Key, queued_since: Option<Timestamp>) -> bool {
        let Some(line) = self.lines.get(store) else { return true };
        let is_ahead =
            |(since, other): &&(Timestamp, Key)| queued_since.is_none_or(|own| (*since, other) < (own, transform));
        let ahead =
            line.waiters.iter().take_while(is_ahead).filter(|(_, other)| other != transform).take(limit).count();
        line.running + ahead < limit
    }

    /// The waiters for which `store` has room.
    pub fn front(&self, store: &str, limit: usize) -> impl Iterator<Item = &Key> {
        let line = self.lines.get(store).into_iter();
        line.flat_map(move |line| line.waiters.iter().take(limit.saturating_sub(line.running))).map(|(_, key)| key)
    }

    fn update(&mut self, transform: &Key, claims: &Claims, add: bool) {
        let mut change = |store: &String, edit: &dyn Fn(&mut Line)| {
            let line = self.lines.entry(store.clone()).or_default();
            edit(line);
            if line.running == 0 && line.waiters.is_empty() {
                self.lines.remove(store);
            }
        };
        for store in &claims.held {
            change(store, &|line| line.running = if add { line.running + 1 } else { line.running - 1 });
        }
        if let Some((since, stores)) = &claims.queued {
            let waiter = (*since, transform.clone());
            for store in stores {
                change(store, &|line| {
                    _ = if add { line.waiters.insert(waiter.clone()) } else { line.waiters.remove(&waiter) }
                });
            }
        }
    }
}
