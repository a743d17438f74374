//! One output of a table as it is now, in the terms of a record.

use std::collections::BTreeMap;

use anyhow::Result;
use datakit_api::{Columns, digest};
use datakit_connector::{
    SourceTable, StoredTable, WriteMode, changes,
    continuity::{Abilities, Column, Keeps, Output, SourceKind},
    table, types,
};
use datakit_spec::scalar;

use super::{Run, plan::Plan, route::Route};

/// Stands for the columns that files or messages turn out to have.
const UNDECLARED: &str = "*";

pub fn output(
    run: &Run,
    plan: &Plan,
    route: &Route,
    (kind, source): (SourceKind, &SourceTable),
    stored: Option<StoredTable>,
) -> Result<(Output, Abilities)> {
    let config = &plan.destinations[route.destination];
    let mapping = route.mapping(run, &plan.catalogs[route.source].0[&route.table])?;
    let mut key =
        Vec::from_iter(mapping.schema.fields().iter().filter(|it| table::is_key(it)).map(|it| it.name().clone()));
    key.sort();
    let replaces = match &stored {
        Some(stored) => stored.knows_own_rows || stored.id.is_empty(),
        None => route.target.mode == WriteMode::Replace || run.connectors.is_of_files(config),
    };
    // A table of the user's may have a key that the source lacks. If it has none, it refuses rows that come again.
    let has_key = !key.is_empty() || (stored.is_some() && !replaces);
    let abilities =
        Abilities { replaces, upserts: route.target.mode != WriteMode::Append && has_key, is_shared: false };
    let column = |(written, from): (&arrow_schema::Field, &arrow_schema::Field)| {
        let type_ = types::in_database(written).unwrap_or(types::name(written));
        let origin = format!("{} {}", from.name(), source.columns.get(from.name()).map_or("", String::as_str));
        (written.name().clone(), Column { type_: type_.into(), origin })
    };
    let (columns, key) = match kind {
        // What they are found to have differs from one read to the next.
        SourceKind::Collection => (declared_columns(run, route), Vec::new()),
        _ => (mapping.origins().filter(|(it, _)| !changes::is_own_column(it.name())).map(column).collect(), key),
    };
    let keeps = match plan.write_mode(run, (route.output, route.destination)) {
        datakit_api::WriteMode::OverwriteDeleteStale => Keeps::Nothing,
        datakit_api::WriteMode::Overwrite => Keeps::Rows,
        datakit_api::WriteMode::Append => Keeps::History,
    };
    Ok((
        Output {
            keeps,
            format: run.connectors.recorded_format(config),
            is_of_changes: kind == SourceKind::Log,
            key,
            columns,
            stored,
        },
        abilities,
    ))
}

fn declared_columns(run: &Run, route: &Route) -> BTreeMap<String, Column> {
    let (input, output) = (&run.spec.inputs[route.input], &run.spec.outputs[route.output]);
    let column = |it: &datakit_api::Column| {
        (it.name.clone(), Column { type_: scalar::type_name(&it.type_), origin: it.name_in(&input.dataset).into() })
    };
    let mut columns = BTreeMap::from_iter(output.schema.iter().map(column));
    if columns.is_empty() || run.connectors.sync.options.columns == Some(Columns::All) {
        let declared = Vec::from_iter(input.schema.iter().map(|it| (&it.name, &it.type_)));
        columns.insert(UNDECLARED.into(), Column { type_: "any".into(), origin: digest(&declared) });
    }
    columns
}
