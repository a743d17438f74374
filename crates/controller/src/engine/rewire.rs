//! What is derived from many objects at once: the graph, cycles and the Stores' queues.

use datakit_api::{Kind, StoreSpec, TransformSpec};
use datakit_planner::{
    resolve::{Id, IndexKey, Key, Resolver},
    trigger::Claims,
    workload,
};

use super::{Engine, work_queue::Priority};

impl Engine {
    /// Follows one stale Transform's references, or looks for cycles once none is left. Returns whether it did either.
    pub(super) fn rewire_one(&mut self) -> bool {
        if let Some(key) = self.stale.pop_first() {
            self.rewire(&key);
            return true;
        }
        if self.rewired.is_empty() {
            return false;
        }
        let roots = std::mem::take(&mut self.rewired).into_iter().chain(self.cycles.keys().cloned());
        let cycles = self.graph.cycles(roots);
        let before = std::mem::replace(&mut self.cycles, cycles);
        let changed: Vec<_> = before
            .keys()
            .chain(self.cycles.keys())
            .filter(|key| before.get(key) != self.cycles.get(key))
            .cloned()
            .collect();
        for key in changed {
            self.transform_changed(&key, Priority::Urgent);
        }
        true
    }

    fn rewire(&mut self, key: &Key) {
        let resolver = Resolver::new(&self.catalog, &self.settings);
        let plan = self
            .catalog
            .get(key)
            .map(|transform| resolver.plan(key, transform).and_then(|plan| workload::check_size(&plan).map(|()| plan)));
        let replicated = plan.iter().flatten().find_map(|plan| Some(plan.replicated_store()?.key.clone()));
        let wiring = match plan {
            Some(Err(fault)) => {
                self.faults.insert(key.clone(), fault);
                None
            }
            plan => {
                self.faults.remove(key);
                plan.and_then(Result::ok).map(|plan| plan.wiring())
            }
        };
        let id = Id::new(Kind::Transform, key);
        self.reads.set(&id, &resolver.into_reads());
        self.set_replicated_store(key, replicated);
        if self.graph.set(key, wiring) {
            self.rewired.insert(key.clone());
        }
        if let Some(backoff) = self.backoffs.get_mut(&id) {
            backoff.ask_again();
        }
        self.transform_changed(key, Priority::Urgent);
    }

    /// To call when anything that is known of a Transform, or of a watcher, has changed.
    pub(super) fn transform_changed(&mut self, key: &Key, priority: Priority) {
        let id = self.owner(key);
        self.work_queue.wake(&id, priority);
        self.wake_awaiting(&id);
        self.update_claims(key);
    }

    pub(super) fn update_claims(&mut self, key: &Key) {
        for store in self.queue.set(key, self.claims(key)) {
            let spec = store
                .split_once('/')
                .and_then(|(namespace, name)| self.catalog.get::<StoreSpec>(&Key::new(namespace, name)));
            let limit = spec.and_then(|store| store.spec.as_ref().ok()?.max_concurrent_runs).unwrap_or(0);
            for waiter in self.queue.front(&store, limit as usize) {
                self.work_queue.wake(&Id::new(Kind::Transform, waiter), Priority::Urgent);
            }
        }
    }

    /// A run holds its Stores from the moment that its Job is asked for, whether or not the answer arrives.
    fn claims(&self, key: &Key) -> Claims {
        let Some(transform) = self.catalog.get::<TransformSpec>(key) else { return Claims::default() };
        let (id, status) = (Id::new(Kind::Transform, key), &transform.status);
        let children = self.refreshed.get(key).into_iter().chain(self.children.get(key));
        let mut unrecorded: Vec<_> = children
            .flat_map(|children| children.unrecorded(&transform.meta, status))
            .map(|stamp| &stamp.run)
            .collect();
        unrecorded.extend(self.run_asked_for(&id).filter(|run| run.number > status.job_count));
        unrecorded.sort_by_key(|run| run.number);
        unrecorded.dedup_by_key(|run| run.number);

        let is_waiting = unrecorded.is_empty()
            && self.can_run(key)
            && !transform.meta.deleting
            && !self.backoffs.get(&id).is_some_and(|backoff| backoff.is_lasting());
        let queued = status.queued_since.filter(|_| is_waiting).and_then(|since| {
            let plan = Resolver::new(&self.catalog, &self.settings).plan(key, transform).ok()?;
            Some((since, plan.stores.iter().map(|used| used.store.key.to_string()).collect()))
        });
        Claims { held: status.active.iter().chain(unrecorded).flat_map(|run| &run.stores).cloned().collect(), queued }
    }

    /// Wakes everything that was resolved from one of `index_keys`.
    pub(super) fn wake_readers(&mut self, index_keys: impl IntoIterator<Item = IndexKey>) {
        for reader in index_keys.into_iter().flat_map(|index_key| self.reads.of(index_key)) {
            match reader.kind {
                Kind::Transform => _ = self.stale.insert(reader.key.clone()),
                _ => self.work_queue.wake(reader, Priority::Low),
            }
        }
    }
}
