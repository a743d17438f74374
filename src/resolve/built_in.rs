//! What can be known before a run of whether a sync's Stores can do as asked.

use std::collections::BTreeMap;

use datakit_connector_objects::Format;
use datakit_connector_postgres::{MAX_NAME_BYTES, stored_name};

use super::{DataUse, Plan};
use crate::api::{
    Check, Role,
    built_in::BuiltIn,
    status::{Fault, Reason},
};

pub fn check(plan: &Plan) -> Result<(), Fault> {
    let inputs = plan.inputs.iter().map(|input| ("input", input, Role::Source));
    for (side, data, role) in inputs.chain(plan.outputs.iter().map(|output| ("output", output, Role::Destination))) {
        let message = match (built_in(plan, data.store, role), &data.spec.format) {
            (Some(BuiltIn::Files(_)), Some(format)) if Format::named(format).is_none() => {
                format!("spec.format: the built-in connector has no format {format:?}; use {}", Format::NAMES)
            }
            (Some(BuiltIn::Postgres), _) if data.spec.table.is_none() => {
                "its Store is a database; set spec.table".into()
            }
            (Some(BuiltIn::Kafka), _) if data.spec.topic.is_none() => "its Store is Kafka; set spec.topic".into(),
            (Some(BuiltIn::Kafka), Some(format)) if format != "json" => {
                format!("spec.format: the built-in connector's messages are json, not {format:?}; remove it")
            }
            _ => continue,
        };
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

/// Why an input cannot be read from where the last run ended, as this sync asks.
fn cannot_resume(plan: &Plan, input: &DataUse) -> Option<String> {
    let is_postgres = built_in(plan, input.store, Role::Source) == Some(BuiltIn::Postgres);
    Some(match plan.log_store() {
        _ if plan.spec.replicates() && !is_postgres => {
            "only the built-in PostgreSQL connector replicates; remove spec.cloudquery.replication".into()
        }
        _ if plan.spec.replicates() && plan.spec.shards() > 1 => {
            "one pod reads a replication slot; remove spec.cloudquery.shards and spec.replicas".into()
        }
        Some(log) if log.store.key != plan.stores[input.store].store.key => {
            format!("a sync that follows the log of store {:?} reads no other Store; split the Transform", log.alias)
        }
        None if plan.keeps_cursors() && input.spec.cursor.is_some() && !is_postgres => {
            "spec.cursor: only the built-in PostgreSQL connector reads by a column; remove it".into()
        }
        _ => return None,
    })
}

/// What an output asks for that this sync could not keep to.
fn beyond_reach(plan: &Plan, output: &DataUse) -> Option<String> {
    let (spec, is_delta, has_shards) = (output.spec, plan.writes_delta(output), plan.spec.shards() > 1);
    let of_all_rows = spec.all_checks().find(|(it, _)| matches!(it, Check::Unique | Check::MinRows | Check::MaxShrink));
    let is_files = matches!(built_in(plan, output.store, Role::Destination), Some(BuiltIn::Files(_)));
    Some(match of_all_rows {
        Some((check, _)) if has_shards => {
            format!("the check {} needs one pod to see every row; remove it, or spec.cloudquery.shards", check.name())
        }
        _ if plan.spec.replicates() && spec.schema.iter().any(|column| column.unique) => {
            "the check unique needs every row, and replication sends only changes; remove it".into()
        }
        _ if is_delta && has_shards => "each shard would commit a part of a Delta table; remove spec.cloudquery.shards".into(),
        _ if !is_delta && !spec.partition_by.is_empty() => {
            "spec.partitionBy: only the built-in connector's Delta tables are partitioned; set format: delta, or remove it".into()
        }
        _ if !is_files && spec.retention.as_ref().is_some_and(|retention| retention.enforce) => {
            "spec.retention.enforce: only the built-in connectors of files delete by age; remove it".into()
        }
        _ => return None,
    })
}

/// PostgreSQL cuts a long name, whoever writes to it, and so would make two tables or columns one.
fn check_names(plan: &Plan) -> Result<(), Fault> {
    let is_postgres =
        |it: &&DataUse| BuiltIn::named(&plan.stores[it.store].store.connector.type_) == Some(BuiltIn::Postgres);
    let mut tables = BTreeMap::new();
    for output in plan.outputs.iter().filter(is_postgres) {
        let clash = |what: &str, first: &str, second: &str| {
            let message = format!(
                "the {what} {first:?} and {second:?} are one to PostgreSQL, which keeps {MAX_NAME_BYTES} bytes of a \
                 name; shorten one"
            );
            Err(Fault::new(Reason::InvalidSpec, message).at("output", &output.key.name))
        };
        let table = output.spec.table.as_deref().unwrap_or_default();
        let usual = plan.stores[output.store].store.spec.connection.get("schema").and_then(|it| it.as_str());
        let (schema, name) = table.split_once('.').unwrap_or((usual.unwrap_or("public"), table));
        match tables.insert((output.store, stored_name(schema), stored_name(name)), (schema, name, table)) {
            Some((first_schema, first_name, first)) if (first_schema, first_name) != (schema, name) => {
                return clash("tables", first, table);
            }
            _ => {}
        }
        let mut columns = BTreeMap::new();
        for name in output.spec.schema.iter().map(|column| &column.name) {
            if let Some(first) = columns.insert(stored_name(name), name).filter(|first| *first != name) {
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
    if plan.spec.shards() > 1 && built_in(plan, store, Role::Destination).is_some_and(|it| it != BuiltIn::Postgres) {
        let message = "spec.cloudquery.shards: shards cannot share cursors in a file or a index_key; set stateStore to a database";
        return Err(Fault::new(Reason::InvalidSpec, message));
    }
    Ok(())
}

fn built_in(plan: &Plan, store: usize, role: Role) -> Option<BuiltIn> {
    plan.stores[store].store.connector.built_in(role)
}
