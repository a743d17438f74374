//! One table of an output, its sources, and what the user's choices let it hold.

use anyhow::{Context, Result};
use arrow_schema::{Field, SchemaRef};
use datakit_connector::{WriteMode, changes, history::History, table};
use datakit_spec::Descriptor;

use super::super::{Run, plan::Plan, route::Route};

/// What an output has for each row of the source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Holds {
    /// That row.
    Rows,
    /// The row as each run sent it. The latest counts.
    Versions,
    /// Its change records.
    Changes,
}

pub struct Pair {
    /// At least one. They keep the source's key, also where the output has no use for it.
    pub routes: Vec<Route>,
    /// The columns that a run writes, in their order.
    pub written: SchemaRef,
    pub destination: &'static Descriptor,
    pub holds: Holds,
    /// If it is set, only the rows that have not ended are compared.
    pub history: Option<History>,
    /// A row that the source no longer has is meant to stay.
    pub keeps_deleted: bool,
    /// The source is files, of which a later one may send a key again.
    pub later_row_counts: bool,
    /// What it keeps of the past is more than a side effect of a cursor, and a reload would replace it.
    pub reload_replaces_past: bool,
}

impl Pair {
    /// `routes` all go to one table, and there is no [`obstacle`] to them.
    pub fn new(run: &Run, plan: &Plan, routes: &[&Route]) -> Result<Pair> {
        let first = routes[0];
        let is_appended = first.target.mode == WriteMode::Append;
        let reads_new_files =
            routes.iter().any(|route| route.is_incremental && run.connectors.is_of_files(&plan.sources[route.source]));
        let holds = match is_appended {
            false => Holds::Rows,
            true if plan.reads_log => Holds::Changes,
            true => Holds::Versions,
        };
        let only_upserts = run.connectors.sync.options.write_mode == Some(datakit_api::WriteMode::Overwrite)
            && first.target.mode == WriteMode::Upsert;
        let asks_to_keep = matches!(
            run.connectors.sync.options.write_mode,
            Some(datakit_api::WriteMode::Append | datakit_api::WriteMode::Overwrite)
        );
        let keyed = |route: &&Route| {
            let mut route = Route::clone(route);
            route.target.mode = WriteMode::Upsert;
            // They are wanted as rows, and not as change records.
            route.target.history = None;
            route.target.is_filtered = false;
            route
        };
        let routes = Vec::from_iter(routes.iter().map(keyed));
        Ok(Pair {
            written: routes[0].mapping(run, &plan.catalogs[first.source].0[&first.table])?.schema,
            destination: run
                .connectors
                .built_in(&plan.destinations[first.destination])
                .context("a plugin writes it")?,
            history: first.target.history,
            routes,
            holds,
            keeps_deleted: holds == Holds::Versions || only_upserts || reads_new_files,
            later_row_counts: reads_new_files && !is_appended,
            reload_replaces_past: (reads_new_files && !only_upserts)
                || (holds == Holds::Versions && first.is_incremental && asks_to_keep),
        })
    }

    /// For all that the routes share.
    pub fn route(&self) -> &Route {
        &self.routes[0]
    }

    /// The written columns that hold the source's values.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        let is_added = |name: &str| {
            [table::SYNC_TIME, table::SOURCE_NAME].contains(&name)
                || (changes::are_changes(&self.written) && changes::is_own_column(name))
        };
        self.written.fields().iter().map(|field| field.as_ref()).filter(move |field| !is_added(field.name()))
    }
}

/// Why the two ends of a route cannot be compared, if they cannot.
pub fn obstacle(run: &Run, plan: &Plan, route: &Route) -> Option<&'static str> {
    let source = run.connectors.holds(&plan.sources[route.source]);
    match (source, run.connectors.holds(&plan.destinations[route.destination])) {
        (None, _) => Some("its source is a plugin, which may not send the same rows twice"),
        (Some(datakit_spec::Holds::Topics), _) => {
            Some("its source is a topic, which has no present state to compare with")
        }
        (_, None) => Some("a plugin writes it, so it is not known how to read it back"),
        (_, Some(datakit_spec::Holds::Topics)) => Some("it is a topic, which has no present state to compare"),
        (Some(datakit_spec::Holds::Files), _)
            if route.target.is_filtered && route.is_incremental && route.target.mode != WriteMode::Append =>
        {
            Some("a later file may take a row out of the filter, so no one file says what it should hold")
        }
        _ => None,
    }
}
