//! The panel of one object. A Store's connection is never in it, since that may hold a credential.

use datakit_api::{DataSetSpec, Kind, Role, StoreSpec, TransformSpec, limits::brief_list, status::BackfillPhase};
use datakit_planner::resolve::{AnyObject, Catalog, Id, Object};
use serde_json::{Value, json};

use super::{
    backfill, health,
    model::{Model, Source},
    overview::parent,
    picture,
    state::Item,
};
use crate::client::{
    chain::{self, Chain},
    runs::{History, is_run_requested, schedule_of, zone},
};

type Facts = Vec<(&'static str, Option<String>)>;

pub fn detail(model: &Model, id: &Id) -> Value {
    let catalog = model.catalog.borrow();
    let object = catalog.any(id);
    let facts = object.map(facts).unwrap_or_default();
    let related = related(model, &catalog, id).into_iter().filter(|(_, ids)| !ids.is_empty());
    let related = related.map(|(title, ids)| (title, ids.iter().map(|id| Item::of(&catalog, id)).collect::<Vec<_>>()));
    let transform = catalog.get::<TransformSpec>(&id.key).filter(|_| id.kind == Kind::Transform);
    let chain =
        transform.and_then(|it| it.spec.as_ref().ok()).map(|it| Chain::of(&catalog, &model.settings, &id.key, it));
    let history = transform.map(|it| History::of(&id.key, it));
    let runs = history.as_ref().map_or(&[][..], |history| &history.runs);
    let backfill = transform.and_then(|it| it.status.backfill.as_deref());
    let schedule = transform.and_then(schedule_of);
    let health = match object {
        Some(AnyObject::DataSet(dataset)) => health::of_dataset(model, &catalog, &id.key, dataset),
        Some(AnyObject::Transform(transform)) => health::of_transform(transform),
        _ => Vec::new(),
    };
    json!({
        "item": Item::of(&catalog, id),
        "facts": facts.into_iter().filter_map(|(name, fact)| Some((name, fact?))).collect::<Vec<_>>(),
        "labels": object.map_or(&[][..], |object| &object.meta().labels),
        "conditions": object.map_or(&[][..], |object| &object.conditions().0),
        "chain": chain,
        "runs": runs,
        "usualSeconds": history.as_ref().and_then(History::usual_duration).map(|usual| usual.as_secs()),
        "slots": backfill.map(|it| backfill::slots(it, runs)).unwrap_or_default(),
        "zone": schedule.map(zone),
        "slotZone": backfill.and_then(|it| it.schedule.as_ref()).or(schedule).map(zone),
        "actions": transform.filter(|_| model.allows_actions).map(actions).unwrap_or_default(),
        "isReadOnly": transform.is_some() && !model.allows_actions && matches!(model.source, Source::Cluster(_)),
        "isRequested": transform.is_some_and(is_run_requested),
        "health": health,
        "streams": transform.is_some_and(|it| it.status.stream.is_some()),
        "columns": if id.kind == Kind::DataSet { picture::schema(&catalog, &id.key) } else { &[] },
        "related": related.collect::<Vec<_>>(),
    })
}

/// Each with whether it makes sense now. All are always there, so that none moves under the pointer.
fn actions(transform: &Object<TransformSpec>) -> Vec<(&'static str, bool)> {
    let (Object { spec, status, .. }, is_requested) = (transform, is_run_requested(transform));
    let Ok(spec) = spec else { return Vec::new() };
    let may_run = !spec.is_streaming() && !spec.suspend;
    let is_backfilling = status.backfill.as_ref().is_some_and(|it| it.phase == BackfillPhase::Running);
    let has_schedule = spec.trigger.as_ref().is_some_and(|trigger| trigger.schedule.is_some());
    vec![
        ("run", may_run && !is_requested),
        ("cancel", !status.active.is_empty() || is_requested),
        ("suspend", !spec.suspend),
        ("resume", spec.suspend),
        ("backfill", may_run && has_schedule && !is_backfilling),
        ("stop-backfill", is_backfilling),
    ]
}

fn facts(object: &AnyObject) -> Facts {
    let (mut facts, about) = match object {
        AnyObject::Transform(it) => (of_transform(it), it.spec.as_ref().map(|it| (&it.description, &it.owner))),
        AnyObject::DataSet(it) => (of_dataset(it), it.spec.as_ref().map(|it| (&it.description, &it.owner))),
        AnyObject::Store(it) => (of_store(it), it.spec.as_ref().map(|it| (&it.description, &it.owner))),
        AnyObject::DataSetGroup(it) => (Vec::new(), it.spec.as_ref().map(|it| (&it.description, &it.owner))),
        AnyObject::Connector(it) => {
            let facts = it.spec.as_ref().map(|spec| {
                vec![
                    ("Provider", Some(spec.provider().into())),
                    ("Version", spec.version.clone()),
                    ("Source", spec.image(Role::Source).map(String::from)),
                    ("Destination", spec.image(Role::Destination).map(String::from)),
                ]
            });
            (facts.unwrap_or_default(), it.spec.as_ref().map(|it| (&it.description, &it.owner)))
        }
    };
    facts.push(("Version", object.meta().version().map(|version| version.to_string())));
    facts.extend(about.iter().flat_map(|(about, owner)| [("Owner", (*owner).clone()), ("About", (*about).clone())]));
    facts
}

fn of_transform(Object { spec, status, .. }: &Object<TransformSpec>) -> Facts {
    let spec = spec.as_ref().ok();
    let workers = status.stream.as_ref().map(|it| format!("{} of {} ready", it.ready_replicas, it.replicas));
    vec![
        ("Waiting", status.waiting.clone().filter(|waiting| Some(waiting) != status.summary.as_ref())),
        ("Runtime", spec.map(|spec| spec.runtime.name().into())),
        ("Image", spec.and_then(|spec| spec.image.clone())),
        ("Trigger", spec.map(picture::when)),
        ("Next run", status.next_run.map(|time| time.to_string())),
        ("Backfill", status.backfill.as_deref().map(ToString::to_string)),
        ("Lag", status.replication.as_deref().map(ToString::to_string)),
        ("Workers", workers),
        ("Next verification", status.verification.as_ref().and_then(|it| it.next).map(|time| time.to_string())),
    ]
}

fn of_dataset(Object { spec, status, .. }: &Object<DataSetSpec>) -> Facts {
    let Ok(spec) = spec else { return Vec::new() };
    let checks = spec.all_checks().map(|(check, column)| match column {
        Some(column) => format!("{} on {}", check.name(), column.name),
        None => check.name().into(),
    });
    vec![
        ("Table", spec.table.clone()),
        ("Prefix", spec.prefix.clone()),
        ("Topic", spec.topic.clone()),
        ("Format", spec.format.clone()),
        ("Classification", spec.classification.map(|level| level.name().into())),
        ("Updated", status.last_updated.map(|time| time.to_string())),
        ("Synced", status.last_synced.map(|time| time.to_string())),
        ("Updated by", status.updated_by.clone()),
        ("Rows", status.rows.map(|rows| rows.to_string())),
        ("Freshness", spec.freshness.clone()),
        ("Checks", Some(brief_list(checks)).filter(|list| !list.is_empty())),
    ]
}

fn of_store(Object { spec, .. }: &Object<StoreSpec>) -> Facts {
    let Ok(spec) = spec else { return Vec::new() };
    vec![
        ("Provider", Some(spec.connector.clone())),
        ("Range", spec.connector_version.clone()),
        ("Runs at once", spec.max_concurrent_runs.map(|limit| limit.to_string())),
        ("Shared with", Some(brief_list(&spec.allowed_namespaces)).filter(|list| !list.is_empty())),
    ]
}

fn related(model: &Model, catalog: &Catalog, id: &Id) -> Vec<(&'static str, Vec<Id>)> {
    let store = |name: &str| Id::new(Kind::Store, &id.key.sibling(name));
    let ancestors = || std::iter::successors(parent(catalog, id), |id| parent(catalog, id)).collect();
    let children = || {
        let all = catalog.iter().map(|(other, _)| other);
        all.filter(|other| parent(catalog, other).as_ref() == Some(id)).cloned().collect()
    };
    match (id.kind, catalog.any(id)) {
        (Kind::DataSet, _) => {
            let arrows = chain::arrows(catalog, &model.settings);
            vec![
                ("Written by", arrows.iter().filter(|(_, to)| to == id).map(|(from, _)| from.clone()).collect()),
                ("Read by", arrows.iter().filter(|(from, _)| from == id).map(|(_, to)| to.clone()).collect()),
                ("Stored in", ancestors()),
            ]
        }
        (Kind::Store, _) => vec![("Connector", ancestors()), ("DataSets", children())],
        (Kind::Connector, _) => vec![("Stores", children())],
        (_, Some(AnyObject::DataSetGroup(group))) => {
            let members = group.spec.iter().flat_map(|spec| &spec.datasets);
            let members = members.map(|name| Id::new(Kind::DataSet, &id.key.sibling(name)));
            vec![("Members", members.collect()), ("Stored in", group.spec.iter().map(|it| store(&it.store)).collect())]
        }
        _ => Vec::new(),
    }
}
