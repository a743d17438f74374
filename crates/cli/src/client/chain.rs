//! Transform -> DataSet -> Store -> Connector, as far as each reference leads.

use std::collections::BTreeSet;

use datakit_api::{
    DataSetRef, DataSetSpec, Kind, Role, Runtime, TransformSpec,
    status::{CHECKS_PASSED, Condition},
};
use datakit_planner::resolve::{Catalog, Id, Key, Object, Resolver, Settings};
use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Chain {
    pub inputs: Vec<Link>,
    pub outputs: Vec<Link>,
}

/// One DataSet, or one reference that selects none.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    pub dataset: String,
    pub found: bool,
    /// `group` or `tags`, if that is what `dataset` names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<&'static str>,
    pub location: Option<String>,
    pub revision: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checks: Option<Condition>,
    pub store: Option<String>,
    pub connector: Option<String>,
    pub connector_version: Option<String>,
    pub plugin: Option<String>,
    /// Why the chain ends early.
    pub problem: Option<String>,
}

impl Chain {
    pub fn of(catalog: &Catalog, settings: &Settings, key: &Key, spec: &TransformSpec) -> Chain {
        let follower = Follower { resolver: Resolver::new(catalog, settings), settings, key, spec };
        let outputs = follower.side("output", &spec.outputs, &[]);
        Chain { inputs: follower.side("input", &spec.inputs, &outputs), outputs }
    }
}

struct Follower<'a> {
    resolver: Resolver<'a>,
    settings: &'a Settings,
    key: &'a Key,
    spec: &'a TransformSpec,
}

impl Follower<'_> {
    fn side(&self, side: &str, references: &[DataSetRef], own_outputs: &[Link]) -> Vec<Link> {
        let role = if side == "input" { Role::Source } else { Role::Destination };
        let is_own_output = |found: &Key| own_outputs.iter().any(|output| output.dataset == found.name);
        let mut links = Vec::new();
        for reference in references {
            match self.resolver.select(self.key, side, reference, is_own_output) {
                Ok(found) => links.extend(found.iter().map(|(key, dataset)| self.link(key, dataset, reference, role))),
                Err(fault) => {
                    let selector =
                        reference.group.as_ref().map(|_| "group").or(reference.tags.as_ref().map(|_| "tags"));
                    links.push(Link {
                        dataset: label(reference),
                        selector,
                        problem: Some(fault.message),
                        ..Link::default()
                    })
                }
            }
        }
        links
    }

    fn link(&self, key: &Key, dataset: &Object<DataSetSpec>, reference: &DataSetRef, role: Role) -> Link {
        let (revision, checks) = (dataset.status.revision, dataset.status.conditions.get(CHECKS_PASSED).cloned());
        let link = Link { dataset: key.name.to_string(), found: true, revision, checks, ..Link::default() };
        let spec = match &dataset.spec {
            Ok(spec) => spec,
            Err(fault) => return Link { problem: Some(fault.message.clone()), ..link },
        };
        let places = [("table", &spec.table), ("prefix", &spec.prefix), ("topic", &spec.topic)];
        let location = places.iter().find_map(|(kind, place)| Some(format!("{kind} {}", place.as_ref()?)));
        let in_cell =
            reference.cell.as_ref().map(|cell| Key::new(&format!("{}{cell}", self.settings.cell_prefix), &spec.store));
        let link = Link { location, store: Some(in_cell.as_ref().map_or(spec.store.clone(), Key::to_string)), ..link };
        match self.resolver.store(&in_cell.unwrap_or_else(|| key.sibling(&spec.store))) {
            Ok(store) => Link {
                connector: Some(store.connector_name.into()),
                connector_version: store.connector.version.clone(),
                plugin: store
                    .connector
                    .image(role)
                    .filter(|_| self.spec.runtime == Runtime::Cloudquery)
                    .map(String::from),
                ..link
            },
            Err(fault) => Link { problem: Some(fault.message), ..link },
        }
    }
}

fn label(reference: &DataSetRef) -> String {
    let tags = || reference.tags.iter().flatten().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>();
    reference.dataset.clone().or(reference.group.clone()).unwrap_or_else(|| tags().join(","))
}

/// Whether an end of an arrow stands for `tags` that select nothing. No name has an `=` in it.
pub fn is_tags(id: &Id) -> bool {
    id.kind == Kind::DataSet && id.key.name.contains('=')
}

/// Each read and each write, in the direction that data flows. A reference that selects nothing names no object.
pub fn arrows(catalog: &Catalog, settings: &Settings) -> BTreeSet<(Id, Id)> {
    let mut arrows = BTreeSet::new();
    for (key, transform) in catalog.all::<TransformSpec>() {
        let Ok(spec) = &transform.spec else { continue };
        let (id, chain) = (Id::new(Kind::Transform, key), Chain::of(catalog, settings, key, spec));
        let dataset = |link: &Link| {
            let kind = if link.selector == Some("group") { Kind::DataSetGroup } else { Kind::DataSet };
            Id::new(kind, &key.sibling(&link.dataset))
        };
        arrows.extend(chain.inputs.iter().map(|link| (dataset(link), id.clone())));
        arrows.extend(chain.outputs.iter().map(|link| (id.clone(), dataset(link))));
    }
    arrows
}
