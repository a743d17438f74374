//! Holds an on-change run while more changes are on their way, so that two inputs from one upstream run start one run.

use std::collections::BTreeSet;

use datakit_api::{Kind, TransformSpec, status::Phase};
use jiff::Timestamp;

use super::{World, due::Due, revision};
use crate::resolve::{Id, Key, Object};

pub struct Blocker {
    pub transform: Key,
    /// The object whose next write may lift the block.
    pub awaits: Id,
}

/// A Transform upstream of `key`, by on-change edges, that is running, due, or not yet counted by its outputs.
///
/// One that has finished a run begun after `since` has had its turn. Without that rule, a producer that never rests
/// would starve its consumers.
pub fn blocker(world: World, key: &Key, since: Timestamp, now: Timestamp) -> Option<Blocker> {
    let mut seen = BTreeSet::from([key.clone()]);
    let mut unvisited: Vec<Key> = world.graph.triggered_by(key).collect();
    while let Some(upstream) = unvisited.pop() {
        let Some(transform) = world.catalog.get::<TransformSpec>(&upstream).filter(|_| seen.insert(upstream.clone()))
        else {
            continue;
        };
        let status = &transform.status;
        let uncounted = status
            .produced
            .iter()
            .find(|(dataset, produced)| revision::is_uncounted(world.catalog, &upstream, transform, dataset, produced));
        if let Some((dataset, _)) = uncounted {
            return Some(Blocker { awaits: Id::new(Kind::DataSet, &upstream.sibling(dataset)), transform: upstream });
        }
        let can_start = (world.can_run)(&upstream)
            && !transform.meta.deleting
            && transform.spec.as_ref().is_ok_and(|spec| !spec.suspend);
        let had_its_turn =
            status.last_run.as_ref().is_some_and(|last| last.started_at > since && last.retry_at.is_none());
        if !had_its_turn && is_busy(world, &upstream, transform, can_start, now) {
            return Some(Blocker { awaits: Id::new(Kind::Transform, &upstream), transform: upstream });
        }
        if can_start {
            unvisited.extend(world.graph.triggered_by(&upstream));
        }
    }
    None
}

fn is_busy(world: World, key: &Key, transform: &Object<TransformSpec>, can_start: bool, now: Timestamp) -> bool {
    let status = &transform.status;
    let inputs = world.graph.wiring(key).map_or(&[][..], |wiring| &wiring.inputs);
    !transform.meta.deleting && status.active.iter().any(|run| can_start || run.phase != Phase::Retrying)
        || (can_start && Due::of(world.catalog, key, transform, status, inputs, now).cause().is_some())
}
