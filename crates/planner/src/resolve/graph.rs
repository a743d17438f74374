//! Which Transforms feed which.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use datakit_api::status::{Fault, Reason};
use petgraph::{algo::kosaraju_scc, graph::DiGraph};

use super::{Key, Name};

/// The DataSets, all in its own namespace, that a Transform reads and writes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wiring {
    /// What it reads.
    pub inputs: Box<[Name]>,
    /// What it writes.
    pub outputs: Box<[Name]>,
    /// A change of an input starts it.
    pub on_change: bool,
}

/// What each Transform reads and writes.
#[derive(Default)]
pub struct Graph {
    transforms: BTreeMap<Key, Wiring>,
    /// A DataSet, and the name of a Transform that writes it.
    writers: BTreeSet<(Key, Name)>,
}

impl Graph {
    /// Returns whether anything changed.
    pub fn set(&mut self, key: &Key, wiring: Option<Wiring>) -> bool {
        if self.transforms.get(key) == wiring.as_ref() {
            return false;
        }
        for output in self.transforms.remove(key).iter().flat_map(|old| &old.outputs) {
            self.writers.remove(&(key.sibling(output), key.name.clone()));
        }
        if let Some(wiring) = wiring {
            self.writers.extend(wiring.outputs.iter().map(|output| (key.sibling(output), key.name.clone())));
            self.transforms.insert(key.clone(), wiring);
        }
        true
    }

    /// None for a Transform that does not resolve.
    pub fn wiring(&self, key: &Key) -> Option<&Wiring> {
        self.transforms.get(key)
    }

    /// The Transforms that write this DataSet.
    pub fn writers(&self, dataset: Key) -> impl Iterator<Item = Key> + '_ {
        let from = self.writers.range((dataset.clone(), Name::default())..);
        from.take_while(move |(written, _)| *written == dataset).map(|(written, writer)| written.sibling(writer))
    }

    /// The Transforms whose success starts this one.
    pub fn triggered_by<'g>(&'g self, key: &'g Key) -> impl Iterator<Item = Key> + 'g {
        let inputs = self.wiring(key).filter(|wiring| wiring.on_change).into_iter().flat_map(|wiring| &wiring.inputs);
        inputs.flat_map(|input| self.writers(key.sibling(input)))
    }

    /// Every Transform that is on a cycle of on-change edges, among `roots` and what is upstream of them.
    pub fn cycles(&self, roots: impl IntoIterator<Item = Key>) -> BTreeMap<Key, Fault> {
        let mut graph = DiGraph::<Key, ()>::new();
        let (mut nodes, mut unvisited) = (BTreeMap::new(), Vec::new());
        let mut node_of = |key: Key, graph: &mut DiGraph<Key, ()>, unvisited: &mut Vec<_>| {
            *nodes.entry(key).or_insert_with_key(|key| {
                let node = graph.add_node(key.clone());
                unvisited.push(node);
                node
            })
        };
        for root in roots.into_iter().filter(|root| self.wiring(root).is_some_and(|wiring| wiring.on_change)) {
            node_of(root, &mut graph, &mut unvisited);
        }
        while let Some(node) = unvisited.pop() {
            let key = graph[node].clone();
            for upstream in self.triggered_by(&key) {
                let upstream = node_of(upstream, &mut graph, &mut unvisited);
                graph.add_edge(node, upstream, ());
            }
        }
        let mut faults = BTreeMap::new();
        for component in kosaraju_scc(&graph) {
            if component.len() > 1 || graph.contains_edge(component[0], component[0]) {
                let members: BTreeSet<_> = component.iter().map(|node| &graph[*node]).collect();
                faults.extend(members.iter().map(|member| ((*member).clone(), self.describe_cycle(member, &members))));
            }
        }
        faults
    }

    /// Names the shortest way from `start` back to itself, in the direction that data flows.
    fn describe_cycle(&self, start: &Key, members: &BTreeSet<&Key>) -> Fault {
        const SEARCHED: usize = 200;
        let (mut feeds, mut queue) = (BTreeMap::new(), VecDeque::from([start.clone()]));
        while let Some(key) = queue.pop_front().filter(|_| !feeds.contains_key(start) && feeds.len() < SEARCHED) {
            for upstream in self.triggered_by(&key).filter(|upstream| members.contains(upstream)) {
                feeds.entry(upstream).or_insert_with_key(|upstream| {
                    queue.push_back(upstream.clone());
                    key.clone()
                });
            }
        }
        let mut path = start.name.to_string();
        let mut next = feeds.get(start);
        if next.is_none() {
            path += &format!(" and {} others", members.len() - 1);
        }
        while let Some(key) = next {
            path += &format!(" -> {}", key.name);
            next = feeds.get(key).filter(|_| key != start);
        }
        Fault::new(Reason::Cycle, format!("on-change cycle: {path}; give one of them another trigger"))
    }
}
