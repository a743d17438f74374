//! One table's way from a source to a destination.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use arrow_schema::SchemaRef;
use datakit_api::Columns;
use datakit_connector::{TableRequest, Target, WriteMode, table};

use super::Run;
use crate::rows::{contract::Contract, mapping::ColumnMapping};

#[derive(Clone, Default)]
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
    /// Its source lists no tables. `table` is a glob, and each table that turns up gets a route of its own.
    pub is_template: bool,
    /// Columns are sent in this one's order, since some destinations bind values by position.
    pub layout: Option<SchemaRef>,
    /// Its table is in trouble, and the run goes on without it.
    pub is_left_out: bool,
    /// It is left out only until a copy beside the stream has ended.
    pub is_joining: bool,
    /// Which of the round's records is its table's.
    pub record: Option<usize>,
    /// Why it sends rows again that only a key keeps from being there twice.
    pub repeats: Option<String>,
    /// Each row comes once, into an output that has no others.
    pub is_first_read: bool,
}

/// An input and its source, or an output and its destination, as indexes.
pub type End = (usize, usize);

impl Route {
    /// It tells the table from the others of its destination.
    pub fn qualified_name(&self) -> String {
        let Target { namespace, name, .. } = &self.target;
        namespace.as_ref().map_or_else(|| name.clone(), |namespace| format!("{namespace}.{name}"))
    }

    pub fn id(&self) -> RouteId {
        (self.input, self.output, self.table.clone())
    }

    pub fn place(&self) -> Place {
        (self.destination, self.qualified_name())
    }

    /// How records and messages name where it goes. It is stored.
    pub fn output_name(&self, run: &Run) -> String {
        let output = &run.spec.outputs[self.output];
        let folders = output.prefix.iter().flat_map(|prefix| prefix.split('/')).filter(|it| !it.is_empty());
        let path = String::from_iter(folders.map(|folder| format!("{folder}/")));
        format!("{}/{path}{}", run.spec.stores[output.store].name, self.qualified_name())
    }

    pub fn mapping(&self, run: &Run, source: &SchemaRef) -> Result<ColumnMapping> {
        let output = &run.spec.outputs[self.output];
        let input = &run.spec.inputs[self.input];
        let contract = Contract {
            input,
            output,
            table: &run.connectors.stores[input.store].naming().qualified(&self.table),
            is_dependent: self.is_dependent,
            hash_key: run.connectors.hash_key.as_ref(),
            history: self.target.history,
            deletes_by_key: self.target.is_filtered
                && self.is_incremental
                && self.target.mode == WriteMode::Upsert
                && run.connectors.sync.options.write_mode != Some(datakit_api::WriteMode::Overwrite),
            is_first_read: self.is_first_read,
            keeps_undeclared: run.connectors.sync.options.columns == Some(Columns::All),
            keeps_keys: self.target.mode != WriteMode::Append || run.connectors.writes_keyed_messages(output),
            reads_text: !source.metadata.contains_key(table::BUILT_IN),
        };
        let broken = || format!("table {:?} breaks the contract of output {:?}", self.table, output.dataset);
        let mut mapping = contract.mapping(source, &self.target.name).with_context(broken)?;
        self.layout.iter().for_each(|layout| mapping.order_like(layout));
        mapping.window.clone_from(&self.target.window);
        if let Some(why) = &self.repeats {
            Arc::make_mut(&mut mapping.schema).metadata.insert(table::REPEATS, why);
        }
        Ok(mapping)
    }
}

/// What the routes, all of one source, together need of each table.
pub fn requests<'a>(routes: impl Iterator<Item = &'a Route>) -> Result<Vec<TableRequest>> {
    let mut tables: BTreeMap<_, TableRequest> = BTreeMap::new();
    for Route { table, request, .. } in routes.filter(|route| !route.is_left_out) {
        let known = tables.entry(table).or_insert_with(|| request.clone());
        ensure!(
            known.without == request.without,
            "table {table:?} is wanted both with and without its children; split the Transform"
        );
        ensure!(
            known.cursor == request.cursor,
            "table {table:?} is wanted with two different cursors; split the Transform"
        );
        known.keeps_history |= request.keeps_history;
        known.restrictions.retain(|it| request.restrictions.contains(it));
        known.indispensable.extend(request.indispensable.iter().cloned());
        known.copies_again |= request.copies_again;
        known.follows_unknown_records |= request.follows_unknown_records;
        known.destinations.extend(request.destinations.iter().cloned());
        known.columns = known.columns.take().zip(request.columns.as_ref()).map(|(ours, theirs)| &ours | theirs);
    }
    Ok(tables.into_values().collect())
}

/// An index into the plan's destinations, and a table there.
pub type Place = (usize, String);

/// An input, an output and a table: what tells a route in another process too. It is stored.
pub type RouteId = (usize, usize, String);
