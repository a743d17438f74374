//! Settings that are valid, and that nothing would act on.

use std::collections::BTreeSet;

use datakit_api::{
    ConnectorSpec, DataSetSpec, Kind, Policy, RetryStrategy, Role, Runtime, StoreSpec, ToolFormat, ToolType,
    TransformSpec, When,
    limits::brief_list,
    names::annotation,
    template::{self, Piece},
};
use datakit_planner::resolve::{AnyObject, DataUse, Id, Key, Plan};
use datakit_spec::{Descriptor, Holds, titles_of};

use super::{Bundle, Diagnostic, Manifest, Severity};

/// Whether it applies, the fields that it is about with spaces between them, and what to say of each that is set.
type Rule<'a> = (bool, &'a str, &'a str);

fn apply(manifest: &Manifest, within: &str, rules: &[Rule]) -> Vec<Diagnostic> {
    let fields = rules
        .iter()
        .filter(|(applies, ..)| *applies)
        .flat_map(|(_, fields, why)| fields.split(' ').map(move |field| (format!("{within}.{field}"), why)));
    let is_set = |field: &str| {
        let pointer = format!("/{field}").replace(['.', '['], "/").replace(']', "");
        manifest.value.pointer(&pointer).is_some_and(|value| value.as_array().is_none_or(|list| !list.is_empty()))
    };
    let report =
        |(field, why): (String, _)| manifest.report(Severity::Strict, &field, format!("this has no effect {why}"));
    fields.filter(|(field, _)| is_set(field)).map(report).collect()
}

/// What one object shows by itself.
pub fn of_object(manifest: &Manifest, object: &AnyObject) -> Vec<Diagnostic> {
    match object {
        AnyObject::Connector(it) => it.spec.iter().flat_map(|spec| of_connector(manifest, spec)).collect(),
        AnyObject::Store(it) => it.spec.iter().flat_map(|spec| of_store(manifest, spec)).collect(),
        AnyObject::DataSet(it) => it.spec.iter().flat_map(|spec| of_dataset(manifest, spec)).collect(),
        AnyObject::DataSetGroup(_) => Vec::new(),
        AnyObject::Transform(it) => it.spec.iter().flat_map(|spec| of_transform(manifest, spec)).collect(),
    }
}

fn of_connector(manifest: &Manifest, spec: &ConnectorSpec) -> Vec<Diagnostic> {
    let mut found = Vec::new();
    for role in [Role::Source, Role::Destination] {
        let rules = [
            (!spec.capabilities.contains(&role), role.name(), "without its role in spec.capabilities; add that"),
            (spec.image(role).is_none(), &format!("{}Args", role.name()), "without an image; add one, or remove it"),
        ];
        found.extend(apply(manifest, "spec.plugin", &rules));
    }
    for (index, tool) in spec.tools.iter().enumerate() {
        let (is_exec, writes_a_file) = (tool.type_ == ToolType::Exec, tool.format == Some(ToolFormat::File));
        let rules = [
            (is_exec, "template format path mode", "in an exec tool; remove it"),
            (!is_exec, "command", "in a config tool; remove it"),
            (!is_exec && !writes_a_file, "path mode", "without format: file; set that, or remove it"),
        ];
        found.extend(apply(manifest, &format!("spec.tools[{index}]"), &rules));
    }
    found
}

fn of_store(manifest: &Manifest, spec: &StoreSpec) -> Vec<Diagnostic> {
    let mut pieces =
        template::strings(&spec.connection, &spec.secrets).into_iter().flat_map(|(_, text)| template::pieces(text));
    let is_literal = pieces.all(|piece| matches!(piece, Piece::Text(_)));
    apply(
        manifest,
        "spec",
        &[(is_literal, "secretRef", "without a ${NAME} in spec.secrets or spec.connection; add one")],
    )
}

fn of_dataset(manifest: &Manifest, spec: &DataSetSpec) -> Vec<Diagnostic> {
    apply(manifest, "spec", &[(spec.all_checks().next().is_none(), "checks.onFailure", "without a check; add one")])
}

fn of_transform(manifest: &Manifest, spec: &TransformSpec) -> Vec<Diagnostic> {
    let (is_batch, is_sync) = (!spec.is_streaming(), spec.runtime == Runtime::Cloudquery);
    let lacks = |policy| is_batch && !spec.has_policy(policy);
    let is_composite = spec.trigger.as_ref().is_some_and(|trigger| trigger.policy == Policy::Composite);
    let retry = spec.retry.as_deref().filter(|_| is_batch);
    let rules = [
        (
            lacks(Policy::Schedule),
            "trigger.schedule",
            "on when it runs without the policy schedule; set spec.trigger.policy",
        ),
        (lacks(Policy::OnChange), "trigger.onChange", "without the policy on-change; set spec.trigger.policy"),
        (is_batch && !is_composite, "trigger.policies", "without the policy composite; set spec.trigger.policy"),
        (
            !is_batch,
            "trigger timeout stallTimeout startTimeout retry concurrencyPolicy historyLimit",
            "on a stream, which has no runs; remove it",
        ),
        (is_batch, "replicas", "on a batch Transform; set mode: streaming, or remove it"),
        (
            is_sync && is_batch,
            "cloudquery.resyncInterval",
            "on a batch Transform; set mode: streaming, or use a schedule",
        ),
        (
            is_sync && is_batch,
            "cloudquery.cursorDelay",
            "on a batch Transform, which saves cursors at its end; remove it",
        ),
        (is_sync && !is_batch, "cloudquery.shards", "on a stream; use spec.replicas"),
        (is_sync, "image command", "on a sync, whose images come from its Connectors; remove it"),
        (!is_sync, "cloudquery", "without runtime: cloudquery; remove it"),
        (
            retry.is_some_and(|retry| retry.max_attempts == Some(1)),
            "retry.strategy retry.minInterval retry.maxInterval",
            "with one attempt; raise maxAttempts",
        ),
        (
            retry.is_some_and(|retry| retry.strategy == Some(RetryStrategy::Fixed) && retry.min_interval.is_some()),
            "retry.maxInterval",
            "that minInterval alone would not have, with strategy: fixed; remove it",
        ),
        (
            manifest.value["spec"]["lineage"]["enabled"].is_null(),
            "lineage.heartbeatInterval lineage.namespace lineage.emitter",
            "without lineage.enabled; set that",
        ),
    ];
    let routes = (0..spec.outputs.len()).flat_map(|index| {
        apply(
            manifest,
            &format!("spec.outputs[{index}]"),
            &[(!is_sync, "source", "without runtime: cloudquery; remove it")],
        )
    });
    apply(manifest, "spec", &rules).into_iter().chain(routes).collect()
}

/// What shows once a Transform's references are followed. `written` is every DataSet that some Transform writes.
pub fn of_plan(bundle: &Bundle, manifest: &Manifest, plan: &Plan, written: &BTreeSet<Key>) -> Vec<Diagnostic> {
    let is_sync = plan.spec.runtime == Runtime::Cloudquery;
    let has_plugin = |role| plan.plugins.iter().any(|plugin| plugin.role == role && !plugin.holds_state);
    let has_views = |connector: &Descriptor| connector.holds == Holds::Tables;
    let without_views = format!("without a built-in {} source; use skipTables", titles_of(has_views));
    let knows_views = (plan.routed_inputs())
        .any(|input| plan.stores[input.store].store.connector.built_in(Role::Source).is_some_and(has_views));
    let is_hashed = |output: &DataUse| output.spec.schema.iter().any(|column| column.mask.is_some());
    let rules = [
        (is_sync && !plan.keeps_cursors(), "stateStore", "without cursors; set incremental: true"),
        (is_sync && plan.plugins.is_empty(), "grpcPort", "without a plugin image; remove it"),
        (is_sync && !has_plugin(Role::Destination), "verifyWrites", "without a destination plugin; remove it"),
        (
            has_plugin(Role::Destination),
            "onSchemaChange",
            "on the outputs that a plugin writes, which changes its tables by migrateMode; remove it, or use a \
             built-in connector",
        ),
        (is_sync && !has_plugin(Role::Source), "cursorDelay", "without a source plugin; remove it"),
        (is_sync && !plan.outputs.iter().any(is_hashed), "hashKey", "without a column that has mask: hash; remove it"),
        (is_sync && !knows_views, "skipViews", without_views.as_str()),
    ];
    let mut found = apply(manifest, "spec.cloudquery", &rules);
    let has_deadline = !plan.is_built_in_batch() && !plan.spec.is_streaming();
    found.extend(apply(
        manifest,
        "spec",
        &[(has_deadline, "stallTimeout", "on an image, whose progress cannot be seen; use timeout")],
    ));
    let has_no_copy = has_plugin(Role::Source)
        || has_plugin(Role::Destination)
        || plan.inputs.iter().chain(&plan.outputs).any(|it| it.spec.topic.is_some());
    found.extend(apply(
        manifest,
        "spec",
        &[(has_no_copy, "verify", "on a plugin or a topic, which cannot be compared")],
    ));
    found.extend(unjudged_checks(bundle, plan));
    found.extend(unapplied_rules(bundle, plan));
    found.extend(unset_hash_key(manifest, plan));
    found.extend(unused_cursor(manifest, plan));
    found.extend(never_changes(manifest, plan, written));
    found
}

fn never_changes(manifest: &Manifest, plan: &Plan, written: &BTreeSet<Key>) -> Option<Diagnostic> {
    let trigger = plan.spec.trigger.as_ref().filter(|_| plan.spec.has_policy(Policy::OnChange))?;
    let is_still = |input: &&DataUse| {
        let is_annotated = |key| input.object.meta.annotation(key).is_some();
        let is_updated_elsewhere = [annotation::UPDATED_BY, annotation::DATA_VERSION].into_iter().any(is_annotated);
        !(written.contains(&input.key) || input.spec.watch.is_some() || is_updated_elsewhere)
    };
    let still = Vec::from_iter(plan.inputs.iter().filter(is_still).map(|input| &input.key.name));
    let needs_all = trigger.on_change.as_ref().is_some_and(|options| options.when == Some(When::All));
    let message = match still.len() {
        _ if plan.inputs.is_empty() => "on-change has no effect without an input; add one".into(),
        count if count == plan.inputs.len() || (needs_all && count > 0) => format!(
            "on-change would start no run, as no Transform here writes {}; give it spec.watch, or if it is \
             written or signalled from elsewhere, say so in its annotation {}",
            brief_list(still),
            annotation::UPDATED_BY
        ),
        _ => return None,
    };
    Some(manifest.report(Severity::Strict, "spec.trigger.policy", message))
}

fn unused_cursor(manifest: &Manifest, plan: &Plan) -> Option<Diagnostic> {
    let input = plan.routed_inputs().find(|input| input.spec.cursor.is_some() && !plan.keeps_cursors())?;
    let message =
        format!("input {:?} has a cursor, and is read whole each time; set incremental: true", input.key.name);
    Some(manifest.report(Severity::Warning, "spec.cloudquery", message))
}

/// Only a sync passes rows through the runner.
fn unjudged_checks(bundle: &Bundle, plan: &Plan) -> Vec<Diagnostic> {
    let outputs = plan.outputs.iter().filter(|_| plan.spec.runtime != Runtime::Cloudquery);
    let found = outputs.filter_map(|output| {
        let enforces = output.spec.retention.as_ref().is_some_and(|retention| retention.enforce);
        let (field, what) = match output.spec.all_checks().next() {
            Some((_, Some(_))) => ("spec.schema", "checks are"),
            Some(_) => ("spec.checks", "checks are"),
            None => enforces.then_some(("spec.retention.enforce", "retention is"))?,
        };
        let message =
            format!("{what} applied only by a sync, and not to what the Transform {:?} writes", plan.key.name);
        Some(bundle.manifests.get(&Id::new(Kind::DataSet, &output.key))?.report(Severity::Warning, field, message))
    });
    found.collect()
}

fn unset_hash_key(manifest: &Manifest, plan: &Plan) -> Option<Diagnostic> {
    let name = plan.spec.cloudquery.as_ref()?.hash_key_variable()?;
    let (severity, message) = match plan.spec.env.iter().find(|variable| variable.name == name) {
        None => (Severity::Warning, format!("a pod would have no {name}; add it to spec.env, from a Secret")),
        Some(variable) if variable.value.is_some() => {
            (Severity::Strict, format!("spec.env has {name} written out; take it from a Secret"))
        }
        Some(_) => return None,
    };
    Some(manifest.report(severity, "spec.cloudquery.hashKey", message))
}

/// What a DataSet says of its rows, and this Transform would not hold it to.
fn unapplied_rules(bundle: &Bundle, plan: &Plan) -> Vec<Diagnostic> {
    let is_sync = plan.spec.runtime == Runtime::Cloudquery;
    let name = &plan.key.name;
    let only_by_sync = format!("this is applied only by a sync, and the Transform {name:?} is none");
    let no_contract =
        format!("the Transform {name:?} does not read this, so it copies every column unchecked; declare spec.schema");
    let mut found = Vec::new();
    for (data, is_output) in plan.inputs.iter().map(|it| (it, false)).chain(plan.outputs.iter().map(|it| (it, true))) {
        let spec = data.spec;
        let is_unsynced = !is_sync && is_output;
        let rules = [
            (
                is_sync && is_output && spec.schema_ref.is_some() && spec.schema.is_empty(),
                "spec.schemaRef",
                &no_contract,
            ),
            (!is_sync && spec.query.is_some(), "spec.query", &only_by_sync),
            (is_unsynced && spec.filter.is_some(), "spec.where", &only_by_sync),
            (is_unsynced && !spec.exclude.is_empty(), "spec.exclude", &only_by_sync),
            (is_unsynced && spec.history.is_some(), "spec.history", &only_by_sync),
            (is_unsynced && spec.schema.iter().any(|column| column.expr.is_some()), "spec.schema", &only_by_sync),
        ];
        let Some(manifest) = bundle.manifests.get(&Id::new(Kind::DataSet, &data.key)) else { continue };
        let broken = rules.into_iter().filter(|(applies, ..)| *applies);
        found.extend(broken.map(|(_, field, message)| manifest.report(Severity::Warning, field, message.clone())));
    }
    found
}
