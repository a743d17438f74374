//! What a Transform has not consumed yet.

use datakit_api::{
    DataSetSpec, Policy, TransformSpec, When, digest, duration,
    names::annotation,
    schedule::Schedule,
    status::{Cause, ObjectCounter, ScheduleStatus, TransformStatus},
};
use jiff::{SignedDuration, Timestamp};

use crate::resolve::{Catalog, Key, Name, Object};

#[derive(Debug, Default)]
pub struct Due<'a> {
    pub request: Option<&'a str>,
    pub slot: Option<Timestamp>,
    /// When `slot` misses its `startingDeadline`.
    pub slot_expires: Option<Timestamp>,
    /// A slot that has missed it.
    pub expired_slot: Option<Timestamp>,
    pub next_slot: Option<Timestamp>,
    /// It has no trigger, and has not run with this spec.
    pub spec: bool,
    pub change: Change<'a>,
}

#[derive(Debug, Default, PartialEq)]
pub enum Change<'a> {
    /// The policy is not on-change.
    #[default]
    Ignored,
    /// One of these inputs must change; under `when: all`, each of them.
    Awaiting(Vec<&'a str>),
    /// `minInterval` holds it until then.
    Held(Timestamp),
    Due,
}

impl<'a> Due<'a> {
    /// `status` may be ahead of the Transform's stored one.
    pub fn of(
        catalog: &Catalog,
        key: &Key,
        transform: &'a Object<TransformSpec>,
        status: &TransformStatus,
        inputs: &'a [Name],
        now: Timestamp,
    ) -> Due<'a> {
        let Some(spec) = transform.spec.as_ref().ok().filter(|spec| !spec.is_streaming()) else {
            return Due::default();
        };
        let consumed = &status.consumed;
        let mut due = Due {
            request: transform
                .meta
                .annotation(annotation::RUN_REQUESTED)
                .filter(|request| consumed.request.as_deref() != Some(request)),
            spec: spec.trigger.is_none() && consumed.spec != Some(spec_digest(transform, spec)),
            change: change(catalog, key, spec, status, inputs, now),
            ..Due::default()
        };
        let wanted = spec.schedule().filter(|schedule| !schedule.suspend);
        if let Some((wanted, schedule)) = wanted.and_then(|wanted| Some((wanted, Schedule::from_spec(wanted).ok()?))) {
            let floor = schedule_in_force(transform, spec, now).map(|in_force| in_force.since).max(consumed.slot);
            let slot = schedule.latest(now).filter(|slot| Some(*slot) > floor);
            let deadline = duration::optional(wanted.starting_deadline.as_ref());
            let expires = slot.zip(deadline).map(|(slot, deadline)| slot + deadline + SignedDuration::from_secs(1));
            match expires {
                Some(expires) if expires <= now => due.expired_slot = slot,
                _ => (due.slot, due.slot_expires) = (slot, expires),
            }
            due.next_slot = schedule.after(floor.map_or(now, |floor| floor.max(now)));
        }
        due
    }

    /// The cause that a run starting now is filed under.
    pub fn cause(&self) -> Option<Cause> {
        let causes = [
            (self.request.is_some(), Cause::Manual),
            (self.slot.is_some(), Cause::Schedule),
            (self.spec, Cause::Spec),
            (self.change == Change::Due, Cause::OnChange),
        ];
        causes.into_iter().find(|(is_due, _)| *is_due).map(|(_, cause)| cause)
    }
}

/// Slots from before the Transform or its present schedule existed never count.
pub fn schedule_in_force(
    transform: &Object<TransformSpec>,
    spec: &TransformSpec,
    now: Timestamp,
) -> Option<ScheduleStatus> {
    let expression = spec.schedule()?.expression();
    let meta = &transform.meta;
    Some(match &transform.status.schedule {
        Some(known) if known.expression == expression => (**known).clone(),
        _ => {
            let since = if meta.generation <= 1 { meta.created } else { meta.edited.unwrap_or(now) };
            ScheduleStatus { expression, since, skipped: None }
        }
    })
}

/// Changes with the work that the spec describes, and not with how it is paused, kept, verified or documented.
pub fn spec_digest(transform: &Object<TransformSpec>, spec: &TransformSpec) -> String {
    let work = TransformSpec {
        suspend: false,
        history_limit: None,
        verify: None,
        description: None,
        owner: None,
        ..spec.clone()
    };
    let uses_version = spec.image.as_ref().is_some_and(|image| image.contains("${VERSION}"));
    // Through `Value`, whose keys are sorted, so that the order of the struct's fields is no part of the format.
    let mut work = serde_json::json!([work, transform.meta.annotation(annotation::VERSION).filter(|_| uses_version)]);
    work.sort_all_objects();
    digest(&work)
}

pub fn revision_of(dataset: &Object<DataSetSpec>) -> ObjectCounter {
    dataset.meta.mark(dataset.status.revision)
}

fn change<'a>(
    catalog: &Catalog,
    key: &Key,
    spec: &TransformSpec,
    status: &TransformStatus,
    inputs: &'a [Name],
    now: Timestamp,
) -> Change<'a> {
    if !spec.has_policy(Policy::OnChange) {
        return Change::Ignored;
    }
    let options = spec.trigger.as_ref().and_then(|trigger| trigger.on_change.as_ref());
    let has_changed = |input: &str| {
        let dataset = catalog.get::<DataSetSpec>(&key.sibling(input));
        dataset.is_some_and(|dataset| revision_of(dataset).is_ahead_of(status.consumed.revisions.get(input)))
    };
    let unchanged: Vec<_> = inputs.iter().map(Name::as_str).filter(|input| !has_changed(input)).collect();
    let needs_all = options.is_some_and(|options| options.when == Some(When::All));
    if unchanged.len() == inputs.len() || (needs_all && !unchanged.is_empty()) {
        return Change::Awaiting(unchanged);
    }
    let last_start = status.active.iter().chain(status.last_run.as_deref()).map(|run| run.started_at).max();
    let interval = options.and_then(|options| duration::optional(options.min_interval.as_ref()));
    last_start
        .zip(interval)
        .map(|(start, interval)| start + interval)
        .filter(|until| *until > now)
        .map_or(Change::Due, Change::Held)
}
