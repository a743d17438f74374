//! The two drawings: pipelines, and the flow of columns.

use std::collections::{BTreeMap, BTreeSet};

use datakit_api::{
    Column, DataSetSpec, Kind, Policy, TransformSpec,
    status::{Truth, VERIFIED},
};
use datakit_planner::resolve::{AnyObject, Catalog, Id, Key, Object, Resolver, flow::Field};
use serde::Serialize;

use super::{
    layout::{BoxGraph, Point},
    model::Model,
    state::Item,
};
use crate::client::chain;

const WIDTH: i32 = 196;
/// The page draws boxes and rows at these heights.
const HEAD: i32 = 50;
const ROW: i32 = 22;

#[derive(Default, Serialize)]
pub struct Picture {
    size: Point,
    nodes: Vec<Node>,
    edges: Vec<Edge>,
}

#[derive(Serialize)]
struct Node {
    #[serde(flatten)]
    item: Item,
    caption: String,
    pii: bool,
    /// What a Transform's last verification came to, if it came to anything.
    verified: Option<bool>,
    rows: Vec<Row>,
    corner: Point,
    size: Point,
}

#[derive(Serialize)]
struct Row {
    name: String,
    /// Empty for a field that is drawn on or copied, but not declared.
    #[serde(rename = "type")]
    type_: String,
    pii: bool,
    /// Personal data flows in, and the field does not say so.
    unmarked: bool,
}

#[derive(Default, Serialize)]
struct Edge {
    from: usize,
    to: usize,
    /// The rows that it joins, in the flow of columns.
    rows: Option<(usize, usize)>,
    pii: bool,
    bends: Vec<Point>,
}

/// The Transforms that match, with all that they read and write, and the DataSets that match.
pub fn pipelines(model: &Model, matches: impl Fn(&Id) -> bool) -> Picture {
    let catalog = model.catalog.borrow();
    let all = chain::arrows(&catalog, &model.settings);
    let is_shown = |id: &Id| id.kind == Kind::Transform && matches(id);
    let arrows: Vec<_> = all.iter().filter(|(from, to)| is_shown(from) || is_shown(to)).collect();
    let objects = catalog.iter().map(|(id, _)| id).filter(|id| matches!(id.kind, Kind::DataSet | Kind::Transform));
    let ends = arrows.iter().flat_map(|(from, to)| [from, to]);
    let ids = Vec::from_iter(objects.filter(|id| matches(id)).chain(ends).collect::<BTreeSet<_>>());
    let index = |id: &Id| ids.partition_point(|other| *other < id);
    let edges = arrows.iter().map(|(from, to)| Edge { from: index(from), to: index(to), ..Edge::default() });
    arrange(model, ids.iter().map(|id| node(&catalog, id, Vec::new())).collect(), edges.collect())
}

/// The DataSets whose fields flow to or from one that matches. With `by_label`, a Transform that matches brings its
/// DataSets along, and those are drawn even if nothing flows.
pub fn column_flow(model: &Model, matches: impl Fn(&Id) -> bool, by_label: bool) -> Picture {
    let catalog = model.catalog.borrow();
    let mut chosen = BTreeSet::new();
    if by_label {
        let arrows = chain::arrows(&catalog, &model.settings).into_iter();
        let used = arrows.filter(|(from, to)| [from, to].iter().any(|id| id.kind == Kind::Transform && matches(id)));
        let matching = catalog.iter().map(|(id, _)| id).filter(|id| matches(id)).cloned();
        let all = used.flat_map(|(from, to)| [from, to]).chain(matching);
        chosen.extend(all.filter(|id| id.kind == Kind::DataSet && catalog.any(id).is_some()).map(|id| id.key));
    }
    let datasets = catalog.all::<DataSetSpec>().map(|(key, _)| key.clone());
    let upstream = Resolver::new(&catalog, &model.settings).upstream(datasets);
    let all = upstream.flows();
    let personal = upstream.personal();
    let is_marked = |field: &Field| schema(&catalog, &field.dataset).iter().any(|it| it.pii && it.name == field.name);
    let is_shown = |field: &Field| chosen.contains(&field.dataset) || matches(&Id::new(Kind::DataSet, &field.dataset));
    let flows: Vec<_> = all.iter().filter(|(from, to)| is_shown(from) || is_shown(to)).collect();
    let declared = |dataset: &Key| {
        let row = |it: &Column| Row { name: it.name.clone(), type_: it.type_.clone(), pii: it.pii, unmarked: false };
        Vec::from_iter(schema(&catalog, dataset).iter().map(row))
    };
    let mut cards = BTreeMap::from_iter(chosen.iter().map(|key| (key, declared(key))));
    let mut places = BTreeMap::new();
    for field in flows.iter().flat_map(|(from, to)| [from, to]) {
        let rows = cards.entry(&field.dataset).or_insert_with(|| declared(&field.dataset));
        let place = rows.iter().position(|row| row.name == field.name).unwrap_or_else(|| {
            rows.push(Row { name: field.name.clone(), type_: String::new(), pii: false, unmarked: false });
            rows.len() - 1
        });
        rows[place].unmarked = !rows[place].pii && personal.contains_key(field);
        places.insert(field, place);
    }
    let keys: Vec<_> = cards.keys().copied().collect();
    let index = |key: &Key| keys.partition_point(|other| *other < key);
    let edges = flows.iter().map(|(from, to)| Edge {
        from: index(&from.dataset),
        to: index(&to.dataset),
        rows: Some((places[from], places[to])),
        pii: personal.contains_key(from) || is_marked(from),
        bends: Vec::new(),
    });
    let nodes = cards.into_iter().map(|(key, rows)| node(&catalog, &Id::new(Kind::DataSet, key), rows));
    arrange(model, nodes.collect(), edges.collect())
}

pub fn schema<'a>(catalog: &'a Catalog, dataset: &Key) -> &'a [Column] {
    let spec = catalog.get::<DataSetSpec>(dataset).and_then(Object::written_spec);
    spec.map(|spec| spec.schema.as_slice()).unwrap_or_default()
}

fn node(catalog: &Catalog, id: &Id, rows: Vec<Row>) -> Node {
    let (caption, pii) = match catalog.any(id) {
        Some(AnyObject::Transform(transform)) => (transform.spec.as_ref().map(when).unwrap_or_default(), false),
        Some(AnyObject::DataSet(dataset)) => dataset.spec.as_ref().map(store_and_pii).unwrap_or_default(),
        _ if id.kind == Kind::DataSetGroup => ("group".into(), false),
        _ if chain::is_tags(id) => ("tags".into(), false),
        _ => Default::default(),
    };
    let verdict = catalog.any(id).and_then(|object| object.conditions().get(VERIFIED));
    let verified = verdict.filter(|it| it.status != Truth::Unknown).map(|it| it.status == Truth::True);
    let size = (WIDTH, HEAD + if rows.is_empty() { 0 } else { ROW * rows.len() as i32 + 6 });
    Node { item: Item::of(catalog, id), caption, pii, verified, rows, corner: (0, 0), size }
}

fn store_and_pii(spec: &DataSetSpec) -> (String, bool) {
    (spec.store.clone(), spec.schema.iter().any(|column| column.pii))
}

/// What starts it, in a few words.
pub fn when(spec: &TransformSpec) -> String {
    match (spec.schedule(), spec.has_policy(Policy::OnChange)) {
        _ if spec.is_streaming() => "stream".into(),
        (Some(schedule), true) => format!("{}, on change", schedule.expression()),
        (Some(schedule), false) => schedule.expression(),
        (None, true) => "on change".into(),
        (None, false) if spec.trigger.is_some() => "on request".into(),
        (None, false) => "when edited".into(),
    }
}

fn arrange(model: &Model, mut nodes: Vec<Node>, mut edges: Vec<Edge>) -> Picture {
    let pairs = edges.iter().map(|edge| (edge.from, edge.to)).filter(|(from, to)| from != to);
    let arrows = Vec::from_iter(pairs.collect::<BTreeSet<_>>());
    let shape = BoxGraph { sizes: nodes.iter().map(|node| node.size).collect(), arrows };
    let layout = model.layouts.borrow_mut().lay_out(&shape);
    nodes.iter_mut().zip(layout.corners).for_each(|(node, corner)| node.corner = corner);
    for edge in &mut edges {
        let arrow = shape.arrows.binary_search(&(edge.from, edge.to));
        edge.bends = arrow.map(|arrow| layout.bends[arrow].clone()).unwrap_or_default();
    }
    Picture { size: layout.size, nodes, edges }
}
