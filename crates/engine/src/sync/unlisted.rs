//! Sources that find their tables during the sync. Each table is routed, and its contract checked, when it is announced.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use arrow_schema::SchemaRef;
use datakit_connector::{Delivery, table};

use super::{
    Run,
    plan::Plan,
    route::Route,
    routing::{self, Catalog},
    writers::DestinationWriters,
};

/// What one read has announced so far.
#[derive(Default)]
pub struct Announced {
    pub catalog: Catalog,
    /// The input and the output of each template that has taken a table.
    used: BTreeSet<(usize, usize)>,
}

impl Announced {
    /// The routes of a table that has not been seen before.
    pub fn route(
        &mut self,
        (run, plan): (&Run, &Plan),
        templates: &[&Route],
        schema: &SchemaRef,
        writers: &mut DestinationWriters,
    ) -> Result<Vec<Route>> {
        let (name, mut routes) = (table::name(schema)?, Vec::new());
        if templates.is_empty() || self.catalog.0.insert(name.into(), schema.clone()).is_some() {
            return Ok(routes);
        }
        for &&Route { input, source, output, destination, .. } in templates {
            let (from, to, connectors) = (&run.spec.inputs[input], &run.spec.outputs[output], &run.connectors);
            let Some(selected) =
                self.catalog.select_one(name, &connectors.stores, from, to, &connectors.sync.options)?
            else {
                continue;
            };
            let is_incremental = connectors.state.is_some() && self.catalog.is_incremental(name);
            let delivery = if is_incremental { Delivery::Incremental } else { Delivery::Repeating };
            let route = plan.route(run, (input, source), (output, destination), selected, delivery);
            routes.push(writers.admit(route, schema)?);
            self.used.insert((input, output));
        }
        Ok(routes)
    }

    /// When the source has ended.
    pub fn check_used(&self, run: &Run, templates: &[&Route], writers: &mut DestinationWriters) -> Result<()> {
        for template in templates.iter().filter(|it| !self.used.contains(&(it.input, it.output))) {
            let (input, output) = (&run.spec.inputs[template.input], &run.spec.outputs[template.output]);
            let all = Vec::from_iter(self.catalog.0.keys().map(String::as_str));
            ensure!(
                routing::pattern(&run.connectors.stores[input.store], input).is_none(),
                "input {:?} -> output {:?}: the source announced no table for it (it announced {}); correct spec.table",
                input.dataset,
                output.dataset,
                routing::listed(&all)
            );
            writers.tally.note(format!("input {:?} has no tables, so nothing was copied from it", input.dataset));
        }
        Ok(())
    }
}
