//! Of the tables that an input selects, those that are to be read: each row once, and no table in silence left out.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use datakit_api::run_spec::DataSetBinding;
use datakit_connector::table;
use datakit_spec::{names, tables};
use wildmatch::WildMatch;

use super::routing::{Catalog, Selected};
use crate::connectors::{ConnectorConfig, Connectors};

#[derive(Default)]
pub struct Choice {
    /// Each with the tables that inherit from it and are read by themselves.
    pub tables: Vec<(Selected, BTreeSet<String>)>,
    /// Those that cannot be read, each with the reason.
    pub passed_over: BTreeMap<String, String>,
    pub notes: Vec<String>,
}

impl Catalog {
    pub fn choose(
        &self,
        connectors: &Connectors,
        source: &ConnectorConfig,
        input: &DataSetBinding,
        output: &DataSetBinding,
    ) -> Result<Choice> {
        let (options, mut choice, mut input) = (&connectors.sync.options, Choice::default(), input.clone());
        let mut folders = Vec::new();
        // A plugin names a folder's tables in a way of its own, so only here can `table` pick among them.
        if connectors.is_of_files(source) {
            input.table.take_if(|_| self.0.is_empty());
            input.prefix = input.table.is_none().then(String::new);
            folders = std::mem::take(&mut input.folders);
        }
        let is_own = |table: &String| folders.is_empty() || folders.iter().any(|it| WildMatch::new(it).matches(table));
        let own =
            self.0.iter().filter(|(table, _)| is_own(table)).map(|(table, schema)| (table.clone(), schema.clone()));
        let mut selected = Catalog(own.collect()).select(&connectors.stores, &input, output, options)?;
        if selected.is_empty() {
            choice.notes.push(format!("input {:?} has no tables, so nothing was copied from it", input.dataset));
        }
        let is_named = [&input.table, &output.table].into_iter().flatten().any(|name| !tables::is_glob(name));
        let is_view = |it: &Selected| !is_named && self.0[&it.table].metadata.contains_key(table::VIEW);
        let views = |tables: &[Selected]| {
            Vec::from_iter(tables.iter().filter(|it| is_view(it)).map(|it| &*it.table)).join(", ")
        };
        if options.skip_views && selected.iter().any(is_view) {
            choice.notes.push(format!("skipViews left out the views {}", views(&selected)));
            selected.retain(|it| !is_view(it));
        }
        let mut obstacles = Vec::new();
        selected.retain(|Selected { table, .. }| {
            let schema = &self.0[table];
            let qualified = connectors.stores[input.store].naming().qualified(table);
            let is_excluded =
                |name| input.exclude.iter().chain(&output.exclude).any(|it| names::is_excluded(it, &qualified, name));
            let is_needed = |name| output.schema.is_empty() && !table::is_internal(name) && !is_excluded(name);
            let mut columns = schema.fields().iter().filter(|field| is_needed(field.name()));
            let column = columns
                .find_map(|it| Some(format!("column {:?}: {}", it.name(), it.metadata().get(table::FORBIDDEN)?)));
            let obstacle =
                match (schema.metadata.get(table::BROKEN), schema.metadata.get(table::FORBIDDEN).cloned().or(column)) {
                    (Some(why), _) => (why.clone(), options.allow_errors),
                    (None, Some(why)) => (why, !is_named || options.allow_errors),
                    (None, None) => return true,
                };
            obstacles.push((table.clone(), obstacle));
            false
        });
        for (table, (why, may_pass_over)) in obstacles {
            // Where nothing at all can be read, a run that succeeded would hide it.
            if !may_pass_over || (selected.is_empty() && !options.allow_errors) {
                bail!("table {table:?} cannot be read: {why}");
            }
            choice.notes.push(format!("passed over the table {table}: {why}"));
            choice.passed_over.insert(table, why);
        }
        if selected.iter().any(is_view) {
            choice.notes.push(format!(
                "the glob also copies the views {}, which may show columns that a contract leaves out; to leave them \
                 out, set cloudquery.skipViews",
                views(&selected)
            ));
        }
        let names: BTreeSet<_> = selected.iter().map(|it| it.table.clone()).collect();
        selected.retain(|it| !self.ancestors(&it.table, table::PARTITION_OF).iter().any(|up| names.contains(*up)));
        let heirs: Vec<_> = names
            .iter()
            .flat_map(|heir| self.ancestors(heir, table::INHERITS).into_iter().map(move |up| (up, heir)))
            .collect();
        for it in selected {
            let without = heirs.iter().filter(|(up, _)| *up == it.table).map(|(_, heir)| heir.to_string()).collect();
            choice.tables.push((it, without));
        }
        Ok(choice)
    }

    /// A column that is misspelt, or has been renamed at the source, would be copied after all.
    pub fn check_exclusions(
        &self,
        connectors: &Connectors,
        input: &DataSetBinding,
        output: &DataSetBinding,
    ) -> Result<()> {
        let naming = connectors.stores[input.store].naming();
        let columns =
            || self.0.iter().flat_map(|(table, schema)| schema.fields().iter().map(move |it| (table, it.name())));
        for data in [input, output].into_iter().filter(|_| columns().next().is_some()) {
            for pattern in data.exclude.iter().filter(|pattern| !tables::is_glob(pattern)) {
                if !columns().any(|(table, column)| names::is_excluded(pattern, &naming.qualified(table), column)) {
                    bail!(
                        "dataset {:?}: spec.exclude: the source has no column {pattern:?}; correct it, or if the column \
                         may be absent, write \"*.{}\"",
                        data.dataset,
                        pattern.rsplit('.').next().unwrap_or(pattern)
                    );
                }
            }
        }
        Ok(())
    }

    /// `link` is the key of the metadata that names a table's parents.
    fn ancestors(&self, table: &str, link: &str) -> BTreeSet<&str> {
        let parents = |table: &str| {
            self.0.get(table).and_then(|schema| schema.metadata.get(link)).into_iter().flat_map(|it| it.lines())
        };
        let (mut found, mut unvisited) = (BTreeSet::new(), Vec::from_iter(parents(table)));
        while let Some(parent) = unvisited.pop() {
            if found.insert(parent) {
                unvisited.extend(parents(parent));
            }
        }
        found
    }
}
