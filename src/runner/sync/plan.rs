//! Every table's way from a source to a destination, checked and grouped into passes before anything is written.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::SchemaRef;
use datakit_connector::{Delivery, Destination, Source, TableRequest, Target, WriteMode, table};

use super::{Run, routing::Catalog};
use crate::{
    api::{self, Columns, built_in::BuiltIn, limits, run_spec::Data},
    runner::{
        Event,
        connectors::ConnectorConfig,
        dialect,
        rows::contract::{ColumnMapping, Contract},
    },
};

pub struct Route {
    pub input: usize,
    pub output: usize,
    /// An index into [`Plan::sources`].
    pub source: usize,
    pub table: String,
    /// What this route needs of the table.
    pub request: TableRequest,
    /// An index into [`Plan::destinations`].
    pub destination: usize,
    pub target: Target,
    /// The source sends only what is new.
    pub is_incremental: bool,
    pub is_dependent: bool,
}

#[derive(Default)]
pub struct Plan {
    pub sources: Vec<ConnectorConfig>,
    /// One for each source.
    pub catalogs: Vec<Catalog>,
    pub destinations: Vec<ConnectorConfig>,
    pub routes: Vec<Route>,
    /// Indexes of routes. Those of one pass ask no plugin for two specs.
    pub passes: Vec<Vec<usize>>,
    pub notes: Vec<String>,
}

/// The connectors of a plan, in its order.
#[derive(Default)]
pub struct Ends {
    pub sources: Vec<Box<dyn Source>>,
    pub destinations: Vec<Box<dyn Destination>>,
}

impl Plan {
    pub async fn make(run: &Run<'_>) -> Result<(Plan, Ends)> {
        let (mut plan, mut ends) = (Plan::default(), Ends::default());
        for (output, to) in run.spec.outputs.iter().enumerate() {
            let destination =
                plan.destination(run, to, &mut ends).await.with_context(|| format!("output {:?}", to.dataset))?;
            for &input in &to.sources {
                let from = &run.spec.inputs[input];
                let source =
                    plan.source(run, from, &mut ends).await.with_context(|| format!("input {:?}", from.dataset))?;
                plan.add_routes(run, (input, source), (output, destination), ends.sources[source].is_snapshot())
                    .with_context(|| format!("input {:?} -> output {:?}", from.dataset, to.dataset))?;
            }
        }
        plan.reconcile_targets();
        plan.check_contracts(run)?;
        plan.passes = plan.pack();
        if run.spec.streaming && plan.passes.len() > 1 {
            let passes = plan.passes.len();
            (run.log)(Event::Note(&format!(
                "the outputs need {passes} passes, and each waits for the one before to end"
            )));
        }
        Ok((plan, ends))
    }

    pub fn describe(&self, routes: &[usize]) -> String {
        let routes = routes.iter().map(|route| &self.routes[*route]);
        limits::brief_list(routes.map(|route| format!("{} -> {}", route.table, route.target.name)))
    }

    async fn destination(&mut self, run: &Run<'_>, output: &Data, ends: &mut Ends) -> Result<usize> {
        let index = intern(&mut self.destinations, run.connectors.destination_config(output)?);
        if index == ends.destinations.len() {
            ends.destinations.push(run.connectors.destination(&self.destinations[index]).await?);
        }
        Ok(index)
    }

    async fn source(&mut self, run: &Run<'_>, input: &Data, ends: &mut Ends) -> Result<usize> {
        let index = intern(&mut self.sources, run.connectors.source_config(input)?);
        if index == ends.sources.len() {
            let (config, mut source) = (&self.sources[index], run.connectors.source(&self.sources[index])?);
            self.catalogs
                .push(Catalog::new(source.tables().await.map_err(|error| run.connectors.blame(config, error))?)?);
            self.notes.extend(source.notes());
            ends.sources.push(source);
        }
        Ok(index)
    }

    fn add_routes(
        &mut self,
        run: &Run,
        (input, source): (usize, usize),
        (output, destination): (usize, usize),
        is_snapshot: bool,
    ) -> Result<()> {
        let (from, to, catalog) = (&run.spec.inputs[input], &run.spec.outputs[output], &self.catalogs[source]);
        let (options, built_in) =
            (&run.connectors.sync.options, run.connectors.built_in(&self.destinations[destination]));
        let choice = catalog.choose(&run.connectors, &self.sources[source], from, to)?;
        self.notes.extend(choice.notes);
        let (asked, is_table) = (options.write_mode, to.prefix.is_none() && to.topic.is_none());
        let in_force = match built_in {
            Some(_) => asked.unwrap_or(api::WriteMode::OverwriteDeleteStale),
            None => api::WriteMode::in_force(asked, &run.connectors.stores[to.store].access.type_, is_table),
        };
        if asked.is_some_and(|asked| asked != in_force) {
            self.notes.push(format!("output {:?} is appended to, as its Store cannot overwrite", to.dataset));
        }
        for (selected, without) in choice.tables {
            let is_incremental = run.connectors.state.is_some() && catalog.is_incremental(&selected.table);
            let mode = match (in_force, built_in) {
                (api::WriteMode::Append, _) => WriteMode::Append,
                (_, Some(BuiltIn::Files(_))) if is_incremental => WriteMode::Append,
                (_, Some(BuiltIn::Postgres)) if is_incremental => WriteMode::Upsert,
                (_, Some(BuiltIn::Files(_))) | (api::WriteMode::OverwriteDeleteStale, _) => WriteMode::Replace,
                (api::WriteMode::Overwrite, _) => WriteMode::Upsert,
            };
            let delivery = match is_snapshot {
                _ if is_incremental => Delivery::Incremental,
                false => Delivery::Repeating,
                true if options.allow_errors => Delivery::Parts,
                true => Delivery::Whole,
            };
            let namespace = dialect::namespace(to).filter(|_| built_in == Some(BuiltIn::Postgres));
            let target = Target { namespace, name: selected.name, mode, delivery };
            check_no_feedback(&self.sources[source], &self.destinations[destination], &target, built_in)?;
            let (table, is_dependent) = (selected.table, selected.is_dependent);
            let request = TableRequest { name: table.clone(), columns: None, without };
            self.routes.push(Route {
                input,
                output,
                source,
                table,
                request,
                destination,
                target,
                is_incremental,
                is_dependent,
            });
        }
        Ok(())
    }

    /// Routes into one table of a built-in destination write it in one way: the one that assumes and deletes least.
    fn reconcile_targets(&mut self) {
        let mut targets: BTreeMap<_, Target> = BTreeMap::new();
        let is_built_in = |route: &Route| self.destinations[route.destination].plugin.is_none();
        for route in self.routes.iter().filter(|route| is_built_in(route)) {
            let ours = &route.target;
            let merge = |it: &mut Target| {
                (it.mode, it.delivery) = (it.mode.max(ours.mode), it.delivery.max(ours.delivery).max(Delivery::Parts))
            };
            targets
                .entry((route.destination, route.qualified_name()))
                .and_modify(merge)
                .or_insert_with(|| ours.clone());
        }
        for route in &mut self.routes {
            if let Some(target) = targets.get(&(route.destination, route.qualified_name())) {
                route.target = target.clone();
            }
        }
    }

    fn check_contracts(&mut self, run: &Run) -> Result<()> {
        let (mut columns_of, mut copies) = (BTreeMap::new(), BTreeSet::new());
        for route in &mut self.routes {
            let mapping = route.mapping(run, &self.catalogs[route.source].0[&route.table])?;
            let (output, table, name) = (&run.spec.outputs[route.output], &route.table, &route.target.name);
            let (dataset, place) = (&output.dataset, (route.destination, route.qualified_name()));
            self.notes.extend(mapping.notes.iter().map(|note| format!("{dataset}/{name}: {note}")));
            ensure!(
                copies.insert((route.source, table.clone(), place.clone())),
                "output {dataset:?}: table {table:?} would be written to {name:?} twice; narrow an input or an output"
            );
            if let Some((column, why)) =
                mapping.source_fields().find_map(|it| Some((it.name(), it.metadata().get(table::FORBIDDEN)?)))
            {
                bail!("table {table:?} cannot be read: column {column:?}: {why}");
            }
            // Each source would migrate the table to its own columns, and a forced migration drops the other's rows.
            let columns: BTreeSet<_> = (mapping.schema.fields().iter())
                .map(|field| (field.name().clone(), field.data_type().clone(), table::is_key(field)))
                .collect();
            let (first, expected) = columns_of.entry(place).or_insert((table.clone(), columns.clone()));
            ensure!(
                *expected == columns || dialect::only_appends(&run.connectors.stores[output.store]),
                "output {dataset:?}: the tables {first:?} and {table:?} both go to {name:?}, but their columns \
                 differ; declare the output's schema"
            );
            let takes_all = output.schema.is_empty() || run.connectors.sync.options.columns == Some(Columns::All);
            route.request.columns =
                (!takes_all).then(|| mapping.source_fields().map(|field| field.name().clone()).collect());
        }
        Ok(())
    }
}

impl Route {
    /// It tells the table from the others of its destination.
    pub fn qualified_name(&self) -> String {
        let Target { namespace, name, .. } = &self.target;
        namespace.as_ref().map_or_else(|| name.clone(), |namespace| format!("{namespace}.{name}"))
    }

    pub fn mapping(&self, run: &Run, source: &SchemaRef) -> Result<ColumnMapping> {
        let output = &run.spec.outputs[self.output];
        let contract = Contract {
            input: &run.spec.inputs[self.input].dataset,
            columns: if self.is_dependent { &[] } else { &output.schema },
            keeps_undeclared: run.connectors.sync.options.columns == Some(Columns::All),
            keeps_keys: self.target.mode != WriteMode::Append,
        };
        let broken = || format!("table {:?} breaks the contract of output {:?}", self.table, output.dataset);
        contract.mapping(source, &self.target.name).with_context(broken)
    }
}

/// What the routes, all of one source, together need of each table.
pub fn requests<'a>(routes: impl Iterator<Item = &'a Route>) -> Result<Vec<TableRequest>> {
    let mut tables: BTreeMap<_, TableRequest> = BTreeMap::new();
    for Route { table, request, .. } in routes {
        let known = tables.entry(table).or_insert_with(|| request.clone());
        ensure!(
            known.without == request.without,
            "table {table:?} is wanted both with and without its children; split the Transform"
        );
        known.columns = known.columns.take().zip(request.columns.as_ref()).map(|(ours, theirs)| &ours | theirs);
    }
    Ok(tables.into_values().collect())
}

/// The next run would read what this one wrote, beside the files that it was made from.
fn check_no_feedback(
    source: &ConnectorConfig,
    destination: &ConnectorConfig,
    target: &Target,
    built_in: Option<BuiltIn>,
) -> Result<()> {
    let segments =
        |prefix: &str| Vec::from_iter(prefix.split('/').filter(|it| !["", "."].contains(it)).map(String::from));
    let written = [segments(&destination.files.prefix), vec![target.name.clone()]].concat();
    let is_selected = |table: &String| {
        source.files.tables.is_empty()
            || source.files.tables.iter().any(|it| wildmatch::WildMatch::new(it).matches(table))
    };
    let is_read = written
        .strip_prefix(segments(&source.files.prefix).as_slice())
        .is_some_and(|rest| rest.first().is_none_or(is_selected));
    let is_same_store =
        matches!(built_in, Some(BuiltIn::Files(_))) && source.plugin.is_none() && source.store == destination.store;
    ensure!(
        !(is_same_store && is_read),
        "the output is under the input's prefix, so each run would read the last one's rows; move it"
    );
    Ok(())
}

fn intern(configs: &mut Vec<ConnectorConfig>, config: ConnectorConfig) -> usize {
    configs.iter().position(|known| *known == config).unwrap_or_else(|| {
        configs.push(config);
        configs.len() - 1
    })
}
