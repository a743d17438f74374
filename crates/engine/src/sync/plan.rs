//! Every table's way from a source to a destination, checked and grouped into passes before anything is written.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, ensure};
use datakit_api::{digest, duration, limits, run_spec::DataSetBinding};
use datakit_connector::{
    CursorColumn, Delivery, Destination, Error, Source, TableRequest, Target, WriteMode, continuity::Record,
    history::History,
};
use datakit_spec::{Holds, names, tables};

use super::{
    Run,
    layouts::Layouts,
    route::{End, Route},
    routing::{Catalog, Selected},
    template::{as_template, template},
};
use crate::{
    Event,
    connectors::{ConnectorConfig, load_cursors},
};

const MAX_FLUSH_INTERVAL: Duration = Duration::from_secs(30);
/// Where a commit is cheap, and leaves no file.
const LOG_FLUSH_INTERVAL: Duration = Duration::from_millis(250);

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
    /// The tables that cannot be read, each with the reason.
    pub passed_over: BTreeMap<String, String>,
    /// Why tables are left out, under `allowErrors`.
    pub errors: Vec<String>,
    /// For an output and a table there, the key of the user's that rows are upserted by.
    pub upsert_keys: Vec<(usize, String, Vec<String>)>,
    /// The sources are told what their cursors know.
    pub recalls: bool,
    pub layouts: Layouts,
    /// The sources that list no tables.
    pub unlisted: Vec<usize>,
    /// The destinations that cannot delete stale rows.
    pub append_by_default: Vec<usize>,
    /// Its one source says where its rows may be committed.
    pub reads_log: bool,
}

/// The connectors of a plan, in its order.
#[derive(Default)]
pub struct Ends {
    pub sources: Vec<Box<dyn Source>>,
    pub destinations: Vec<Box<dyn Destination>>,
}

impl Plan {
    /// From the sources as they are, with no regard to cursors.
    pub async fn make(run: &Run<'_>) -> Result<(Plan, Ends)> {
        Plan::default().complete(run).await
    }

    /// For a round, which goes on from its cursors.
    pub async fn make_to_resume(run: &Run<'_>) -> Result<(Plan, Ends)> {
        Plan { recalls: true, ..Plan::default() }.complete(run).await
    }

    async fn complete(self, run: &Run<'_>) -> Result<(Plan, Ends)> {
        let mut plan = self;
        let mut ends = Ends::default();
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
        plan.reads_log = ends.sources.iter().any(|source| source.is_log());
        ensure!(!plan.reads_log || ends.sources.len() == 1, "a sync that follows a log reads no other Store");
        plan.check_folders(run)?;
        plan.reconcile_targets()?;
        plan.check_contracts(run)?;
        plan.apply_windows(run)?;
        plan.passes = plan.pack();
        if run.spec.streaming && plan.passes.len() > 1 {
            let passes = plan.passes.len();
            (run.log)(Event::Note(&format!(
                "the outputs need {passes} passes, and each waits for the one before to end"
            )));
        }
        Ok((plan, ends))
    }

    /// Rows with no key of their own are upserted by that of the user's table, which checks have to know.
    pub async fn find_upsert_keys(&mut self, run: &Run<'_>, ends: &mut Ends) -> Result<()> {
        for route in self.routes.iter().filter(|it| it.target.delivery >= Delivery::Repeating) {
            let is_checked = run.spec.outputs[route.output].schema.iter().any(|column| column.unique);
            let Some(layout) = route.layout.as_ref().filter(|_| is_checked) else { continue };
            let columns = Vec::from_iter(layout.fields().iter().map(|field| field.name().as_str()));
            let arrives = |name: &String| names::find(name, &columns).is_ok_and(|found| found.is_some());
            let keys = ends.destinations[route.destination].unique_keys(&route.target).await;
            let keys =
                keys.map_err(|error| run.connectors.add_store_context(&self.destinations[route.destination], error))?;
            let key = keys.into_iter().find(|key| key.iter().all(arrives));
            self.upsert_keys.extend(key.map(|key| (route.output, route.target.name.clone(), key)));
        }
        Ok(())
    }

    /// How often a stream commits while rows come.
    pub fn flush_interval(&self, run: &Run) -> Duration {
        let is_cheap = |it| matches!(run.connectors.holds(it), Some(Holds::Tables | Holds::Topics));
        match run.connectors.sync.options.resync_interval {
            None if self.reads_log && self.destinations.iter().all(is_cheap) => LOG_FLUSH_INTERVAL,
            _ => run.resync_interval.min(MAX_FLUSH_INTERVAL),
        }
    }

    pub fn describe(&self, routes: &[usize]) -> String {
        let routes = routes.iter().map(|route| &self.routes[*route]);
        limits::brief_list(routes.map(|route| format!("{} -> {}", route.table, route.target.name)))
    }

    async fn destination(&mut self, run: &Run<'_>, output: &DataSetBinding, ends: &mut Ends) -> Result<usize> {
        let index = intern(&mut self.destinations, run.connectors.destination_config(output)?);
        if index == ends.destinations.len() {
            ends.destinations.push(run.connectors.destination(&self.destinations[index]).await?);
            if !ends.destinations[index].replaces_scopes() {
                self.append_by_default.push(index);
            }
        }
        Ok(index)
    }

    async fn source(&mut self, run: &Run<'_>, input: &DataSetBinding, ends: &mut Ends) -> Result<usize> {
        let index = intern(&mut self.sources, run.connectors.source_config(input)?);
        if index == ends.sources.len() {
            let config = &self.sources[index];
            let mut source = run.connectors.source(&self.sources[index])?;
            if let Some(state) =
                run.connectors.state.as_ref().filter(|_| self.recalls && run.connectors.is_of_files(config))
            {
                let name = run.own_table("state", &run.spec.stores[config.store].name);
                let cursors = load_cursors(&state.store, &name).await?;
                let mut saved = cursors.entries().values().filter_map(|text| Record::decode(text).ok());
                if saved.all(|record| record.owed.is_none()) {
                    source.recall(&cursors);
                }
            }
            let tables = match source.tables().await {
                Err(error) if Error::is_unlisted(&error) => {
                    (run.log)(Event::Step(&format!("{error}; its tables are checked as it announces them")));
                    self.unlisted.push(index);
                    Vec::new()
                }
                listed => listed.map_err(|error| run.connectors.add_store_context(config, error))?,
            };
            self.catalogs.push(Catalog::new(tables)?);
            self.notes.extend(source.notes());
            ends.sources.push(source);
        }
        Ok(index)
    }

    fn add_routes(&mut self, run: &Run, from: End, to: End, is_snapshot: bool) -> Result<()> {
        let (input, source) = from;
        let (output, destination) = to;
        let input = &run.spec.inputs[input];
        let output = &run.spec.outputs[output];
        let catalog = &self.catalogs[source];
        let asked = run.connectors.sync.options.write_mode;
        if asked.is_some_and(|asked| asked != self.write_mode(run, to)) {
            self.notes.push(format!("output {:?} is appended to, as its Store cannot overwrite", output.dataset));
        }
        if self.unlisted.contains(&source) {
            let route = self.route(run, from, to, template(run, input, output), Delivery::Repeating);
            self.routes.push(as_template(run, route));
            return Ok(());
        }
        let choice = catalog.choose(&run.connectors, &self.sources[source], input, output)?;
        catalog.check_exclusions(&run.connectors, input, output)?;
        self.notes.extend(choice.notes);
        self.passed_over.extend(choice.passed_over);
        let cursor = input.cursor.as_ref().filter(|_| is_snapshot).map(|cursor| CursorColumn {
            name: cursor.column.clone(),
            lookback: duration::optional(cursor.lookback.as_ref()).unwrap_or_default().unsigned_abs(),
        });
        for (selected, without) in choice.tables {
            let delivery = match is_snapshot {
                _ if run.connectors.replicates() => Delivery::Changes,
                _ if cursor.is_some() => Delivery::Incremental,
                _ if run.connectors.state.is_some() && catalog.is_incremental(&selected.table) => Delivery::Incremental,
                false => Delivery::Repeating,
                true if run.connectors.sync.options.allow_errors => Delivery::Parts,
                true => Delivery::Whole,
            };
            let mut route = self.route(run, from, to, selected, delivery);
            let destination = &self.destinations[destination];
            if run.connectors.is_of_files(destination) {
                // After a crash they come again, and would be taken for new versions.
                ensure!(
                    output.history.is_none() || !self.sends_changes(run, source, &route.table),
                    "spec.history: only a database keeps the history of a topic's changes; remove it"
                );
                check_no_feedback(&self.sources[source], destination, &route.target)?;
            }
            // With no record, it is not known since when it has been hashed.
            let keeps_rows = route.target.mode != WriteMode::Replace && !route.is_incremental;
            if keeps_rows && !route.target.masked.is_empty() {
                let (name, masked) = (route.output_name(run), route.target.masked.join(", "));
                self.notes.push(format!(
                    "{name} keeps the rows of earlier runs; any from before {masked} was hashed have the plain values"
                ));
            }
            (route.request.without, route.request.cursor) = (without, cursor.clone());
            let store = &run.spec.stores[output.store].name;
            let columns = output.schema.iter();
            let columns = Vec::from_iter(columns.map(|column| (&column.name, &column.type_, &column.from)));
            let place = (store, &output.prefix, route.qualified_name(), route.target.mode == WriteMode::Append);
            route.request.destinations.insert(digest(&(place, &output.format, columns)));
            self.routes.push(route);
        }
        Ok(())
    }

    /// Whether the source lists the table as change records, with no replication asked for.
    fn sends_changes(&self, run: &Run, source: usize, table: &str) -> bool {
        !run.connectors.replicates()
            && self.catalogs[source].0.get(table).is_some_and(|schema| datakit_connector::changes::are_changes(schema))
    }

    pub fn write_mode(&self, run: &Run, (output, destination): End) -> datakit_api::WriteMode {
        let output = &run.spec.outputs[output];
        let asked = run.connectors.sync.options.write_mode;
        let is_table =
            output.prefix.is_none() && output.topic.is_none() && !self.append_by_default.contains(&destination);
        match run.connectors.holds(&self.destinations[destination]) {
            Some(Holds::Topics) => datakit_api::WriteMode::Append,
            None if run.connectors.replicates() => datakit_api::WriteMode::Append,
            Some(_) => asked.unwrap_or(datakit_api::WriteMode::OverwriteDeleteStale),
            None => {
                datakit_api::WriteMode::in_force(asked, &run.connectors.stores[output.store].access.type_, is_table)
            }
        }
    }

    pub fn route(&self, run: &Run, from: End, to: End, selected: Selected, delivery: Delivery) -> Route {
        let (input, source) = from;
        let (output, destination) = to;
        let Selected { table, name, is_dependent } = selected;
        let built_in = run.connectors.built_in(&self.destinations[destination]);
        let is_incremental = delivery >= Delivery::Incremental;
        let is_plain = run.connectors.writes_plain_files(&self.destinations[destination]);
        let mode = match (self.write_mode(run, to), built_in) {
            (datakit_api::WriteMode::Append, _) => WriteMode::Append,
            // It would take a delete for a row of nulls.
            (_, None) if self.sends_changes(run, source, &table) => WriteMode::Append,
            _ if is_plain && is_incremental => WriteMode::Append,
            _ if is_plain => WriteMode::Replace,
            // A truncate takes this Transform's rows, so it must be known which those are.
            _ if delivery == Delivery::Changes => WriteMode::Replace,
            (_, Some(_)) if is_incremental => WriteMode::Upsert,
            (datakit_api::WriteMode::OverwriteDeleteStale, _) => WriteMode::Replace,
            (datakit_api::WriteMode::Overwrite, _) => WriteMode::Upsert,
        };
        // Change records that are appended are rows like any other.
        let delivery = if mode == WriteMode::Append { delivery.min(Delivery::Incremental) } else { delivery };
        let has_schemas = built_in.is_some_and(|it| it.default_schema.is_some());
        let namespace = run.spec.outputs[output]
            .table
            .as_deref()
            .and_then(tables::schema_of)
            .filter(|_| has_schemas)
            .map(String::from);
        let replaces_rows = mode == WriteMode::Replace && !is_incremental;
        // A column that today's files lack may be one of the rows that `overwrite` keeps.
        let knows_columns = !run.spec.outputs[output].schema.is_empty()
            || run.connectors.holds(&self.sources[source]) == Some(Holds::Tables);
        let sends_all_columns = delivery != Delivery::Incremental
            && (mode == WriteMode::Replace || (mode == WriteMode::Upsert && knows_columns));
        let (from, to) = (&run.spec.inputs[input], &run.spec.outputs[output]);
        let history = to.history.map(|history| match history {
            datakit_api::History::SoftDelete => History::SoftDelete,
            datakit_api::History::Scd2 => History::Scd2,
        });
        let keeps_history = mode == WriteMode::Append || history.is_some();
        let is_filtered = from.filter.is_some() || to.filter.is_some();
        let masked = to.schema.iter().filter(|it| it.mask.is_some()).map(|it| it.name.clone()).collect();
        let target = Target {
            namespace,
            name,
            mode,
            delivery,
            replaces_rows,
            sends_all_columns,
            history,
            is_filtered,
            masked,
            window: None,
        };
        let request = TableRequest { name: table.clone(), keeps_history, ..TableRequest::default() };
        Route {
            input,
            output,
            source,
            table,
            request,
            destination,
            target,
            is_incremental,
            is_dependent,
            ..Route::default()
        }
    }

    /// Each output would take the other's files for those of its former format, and delete them.
    fn check_folders(&self, run: &Run) -> Result<()> {
        let mut folders = BTreeMap::new();
        for route in self.routes.iter().filter(|it| run.connectors.is_of_files(&self.destinations[it.destination])) {
            let first: &&Route = folders.entry(route.output_name(run)).or_insert(route);
            let [ours, theirs] = [route, *first].map(|it| &run.spec.outputs[it.output].dataset);
            ensure!(
                first.destination == route.destination,
                "the outputs {theirs:?} and {ours:?} would both write {}, each in its own way; give them different prefixes",
                route.output_name(run)
            );
        }
        Ok(())
    }

    /// Routes into one table of a built-in destination write it in one way: the one that assumes and deletes least.
    fn reconcile_targets(&mut self) -> Result<()> {
        let mut targets: BTreeMap<_, Target> = BTreeMap::new();
        let is_built_in = |route: &Route| self.destinations[route.destination].plugin.is_none();
        for route in self.routes.iter().filter(|route| is_built_in(route)) {
            let ours = &route.target;
            ensure!(
                ours.delivery != Delivery::Changes || !targets.contains_key(&route.place()),
                "the changes of two tables would both be applied to {:?}; give each an output of its own",
                ours.name
            );
            ensure!(
                targets.get(&route.place()).is_none_or(|it| it.history == ours.history),
                "two outputs would write {:?}, each with another spec.history; give each a table of its own",
                ours.name
            );
            let merge = |it: &mut Target| {
                it.is_filtered |= ours.is_filtered;
                it.mode = it.mode.max(ours.mode);
                it.delivery = it.delivery.max(ours.delivery).max(Delivery::Parts);
                it.replaces_rows &= ours.replaces_rows;
                it.sends_all_columns &= ours.sends_all_columns;
            };
            targets.entry(route.place()).and_modify(merge).or_insert_with(|| ours.clone());
        }
        for route in &mut self.routes {
            if let Some(target) = targets.get(&route.place()) {
                route.target = target.clone();
            }
        }
        Ok(())
    }

    fn check_contracts(&mut self, run: &Run) -> Result<()> {
        for index in 0..self.routes.len() {
            let route = &mut self.routes[index];
            let Some(schema) = self.catalogs[route.source].0.get(&route.table).filter(|_| !route.is_template) else {
                continue;
            };
            match self.layouts.admit(run, route, schema) {
                Ok(notes) => self.notes.extend(notes),
                Err(_) if route.is_left_out => {}
                Err(error) => {
                    let place = route.place();
                    if !self.leave_out(run, |route| route.place() == place, &format!("{error:#}")) {
                        return Err(error);
                    }
                }
            }
        }
        self.notes.extend(self.layouts.take_left_out());
        Ok(())
    }
}

/// The next run would read what this one wrote, beside the files that it was made from.
fn check_no_feedback(source: &ConnectorConfig, destination: &ConnectorConfig, target: &Target) -> Result<()> {
    let segments =
        |prefix: &str| Vec::from_iter(prefix.split('/').filter(|it| !["", "."].contains(it)).map(String::from));
    let written = [segments(&destination.selection.prefix), vec![target.name.clone()]].concat();
    let is_selected = |table: &String| {
        source.selection.tables.is_empty()
            || source.selection.tables.iter().any(|it| wildmatch::WildMatch::new(it).matches(table))
    };
    let is_read = written
        .strip_prefix(segments(&source.selection.prefix).as_slice())
        .is_some_and(|rest| rest.first().is_none_or(is_selected));
    let is_same_store = source.plugin.is_none() && source.store == destination.store;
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
