//! A range of past slots, run one at a time and in order.

use datakit_api::{
    Runtime, ScheduleSpec, TransformSpec, limits,
    names::annotation,
    schedule::Schedule,
    status::{BackfillPhase, BackfillStatus, JobRecord, Phase, Run, TransformStatus},
};
use jiff::{SignedDuration, Timestamp};

use super::Facts;
use crate::resolve::Plan;

const FAILED_SLOTS_KEPT: usize = 20;

/// The value of the annotation: `FROM/TO`, both included, and optionally `/TOKEN` to ask for the same range again.
pub struct Request {
    /// The start of the range.
    pub from: Timestamp,
    /// Its end.
    pub to: Timestamp,
}

impl Request {
    /// The error says what to write.
    pub fn parse(text: &str) -> Result<Request, String> {
        let mut times = text.splitn(3, '/').map(|part| part.trim().parse().ok());
        match (times.next().flatten(), times.next().flatten()) {
            (Some(from), Some(to)) if from <= to => Ok(Request { from, to }),
            (Some(_), Some(_)) => Err("the range ends before it starts".into()),
            _ => Err("write it as FROM/TO, like 2026-01-01T00:00:00Z/2026-01-31T23:59:59Z".into()),
        }
    }

    /// How many slots the Transform's schedule has in the range, up to `now`.
    pub fn count(&self, spec: &TransformSpec, now: Timestamp) -> Result<usize, String> {
        self.slots(spec, now).map(|slots| slots.len())
    }

    /// Those slots, in order.
    pub fn slots(&self, spec: &TransformSpec, now: Timestamp) -> Result<Vec<Timestamp>, String> {
        let schedule = schedule(spec).ok_or("a backfill needs a batch Transform with spec.trigger.schedule")?;
        let slots = schedule.slots_after(self.just_before()).take_while(|slot| *slot <= self.to.min(now));
        let slots = Vec::from_iter(slots.take(limits::BACKFILL_SLOTS + 1));
        match slots.len() {
            0 => Err("the schedule has no past slot in this range".into()),
            count if count > limits::BACKFILL_SLOTS => {
                Err(format!("the range has over {} slots; split it", limits::BACKFILL_SLOTS))
            }
            _ => Ok(slots),
        }
    }

    fn just_before(&self) -> Timestamp {
        self.from.saturating_sub(SignedDuration::from_nanos(1)).unwrap_or(self.from)
    }
}

/// Fails, with the fix, where every slot would do the same.
pub fn check(plan: &Plan) -> Result<(), String> {
    if plan.spec.runtime == Runtime::Cloudquery && !plan.has_window() {
        return Err("each slot would copy the data as it is now; give an input DataSet spec.window: {column: NAME}, and ask again".into());
    }
    Ok(())
}

fn schedule(spec: &TransformSpec) -> Option<Schedule> {
    Schedule::from_spec(spec.trigger.as_ref()?.schedule.as_ref().filter(|_| !spec.is_streaming())?).ok()
}

/// Only what decides the slots.
fn times(spec: &TransformSpec) -> Option<ScheduleSpec> {
    let ScheduleSpec { cron, timezone, .. } = spec.trigger.as_ref()?.schedule.clone()?;
    Some(ScheduleSpec { cron, timezone, ..ScheduleSpec::default() })
}

/// Follows the annotation: begins, stops, resumes and completes the backfill.
pub(super) fn track(facts: &Facts, spec: &TransformSpec, status: &mut TransformStatus) {
    let meta = &facts.transform.meta;
    let request = meta.annotation(annotation::BACKFILL_REQUESTED);
    let was_edited = status.observed_generation != meta.generation;
    let is_known = |known: &BackfillStatus| {
        // An edit may fix a request whose range could not be worked out.
        let may_be_fixed = known.phase == BackfillPhase::Refused && known.until.is_none() && was_edited;
        Some(known.request.as_str()) == request && !may_be_fixed
    };
    // Whether a sync has a window is known only once it is Ready.
    let can_tell = facts.plan.is_ok() || spec.runtime != Runtime::Cloudquery;
    if let Some(request) = request.filter(|_| can_tell && !status.backfill.as_deref().is_some_and(is_known)) {
        status.backfill = Some(Box::new(begin(request, spec, facts)));
    }
    let Some(backfill) = status.backfill.as_deref_mut() else { return };
    if backfill.phase == BackfillPhase::Running {
        backfill.schedule.take_if(|began_with| Some(&*began_with) != times(spec).as_ref());
    }
    if matches!(backfill.phase, BackfillPhase::Running | BackfillPhase::Stopped) {
        backfill.phase = match request {
            _ if backfill.run.is_none() && following_slot(backfill, spec).is_none() => BackfillPhase::Completed,
            Some(_) => BackfillPhase::Running,
            None => BackfillPhase::Stopped,
        };
    }
}

fn begin(text: &str, spec: &TransformSpec, &Facts { plan, now, .. }: &Facts) -> BackfillStatus {
    let status = BackfillStatus { request: text.into(), ..BackfillStatus::default() };
    let range = Request::parse(text).and_then(|request| Ok((request.count(spec, now)?, request.to.min(now))));
    match range.and_then(|range| plan.map_or(Ok(()), check).map(|()| range)) {
        Ok((total, until)) => {
            BackfillStatus { total: total as u32, until: Some(until), schedule: times(spec), ..status }
        }
        Err(why) => BackfillStatus {
            phase: BackfillPhase::Refused,
            message: Some(format!("{}: {why}", annotation::BACKFILL_REQUESTED)),
            ..status
        },
    }
}

/// The slot to start now, if any.
pub(super) fn next_slot(status: &TransformStatus, spec: &TransformSpec) -> Option<Timestamp> {
    following_slot(
        status
            .backfill
            .as_deref()
            .filter(|backfill| backfill.phase == BackfillPhase::Running && backfill.run.is_none())?,
        spec,
    )
}

fn following_slot(backfill: &BackfillStatus, spec: &TransformSpec) -> Option<Timestamp> {
    let after = backfill.last_slot.or_else(|| Some(Request::parse(&backfill.request).ok()?.just_before()))?;
    schedule(spec)?.after(after).filter(|slot| Some(*slot) <= backfill.until)
}

pub(super) fn note_start(status: &mut TransformStatus, stamp: &JobRecord) {
    if let Some(backfill) =
        status.backfill.as_deref_mut().filter(|backfill| Some(&backfill.request) == stamp.backfill.as_ref())
    {
        (backfill.last_slot, backfill.run) = (stamp.run.slot, Some(stamp.run.id.clone()));
    }
}

pub(super) fn note_end(status: &mut TransformStatus, run: &Run) {
    let Some(backfill) = status.backfill.as_deref_mut().filter(|backfill| backfill.run.as_ref() == Some(&run.id))
    else {
        return;
    };
    backfill.run = None;
    if run.phase == Phase::Succeeded {
        backfill.succeeded += 1;
    } else {
        backfill.failed += 1;
        backfill.failed_slots.extend(run.slot.filter(|_| backfill.failed_slots.len() < FAILED_SLOTS_KEPT));
    }
}
