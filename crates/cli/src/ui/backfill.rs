//! How each slot of a backfill has gone.

use datakit_api::{
    TransformSpec,
    status::{BackfillStatus, Cause, Phase, Run},
};
use datakit_planner::trigger::backfill::Request;
use jiff::Timestamp;
use serde::Serialize;

#[derive(Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Succeeded,
    Failed,
    /// The status names only the first failures, and the slot's run is no longer on record.
    Ended,
    Running,
    Waiting,
}

/// `runs` are newest first.
pub fn slots(spec: &TransformSpec, backfill: &BackfillStatus, runs: &[Run]) -> Vec<(Timestamp, Outcome)> {
    let range = Request::parse(&backfill.request).ok().zip(backfill.until);
    let slots = range.and_then(|(request, until)| request.slots(spec, until).ok()).unwrap_or_default();
    let names_every_failure = backfill.failed as usize == backfill.failed_slots.len();
    let recorded = |slot| runs.iter().find(|run| run.cause == Cause::Backfill && run.slot == Some(slot));
    let outcome = |slot| match Some(slot) {
        it if it > backfill.last_slot => Outcome::Waiting,
        it if it == backfill.last_slot && backfill.run.is_some() => Outcome::Running,
        _ if backfill.failed_slots.contains(&slot) => Outcome::Failed,
        it if names_every_failure || it < backfill.failed_slots.last().copied() => Outcome::Succeeded,
        _ => recorded(slot).map_or(Outcome::Ended, |run| match run.phase {
            Phase::Succeeded => Outcome::Succeeded,
            _ => Outcome::Failed,
        }),
    };
    slots.into_iter().map(|slot| (slot, outcome(slot))).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Outcome::*, *};

    #[test]
    fn no_slot_is_called_a_success_that_may_have_failed() {
        let trigger = json!({"policy": "schedule", "schedule": {"cron": "@daily"}});
        let spec = json!({"runtime": "dbt", "inputs": [], "outputs": [], "trigger": trigger});
        let spec: TransformSpec = serde_json::from_value(spec).unwrap();
        let day = |day: u8| format!("2026-01-0{day}T00:00:00Z").parse::<Timestamp>().unwrap();
        let runs = [Run { cause: Cause::Backfill, slot: Some(day(4)), phase: Phase::Succeeded, ..Run::default() }];
        for (failed, third) in [(1, Succeeded), (2, Ended)] {
            let backfill = BackfillStatus {
                request: format!("{}/{}", day(1), day(9)),
                until: Some(day(6)),
                last_slot: Some(day(5)),
                run: Some("r".into()),
                failed,
                failed_slots: vec![day(2)],
                ..BackfillStatus::default()
            };
            let outcomes = Vec::from_iter(slots(&spec, &backfill, &runs).into_iter().map(|(_, outcome)| outcome));
            assert_eq!(outcomes, [Succeeded, Failed, third, Succeeded, Running, Waiting]);
        }
    }
}
