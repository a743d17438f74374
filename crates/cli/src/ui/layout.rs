//! Where boxes and arrows go. dugong, a port of dagre, lays out each connected part.

use std::{
    collections::{BTreeMap, HashMap},
    rc::Rc,
};

use dugong::{
    EdgeLabel, GraphLabel, NodeLabel, RankDir, WorkControl, WorkError,
    graphlib::{Graph, GraphOptions},
};
use petgraph::{algo::kosaraju_scc, graph::DiGraph, unionfind::UnionFind};

pub type Point = (i32, i32);

const BETWEEN_ROWS: i32 = 18;
const BETWEEN_COLUMNS: i32 = 56;
const BETWEEN_PARTS: i32 = 48;
/// Up to this height parts are stacked, since pipelines read best one under the other.
const ONE_STACK: i32 = 1400;
const CACHED_PARTS: usize = 10_000;

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct BoxGraph {
    pub sizes: Vec<Point>,
    /// Indexes into `sizes`.
    pub arrows: Vec<(usize, usize)>,
}

pub struct Layout {
    pub size: Point,
    /// The top left of each box.
    pub corners: Vec<Point>,
    /// The points that each arrow passes on its way.
    pub bends: Vec<Vec<Point>>,
}

/// A run changes colours and not shapes, so nearly every layout has been made before.
#[derive(Default)]
pub struct Cache(HashMap<BoxGraph, Rc<Layout>>);

#[derive(Default)]
struct Part {
    shape: BoxGraph,
    boxes: Vec<usize>,
    arrows: Vec<usize>,
}

impl Cache {
    pub fn lay_out(&mut self, shape: &BoxGraph) -> Layout {
        if self.0.len() > CACHED_PARTS {
            self.0.clear();
        }
        let mut parts = split(shape);
        parts.sort_by_key(|part| (std::cmp::Reverse(part.boxes.len()), part.boxes[0]));
        let mut lay_out = |part: &Part| {
            let make = |shape: &BoxGraph| Rc::new(by_dagre(shape).unwrap_or_else(|| in_columns(shape)));
            self.0.entry(part.shape.clone()).or_insert_with_key(make).clone()
        };
        let layouts: Vec<_> = parts.iter().map(&mut lay_out).collect();
        let area: f64 = layouts.iter().map(|it| f64::from(it.size.0) * f64::from(it.size.1 + BETWEEN_PARTS)).sum();
        let stack = ONE_STACK.max((area / 1.5).sqrt() as i32);
        let mut whole = Layout {
            size: (0, 0),
            corners: vec![(0, 0); shape.sizes.len()],
            bends: vec![Vec::new(); shape.arrows.len()],
        };
        let (mut left, mut top) = (0, 0);
        for (part, layout) in parts.iter().zip(layouts) {
            if top > 0 && top + layout.size.1 > stack {
                (left, top) = (whole.size.0 + 2 * BETWEEN_PARTS, 0);
            }
            let moved = |(x, y): &Point| (x + left, y + top);
            for (index, corner) in part.boxes.iter().zip(&layout.corners) {
                whole.corners[*index] = moved(corner);
            }
            for (index, bends) in part.arrows.iter().zip(&layout.bends) {
                whole.bends[*index] = bends.iter().map(moved).collect();
            }
            let (right, bottom) = moved(&layout.size);
            whole.size = (whole.size.0.max(right), whole.size.1.max(bottom));
            top = bottom + if part.boxes.len() == 1 { BETWEEN_ROWS } else { BETWEEN_PARTS };
        }
        whole
    }
}

fn split(shape: &BoxGraph) -> Vec<Part> {
    let mut sets = UnionFind::new(shape.sizes.len());
    for (from, to) in &shape.arrows {
        sets.union(*from, *to);
    }
    let (roots, mut parts, mut local) = (sets.into_labeling(), BTreeMap::<usize, Part>::new(), Vec::new());
    for (index, size) in shape.sizes.iter().enumerate() {
        let part = parts.entry(roots[index]).or_default();
        local.push(part.boxes.len());
        part.boxes.push(index);
        part.shape.sizes.push(*size);
    }
    for (index, (from, to)) in shape.arrows.iter().enumerate() {
        let part = parts.entry(roots[*from]).or_default();
        part.arrows.push(index);
        part.shape.arrows.push((local[*from], local[*to]));
    }
    parts.into_values().collect()
}

/// Chains and fans take under 1,000 of dugong's units a box. A tangle of a thousand boxes would take minutes.
struct Budget(usize);

impl WorkControl for Budget {
    fn charge(&mut self, units: usize) -> Result<(), WorkError> {
        self.0 = self.0.checked_sub(units).ok_or(WorkError::Interrupted)?;
        Ok(())
    }
}

fn by_dagre(BoxGraph { sizes, arrows }: &BoxGraph) -> Option<Layout> {
    let mut graph = Graph::new(GraphOptions { directed: true, multigraph: true, compound: true });
    let (nodesep, ranksep) = (BETWEEN_ROWS.into(), BETWEEN_COLUMNS.into());
    graph.set_graph(GraphLabel { rankdir: RankDir::LR, nodesep, ranksep, ..GraphLabel::default() });
    for (index, (width, height)) in sizes.iter().enumerate() {
        let (width, height) = (f64::from(*width), f64::from(*height));
        graph.set_node(index.to_string(), NodeLabel { width, height, ..NodeLabel::default() });
    }
    for (from, to) in arrows {
        graph.set_edge_with_label(from.to_string(), to.to_string(), EdgeLabel { weight: 1.0, ..EdgeLabel::default() });
    }
    dugong::layout_controlled(&mut graph, &mut Budget(500_000 + 2_000 * sizes.len())).ok()?;
    let corner = |index: usize| {
        let node = graph.node(&index.to_string())?;
        Some(((node.x? - node.width / 2.0) as i32, (node.y? - node.height / 2.0) as i32))
    };
    // dagre gives a point on each box and one in each gap between columns. Only those inside columns steer round boxes.
    let bends = |(from, to): &(usize, usize)| {
        let points = &graph.edge(&from.to_string(), &to.to_string(), None)?.points;
        let inside = points.get(2..points.len().saturating_sub(2)).unwrap_or_default();
        Some(inside.iter().step_by(2).map(|point| (point.x as i32, point.y as i32)).collect())
    };
    Some(Layout {
        size: (graph.graph().width.ceil() as i32, graph.graph().height.ceil() as i32),
        corners: (0..sizes.len()).map(corner).collect::<Option<_>>()?,
        bends: arrows.iter().map(bends).collect::<Option<_>>()?,
    })
}

/// Each box goes one column after its last input, and arrows cross what they must.
fn in_columns(BoxGraph { sizes, arrows }: &BoxGraph) -> Layout {
    let mut graph = DiGraph::<(), (), usize>::default();
    let nodes: Vec<_> = sizes.iter().map(|_| graph.add_node(())).collect();
    graph.extend_with_edges(arrows.iter().map(|(from, to)| (nodes[*from], nodes[*to])));
    let step = sizes.iter().map(|(width, _)| width + BETWEEN_COLUMNS).max().unwrap_or_default();
    let (mut columns, mut filled) = (vec![None; sizes.len()], BTreeMap::<i32, i32>::new());
    let mut layout = Layout { size: (0, 0), corners: vec![(0, 0); sizes.len()], bends: vec![Vec::new(); arrows.len()] };
    for node in kosaraju_scc(&graph).into_iter().rev().flatten() {
        let inputs = graph.neighbors_directed(node, petgraph::Incoming);
        let column = inputs.filter_map(|input| columns[input.index()]).max().map_or(0, |last: i32| last + 1);
        let ((width, height), top) = (sizes[node.index()], filled.entry(column).or_default());
        (columns[node.index()], layout.corners[node.index()]) = (Some(column), (column * step, *top));
        layout.size = (layout.size.0.max(column * step + width), layout.size.1.max(*top + height));
        *top += height + BETWEEN_ROWS;
    }
    layout
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random(seed: u64, boxes: usize, arrows: usize) -> BoxGraph {
        let mut rng = fastrand::Rng::with_seed(seed);
        let sizes = (0..boxes).map(|_| (200, 2 * rng.i32(20..100))).collect();
        let arrows = (0..arrows).map(|_| (rng.usize(..boxes), rng.usize(..boxes))).filter(|(from, to)| from != to);
        BoxGraph { sizes, arrows: std::collections::BTreeSet::from_iter(arrows).into_iter().collect() }
    }

    #[test]
    fn boxes_never_overlap_or_leave_the_picture() {
        let (tangle, mut cache) = (random(0, 300, 900), Cache::default());
        assert!(by_dagre(&tangle).is_none());
        for (seed, shape) in (1..30).map(|seed| random(seed, 16, seed as usize % 20)).chain([tangle]).enumerate() {
            let layout = cache.lay_out(&shape);
            let boxes: Vec<_> =
                layout.corners.iter().zip(&shape.sizes).map(|((x, y), (w, h))| (*x, *y, x + w, y + h)).collect();
            for (index, a) in boxes.iter().enumerate() {
                assert!(a.0 >= 0 && a.1 >= 0 && a.2 <= layout.size.0 && a.3 <= layout.size.1, "{seed}");
                assert!(boxes[..index].iter().all(|b| a.2 <= b.0 || b.2 <= a.0 || a.3 <= b.1 || b.3 <= a.1), "{seed}");
            }
        }
    }

    #[test]
    fn data_flows_to_the_right_in_both_layouts() {
        let shape = BoxGraph { sizes: vec![(200, 50); 4], arrows: vec![(3, 1), (3, 2), (1, 0), (2, 0), (3, 0)] };
        for layout in [by_dagre(&shape).unwrap(), in_columns(&shape)] {
            assert!(shape.arrows.iter().all(|(from, to)| layout.corners[*from].0 + 200 < layout.corners[*to].0));
        }
    }
}
