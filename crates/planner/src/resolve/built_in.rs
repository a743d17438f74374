//! What can be known before a run of whether a sync's Stores can do as asked.

use std::collections::BTreeMap;

use datakit_api::{
    Check, DataSetSpec, Role,
    status::{Fault, Reason},
};
use datakit_spec::{
    Descriptor, Format, Holds, alternatives,
    partition::{Function, Term},
    titles_of,
};

use super::{DataUse, Plan};

pub fn check(plan: &Plan) -> Result<(), Fault> {
    let inputs = plan.inputs.iter().map(|input| ("input", input, Role::Source));
    for (side, data, role) in inputs.chain(plan.outputs.iter().map(|output| ("output", output, Role::Destination))) {
        let Some(message) = built_in(plan, data.store, role).and_then(|it| misfit(it, data.spec)) else { continue };
        return Err(Fault::new(Reason::InvalidSpec, message).at(side, &data.key.name));
    }
    if let Some((output, message)) = plan.outputs.iter().find_map(|it| Some((it, beyond_reach(plan, it)?))) {
        return Err(Fault::new(Reason::InvalidSpec, message).at("output", &output.key.name));
    }
    if let Some((input, message)) = plan.routed_inputs().find_map(|it| Some((it, cannot_resume(plan, it)?))) {
        return Err(Fault::new(Reason::InvalidSpec, message).at("input", &input.key.name));
    }
    check_names(plan)
}

/// What a DataSet says, or leaves out, that its Store's connector cannot work with.
fn misfit(connector: &Descriptor, spec: &DataSetSpec) -> Option<String> {
    let names = || connector.formats.iter().map(|format| format.name());
    Some(match (connector.holds, &spec.format) {
        (Holds::Files, Some(format)) if !Format::named(format).is_some_and(|it| connector.formats.contains(&it)) => {
            format!("spec.format: the built-in connector has no format {format:?}; use {}", alternatives(names()))
        }
        (Holds::Tables, _) if spec.table.is_none() => "its Store is a database; set spec.table".into(),
        (Holds::Topics, _) if spec.topic.is_none() => format!("its Store is {}; set spec.topic", connector.title),
        (Holds::Topics, Some(format)) if names().all(|name| name != format) => {
            let known = alternatives(names());
            format!("spec.format: the built-in connector's messages are {known}, not {format:?}; remove it")
        }
        _ => return None,
    })
}

/// Why an input cannot be read from where the last run ended, as this sync asks.
fn cannot_resume(plan: &Plan, input: &DataUse) -> Option<String> {
    let source = built_in(plan, input.store, Role::Source);
    Some(match plan.log_store() {
        _ if plan.spec.replicates() && !source.is_some_and(|it| it.replicates) => {
            let able = titles_of(|it| it.replicates);
            format!("only the built-in {able} connector replicates; remove spec.cloudquery.replication")
        }
        _ if plan.spec.replicates() && plan.spec.shards() > 1 => {
            "one pod reads a database's log; remove spec.cloudquery.shards and spec.replicas".into()
        }
        _ if plan.shares_commit()
            && let Some(source) = source.filter(|it| !it.divides_among_pods) =>
        {
            format!("pods cannot share a snapshot of {}; remove spec.cloudquery.shards", source.title)
        }
        Some(log) if log.store.key != plan.stores[input.store].store.key => {
            format!("a sync that follows the log of store {:?} reads no other Store; split the Transform", log.alias)
        }
        None if plan.keeps_cursors() && input.spec.cursor.is_some() && !source.is_some_and(|it| it.reads_by_column) => {
            let able = titles_of(|it| it.reads_by_column);
            format!("spec.cursor: only the built-in {able} connector reads by a column; remove it")
        }
        _ => return None,
    })
}

/// What an output asks for that this sync could not keep to.
fn beyond_reach(plan: &Plan, output: &DataUse) -> Option<String> {
    let spec = output.spec;
    let table_format = plan.table_format(output);
    let has_shards = plan.commits_apart();
    let of_all_rows = spec.all_checks().find(|(it, _)| matches!(it, Check::Unique | Check::MinRows | Check::MaxShrink));
    let is_files = built_in(plan, output.store, Role::Destination).is_some_and(|it| it.holds == Holds::Files);
    let is_function = |entry: &&String| {
        Term::parse(entry).function != Function::Identity && spec.schema.iter().all(|column| column.name != **entry)
    };
    Some(match of_all_rows {
        Some((check, _)) if has_shards => {
            format!("the check {} needs one pod to see every row; remove it, or spec.cloudquery.shards", check.name())
        }
        _ if plan.spec.replicates() && spec.schema.iter().any(|column| column.unique) => {
            "the check unique needs every row, and replication sends only changes; remove it".into()
        }
        _ if has_shards && let Some(format) = table_format => {
            format!("each shard would commit a part of the {} table; remove spec.cloudquery.shards", format.title())
        }
        _ if !is_files && !spec.partition_by.is_empty() => {
            "spec.partitionBy: only the built-in connectors of files write partitions; remove it".into()
        }
        _ if table_format != Some(Format::Iceberg)
            && let Some(entry) = spec.partition_by.iter().find(is_function) =>
        {
            format!("spec.partitionBy: only format: iceberg has {entry}; partition by a column, which expr can make")
        }
        _ if !is_files && spec.retention.as_ref().is_some_and(|retention| retention.enforce) => {
            "spec.retention.enforce: only the built-in connectors of files delete by age; remove it".into()
        }
        _ => return None,
    })
}

/// A database may cut a long name, whoever writes to it, and so would make two tables or columns one.
fn check_names(plan: &Plan) -> Result<(), Fault> {
    let mut tables = BTreeMap::new();
    for output in &plan.outputs {
        let database = datakit_spec::describe(&plan.stores[output.store].store.connector.type_);
        let Some(database @ &Descriptor { title, name_bytes: Some(bytes), .. }) = database else { continue };
        let clash = |what: &str, first: &str, second: &str| {
            let message = format!(
                "the {what} {first:?} and {second:?} are one to {title}, which keeps {bytes} bytes of a name; shorten one"
            );
            Err(Fault::new(Reason::InvalidSpec, message).at("output", &output.key.name))
        };
        let table = output.spec.table.as_deref().unwrap_or_default();
        let usual = plan.stores[output.store].store.spec.connection.get("schema").and_then(|it| it.as_str());
        let (schema, name) =
            table.split_once('.').unwrap_or((usual.or(database.default_schema).unwrap_or_default(), table));
        match tables
            .insert((output.store, database.stored_name(schema), database.stored_name(name)), (schema, name, table))
        {
            Some((first_schema, first_name, first)) if (first_schema, first_name) != (schema, name) => {
                return clash("tables", first, table);
            }
            _ => {}
        }
        let mut columns = BTreeMap::new();
        for name in output.spec.schema.iter().map(|column| &column.name) {
            if let Some(first) = columns.insert(database.stored_name(name), name).filter(|first| *first != name) {
                return clash("columns", first, name);
            }
        }
    }
    Ok(())
}

/// That of the first output that is a table, or else of the first that a built-in connector writes.
pub fn default_state_store(plan: &Plan) -> Result<usize, Fault> {
    let is_built_in = |output: &&DataUse| built_in(plan, output.store, Role::Destination).is_some();
    let output =
        plan.outputs.iter().find(|output| output.spec.table.is_some()).or(plan.outputs.iter().find(is_built_in));
    let message = "spec.cloudquery.incremental: no output is a table; set stateStore to a database for the cursors";
    output.map(|output| output.store).ok_or_else(|| Fault::new(Reason::InvalidSpec, message))
}

pub fn check_state_store(plan: &Plan, store: usize) -> Result<(), Fault> {
    if plan.commits_apart() && built_in(plan, store, Role::Destination).is_some_and(|it| it.holds != Holds::Tables) {
        let message =
            "spec.cloudquery.shards: shards cannot share cursors in a file or a topic; set stateStore to a database";
        return Err(Fault::new(Reason::InvalidSpec, message));
    }
    Ok(())
}

fn built_in(plan: &Plan, store: usize, role: Role) -> Option<&'static Descriptor> {
    plan.stores[store].store.connector.built_in(role)
}
