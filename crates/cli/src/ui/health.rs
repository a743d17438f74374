//! Whether a DataSet is fresh, passes its checks, and keeps up with its source, and whether a sync's copy is true.

use datakit_api::{
    DataSetSpec, TransformSpec,
    status::{CHECKS_PASSED, COMMITTING, Conditions, FRESH, Truth, VERIFIED, WATCHED},
};
use datakit_planner::resolve::{Catalog, Key, Object};
use serde::Serialize;

use super::{model::Model, state::State};
use crate::client::chain::Chain;

/// Where the chart's alert starts.
const LAGGING_BYTES: i64 = 1 << 30;

#[derive(Serialize)]
pub struct Line {
    name: &'static str,
    state: State,
    message: String,
}

/// For each kind of condition that is there: its name on the page, its type, and its state if it is False.
fn lines<const N: usize>(conditions: &Conditions, kinds: [(&'static str, &str, State); N]) -> Vec<Line> {
    let line = |(name, type_, if_false)| {
        let condition = conditions.get(type_)?;
        let state = match condition.status {
            Truth::True => State::Ok,
            Truth::False => if_false,
            Truth::Unknown => State::Idle,
        };
        Some(Line { name, state, message: condition.message.clone() })
    };
    kinds.into_iter().filter_map(line).collect()
}

pub fn of_transform(transform: &Object<TransformSpec>) -> Vec<Line> {
    lines(
        &transform.status.conditions,
        [("Commits", COMMITTING, State::Stalled), ("Verified", VERIFIED, State::Failed)],
    )
}

pub fn of_dataset(model: &Model, catalog: &Catalog, key: &Key, dataset: &Object<DataSetSpec>) -> Vec<Line> {
    let kinds = [
        ("Freshness", FRESH, State::Stale),
        ("Checks", CHECKS_PASSED, State::Failed),
        ("Watch", WATCHED, State::Failed),
    ];
    let neighbours = catalog.all::<TransformSpec>().filter(|(other, _)| other.namespace == key.namespace);
    let lags = neighbours.filter_map(|(other, transform)| {
        let replication = transform.status.replication.as_ref()?;
        let Chain { inputs, outputs } = Chain::of(catalog, &model.settings, other, transform.spec.as_ref().ok()?);
        let state = match replication.lag_bytes {
            Some(bytes) if bytes > LAGGING_BYTES => State::Stale,
            Some(_) if replication.message.is_none() => State::Ok,
            _ => State::Idle,
        };
        let line = Line { name: "Lag", state, message: format!("{}: {replication}", other.name) };
        inputs.iter().chain(&outputs).any(|link| link.dataset == key.name).then_some(line)
    });
    lines(&dataset.status.conditions, kinds).into_iter().chain(lags).collect()
}
