//! What is wrong with an object, for the metrics that name it. A healthy object has no series.

use datakit_api::{
    Kind, TransformSpec,
    status::{
        AVAILABLE, CHECKS_PASSED, COMMITTING, COMPLIANT, FRESH, Phase, READY, Reason, TransformStatus, Truth, VERIFIED,
        WATCHED,
    },
};
use datakit_planner::resolve::{AnyObject, Catalog, Id};

/// A slot that is nearer than this to its source is not named.
const LAGGING_BYTES: i64 = 256 << 20;
const OWNER_BYTES: usize = 256;

/// The values of the label `problem`.
pub fn problems(object: &AnyObject) -> Vec<&'static str> {
    let conditions = object.conditions();
    let is_false = |type_| conditions.is(type_, Truth::False);
    let has_reason = |type_, reason: Reason| conditions.get(type_).is_some_and(|it| it.reason == reason.name());
    let runs = |test: fn(&TransformStatus) -> bool| matches!(object, AnyObject::Transform(it) if test(&it.status));
    let all = [
        ("not_ready", !conditions.is(READY, Truth::True)),
        ("noncompliant", is_false(COMPLIANT)),
        ("stale", is_false(FRESH)),
        ("check_failed", is_false(CHECKS_PASSED)),
        ("watch_failed", is_false(WATCHED)),
        ("run_failed", runs(has_failed)),
        ("run_stuck", runs(is_stuck)),
        ("stream_unavailable", has_reason(AVAILABLE, Reason::WorkersNotReady)),
        ("stream_stalled", is_false(COMMITTING)),
        ("copy_differs", has_reason(VERIFIED, Reason::Different)),
        ("verify_failed", has_reason(VERIFIED, Reason::VerifyFailed)),
    ];
    all.into_iter().filter_map(|(problem, has_it)| has_it.then_some(problem)).collect()
}

/// It stays so while the next run is under way, or a Transform that fails every minute would never alert.
fn has_failed(status: &TransformStatus) -> bool {
    let mut ended = status.attempts().into_iter().filter(|run| run.finished_at.is_some() && run.retry_at.is_none());
    status.stream.is_none() && ended.next().is_some_and(|run| run.phase == Phase::Failed)
}

pub fn is_stuck(status: &TransformStatus) -> bool {
    status.active.iter().any(|run| run.phase == Phase::Starting && run.message.is_some())
}

/// Empty if it has none.
pub fn owner(object: &AnyObject) -> &str {
    let owner = match object {
        AnyObject::Connector(it) => it.spec.as_ref().map(|spec| &spec.owner),
        AnyObject::Store(it) => it.spec.as_ref().map(|spec| &spec.owner),
        AnyObject::DataSet(it) => it.spec.as_ref().map(|spec| &spec.owner),
        AnyObject::DataSetGroup(it) => it.spec.as_ref().map(|spec| &spec.owner),
        AnyObject::Transform(it) => it.spec.as_ref().map(|spec| &spec.owner),
    };
    let owner = owner.ok().and_then(Option::as_deref).unwrap_or_default();
    &owner[..owner.floor_char_boundary(OWNER_BYTES)]
}

/// The Store's slots that are far behind, each with its bytes and the Transform that reads it, or else the Store.
pub fn lagging_slots<'a>(catalog: &'a Catalog, store: &'a Id) -> impl Iterator<Item = (Id, &'a str, i64)> {
    let watcher = if let Some(AnyObject::Store(it)) = catalog.any(store) { it.status.watcher.as_deref() } else { None };
    let slots = watcher.into_iter().flat_map(|watcher| &watcher.slots).filter(|(_, bytes)| **bytes >= LAGGING_BYTES);
    slots.map(move |(slot, bytes)| {
        let reader = catalog.all::<TransformSpec>().find(|(key, transform)| {
            let read = transform.status.replication.as_ref().and_then(|replication| replication.slot.as_ref());
            key.namespace == store.key.namespace && read == Some(slot)
        });
        (reader.map_or(store.clone(), |(key, _)| Id::new(Kind::Transform, key)), slot.as_str(), *bytes)
    })
}
