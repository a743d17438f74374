//! Every table's way from a source to a destination, checked and grouped into passes before anything is written.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use serde_json::Value;

use super::{Run, routing::Catalog};
use crate::{
    api::{Columns, Role, WriteMode, limits, run_spec::Data},
    runner::{
        dialect,
        plugin::Plugin,
        rows::{
            contract::{Contract, Shape},
            table,
        },
    },
};

/// A plugin with one spec loaded.
#[derive(PartialEq)]
pub struct Setup {
    pub plugin: usize,
    pub spec: Value,
}

pub struct Route {
    pub input: usize,
    pub output: usize,
    /// An index into [`Plan::sources`].
    pub source: usize,
    pub table: String,
    /// An index into [`Plan::destinations`].
    pub destination: usize,
    /// The table's name there.
    pub name: String,
    pub mode: WriteMode,
    /// The source sends only what is new.
    pub is_incremental: bool,
    is_dependent: bool,
}

#[derive(Default)]
pub struct Plan {
    pub sources: Vec<Setup>,
    /// One for each source.
    pub catalogs: Vec<Catalog>,
    pub destinations: Vec<Setup>,
    pub routes: Vec<Route>,
    /// Indexes of routes. Those of one pass ask no plugin for two specs.
    pub passes: Vec<Vec<usize>>,
    pub notes: Vec<String>,
}

impl Plan {
    pub async fn make(run: &Run<'_>, plugins: &mut [Plugin]) -> Result<Plan> {
        let mut plan = Plan::default();
        for (output, to) in run.spec.outputs.iter().enumerate() {
            let overrides = &run.sync.options.destination_spec;
            let spec = dialect::destination(&run.stores[to.store], to, &run.label, overrides)?;
            let plugin = plugin_of(run, to, Role::Destination)?;
            plugins[plugin].check(&spec).with_context(|| format!("output {:?}", to.dataset))?;
            let destination = intern(&mut plan.destinations, Setup { plugin, spec });
            for &input in &to.sources {
                let from = &run.spec.inputs[input];
                let source =
                    plan.source(run, from, plugins).await.with_context(|| format!("input {:?}", from.dataset))?;
                plan.add_routes(run, input, source, output, destination)
                    .with_context(|| format!("input {:?} -> output {:?}", from.dataset, to.dataset))?;
            }
        }
        plan.check_contracts(run)?;
        plan.passes = plan.pack();
        if run.spec.streaming && plan.passes.len() > 1 {
            tracing::warn!("the outputs need {} passes, and each waits for the one before to end", plan.passes.len());
        }
        Ok(plan)
    }

    pub fn describe(&self, routes: &[usize]) -> String {
        let routes = routes.iter().map(|route| &self.routes[*route]);
        limits::brief_list(routes.map(|route| format!("{} -> {}", route.table, route.name)))
    }

    async fn source(&mut self, run: &Run<'_>, input: &Data, plugins: &mut [Plugin]) -> Result<usize> {
        let spec = dialect::source(&run.stores[input.store], input, &run.sync.options)?;
        let plugin = plugin_of(run, input, Role::Source)?;
        let source = intern(&mut self.sources, Setup { plugin, spec });
        if source == self.catalogs.len() {
            plugins[plugin].load(&self.sources[source].spec).await?;
            self.catalogs.push(Catalog::new(plugins[plugin].tables().await?)?);
        }
        Ok(source)
    }

    fn add_routes(&mut self, run: &Run, input: usize, source: usize, output: usize, destination: usize) -> Result<()> {
        let (from, to, catalog) = (&run.spec.inputs[input], &run.spec.outputs[output], &self.catalogs[source]);
        let selected = catalog.select(&run.stores, from, to, &run.sync.options)?;
        if selected.is_empty() {
            self.notes.push(format!("input {:?} has no tables, so nothing was copied from it", from.dataset));
        }
        let (asked, is_table) = (run.sync.options.write_mode, to.prefix.is_none() && to.topic.is_none());
        let mode = WriteMode::in_force(asked, &run.stores[to.store].access.type_, is_table);
        if asked.is_some_and(|asked| asked != mode) {
            self.notes.push(format!("output {:?} is appended to, as its Store cannot overwrite", to.dataset));
        }
        self.routes.extend(selected.into_iter().map(|selected| Route {
            is_incremental: run.sync.state.is_some() && catalog.is_incremental(&selected.table),
            table: selected.table,
            name: selected.name,
            is_dependent: selected.is_dependent,
            input,
            output,
            source,
            destination,
            mode,
        }));
        Ok(())
    }

    fn check_contracts(&mut self, run: &Run) -> Result<()> {
        let (mut columns_of, mut copies) = (BTreeMap::new(), BTreeSet::new());
        for route in &self.routes {
            let shape = route.shape(run, &self.catalogs[route.source].0[&route.table])?;
            let (output, table, name) = (&run.spec.outputs[route.output], &route.table, &route.name);
            let dataset = &output.dataset;
            self.notes.extend(shape.notes.iter().map(|note| format!("{dataset}/{name}: {note}")));
            ensure!(
                copies.insert((route.source, table, route.destination, name)),
                "output {dataset:?}: table {table:?} would be written to {name:?} twice; narrow an input or an output"
            );
            // Each source would migrate the table to its own columns, and a forced migration drops the other's rows.
            let columns: BTreeSet<_> = (shape.schema.fields().iter())
                .map(|field| (field.name().clone(), field.data_type().clone(), table::is_key(field)))
                .collect();
            let (first, expected) = columns_of.entry((route.destination, name)).or_insert((table, columns.clone()));
            ensure!(
                *expected == columns || dialect::only_appends(&run.stores[output.store]),
                "output {dataset:?}: the tables {first:?} and {table:?} both go to {name:?}, but their columns \
                 differ; declare the output's schema"
            );
        }
        Ok(())
    }

    /// First fit. A table is read again only for a second spec of one destination plugin.
    fn pack(&self) -> Vec<Vec<usize>> {
        let mut by_table: BTreeMap<_, Vec<Vec<usize>>> = BTreeMap::new();
        for (index, route) in self.routes.iter().enumerate() {
            self.place(vec![index], by_table.entry((route.source, &route.table)).or_default());
        }
        let mut passes = Vec::new();
        by_table.into_values().flatten().for_each(|reading| self.place(reading, &mut passes));
        passes
    }

    fn place(&self, routes: Vec<usize>, groups: &mut Vec<Vec<usize>>) {
        let agree = |setups: &[Setup], a: usize, b: usize| a == b || setups[a].plugin != setups[b].plugin;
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

impl Route {
    pub fn shape(&self, run: &Run, source: &SchemaRef) -> Result<Shape> {
        let output = &run.spec.outputs[self.output];
        let contract = Contract {
            input: &run.spec.inputs[self.input].dataset,
            columns: if self.is_dependent { &[] } else { &output.schema },
            keeps_undeclared: run.sync.options.columns == Some(Columns::All),
            keeps_keys: self.mode != WriteMode::Append,
        };
        let broken = || format!("table {:?} breaks the contract of output {:?}", self.table, output.dataset);
        contract.shape(source, &self.name).with_context(broken)
    }
}

fn plugin_of(run: &Run, data: &Data, role: Role) -> Result<usize> {
    let position = run.sync.plugins.iter().position(|plugin| plugin.store == data.store && plugin.role == role);
    position.with_context(|| format!("the run spec has no {} plugin for {:?}", role.name(), data.dataset))
}

fn intern(setups: &mut Vec<Setup>, setup: Setup) -> usize {
    setups.iter().position(|known| *known == setup).unwrap_or_else(|| {
        setups.push(setup);
        setups.len() - 1
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_hold_one_spec_a_plugin_and_read_no_table_needlessly() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..500 {
            let mut setups = || (0..4).map(|_| Setup { plugin: random.usize(0..3), spec: Value::Null }).collect();
            let mut plan = Plan { sources: setups(), destinations: setups(), ..Plan::default() };
            plan.routes.resize_with(random.usize(1..16), || Route {
                input: 0,
                output: 0,
                source: random.usize(0..4),
                table: random.u8(0..2).to_string(),
                destination: random.usize(0..4),
                name: String::new(),
                mode: WriteMode::Append,
                is_incremental: false,
                is_dependent: false,
            });
            let passes = plan.pack();
            let mut placed = passes.concat();
            placed.sort();
            assert!(placed.into_iter().eq(0..plan.routes.len()));

            let most_specs = |setups: &[Setup], used: BTreeSet<usize>| {
                (0..3).map(|plugin| used.iter().filter(|it| setups[**it].plugin == plugin).count()).max().unwrap()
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
