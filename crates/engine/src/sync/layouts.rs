//! The columns of each table that is written, on which all routes into it must agree.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};
use arrow_schema::{DataType, Schema, SchemaRef};
use datakit_api::{Columns, limits::brief_list};
use datakit_connector::table;

use super::{
    Run,
    route::{Place, Route},
};

#[derive(Clone, Default)]
pub struct Layouts {
    /// The first source table that goes to each, and what it becomes there.
    first: BTreeMap<Place, (String, SchemaRef)>,
    copies: BTreeSet<(usize, String, Place)>,
    /// By output: each table, and its columns that the output's schema does not have.
    left_out: BTreeMap<String, Vec<(String, Vec<String>)>>,
}

impl Layouts {
    /// Checks the route's contract against `source`, and settles what it reads and in which order. Returns notes.
    pub fn admit(&mut self, run: &Run, route: &mut Route, source: &SchemaRef) -> Result<Vec<String>> {
        let mapping = route.mapping(run, source)?;
        let (output, table, name) = (&run.spec.outputs[route.output], &route.table, &route.target.name);
        let dataset = &output.dataset;
        ensure!(
            self.copies.insert((route.source, table.clone(), route.place())),
            "output {dataset:?}: table {table:?} would be written to {name:?} twice; narrow an input or an output"
        );
        if let Some((column, why)) =
            mapping.source_fields().find_map(|it| Some((it.name(), it.metadata().get(table::FORBIDDEN)?)))
        {
            bail!("table {table:?} cannot be read: column {column:?}: {why}");
        }
        // Each source would migrate the table to its own columns, and a forced migration drops the other's rows.
        let (first, expected) = self.first.entry(route.place()).or_insert((table.clone(), mapping.schema.clone()));
        ensure!(
            columns(expected) == columns(&mapping.schema) || run.connectors.stores[output.store].only_appends(),
            "output {dataset:?}: the tables {first:?} and {table:?} both go to {name:?}, but their columns differ; \
             declare the output's schema"
        );
        let notes = mapping.notes.iter().map(|note| format!("{dataset}/{name}: {note}")).collect();
        if !mapping.left_out.is_empty() {
            self.left_out.entry(dataset.clone()).or_default().push((name.clone(), mapping.left_out.clone()));
        }
        let excludes = !(output.exclude.is_empty() && run.spec.inputs[route.input].exclude.is_empty());
        let takes_all = output.schema.is_empty() || run.connectors.sync.options.columns == Some(Columns::All);
        // Files and messages may turn out to have further columns.
        let is_listed = datakit_spec::describe(&run.spec.stores[run.spec.inputs[route.input].store].type_)
            .is_some_and(|it| it.holds == datakit_spec::Holds::Tables);
        route.request.columns = (!takes_all || (excludes && is_listed))
            .then(|| mapping.source_fields().map(|field| field.name().clone()).collect());
        route.request.indispensable = mapping.indispensable();
        // A cursor has to see the rows that leave the filter. A log tests only the rows of its copy.
        if route.request.cursor.is_none() {
            route.request.restrictions = mapping.restrictions();
        }
        route.layout = Some(expected.clone());
        Ok(notes)
    }

    /// One note for each output, on the columns that its schema has left out since the last call.
    pub fn take_left_out(&mut self) -> Vec<String> {
        let note = |(dataset, tables): (String, Vec<(String, Vec<String>)>)| match tables.as_slice() {
            [(table, columns)] => format!("{dataset}/{table}: left out {}", columns.join(", ")),
            _ => {
                let columns =
                    tables.iter().flat_map(|(table, columns)| columns.iter().map(move |it| format!("{table}.{it}")));
                format!("{dataset}: left out {}", brief_list(columns))
            }
        };
        std::mem::take(&mut self.left_out).into_iter().map(note).collect()
    }
}

fn columns(schema: &Schema) -> BTreeSet<(&String, &DataType, bool)> {
    schema.fields().iter().map(|field| (field.name(), field.data_type(), table::is_key(field))).collect()
}
