//! Writes that no decision waits for, and that are safe to repeat.

use datakit_api::TransformSpec;
use datakit_planner::{
    resolve::{Id, Key},
    trigger::{PodFacts, pods_to_ungate},
};
use jiff::{SignedDuration, Timestamp};

use super::{Engine, Resource};

/// How long an injected container has to notice by itself that the main one has ended.
const GRACE: SignedDuration = SignedDuration::from_secs(5);

/// Each follows from what the watches show, so a new leader finds those that the last one left.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chore {
    /// Let a pod be scheduled, unless it has changed since this resource version.
    UngatePod(Key, u64),
    /// A Job that a restore brought back.
    DeleteJob(Key),
    /// Its pod.
    DeletePod(Key),
    /// Stop what still runs in the pod of a finished run, and keep the pod for its log.
    EndPod(Key),
    /// Give labels and annotations back to whoever applies the manifest.
    RepairOwnership(Id),
}

impl Engine {
    /// The most pressing chore that is due. Whoever cannot do it must [put it off](Engine::put_off).
    pub fn take_chore(&mut self, now: Timestamp) -> Option<Chore> {
        let chore = self.chores.iter().find(|(_, due)| **due <= now)?.0.clone();
        self.chores.remove(&chore);
        Some(chore)
    }

    /// Has the chore come up again at `until`.
    pub fn put_off(&mut self, chore: Chore, until: Timestamp) {
        self.chores.insert(chore, until);
    }

    /// When the next chore is due.
    pub fn next_chore(&self) -> Option<Timestamp> {
        self.chores.values().min().copied()
    }

    pub(super) fn add_chore(&mut self, chore: Chore) {
        self.chores.entry(chore).or_insert(Timestamp::UNIX_EPOCH);
    }

    pub(super) fn ungate_pods(&mut self, key: &Key, now: Timestamp) {
        // Half a list may show the second pod and not the first. Its end wakes the Transform again.
        if self.relist(Resource::Pod, key).is_some() {
            return;
        }
        let Some((children, transform)) = self.children.get(key).zip(self.catalog.get::<TransformSpec>(key)) else {
            return;
        };
        let pods = pods_to_ungate(children, transform, now);
        let chores =
            Vec::from_iter(pods.iter().map(|pod| Chore::UngatePod(key.sibling(&pod.name), pod.resource_version)));
        chores.into_iter().for_each(|chore| self.add_chore(chore));
    }

    /// Ending a pod fails its Job, so that waits until the status holds the result of every shard.
    pub(super) fn end_lingering_pods(&mut self, key: &Key, now: Timestamp) {
        let Some((children, transform)) = self.children.get(key).zip(self.catalog.get::<TransformSpec>(key)) else {
            return;
        };
        let is_recorded = |pod: &&PodFacts| {
            let mut jobs = children.jobs_of(&transform.meta);
            jobs.any(|job| job.name == pod.workload && job.is_recorded_as_ended(&transform.status))
        };
        for pod in children.pods.iter().filter(|pod| pod.lingers && !pod.gone).filter(is_recorded) {
            self.chores.entry(Chore::EndPod(key.sibling(&pod.name))).or_insert(now + GRACE);
        }
    }
}
