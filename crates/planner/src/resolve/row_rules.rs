//! Whether a Transform can keep to the rules that its DataSets have for their rows.

use datakit_api::{Role, Runtime, WriteMode, names::annotation, row_rules};
use datakit_spec::{Holds, names::loose, titles_of};

use super::{DataUse, Plan};

/// The DataSet, its field, and what is wrong.
pub type Found<'p, 'a> = Vec<(&'p DataUse<'a>, String, String)>;

/// Whether it is broken, the field, and what to say.
type Rule = (bool, String, String);

pub fn mistakes<'p, 'a>(plan: &'p Plan<'a>) -> Found<'p, 'a> {
    let mut found = Vec::new();
    let mut add = |data: &'p DataUse<'a>, rules: Vec<Rule>| {
        found.extend(rules.into_iter().filter(|rule| rule.0).map(|(_, field, message)| (data, field, message)));
    };
    for output in &plan.outputs {
        add(
            output,
            if plan.spec.runtime == Runtime::Cloudquery { of_output(plan, output) } else { of_unsynced(plan, output) },
        );
        for input in output.sources.iter().map(|index| &plan.inputs[*index]) {
            let in_expressions =
                row_rules::of_expressions(output.spec, &output.spec.schema, &input.key.name, &input.spec.schema);
            add(output, in_expressions.into_iter().map(|(field, message)| (true, field, message)).collect());
            add(output, of_route(plan, input, output));
            add(input, of_input(plan, input));
            add(input, Vec::from_iter(why_no_window(plan, input, output).map(|why| rule(true, "spec.window", why))));
        }
    }
    found
}

fn rule(is_broken: bool, field: &str, message: impl Into<String>) -> Rule {
    (is_broken, field.into(), message.into())
}

/// The field of the first column that is hashed.
fn first_mask(data: &DataUse) -> Option<String> {
    data.spec.schema.iter().position(|column| column.mask.is_some()).map(|index| format!("spec.schema[{index}].mask"))
}

/// Governance would take the column for hashed.
fn of_unsynced(plan: &Plan, output: &DataUse) -> Vec<Rule> {
    let message = format!("only a sync hashes, and the Transform {:?} is none; remove it", plan.key.name);
    Vec::from_iter(first_mask(output).map(|field| rule(true, &field, message)))
}

fn of_input(plan: &Plan, input: &DataUse) -> Vec<Rule> {
    let spec = input.spec;
    let source = plan.stores[input.store].store.connector.built_in(Role::Source);
    let able = titles_of(|it| it.reads_queries);
    let mut rules = vec![
        rule(
            spec.query.is_some() && !source.is_some_and(|it| it.reads_queries),
            "spec.query",
            format!("only the built-in {able} connector runs a query; remove it"),
        ),
        rule(
            spec.query.is_some() && plan.spec.replicates(),
            "spec.query",
            "a query has no changes in the log; sync it without replication",
        ),
    ];
    if input.is_shaped {
        return rules;
    }
    let in_filter = row_rules::of_expressions(spec, &[], &input.key.name, &spec.schema);
    rules.extend(in_filter.into_iter().map(|(field, message)| (true, field, message)));
    let is_written_elsewhere =
        [annotation::SOURCE, annotation::UPDATED_BY].iter().any(|it| input.object.meta.annotation(it).is_some());
    let message = format!(
        "a sync applies this where it writes, and none here writes this DataSet; move it to the output, or if the \
         DataSet is written elsewhere, say so in its annotation {}",
        annotation::UPDATED_BY
    );
    for (index, column) in spec.schema.iter().enumerate().filter(|_| !is_written_elsewhere) {
        rules.push(rule(column.mask.is_some(), &format!("spec.schema[{index}].mask"), &message));
        rules.push(rule(column.expr.is_some(), &format!("spec.schema[{index}].expr"), &message));
    }
    rules.push(rule(spec.history.is_some() && !is_written_elsewhere, "spec.history", message));
    rules
}

fn of_output(plan: &Plan, output: &DataUse) -> Vec<Rule> {
    let spec = output.spec;
    let options = plan.spec.cloudquery.as_deref();
    let destination = plan.stores[output.store].store.connector.built_in(Role::Destination);
    let has_history = spec.history.is_some();
    let is_table = destination.is_some_and(|it| it.holds == Holds::Tables) || plan.table_format(output).is_some();
    let mut rules = vec![
        rule(spec.query.is_some(), "spec.query", "a query can only be read; remove it"),
        rule(
            has_history && !is_table,
            "spec.history",
            "only a built-in connector's database, or its files in a format of tables, can keep history; remove it",
        ),
        rule(
            has_history && options.and_then(|it| it.write_mode).is_some_and(|it| it != WriteMode::OverwriteDeleteStale),
            "spec.history",
            "it says by itself what is kept; remove the Transform's cloudquery.writeMode",
        ),
        rule(
            has_history && plan.commits_apart(),
            "spec.history",
            "one pod has to see every row; remove the Transform's cloudquery.shards",
        ),
    ];
    let lacks_key = options.is_none_or(|it| it.hash_key.is_none());
    let message = format!(
        "a hash with no key can be guessed; give the Transform {:?} cloudquery.hashKey: ${{NAME}}",
        plan.key.name
    );
    rules.extend(first_mask(output).map(|field| rule(lacks_key, &field, message)));
    for (index, column) in spec.schema.iter().enumerate() {
        let field = format!("spec.schema[{index}].name");
        rules.push(rule(spec.excludes(&column.name), &field, "spec.exclude leaves it out; remove one"));
    }
    let has_all_declared =
        !spec.schema.is_empty() && options.is_none_or(|it| it.columns != Some(datakit_api::Columns::All));
    for (list, names) in [("primaryKey", &spec.primary_key), ("partitionBy", &spec.partition_by)] {
        for (index, name) in names.iter().enumerate().filter(|_| has_all_declared) {
            let is_known =
                |name: &str| name.starts_with('_') || spec.schema.iter().any(|it| loose(&it.name) == loose(name));
            let is_unknown = !(is_known(name)
                || (list == "partitionBy" && is_known(&datakit_spec::partition::Term::parse(name).column)));
            rules.push(rule(
                is_unknown,
                &format!("spec.{list}[{index}]"),
                format!("spec.schema has no column {name:?}; name one of it"),
            ));
        }
    }
    rules
}

fn of_route(plan: &Plan, input: &DataUse, output: &DataUse) -> Vec<Rule> {
    let holds = |data: &DataUse, role| plan.stores[data.store].store.connector.built_in(role).map(|it| it.holds);
    let source = holds(input, Role::Source);
    let is_filtered = output.spec.filter.is_some() || (input.spec.filter.is_some() && !input.is_shaped);
    let options = plan.spec.cloudquery.as_deref();
    let only_adds = plan.spec.replicates()
        || output.spec.table.is_none()
        || options.and_then(|it| it.write_mode).is_some_and(|it| it != WriteMode::OverwriteDeleteStale);
    let cursor = input.spec.cursor.as_ref().filter(|_| plan.keeps_cursors()).map(|cursor| loose(&cursor.column));
    let hashes_cursor = output.spec.schema.iter().position(|column| {
        column.mask.is_some() && column.sources_in(&input.key.name).iter().any(|name| Some(loose(name)) == cursor)
    });
    vec![
        rule(
            output.spec.history.is_some()
                && (source.is_none() || (plan.spec.is_streaming() && source == Some(Holds::Topics))),
            "spec.history",
            "it is kept only from a built-in source, and from a topic only by batch runs; remove it",
        ),
        rule(
            is_filtered && plan.keeps_cursors() && holds(output, Role::Destination).is_none() && !only_adds,
            "spec.store",
            "its plugin cannot be told to delete a row that leaves the filter; use a built-in connector, sync whole \
             tables, or set the Transform's cloudquery.writeMode to overwrite",
        ),
        rule(
            hashes_cursor.is_some(),
            &format!("spec.schema[{}].mask", hashes_cursor.unwrap_or_default()),
            "the column is the input's cursor, whose plain value is saved; use another cursor",
        ),
    ]
}

/// Why the input's window, if it has one, could not be read, or replaced at the output.
fn why_no_window(plan: &Plan, input: &DataUse, output: &DataUse) -> Option<String> {
    let column = &input.spec.window.as_ref()?.column;
    let holds = |data: &DataUse, role| plan.stores[data.store].store.connector.built_in(role).map(|it| it.holds);
    let mode = plan.spec.cloudquery.as_ref().and_then(|options| options.write_mode);
    let is_copy = |it: &datakit_api::Column| {
        it.expr.is_none() && it.mask.is_none() && loose(it.name_in(&input.key.name)) == loose(column)
    };
    let takes_all = output.spec.schema.is_empty()
        || plan.spec.cloudquery.as_ref().is_some_and(|it| it.columns == Some(datakit_api::Columns::All));
    let name = &output.key.name;
    let is_excluded = output.spec.excludes(column) || input.spec.excludes(column);
    let has_column = !is_excluded && (takes_all || output.spec.schema.iter().any(is_copy));
    let ends = [holds(input, Role::Source), holds(output, Role::Destination)];
    Some(if plan.spec.schedule().is_none() {
        format!("it is taken from a schedule; give the Transform {:?} one, or remove it", plan.key.name)
    } else if ends.iter().any(|end| matches!(end, None | Some(Holds::Topics))) {
        "only built-in connectors of databases and files read and replace a range; remove it".into()
    } else if plan.keeps_cursors() {
        "a sync with cursors reads what is new, and no range; remove it, or the Transform's cloudquery.incremental \
         and replication"
            .into()
    } else if mode.is_some_and(|it| it != WriteMode::OverwriteDeleteStale) {
        "a run replaces its range; remove the Transform's cloudquery.writeMode".into()
    } else if output.spec.history.is_some() {
        format!("the history of output {name:?} needs every row; remove one")
    } else if !has_column {
        format!("output {name:?} needs the column {column:?} as it is, to find the rows of a range; add it there")
    } else {
        return None;
    })
}
