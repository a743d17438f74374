//! The reads of a plan, and the table of cursors that each one uses.

use std::collections::{BTreeMap, BTreeSet};

use super::{Run, plan::Plan, route::Route};

impl Plan {
    /// The routes of each source of a pass, as indexes.
    pub fn reads_of(&self, pass: &[usize]) -> Vec<Vec<usize>> {
        let mut by_source = BTreeMap::<_, Vec<_>>::new();
        pass.iter().for_each(|route| by_source.entry(self.routes[*route].source).or_default().push(*route));
        by_source.into_values().collect()
    }

    /// Those of every pass.
    pub fn reads(&self) -> impl Iterator<Item = Vec<usize>> {
        self.passes.iter().flat_map(|pass| self.reads_of(pass))
    }

    /// One for each source Store. Passes that read the same incremental table see different rows, so each has its own.
    pub fn cursor_table(&self, run: &Run, read: &[usize]) -> String {
        let (spec, config) = (run.spec, &self.sources[self.routes[read[0]].source]);
        let ours = BTreeSet::from_iter(read.iter().copied());
        let is_same_source = |other: &Route| {
            let other = &self.sources[other.source];
            (other.store, &other.selection.prefix) == (config.store, &config.selection.prefix)
        };
        let others = self.routes.iter().enumerate().filter(|(index, it)| !ours.contains(index) && is_same_source(it));
        let others = BTreeSet::from_iter(others.map(|(_, route)| &route.table));
        let is_read_again = |route: &&Route| match route.is_template {
            true => !others.is_empty(),
            false => route.is_incremental && others.contains(&route.table),
        };
        let ends: BTreeSet<_> = (read.iter().map(|route| &self.routes[*route]).filter(is_read_again))
            .map(|route| format!("\n{} {}", spec.inputs[route.input].dataset, spec.outputs[route.output].dataset))
            .collect();
        run.own_table("state", &format!("{}{}", spec.stores[config.store].name, String::from_iter(ends)))
    }
}
