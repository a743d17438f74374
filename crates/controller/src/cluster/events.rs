//! Notices as log lines and Kubernetes Events.

use std::collections::VecDeque;

use datakit_api::{
    limits, names,
    status::{BackfillPhase, Phase, Run, Truth},
};
use datakit_planner::{
    resolve::{Id, Meta},
    trigger::notice::Notice,
};
use k8s_openapi::{
    api::{core::v1::ObjectReference, events::v1::Event},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::{SignedDuration, Timestamp},
};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};

use super::send;

/// Beyond this, the oldest are dropped. The status says all that an Event does.
const CAPACITY: usize = 4096;
/// How long an Event gives way to other requests.
const PATIENCE: SignedDuration = SignedDuration::from_secs(1);

struct Pending {
    id: Id,
    uid: String,
    at: Timestamp,
    is_warning: bool,
    reason: String,
    note: String,
}

pub struct EventQueue {
    identity: String,
    pending: VecDeque<Pending>,
}

impl EventQueue {
    pub fn new(identity: &str) -> EventQueue {
        EventQueue { identity: identity.into(), pending: VecDeque::new() }
    }

    pub fn push(&mut self, id: &Id, meta: &Meta, notice: &Notice) {
        let (is_warning, reason, note) = describe(notice);
        match is_warning {
            true => tracing::warn!(object = %id, reason, "{note}"),
            false => tracing::info!(object = %id, reason, "{note}"),
        }
        // A Connector's Events would go to the namespace `default`, where the operator may have no rights.
        if id.kind.is_namespaced() {
            self.pending.drain(..self.pending.len().saturating_sub(CAPACITY - 1));
            self.pending.push_back(Pending {
                id: id.clone(),
                uid: meta.uid.clone(),
                at: Timestamp::now(),
                is_warning,
                reason,
                note: limits::clip(note),
            });
        }
    }

    pub fn is_overdue(&self) -> bool {
        self.pending.front().is_some_and(|oldest| Timestamp::now().duration_since(oldest.at) > PATIENCE)
    }

    /// The sending of the oldest Event.
    pub fn next(&mut self, client: &Client) -> Option<impl Future<Output = ()> + use<>> {
        let Pending { id, uid, at, is_warning, reason, note } = self.pending.pop_front()?;
        let regarding = ObjectReference {
            api_version: Some(names::API_VERSION.into()),
            kind: Some(id.kind.name().into()),
            namespace: Some(id.key.namespace.to_string()),
            name: Some(id.key.name.to_string()),
            uid: Some(uid),
            ..ObjectReference::default()
        };
        let event = Event {
            metadata: ObjectMeta { generate_name: Some(format!("{}-", id.key.name)), ..ObjectMeta::default() },
            regarding: Some(regarding),
            event_time: Some(MicroTime(at)),
            type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(note),
            reporting_controller: Some(names::OPERATOR.into()),
            reporting_instance: Some(self.identity.clone()),
            ..Event::default()
        };
        let api = Api::<Event>::namespaced(client.clone(), &id.key.namespace);
        Some(async move {
            if let Ok(Err(error)) =
                tokio::time::timeout(send::TIMEOUT, api.create(&PostParams::default(), &event)).await
            {
                tracing::debug!(object = %id, %error, "an Event was not recorded");
            }
        })
    }
}

/// Whether it is a warning, its reason and its note.
fn describe(notice: &Notice) -> (bool, String, String) {
    let (is_warning, reason, note) = match notice {
        Notice::Condition(condition) => {
            let note = format!("{} is {:?}: {}", condition.type_, condition.status, condition.message);
            return (
                condition.status == Truth::False,
                condition.reason.to_string(),
                note.trim_end_matches([':', ' ']).into(),
            );
        }
        Notice::Ended(run) => return (run.phase == Phase::Failed, format!("Run{:?}", run.phase), describe_end(run)),
        Notice::Backfill(backfill) => {
            let progress =
                || format!("{} of {} slots succeeded, {} failed", backfill.succeeded, backfill.total, backfill.failed);
            let is_warning = backfill.phase == BackfillPhase::Refused || backfill.failed > 0;
            return (
                is_warning,
                format!("Backfill{:?}", backfill.phase),
                backfill.message.clone().unwrap_or_else(progress),
            );
        }
        Notice::Started(run) => {
            (false, "RunStarted", format!("{} started: {}, attempt {}", run.job, run.cause.name(), run.attempt))
        }
        Notice::Stuck(run) => {
            (true, "RunStuck", format!("{} cannot start: {}", run.job, run.message.as_deref().unwrap_or_default()))
        }
        Notice::SlotSkipped(slot) => {
            (true, "SlotSkipped", format!("the slot {slot} could not start within its startingDeadline"))
        }
        Notice::StreamStarted(_) => (false, "StreamStarted", "the stream was started".into()),
        Notice::StreamStopped(_) => (false, "StreamStopped", "the stream was stopped".into()),
        Notice::ReplicationSlotAbandoned { slot, due } => (
            true,
            "ReplicationSlotAbandoned",
            format!("the slot {slot} has no Transform, and will be dropped at {due} unless one takes it up"),
        ),
        Notice::ReplicationSlotDropped(slot) => (
            false,
            "ReplicationSlotDropped",
            format!("dropped the slot {slot}, which had no Transform and no reader for an hour"),
        ),
        Notice::ReplicationSlotNotDropped(why) => (true, "ReplicationSlotNotDropped", why.clone()),
        Notice::Unreadable(why) => (true, "StatusUnreadable", why.clone()),
    };
    (is_warning, reason.into(), note)
}

fn describe_end(run: &Run) -> String {
    let rows = run.describe_rows().map(|rows| format!(", {rows}")).unwrap_or_default();
    let retry = run.retry_at.map(|time| format!(", next attempt at {time}")).unwrap_or_default();
    let message = run.message.as_ref().map(|message| format!(": {message}")).unwrap_or_default();
    format!("{} ended ({}{rows}{retry}){message}", run.job, run.reason.as_deref().unwrap_or_default())
}
