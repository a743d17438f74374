//! The tables that a round does not write: those in trouble, and those that the source no longer has.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::{
    Run,
    plan::{Ends, Plan},
    route::Route,
};

impl Plan {
    /// Leaves these routes as they are, and all that share a table or an output with them. False, with nothing
    /// changed, where `error` has to fail the run instead.
    pub fn leave_out(&mut self, run: &Run, is_hit: impl Fn(&Route) -> bool, error: &str) -> bool {
        let mut hit = Vec::from_iter(self.routes.iter().map(is_hit));
        loop {
            let routes = || self.routes.iter().zip(&hit).filter(|(_, is_hit)| **is_hit).map(|(route, _)| route);
            let tables = BTreeSet::from_iter(routes().map(|route| (route.source, &route.table)));
            let places = BTreeSet::from_iter(routes().map(Route::place));
            let shares = |it: &Route| tables.contains(&(it.source, &it.table)) || places.contains(&it.place());
            let wider = Vec::from_iter(self.routes.iter().map(shares));
            if wider == hit {
                break;
            }
            hit = wider;
        }
        // A plugin may fetch a table all the same, and move its cursor. A log would pass over changes for good.
        let cannot = |it: &Route| {
            self.sources[it.source].plugin.is_some() || (run.connectors.replicates() && it.request.keeps_history)
        };
        let routes = || self.routes.iter().zip(&hit);
        let is_possible = run.connectors.sync.options.allow_errors
            && routes().any(|(route, is_hit)| *is_hit && !route.is_left_out)
            && routes().any(|(route, is_hit)| !is_hit && !route.is_left_out)
            && !routes().any(|(route, is_hit)| *is_hit && cannot(route));
        if is_possible {
            self.routes.iter_mut().zip(hit).for_each(|(route, is_hit)| route.is_left_out |= is_hit);
            self.errors.push(error.into());
        }
        is_possible
    }

    /// A run never drops a table, so it names those that it once wrote and no longer does.
    pub async fn note_departed_tables(&mut self, run: &Run<'_>, ends: &mut Ends) -> Result<()> {
        if !self.unlisted.is_empty() || run.is_aside || run.shard.is_some_and(|shard| shard.number > 1) {
            return Ok(());
        }
        let mut planned: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for Route { destination, target, .. } in &self.routes {
            planned.entry((*destination, target.namespace.as_deref())).or_default().insert(&target.name);
        }
        let mut departed = BTreeSet::new();
        for (index, destination) in ends.destinations.iter_mut().enumerate() {
            let mut namespaces = Vec::from_iter(planned.keys().filter(|it| it.0 == index).map(|it| it.1));
            if namespaces.is_empty() {
                namespaces.push(None);
            }
            for namespace in namespaces {
                let own = destination.own_tables(namespace).await;
                let own = own.map_err(|error| run.connectors.add_store_context(&self.destinations[index], error))?;
                // A table that names no schema may be in any, and one folder may be that of several outputs.
                let is_same_place = |(other, theirs): &(usize, Option<&str>)| {
                    let [ours, other] = [index, *other].map(|it| &self.destinations[it]);
                    (ours.store, &ours.selection.prefix) == (other.store, &other.selection.prefix)
                        && (*theirs == namespace || theirs.is_none() || namespace.is_none())
                };
                let is_planned =
                    |name: &String| planned.iter().any(|(at, names)| names.contains(name) && is_same_place(at));
                departed.extend(own.into_iter().filter(|name| !is_planned(name)));
            }
        }
        if !departed.is_empty() {
            let names = Vec::from_iter(departed).join(", ");
            self.notes
                .push(format!("no longer read from the source, and left as last copied until you drop them: {names}"));
        }
        Ok(())
    }
}
