//! One output of a table as it is now, in the terms of a record.

use std::collections::BTreeMap;

use anyhow::Result;
use arrow_schema::Field;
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
    let identity =
        |from: &Field| format!("{} {}", from.name(), source.columns.get(from.name()).map_or("", String::as_str));
    let (input, output) = (&run.spec.inputs[route.input], &run.spec.outputs[route.output]);
    let column = |(written, from): (&Field, Vec<&Field>)| {
        let type_ = types::in_database(written).unwrap_or(types::name(written));
        let declared = output.schema.iter().find(|it| it.name == *written.name());
        (
            written.name().clone(),
            column(run, type_.into(), Vec::from_iter(from.into_iter().map(identity)).join(", "), declared),
        )
    };
    // What is read of a file is the user's to declare, and a table's columns may change by themselves.
    let judged = Vec::from_iter(mapping.filter_fields().filter(|_| kind != SourceKind::Collection).map(identity));
    let filter =
        (input.filter.is_some() || output.filter.is_some()).then(|| digest(&(&input.filter, &output.filter, judged)));
    let (columns, key) = match kind {
        // What they are found to have differs from one read to the next.
        SourceKind::Collection => {
            (declared_columns(run, route), [&input.primary_key[..], &output.primary_key].concat())
        }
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
            filter: filter.unwrap_or_default(),
            history: route.target.history,
            stored,
        },
        abilities,
    ))
}

/// `sources` says what it is made from. A plain copy has nothing else in its origin.
fn column(run: &Run, type_: String, sources: String, declared: Option<&datakit_api::Column>) -> Column {
    let key = run.connectors.hash_key.as_ref().filter(|_| declared.is_some_and(|it| it.mask.is_some()));
    let steps = declared.and_then(|it| it.expr.clone()).into_iter().chain(key.map(|key| key.fingerprint()));
    Column { type_, origin: Vec::from_iter([sources].into_iter().chain(steps)).join("\n"), is_masked: key.is_some() }
}

fn declared_columns(run: &Run, route: &Route) -> BTreeMap<String, Column> {
    let (input, output) = (&run.spec.inputs[route.input], &run.spec.outputs[route.output]);
    let declared = |it: &datakit_api::Column| {
        (it.name.clone(), column(run, scalar::type_name(&it.type_), it.sources_in(&input.dataset).join(", "), Some(it)))
    };
    let mut columns = BTreeMap::from_iter(output.schema.iter().map(declared));
    if columns.is_empty() || run.connectors.sync.options.columns == Some(Columns::All) {
        let declared = digest(&Vec::from_iter(input.schema.iter().map(|it| (&it.name, &it.type_))));
        let origin = Vec::from_iter([&declared].into_iter().chain(&input.exclude).chain(&output.exclude).cloned());
        columns.insert(UNDECLARED.into(), column(run, "any".into(), origin.join("\n"), None));
    }
    columns
}
