//! Follows runs from START, through their heartbeats, to their end.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{
    TransformSpec, duration,
    status::{Phase, Run, TransformStatus},
};
use datakit_planner::{
    resolve::{Catalog, Key, Resolver, Settings},
    trigger::notice::Notice,
};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use super::{Sender, event::Subject};

const DEFAULT_HEARTBEAT: SignedDuration = SignedDuration::from_secs(30);

/// A Transform, and a Job's name or the start of a stream.
type Instance = (Key, String);

struct Open {
    subject: Subject,
    to_log: bool,
    started_at: Timestamp,
    /// Whether START got into the queue. No other event does until it has.
    announced: bool,
    interval: SignedDuration,
    next_beat: Timestamp,
    /// The last heartbeat found it no longer under way.
    missed: bool,
}

impl Open {
    fn emit(&mut self, sender: &Sender, event: Option<Value>) {
        let put = |event: Value| if self.to_log { sender.log(&event) } else { sender.enqueue(&event) };
        self.announced = self.announced || put(self.subject.event("START", self.started_at));
        match event {
            Some(event) if self.announced => _ = put(event),
            Some(_) => sender.count_dropped(),
            None => {}
        }
    }
}

/// Follows runs and streams, and makes their events.
#[derive(Default)]
pub struct Tracker {
    open: BTreeMap<Instance, Open>,
    beats: BTreeSet<(Timestamp, Instance)>,
}

impl Tracker {
    /// Takes over what an earlier leader left under way. It may have died before START, so that is sent again.
    pub fn resume(&mut self, catalog: &Catalog, settings: &Settings, sender: &Sender, now: Timestamp) {
        for (key, transform) in catalog.all::<TransformSpec>() {
            let runs =
                transform.status.active.iter().filter(|run| run.phase != Phase::Retrying).cloned().map(Notice::Started);
            for notice in runs.chain(stream_start(&transform.status).map(Notice::StreamStarted)) {
                self.note(catalog, settings, key, &notice, sender, now);
            }
        }
    }

    /// Sends the event, if any, that a notice about this Transform calls for.
    pub fn note(
        &mut self,
        catalog: &Catalog,
        settings: &Settings,
        key: &Key,
        notice: &Notice,
        sender: &Sender,
        now: Timestamp,
    ) {
        let (name, started_at, slot) = match notice {
            Notice::Started(run) | Notice::Ended(run) => (run.job.clone(), run.started_at, run.slot),
            Notice::StreamStarted(time) | Notice::StreamStopped(time) => (time.to_string(), *time, None),
            _ => return,
        };
        let instance = (key.clone(), name);
        let Some(mut open) =
            self.take(&instance).or_else(|| begin(catalog, settings, &instance, started_at, slot, now))
        else {
            return;
        };
        let end = match notice {
            Notice::Ended(run) => end_of(&open, catalog, key, run, now),
            Notice::StreamStopped(_) => open.subject.event("COMPLETE", now),
            _ => {
                open.emit(sender, None);
                return self.keep(instance, open);
            }
        };
        open.emit(sender, Some(end));
    }

    /// When the next RUNNING event is due.
    pub fn next_beat(&self) -> Option<Timestamp> {
        self.beats.first().map(|(time, _)| *time)
    }

    /// Sends the heartbeats that are due, and ends what has vanished with no notice, as when a Transform is deleted.
    pub fn beat(&mut self, catalog: &Catalog, sender: &Sender, now: Timestamp) {
        while let Some((_, instance)) = self.beats.first().filter(|(time, _)| *time <= now).cloned() {
            let Some(mut open) = self.take(&instance) else { return };
            let (key, name) = &instance;
            let status = catalog.get::<TransformSpec>(key).map(|transform| &transform.status);
            let is_under_way = status.is_some_and(|status| {
                status.active.iter().any(|run| run.job == *name && run.phase != Phase::Retrying)
                    || stream_start(status).is_some_and(|time| time.to_string() == *name)
            });
            if !is_under_way && (open.missed || status.is_none()) {
                let ended = status.and_then(|status| {
                    status.history.iter().chain(status.last_run.as_deref()).find(|run| run.job == *name)
                });
                let end =
                    ended.map_or_else(|| open.subject.event("ABORT", now), |run| end_of(&open, catalog, key, run, now));
                open.emit(sender, Some(end));
                continue;
            }
            // A heartbeat is worth nothing late, and must not crowd out an end.
            if is_under_way && (open.to_log || !sender.is_backed_up()) {
                let heartbeat = open.subject.event("RUNNING", now);
                open.emit(sender, Some(heartbeat));
            }
            (open.missed, open.next_beat) = (!is_under_way, now + open.interval);
            self.keep(instance, open);
        }
    }

    fn keep(&mut self, instance: Instance, open: Open) {
        self.beats.insert((open.next_beat, instance.clone()));
        self.open.insert(instance, open);
    }

    fn take(&mut self, instance: &Instance) -> Option<Open> {
        let open = self.open.remove(instance)?;
        self.beats.remove(&(open.next_beat, instance.clone()));
        Some(open)
    }
}

fn stream_start(status: &TransformStatus) -> Option<Timestamp> {
    status.stream.as_ref()?.started_at
}

fn begin(
    catalog: &Catalog,
    settings: &Settings,
    (key, name): &Instance,
    started_at: Timestamp,
    slot: Option<Timestamp>,
    now: Timestamp,
) -> Option<Open> {
    let transform = catalog.get::<TransformSpec>(key)?;
    let lineage = transform.spec.as_ref().ok()?.lineage.as_ref().filter(|lineage| lineage.enabled)?;
    let plan = Resolver::new(catalog, settings).plan(key, transform).ok()?;
    let interval = duration::optional(lineage.heartbeat_interval.as_ref()).unwrap_or(DEFAULT_HEARTBEAT);
    let (subject, to_log) =
        (Subject::new(catalog, settings, &plan, name, slot), lineage.emitter.as_deref() == Some("console"));
    Some(Open { subject, to_log, started_at, announced: false, interval, next_beat: now + interval, missed: false })
}

/// Backends order a run's events by time, so the end is stamped now: no heartbeat can be later than that.
fn end_of(open: &Open, catalog: &Catalog, key: &Key, run: &Run, now: Timestamp) -> Value {
    open.subject.end(run, now, catalog.get::<TransformSpec>(key).map(|transform| &transform.status))
}
