//! `graph`: which Transforms read and write which DataSets.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use anyhow::Result;
use clap::{Args, ValueEnum};
use datakit_api::Kind;
use datakit_planner::resolve::{Catalog, Id, Settings};
use serde::Serialize;

use super::{
    offline,
    output::{Format, printable},
    target::Target,
};
use crate::client::chain::arrows;

#[derive(Args)]
pub struct Arguments {
    /// Files and directories. Without any, the graph is the cluster's.
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Every namespace of the cluster.
    #[arg(short = 'A', long, conflicts_with = "paths")]
    all_namespaces: bool,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Notation,
}

#[derive(Clone, Copy, ValueEnum)]
enum Notation {
    Text,
    Mermaid,
    Dot,
    Json,
    Yaml,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let catalog = if self.paths.is_empty() {
            let cluster = target.connect().await?;
            cluster.catalog((!self.all_namespaces).then_some(cluster.namespace.as_str()), &Settings::default()).await?
        } else {
            offline::load(&self.paths, target.offline_namespace())?.catalog
        };
        let (format, draw): (_, fn(&Drawing) -> String) = match self.output {
            Notation::Text => (Format::Text, Drawing::text),
            Notation::Mermaid => (Format::Text, Drawing::mermaid),
            Notation::Dot => (Format::Text, Drawing::dot),
            Notation::Json => (Format::Json, Drawing::text),
            Notation::Yaml => (Format::Yaml, Drawing::text),
        };
        format.print(&Drawing::of(&catalog), |drawing| Ok(draw(drawing)))
    }
}

#[derive(Serialize)]
struct Node {
    id: String,
    kind: Kind,
    namespace: String,
    name: String,
    /// A reference that selects nothing.
    missing: bool,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Edge {
    from: String,
    to: String,
}

#[derive(Serialize)]
struct Drawing {
    nodes: Vec<Node>,
    edges: BTreeSet<Edge>,
}

impl Drawing {
    fn of(catalog: &Catalog) -> Drawing {
        let arrows = arrows(catalog, &Settings::default());
        let text = |id: &Id| format!("{}/{}", id.kind.name().to_lowercase(), id.key);
        let node = |id: &Id| Node {
            id: text(id),
            kind: id.kind,
            namespace: id.key.namespace.to_string(),
            name: id.key.name.to_string(),
            missing: catalog.any(id).is_none(),
        };
        let objects = catalog.iter().map(|(id, _)| id).filter(|id| matches!(id.kind, Kind::DataSet | Kind::Transform));
        let ids = objects.chain(arrows.iter().flat_map(|(from, to)| [from, to]));
        let nodes: BTreeMap<_, _> = ids.map(|id| (text(id), node(id))).collect();
        let edges = arrows.iter().map(|(from, to)| Edge { from: text(from), to: text(to) }).collect();
        Drawing { nodes: nodes.into_values().collect(), edges }
    }

    /// Names carry their namespace only where there are several.
    fn labels(&self) -> Vec<String> {
        let several = self.nodes.iter().any(|node| node.namespace != self.nodes[0].namespace);
        let label = |node: &Node| {
            let name = if several { format!("{}/{}", node.namespace, node.name) } else { node.name.clone() };
            printable(&name).replace('\n', " ") + if node.missing { " (missing)" } else { "" }
        };
        self.nodes.iter().map(label).collect()
    }

    /// As indexes into `nodes`, which is sorted by id.
    fn arrows(&self) -> impl Iterator<Item = (usize, usize)> {
        let index = |id: &String| self.nodes.partition_point(|node| node.id < *id);
        self.edges.iter().map(move |edge| (index(&edge.from), index(&edge.to)))
    }

    /// One line for each Transform, upstream ones first unless they form a cycle.
    fn text(&self) -> String {
        let mut graph = petgraph::graph::DiGraph::<usize, (), usize>::default();
        let all: Vec<_> = (0..self.nodes.len()).map(|index| graph.add_node(index)).collect();
        graph.extend_with_edges(self.arrows());
        let (labels, mut text) = (self.labels(), String::new());
        for node in petgraph::algo::toposort(&graph, None).unwrap_or(all) {
            let side = |direction| {
                let names = graph.neighbors_directed(node, direction).map(|other| labels[other.index()].as_str());
                Vec::from_iter(names.collect::<BTreeSet<_>>()).join(", ")
            };
            let label = &labels[node.index()];
            if self.nodes[node.index()].kind == Kind::Transform {
                text += &format!("{} -> [{label}] -> {}\n", side(petgraph::Incoming), side(petgraph::Outgoing));
            } else if graph.neighbors_undirected(node).next().is_none() {
                text += &format!("{label}\n");
            }
        }
        text
    }

    fn mermaid(&self) -> String {
        let mut text = "flowchart LR\n".to_string();
        for (index, (node, label)) in self.nodes.iter().zip(self.labels()).enumerate() {
            let is_plain = |c: char| c.is_alphanumeric() || " -./=,()".contains(c);
            let label: String =
                label.chars().map(|c| if is_plain(c) { c.into() } else { format!("#{};", c as u32) }).collect();
            let (open, close) = if node.kind == Kind::Transform { ("[", "]") } else { ("[(", ")]") };
            text += &format!("  n{index}{open}\"{label}\"{close}\n");
        }
        text.extend(self.arrows().map(|(from, to)| format!("  n{from} --> n{to}\n")));
        text
    }

    fn dot(&self) -> String {
        let mut text = "digraph datakit {\n  rankdir=LR;\n".to_string();
        for (index, (node, label)) in self.nodes.iter().zip(self.labels()).enumerate() {
            let label = label.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
            let shape = if node.kind == Kind::Transform { "box" } else { "cylinder" };
            text += &format!("  n{index} [label=\"{label}\", shape={shape}];\n");
        }
        text.extend(self.arrows().map(|(from, to)| format!("  n{from} -> n{to};\n")));
        text + "}"
    }
}
