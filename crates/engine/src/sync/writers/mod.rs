//! The destinations of a round, and what is sent to them.

mod adoption;
mod commit;
mod first_copies;
mod journal;
mod recording;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use anyhow::{Context, Result, bail};
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use datakit_api::run_report::RunReport;
use datakit_connector::{
    Deletion, Delivery, Destination, Error, FailedTable, Round, WriteMode,
    changes::{self, Changes, Operation},
    fingerprint, table,
};
use datakit_connector_plugin::encode_deletion;
use xxhash_rust::xxh3::xxh3_64;

pub use self::{commit::Due, journal::Journal};
use super::{
    Run,
    commit_events::CommitEvents,
    first_copy::FirstCopies,
    layouts::Layouts,
    parts::Gathered,
    plan::Plan,
    records::Records,
    route::{Place, Route},
    routing,
    stale::StaleTables,
    tally::Tally,
};
use crate::{
    Event,
    checks::{Checker, DeclaredKeys, KeyCheck, TableChecks},
    rows::{mapping::ColumnMapping, sync_columns::SyncColumns},
};

/// Bounds the columns that are made for each batch. Hardly more rows fit in a plugin's message.
const MAX_BATCH_ROWS: usize = 1 << 17;

/// A route, ready for batches of one schema.
pub struct MappedRoute {
    route: Route,
    mapping: ColumnMapping,
    checks: Option<TableChecks>,
    key: Option<KeyCheck>,
    /// Added to each row's hash. Two runs that read equal messages of a log have both changed the output.
    salt: u64,
}

/// A destination has refused one of its tables, and nothing of the round's last commit shows.
#[derive(Debug)]
pub struct TableFailure {
    pub destination: usize,
    pub table: String,
    message: String,
}

impl fmt::Display for TableFailure {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.message)
    }
}

impl std::error::Error for TableFailure {}

/// What a round has found before its first row.
pub struct Begun {
    pub records: Records,
    pub journal: Option<Journal>,
    pub first_copies: FirstCopies,
    pub gathered: Gathered,
}

pub struct DestinationWriters<'a> {
    pub run: &'a Run<'a>,
    plan: &'a Plan,
    destinations: Vec<Box<dyn Destination>>,
    pub round: Round,
    pub stale: StaleTables,
    pub tally: Tally<'a>,
    pub commit_events: CommitEvents<'a>,
    pub checker: Checker<'a>,
    pub declared_keys: DeclaredKeys,
    /// Of the checks that are broken and only warn.
    pub warned: Vec<String>,
    /// Cursors of rows that have all been sent. They go with the next commit.
    pub positions: Vec<RecordBatch>,
    /// Every source has sent all that it has.
    has_ended: bool,
    records: Records,
    first_copies: FirstCopies,
    /// Empty unless this is the shard that commits.
    pub gathered: Gathered,
    /// Set if some destination commits apart from the cursors, and another run could finish that.
    journal: Option<Journal>,
    /// The tables with a record that have been sent something since the last commit.
    touched: BTreeSet<Place>,
    /// Those whose earlier rows have been removed for a new copy.
    replaced: BTreeSet<Place>,
    has_committed: bool,
    sync_columns: SyncColumns,
    /// The destinations that have been sent something since their last commit.
    uncommitted: BTreeSet<usize>,
    /// Those of the tables that no source had listed.
    late_routes: Vec<Route>,
    layouts: Layouts,
}

impl<'a> DestinationWriters<'a> {
    pub fn new(
        run: &'a Run<'a>,
        plan: &'a Plan,
        destinations: Vec<Box<dyn Destination>>,
        round: Round,
        Begun { records, journal, first_copies, gathered }: Begun,
    ) -> Self {
        let mut stale = StaleTables::default();
        plan.routes.iter().filter(|route| route.is_incremental).for_each(|route| stale.skip(route));
        let tally = Tally::new(plan, run.spec.outputs.len(), run.log);
        tally.gauge.expect(gathered.segments.values().flatten().map(|segment| segment.blocks).sum());
        let sync_columns = SyncColumns::new(&round.source_name, round.sync_time);
        let layouts = plan.layouts.clone();
        let (uncommitted, late_routes) = Default::default();
        let mut checker = Checker::new(run.spec);
        plan.upsert_keys.iter().for_each(|(output, table, key)| checker.upserts_by(*output, table, key.clone()));
        DestinationWriters {
            run,
            plan,
            destinations,
            round,
            stale,
            tally,
            commit_events: CommitEvents::new(run, plan),
            checker,
            declared_keys: DeclaredKeys::default(),
            warned: Vec::new(),
            positions: Vec::new(),
            has_ended: false,
            records,
            first_copies,
            gathered,
            journal,
            touched: BTreeSet::new(),
            replaced: BTreeSet::new(),
            has_committed: false,
            sync_columns,
            uncommitted,
            late_routes,
            layouts,
        }
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> + Clone {
        self.plan.routes.iter().filter(|route| !route.is_template).chain(&self.late_routes)
    }

    /// Checks the route of a table that was not listed, as the plan did the others.
    pub fn admit(&mut self, mut route: Route, schema: &SchemaRef) -> Result<Route> {
        let input = &self.run.spec.inputs[route.input];
        let may_gather = routing::is_folder(&self.run.connectors.stores[input.store], input) && !input.shares_prefix;
        let is_built_in = self.plan.destinations[route.destination].plugin.is_none();
        let clashes = |other: &&Route| {
            let is_same_input = (other.input, other.output) == (route.input, route.output);
            other.place() == route.place()
                && ((is_same_input && !may_gather) || (is_built_in && other.target != route.target))
        };
        if let Some(other) = self.routes().find(clashes) {
            let first = &other.table;
            let second = &route.table;
            let name = &route.target.name;
            bail!("the tables {first:?} and {second:?} would both be written to {name:?}; narrow the input");
        }
        let notes = self.layouts.admit(self.run, &mut route, schema)?;
        notes.into_iter().chain(self.layouts.take_left_out()).for_each(|note| self.tally.note(note));
        match route.is_incremental {
            true => self.stale.skip(&route),
            false => self.tally.add(route.output, 0, 0, 0),
        }
        self.late_routes.push(route.clone());
        Ok(route)
    }

    pub fn map(&mut self, route: &Route, source: &SchemaRef) -> Result<MappedRoute> {
        self.with_mapping(route, source, route.mapping(self.run, source)?)
    }

    /// For changes from before a migration. A table of versions can take them only in today's columns.
    pub fn map_past_versions(&mut self, route: &Route, source: &SchemaRef) -> Result<Option<MappedRoute>> {
        if let Ok(mut mapping) = route.mapping(self.run, source)
            && route.layout.as_ref().is_some_and(|layout| mapping.narrow_to(layout))
        {
            return self.with_mapping(route, source, mapping).map(Some);
        }
        let name = route.output_name(self.run);
        self.tally.note(format!(
            "{name} gets one version for all that changed since the last run, as a type or the key has changed too"
        ));
        Ok(None)
    }

    fn with_mapping(&mut self, route: &Route, source: &SchemaRef, mapping: ColumnMapping) -> Result<MappedRoute> {
        let target = &route.target;
        let folds_keys = target.delivery >= Delivery::Repeating
            && target.mode != WriteMode::Append
            && !self.run.connectors.writes_plain_files(&self.plan.destinations[route.destination]);
        let checks = match route.is_dependent {
            true => None,
            false => {
                self.checker.prepare(route.output, &mapping.schema, folds_keys).with_context(|| target.to_string())?
            }
        };
        let checks = checks.map(|checks| checks.of_file(mapping.file()));
        // Of files and messages, a later one may have a key again.
        let comes_once = target.delivery <= Delivery::Parts || route.request.cursor.is_some();
        let key = self.declared_keys.prepare(
            self.run.spec,
            route.output,
            &mapping.schema,
            &mapping.declared_key,
            comes_once,
        )?;
        let start = source.metadata.get(table::RESUMES_FROM).filter(|_| self.plan.reads_log);
        Ok(MappedRoute {
            route: route.clone(),
            mapping,
            checks,
            key,
            salt: start.map_or(0, |it| xxh3_64(it.as_bytes())),
        })
    }

    /// The indexes of the destinations at which nothing shows before the commit.
    pub fn transactional(&self) -> Vec<usize> {
        (0..self.destinations.len()).filter(|it| self.destinations[*it].is_transactional()).collect()
    }

    /// Those of the others.
    pub fn plugins(&self) -> Vec<usize> {
        (0..self.destinations.len()).filter(|it| !self.destinations[*it].is_transactional()).collect()
    }

    pub fn keeps_shards_apart(&self, destination: usize) -> bool {
        self.destinations[destination].keeps_shards_apart()
    }

    pub async fn begin(&mut self, destination: usize) -> Result<()> {
        let begun = self.destinations[destination].begin(&self.round).await;
        self.outcome(destination, begun)
    }

    pub async fn open(&mut self, MappedRoute { route, mapping, .. }: &MappedRoute) -> Result<()> {
        self.stale.refresh(route);
        self.records.opened(route);
        self.touch(route).await?;
        self.send_to(route, async |it| it.open(&route.target, &mapping.schema).await).await
    }

    pub async fn write(&mut self, into: &MappedRoute, batch: &RecordBatch) -> Result<()> {
        let MappedRoute { route, mapping, .. } = into;
        self.touch(route).await?;
        for start in (0..batch.num_rows()).step_by(MAX_BATCH_ROWS) {
            let rows = MAX_BATCH_ROWS.min(batch.num_rows() - start);
            let part = (rows < batch.num_rows()).then(|| batch.slice(start, rows));
            let mapped = mapping.apply(part.as_ref().unwrap_or(batch), &mut self.sync_columns);
            let mapped = mapped.with_context(|| format!("table {:?}", route.table))?;
            self.write_mapped(into, &mapped, rows).await?;
            self.keep(route, &mapped, rows).await?;
        }
        Ok(())
    }

    /// For rows as the output gets them, which were made from so many of the source.
    async fn write_mapped(
        &mut self,
        MappedRoute { route, checks, key, salt, .. }: &MappedRoute,
        rows: &RecordBatch,
        source_rows: usize,
    ) -> Result<()> {
        if let Some(checks) = checks {
            self.checker.inspect(checks, rows).with_context(|| format!("table {:?}", route.table))?;
        }
        if let Some(key) = key {
            self.declared_keys.inspect(key, rows).with_context(|| format!("table {:?}", route.table))?;
        }
        let written = rows.num_rows();
        let hash = fingerprint_of(rows)?.wrapping_add(salt.wrapping_mul(written as u64));
        let bytes = self.send_to(route, async |it| it.write(&route.target, rows).await).await?;
        self.records.sent(self.plan, route, source_rows);
        self.tally.add(route.output, written - truncates(rows)?, bytes, hash);
        Ok(())
    }

    /// A table that other routes fill too stays open.
    pub async fn close(&mut self, route: &Route) -> Result<()> {
        let is_same = |other: &&Route| other.destination == route.destination && other.target == route.target;
        if self.plan.routes.iter().filter(is_same).count() > 1 {
            return Ok(());
        }
        self.send_to(route, async |it| it.close(&route.target).await).await
    }

    /// For a table that has failed. Rows that a cursor may have passed, or that follow a flush, have to be kept.
    pub async fn give_up(&mut self, route: &Route) -> Result<()> {
        self.stale.skip(route);
        self.records.failed(route);
        let may_be_passed = route.target.delivery == Delivery::Incremental && route.request.cursor.is_none();
        if (may_be_passed || self.round.flushes) && !self.run.connectors.replicates() {
            return Ok(());
        }
        self.send(route.destination, async |it| it.discard(&route.target).await).await
    }

    pub async fn delete(
        &mut self,
        MappedRoute { route, mapping, .. }: &MappedRoute,
        mut deletion: Deletion,
    ) -> Result<()> {
        let output = &self.run.spec.outputs[route.output];
        let name = &route.target.name;
        if self.run.connectors.stores[output.store].only_appends() {
            self.tally.note(format!("{}/{name}: its Store cannot delete rows as asked", output.dataset));
            return Ok(());
        }
        for condition in deletion.groups.iter_mut().flat_map(|group| &mut group.conditions) {
            mapping.translate(condition).with_context(|| format!("table {:?}", route.table))?;
        }
        // A relation is followed only through tables that this output has.
        let mut names = BTreeMap::from([(route.table.clone(), name)]);
        let siblings = self.routes().filter(|it| (it.source, it.output) == (route.source, route.output));
        deletion.relations.retain_mut(|relation| {
            let child = siblings.clone().find(|sibling| sibling.table == relation.table);
            let (Some(child), Some(parent)) = (child, names.get(&relation.parent)) else { return false };
            (relation.table, relation.parent) = (child.target.name.clone(), parent.to_string());
            names.insert(child.table.clone(), &child.target.name);
            true
        });
        drop(siblings);
        deletion.table = table::name(&mapping.schema)?.into();
        self.tally.add(route.output, 0, 0, xxh3_64(&encode_deletion(&deletion)?));
        self.send(route.destination, async |it| it.delete(&route.target, &deletion).await).await
    }

    pub async fn check(&mut self) -> Result<()> {
        for destination in self.uncommitted.clone() {
            self.send(destination, async |it| it.check().await).await?;
        }
        Ok(())
    }

    /// Ends the round. After a failure a plugin is asked for nothing, as it may be what hangs.
    pub async fn finish(mut self, has_failed: bool) -> RunReport {
        let ending = self.destinations.iter_mut().filter(|it| it.is_transactional() || !has_failed);
        futures::future::join_all(ending.map(|destination| destination.abort())).await;
        if !has_failed && !self.run.is_dry {
            (self.run.log)(Event::Step(&format!("wrote {}", self.tally.progress().total())));
        }
        std::mem::take(&mut self.warned).into_iter().rev().for_each(|warning| self.tally.note_error(warning));
        let checks = Some(Box::new(self.checker.report())).filter(|report| !report.failures.is_empty());
        RunReport { checks, ..self.tally.into_report() }
    }

    async fn send<T: Default>(
        &mut self,
        destination: usize,
        call: impl AsyncFnOnce(&mut Box<dyn Destination>) -> Result<T>,
    ) -> Result<T> {
        let result = self.call(destination, call).await;
        self.outcome(destination, result)
    }

    async fn send_to<T: Default>(
        &mut self,
        route: &Route,
        call: impl AsyncFnOnce(&mut Box<dyn Destination>) -> Result<T>,
    ) -> Result<T> {
        self.send_for_table(route.destination, Some(&route.target.name), call).await
    }

    /// A failure is that of the table which the destination names, or else of `table`.
    async fn send_for_table<T: Default>(
        &mut self,
        destination: usize,
        table: Option<&String>,
        call: impl AsyncFnOnce(&mut Box<dyn Destination>) -> Result<T>,
    ) -> Result<T> {
        let result = self.call(destination, call).await;
        let lasting = result.as_ref().err().filter(|it| !Error::is_transient(it) && !Error::is_outdated(it));
        let table = lasting.and_then(|error| error.downcast_ref().map(|FailedTable(name)| name).or(table)).cloned();
        self.outcome(destination, result).map_err(|error| match table {
            Some(table) => TableFailure { destination, table, message: format!("{error:#}") }.into(),
            None => error,
        })
    }

    /// Once a check has failed nothing more is sent, and the source is read on only to count the rows that break it.
    async fn call<T: Default>(
        &mut self,
        destination: usize,
        call: impl AsyncFnOnce(&mut Box<dyn Destination>) -> Result<T>,
    ) -> Result<T> {
        if self.checker.has_failed() {
            return Ok(T::default());
        }
        self.uncommitted.insert(destination);
        call(&mut self.destinations[destination]).await
    }

    fn outcome<T>(&mut self, destination: usize, result: Result<T>) -> Result<T> {
        self.round.notes.take().into_iter().for_each(|note| self.tally.note(note));
        result.map_err(|error| self.run.connectors.add_store_context(&self.plan.destinations[destination], error))
    }
}

/// A record's time may be the run's, which would make equal rows look changed.
pub fn fingerprint_of(batch: &RecordBatch) -> Result<u64> {
    let are_changes = changes::are_changes(batch.schema_ref());
    let counts = |name: &str| !(table::is_internal(name) || (are_changes && name == changes::COMMITTED_AT));
    fingerprint::of_columns(batch, table::name(batch.schema_ref())?, counts)
}

/// The change records that are about no row.
fn truncates(batch: &RecordBatch) -> Result<usize> {
    if !changes::are_changes(batch.schema_ref()) {
        return Ok(0);
    }
    let changes = Changes::new(batch.clone())?;
    Ok((0..batch.num_rows()).filter(|row| changes.operation(*row) == Operation::Truncate).count())
}
