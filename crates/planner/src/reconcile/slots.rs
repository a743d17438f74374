//! When the replication slot of a Transform that is gone may be dropped.
//!
//! Two things must hold for a whole hour. No Transform goes by the slot's name, which is known here. And the slot is
//! signed by a run of this Store and is not read, which only the watcher can see.

use std::collections::BTreeMap;

use datakit_api::{
    UnclaimedSlot, WatchReport, WatchedSlots, error_digest,
    status::{AbandonedSlot, WatcherStatus},
};
use jiff::{SignedDuration, Timestamp};

use crate::{resolve::Resolver, trigger::notice::Notice};

/// Time for a Transform that was deleted by mistake, or in order to be made again, to come back.
const GRACE: SignedDuration = SignedDuration::from_hours(1);

/// Brings the status up to date with the Transforms that there are, and says what the watcher is to do, if anything.
pub fn instruct(
    status: &mut WatcherStatus,
    resolver: &Resolver,
    store_uid: &str,
    is_replicated: bool,
    now: Timestamp,
) -> Option<WatchedSlots> {
    // A Transform may come and go between two looks, so there is one more after the last has gone.
    status.is_replicated = is_replicated || (status.is_replicated && status.problem.is_none());
    if !status.is_replicated && status.slots.is_empty() {
        forget(status);
        return None;
    }
    let unclaimed = status.slots.keys().filter(|slot| !resolver.is_slot_claimed(slot)).map(|slot| {
        let abandoned = status.abandoned.get(slot);
        let position = abandoned.map(|it| it.position.unsigned_abs());
        (slot.clone(), UnclaimedSlot { position, is_due: abandoned.is_some_and(|it| it.since + GRACE <= now) })
    });
    let unclaimed = BTreeMap::from_iter(unclaimed);
    status.abandoned.retain(|slot, _| unclaimed.contains_key(slot));
    Some(WatchedSlots {
        lags: status.slots.iter().map(|(slot, lag)| (slot.clone(), lag.unsigned_abs())).collect(),
        error: status.slot_error.as_deref().map(error_digest),
        store_uid: store_uid.into(),
        unclaimed,
        must_report: status.is_replicated && !is_replicated,
    })
}

/// For a Store whose slots are not looked at.
pub fn forget(status: &mut WatcherStatus) {
    status.is_replicated = false;
    status.slots.clear();
    status.abandoned.clear();
    status.slot_error = None;
}

/// Takes in the report of a watcher that was `told` so.
pub fn record(status: &mut WatcherStatus, told: &WatchedSlots, report: &WatchReport, now: Timestamp) -> Vec<Notice> {
    for (slot, lag) in report.slots.iter().flatten() {
        match lag {
            Some(lag) => status.slots.insert(slot.clone(), *lag as i64),
            None => status.slots.remove(slot),
        };
    }
    let mut notices = Vec::from_iter(report.dropped_slots.iter().cloned().map(Notice::ReplicationSlotDropped));
    for (slot, position) in &report.idle_slots {
        let Some(position) = position else {
            status.abandoned.remove(slot);
            continue;
        };
        if status.abandoned.insert(slot.clone(), AbandonedSlot { position: *position as i64, since: now }).is_none() {
            notices.push(Notice::ReplicationSlotAbandoned { slot: slot.clone(), due: now + GRACE });
        }
    }
    if report.slots.is_some() || report.slot_error.is_some() {
        let is_due = told.unclaimed.values().any(|slot| slot.is_due);
        notices.extend(report.slot_error.clone().filter(|_| is_due).map(Notice::ReplicationSlotNotDropped));
        status.slot_error = report.slot_error.clone();
        status.is_replicated &= !told.must_report;
    }
    notices
}

/// When the next slot will have waited long enough.
pub fn next_due(status: &WatcherStatus, now: Timestamp) -> Option<Timestamp> {
    status.abandoned.values().map(|slot| slot.since + GRACE).filter(|due| *due > now).min()
}
