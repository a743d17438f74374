//! How a Store's watcher fits into the cache, whose children are otherwise all of Transforms.

use datakit_api::{DataSetSpec, Kind, StoreSpec, status::WatcherStatus};
use datakit_planner::resolve::{Id, IndexKey, Key, watcher_key};

use super::{Engine, work_queue::Priority};

/// The key that an object's children are cached under.
pub(super) fn children_key(id: &Id) -> Key {
    if id.kind == Kind::Store { watcher_key(&id.key) } else { id.key.clone() }
}

impl Engine {
    /// The object whose children are cached under `key`.
    pub(super) fn owner(&self, key: &Key) -> Id {
        let mut stores = key.name.contains('.').then(|| self.catalog.find::<StoreSpec>(IndexKey::watcher(key)));
        match stores.iter_mut().flatten().find(|(store, _)| watcher_key(store) == *key) {
            Some((store, _)) => Id::new(Kind::Store, store),
            None => Id::new(Kind::Transform, self.verified_by(key).as_ref().unwrap_or(key)),
        }
    }

    pub(super) fn set_replicated_store(&mut self, transform: &Key, store: Option<Key>) {
        let before = match store.clone() {
            Some(store) => self.replicated.insert(transform.clone(), store),
            None => self.replicated.remove(transform),
        };
        for store in before.iter().chain(&store).filter(|_| before != store) {
            self.work_queue.wake(&Id::new(Kind::Store, store), Priority::Low);
        }
    }

    /// Wakes those that show a part of the Store's status that differs from `before`.
    pub(super) fn watcher_changed(&mut self, store: &Key, before: Option<&WatcherStatus>) {
        let (none, now) = (WatcherStatus::default(), self.catalog.get::<StoreSpec>(store));
        let (before, now) = (before.unwrap_or(&none), now.and_then(|it| it.status.watcher.as_deref()).unwrap_or(&none));
        let is_for_all = before.problem != now.problem;
        for (key, _) in self.catalog.find::<DataSetSpec>(IndexKey::watched(store)) {
            if is_for_all || before.datasets.get(key.name.as_str()) != now.datasets.get(key.name.as_str()) {
                self.work_queue.wake(&Id::new(Kind::DataSet, key), Priority::Urgent);
            }
        }
        if is_for_all || (&before.slots, &before.slot_error) != (&now.slots, &now.slot_error) {
            for (transform, _) in self.replicated.iter().filter(|(_, replicated)| *replicated == store) {
                self.work_queue.wake(&Id::new(Kind::Transform, transform), Priority::Low);
            }
        }
    }
}
