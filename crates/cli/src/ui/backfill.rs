//! How each slot of a backfill has gone.

use std::collections::BTreeSet;

use datakit_api::{
    limits,
    schedule::Schedule,
    status::{BackfillPhase, BackfillStatus, Cause, Phase, Run},
};
use datakit_planner::trigger::backfill::Request;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Succeeded,
    Failed,
    Cancelled,
    /// The status names only the first failures, and the slot's run is no longer on record.
    Ended,
    Running,
    Waiting,
    /// The backfill was stopped before it.
    Stopped,
}

/// `runs` are newest first.
pub fn slots(backfill: &BackfillStatus, runs: &[Run]) -> Vec<(Timestamp, Outcome)> {
    let runs = || runs.iter().filter(|run| run.cause == Cause::Backfill);
    let names_every_failure = backfill.failed as usize == backfill.failed_slots.len();
    let recorded = |slot| runs().find(|run| run.slot == Some(slot));
    let outcome = |slot| match Some(slot) {
        it if it > backfill.last_slot && backfill.phase == BackfillPhase::Running => Outcome::Waiting,
        it if it > backfill.last_slot => Outcome::Stopped,
        it if it == backfill.last_slot && backfill.run.is_some() => Outcome::Running,
        it => match recorded(slot).map(|run| run.phase) {
            Some(Phase::Succeeded) => Outcome::Succeeded,
            Some(Phase::Cancelled) => Outcome::Cancelled,
            Some(_) => Outcome::Failed,
            None if backfill.failed_slots.contains(&slot) => Outcome::Failed,
            None if names_every_failure || it < backfill.failed_slots.last().copied() => Outcome::Succeeded,
            None => Outcome::Ended,
        },
    };
    let Some((request, until)) = Request::parse(&backfill.request).ok().zip(backfill.until) else { return Vec::new() };
    let slots: BTreeSet<_> = match backfill.schedule.as_ref().and_then(|it| Schedule::from_spec(it).ok()) {
        Some(schedule) => {
            let before = request.from.saturating_sub(SignedDuration::from_nanos(1)).unwrap_or(request.from);
            schedule.slots_after(before).take_while(|slot| *slot <= until).take(limits::BACKFILL_SLOTS).collect()
        }
        // Its schedule was edited on the way, so only what is on record is known to have been a slot.
        None => {
            let known = runs().filter_map(|run| run.slot).chain(backfill.failed_slots.iter().copied());
            known.filter(|slot| *slot >= request.from && Some(*slot) <= backfill.last_slot).collect()
        }
    };
    slots.into_iter().map(|slot| (slot, outcome(slot))).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Outcome::*, *};

    #[test]
    fn no_slot_is_called_a_success_that_may_have_failed() {
        let schedule = serde_json::from_value(json!({"cron": "@daily"})).ok();
        let day = |day: u8| format!("2026-01-0{day}T00:00:00Z").parse::<Timestamp>().unwrap();
        let runs = [Run { cause: Cause::Backfill, slot: Some(day(4)), phase: Phase::Succeeded, ..Run::default() }];
        for (failed, third) in [(1, Succeeded), (2, Ended)] {
            let backfill = BackfillStatus {
                request: format!("{}/{}", day(1), day(9)),
                until: Some(day(6)),
                last_slot: Some(day(5)),
                run: Some("r".into()),
                failed,
                schedule: schedule.clone(),
                failed_slots: vec![day(2)],
                ..BackfillStatus::default()
            };
            let outcomes = Vec::from_iter(slots(&backfill, &runs).into_iter().map(|(_, outcome)| outcome));
            assert_eq!(outcomes, [Succeeded, Failed, third, Succeeded, Running, Waiting]);
            let edited = BackfillStatus { schedule: None, ..backfill };
            assert_eq!(slots(&edited, &runs), [(day(2), Failed), (day(4), Succeeded)]);
        }
    }
}
