//! The runs of many Transforms, side by side.

use datakit_api::{Kind, TransformSpec, status::Run};
use datakit_planner::resolve::{Catalog, Id};
use serde::Serialize;
use serde_json::{Value, json};

use super::state::Item;
use crate::client::runs::{History, schedule_of, zone};

const MOST_ROWS: usize = 200;

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    item: Item,
    runs: Vec<Run>,
    /// That of its schedule.
    zone: Option<String>,
}

/// Of the Transforms that match and have run, those that did so last.
pub fn timeline(catalog: &Catalog, matches: impl Fn(&Id) -> bool) -> Value {
    let all = catalog.all::<TransformSpec>().map(|(key, transform)| (Id::new(Kind::Transform, key), transform));
    let started = all
        .filter(|(id, _)| matches(id))
        .filter_map(|(id, it)| Some((it.status.attempts().first()?.started_at, id, it)));
    let mut started = Vec::from_iter(started);
    started.sort_by_key(|(time, ..)| std::cmp::Reverse(*time));
    let left_out = started.split_off(started.len().min(MOST_ROWS)).len();
    started.sort_by(|(_, a, _), (_, b, _)| a.cmp(b));
    let rows = started.iter().map(|(_, id, it)| Row {
        item: Item::of(catalog, id),
        runs: History::of(&id.key, it).runs,
        zone: schedule_of(it).map(zone),
    });
    json!({"rows": Vec::from_iter(rows), "leftOut": left_out})
}
