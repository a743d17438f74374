//! Transform -> DataSet -> Store -> Connector, as far as each reference leads.

use anstyle::AnsiColor;
use serde::Serialize;

use super::output::{paint, printable};
use crate::{
    api::{
        DataSetRef, DataSetSpec, Role, Runtime, TransformSpec,
        status::{CHECKS_PASSED, Condition, Truth},
    },
    resolve::{Catalog, Key, Object, Resolver, Settings},
};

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
    location: Option<String>,
    revision: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    checks: Option<Condition>,
    store: Option<String>,
    connector: Option<String>,
    connector_version: Option<String>,
    plugin: Option<String>,
    /// Why the chain ends early.
    problem: Option<String>,
}

impl Chain {
    pub fn of(catalog: &Catalog, settings: &Settings, key: &Key, spec: &TransformSpec) -> Chain {
        let follower = Follower { resolver: Resolver::new(catalog, settings), settings, key, spec };
        let outputs = follower.side("output", &spec.outputs, &[]);
        Chain { inputs: follower.side("input", &spec.inputs, &outputs), outputs }
    }

    pub fn tree(&self) -> String {
        let sides = [("input", &self.inputs), ("output", &self.outputs)];
        let links: Vec<_> = sides.iter().flat_map(|(side, links)| links.iter().map(move |link| (side, link))).collect();
        let mut text = String::new();
        for (index, (side, link)) in links.iter().enumerate() {
            let (branch, stem) = if index + 1 == links.len() { ("└─", "   ") } else { ("├─", "│  ") };
            let location = link.location.as_ref().map(|location| format!(" ({location})")).unwrap_or_default();
            let revision = if link.revision > 0 { format!(", revision {}", link.revision) } else { String::new() };
            text += &printable(&format!("{branch} {side} {}{location}{revision}\n", link.dataset));
            text.extend(link.checks.as_ref().map(|checks| {
                let colour = if checks.status == Truth::False { AnsiColor::Red } else { AnsiColor::BrightBlack };
                format!("{stem}├─ {}\n", paint(colour, &printable(&format!("checks: {}", checks.message))))
            }));
            for (depth, step) in link.steps().enumerate() {
                text += &format!("{stem}{}└─ {step}\n", "   ".repeat(depth));
            }
        }
        text
    }
}

impl Link {
    fn steps(&self) -> impl Iterator<Item = String> {
        let version = self.connector_version.as_ref().map(|version| format!(" {version}")).unwrap_or_default();
        let steps = [
            self.store.as_ref().map(|store| format!("store {store}")),
            self.connector.as_ref().map(|connector| format!("connector {connector}{version}")),
            self.plugin.as_ref().map(|image| format!("plugin {image}")),
        ];
        let problem = self.problem.as_ref().map(|problem| paint(AnsiColor::Red, &printable(problem)));
        steps.into_iter().flatten().map(|step| printable(&step)).chain(problem)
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
                    links.push(Link { dataset: label(reference), problem: Some(fault.message), ..Link::default() })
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
