//! What a status write makes true for the first time. Events, metrics and lineage all come from these.

use datakit_api::status::{
    BackfillPhase, BackfillStatus, Condition, Conditions, RECONCILING, Run, STALLED, TransformStatus, Truth,
};
use jiff::Timestamp;

/// Something that has just become true.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    /// A condition turned False, gave another reason for it, or recovered.
    Condition(Condition),
    /// An attempt has its Job.
    Started(Run),
    /// Its pod cannot start.
    Stuck(Run),
    /// It has ended.
    Ended(Run),
    /// This slot missed its `startingDeadline`.
    SlotSkipped(Timestamp),
    /// A backfill began, or changed its phase.
    Backfill(BackfillStatus),
    /// A stream began at this time.
    StreamStarted(Timestamp),
    /// The stream that began at this time was suspended or removed.
    StreamStopped(Timestamp),
    /// A Store has a replication slot whose Transform is gone.
    ReplicationSlotAbandoned {
        /// Its name.
        slot: String,
        /// When it will be dropped.
        due: Timestamp,
    },
    /// The Store's watcher has dropped the slot of this name.
    ReplicationSlotDropped(String),
    /// It could not, for this reason.
    ReplicationSlotNotDropped(String),
    /// The operator will not touch the object.
    Unreadable(String),
}

/// Those that a change of conditions gives.
pub fn of_conditions(before: &Conditions, after: &Conditions) -> Vec<Notice> {
    let is_news = |condition: &&Condition| {
        let earlier = before.get(&condition.type_).filter(|earlier| earlier.status == Truth::False);
        match condition.status {
            _ if [RECONCILING, STALLED].contains(&condition.type_.as_str()) => false,
            Truth::False => earlier.is_none_or(|earlier| earlier.reason != condition.reason),
            _ => earlier.is_some(),
        }
    };
    after.0.iter().filter(is_news).cloned().map(Notice::Condition).collect()
}

/// Those of a Transform's status, apart from its conditions and the starts and ends of runs.
pub fn of_transform(before: &TransformStatus, after: &TransformStatus) -> Vec<Notice> {
    let mut notices = Vec::new();
    let is_stuck = |run: &&Run| run.phase == datakit_api::status::Phase::Starting && run.message.is_some();
    let was_stuck = |run: &Run| before.active.iter().filter(is_stuck).any(|earlier| earlier.job == run.job);
    notices.extend(after.active.iter().filter(is_stuck).filter(|run| !was_stuck(run)).cloned().map(Notice::Stuck));

    let skipped = |status: &TransformStatus| status.schedule.as_ref()?.skipped;
    notices.extend(skipped(after).filter(|slot| Some(*slot) != skipped(before)).map(Notice::SlotSkipped));

    fn stage(status: &TransformStatus) -> Option<(&str, BackfillPhase)> {
        status.backfill.as_ref().map(|backfill| (backfill.request.as_str(), backfill.phase))
    }
    notices.extend(after.backfill.as_deref().filter(|_| stage(before) != stage(after)).cloned().map(Notice::Backfill));

    let streaming = |status: &TransformStatus| status.stream.as_ref()?.started_at;
    if streaming(before) != streaming(after) {
        notices.extend(
            streaming(before).map(Notice::StreamStopped).into_iter().chain(streaming(after).map(Notice::StreamStarted)),
        );
    }
    notices
}
