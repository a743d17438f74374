//! Groups routes into passes, since a plugin holds one spec at a time. A built-in connector fits into any pass.

use std::collections::BTreeMap;

use super::{plan::Plan, route::Route};
use crate::connectors::ConnectorConfig;

impl Plan {
    /// First fit. A table is read again only for a second spec of one destination plugin.
    pub(super) fn pack(&self) -> Vec<Vec<usize>> {
        let mut by_table: BTreeMap<_, Vec<Vec<usize>>> = BTreeMap::new();
        for (index, route) in self.routes.iter().enumerate() {
            self.place(vec![index], by_table.entry((route.source, &route.table)).or_default());
        }
        let mut passes = Vec::new();
        by_table.into_values().flatten().for_each(|reading| self.place(reading, &mut passes));
        passes
    }

    fn place(&self, routes: Vec<usize>, groups: &mut Vec<Vec<usize>>) {
        let agree = |configs: &[ConnectorConfig], a: usize, b: usize| {
            a == b || configs[a].plugin.is_none() || configs[a].plugin != configs[b].plugin
        };
        let can_share = |a: &Route, b: &Route| {
            agree(&self.sources, a.source, b.source) && agree(&self.destinations, a.destination, b.destination)
        };
        let fits = |group: &[usize]| {
            group.iter().all(|a| routes.iter().all(|b| can_share(&self.routes[*a], &self.routes[*b])))
        };
        match groups.iter_mut().find(|group| fits(group)) {
            Some(group) => group.extend(routes),
            None => groups.push(routes),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn passes_hold_one_spec_a_plugin_and_read_no_table_needlessly() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..500 {
            let mut configs = || {
                (0..4)
                    .map(|_| ConnectorConfig { plugin: Some(random.usize(0..3)), ..ConnectorConfig::default() })
                    .collect()
            };
            let mut plan = Plan { sources: configs(), destinations: configs(), ..Plan::default() };
            plan.routes.resize_with(random.usize(1..16), || Route {
                source: random.usize(0..4),
                table: random.u8(0..2).to_string(),
                destination: random.usize(0..4),
                ..Route::default()
            });
            let passes = plan.pack();
            let mut placed = passes.concat();
            placed.sort();
            assert!(placed.into_iter().eq(0..plan.routes.len()));

            let most_specs = |configs: &[ConnectorConfig], used: BTreeSet<usize>| {
                (0..3)
                    .map(|plugin| used.iter().filter(|it| configs[**it].plugin == Some(plugin)).count())
                    .max()
                    .unwrap()
            };
            for pass in &passes {
                let routes = || pass.iter().map(|route| &plan.routes[*route]);
                assert_eq!(most_specs(&plan.sources, routes().map(|it| it.source).collect()), 1);
                assert_eq!(most_specs(&plan.destinations, routes().map(|it| it.destination).collect()), 1);
            }
            for route in &plan.routes {
                let same_table = |other: &&Route| (other.source, &other.table) == (route.source, &route.table);
                let reads = passes.iter().filter(|pass| pass.iter().any(|it| same_table(&&plan.routes[*it])));
                let destinations = plan.routes.iter().filter(same_table).map(|it| it.destination).collect();
                assert_eq!(reads.count(), most_specs(&plan.destinations, destinations));
            }
        }
    }
}
