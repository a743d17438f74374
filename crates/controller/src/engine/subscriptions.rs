//! The reverse index: who has to look again when something changes.

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use datakit_planner::resolve::{Id, IndexKey};

#[derive(Default)]
pub struct Subscriptions {
    index_keys: BTreeMap<Rc<Id>, Box<[IndexKey]>>,
    /// `None` sorts first and is never stored: it is where a search starts.
    subscribers: BTreeSet<(IndexKey, Option<Rc<Id>>)>,
}

impl Subscriptions {
    pub fn set(&mut self, id: &Id, index_keys: &[IndexKey]) {
        if self.index_keys.get(id).map_or(&[][..], |old| old) == index_keys {
            return;
        }
        let (id, old) = self.index_keys.remove_entry(id).unwrap_or_else(|| (Rc::new(id.clone()), Box::default()));
        for index_key in old {
            self.subscribers.remove(&(index_key, Some(id.clone())));
        }
        if !index_keys.is_empty() {
            self.subscribers.extend(index_keys.iter().map(|index_key| (*index_key, Some(id.clone()))));
            self.index_keys.insert(id, index_keys.into());
        }
    }

    pub fn of(&self, index_key: IndexKey) -> impl Iterator<Item = &Id> {
        self.subscribers
            .range((index_key, None)..)
            .take_while(move |(found, _)| *found == index_key)
            .filter_map(|(_, id)| id.as_deref())
    }
}
