//! Fields that are in the wrong place, or that nothing acts on.

use serde_json::{Value, json};

use super::{
    assert_clean, catalog, connector, dataset, fields, job, mapping, merge, named_job, object, only, problems,
    transform,
};
use crate::manifest::Severity;

fn sync(spec: &str) -> Value {
    transform("job", &["raw"], &["clean"], mapping(spec))
}

fn stream(spec: &str) -> Value {
    job(&format!("mode: streaming, {spec}"))
}

#[test]
fn a_misplaced_field_points_to_its_place() {
    for (manifest, said) in [
        (job("schedule: {cron: '@daily'}"), "move it to spec.trigger.schedule"),
        (job("trigger: {policy: manual, cron: '@daily'}"), "to spec.trigger.schedule.cron"),
        (job("trigger: {policy: manual, retry: {}}"), "move it to spec.retry"),
        (job("minInterval: 1m"), "to spec.retry.minInterval or spec.trigger.onChange.minInterval"),
        (job("version: '1.0.0'"), "move it to metadata.version or spec.inputs[].version"),
        (merge(job(""), json!({"runtime": "dbt"})), "move it to spec.runtime"),
        (sync("incremental: true"), "move it to spec.cloudquery.incremental"),
        (dataset("other", "unique: true"), "move it to spec.schema[].unique"),
        (job("freshness: 1h"), "a DataSet has it, as spec.freshness; those here are"),
        (job("nonsense: 1"), "timeout, trigger"),
    ] {
        let found = only(problems(&catalog("postgres", &[manifest])), said);
        assert_eq!(found.severity, Severity::Error, "{said}");
        assert!(found.message.contains(said), "{said}: {}", found.message);
    }
}

#[test]
fn a_setting_with_no_effect_gets_a_warning() {
    let store = mapping("connector: postgres, connection: {host: h}, secretRef: {name: login}");
    for (manifest, field) in [
        (job("trigger: {policy: manual, schedule: {cron: '@daily'}}"), "trigger.schedule"),
        (job("trigger: {policy: manual, onChange: {when: all}}"), "trigger.onChange"),
        (job("trigger: {policy: manual, policies: [on-change]}"), "trigger.policies"),
        (stream("trigger: {policy: schedule, schedule: {cron: '@daily'}}"), "trigger"),
        (stream("timeout: 1m"), "timeout"),
        (stream("startTimeout: 1m"), "startTimeout"),
        (stream("retry: {maxAttempts: 2}"), "retry"),
        (stream("concurrencyPolicy: Replace"), "concurrencyPolicy"),
        (stream("historyLimit: 1"), "historyLimit"),
        (job("replicas: 2"), "replicas"),
        (job("cloudquery: {incremental: true}"), "cloudquery"),
        (job("outputs: [{dataset: clean, source: raw}]"), "outputs[0].source"),
        (job("retry: {maxAttempts: 1, minInterval: 1s}"), "retry.minInterval"),
        (job("lineage: {namespace: n}"), "lineage.namespace"),
        (sync("image: 'a:1'"), "image"),
        (sync("command: [a]"), "command"),
        (sync("cloudquery: {resyncInterval: 1m}"), "cloudquery.resyncInterval"),
        (sync("mode: streaming, cloudquery: {shards: 2}"), "cloudquery.shards"),
        (sync("cloudquery: {stateStore: db}"), "cloudquery.stateStore"),
        (sync("cloudquery: {grpcPort: 8000}"), "cloudquery.grpcPort"),
        (sync("cloudquery: {verifyWrites: true}"), "cloudquery.verifyWrites"),
        (dataset("other", "checks: {onFailure: warn}"), "checks.onFailure"),
        (object("Store", "other", store), "secretRef"),
        (connector("c", "x", "plugin: {sourceArgs: [a]}"), "plugin.sourceArgs"),
        (connector("c", "x", "plugin: {source: 'a:1'}, capabilities: [destination]"), "plugin.source"),
        (connector("c", "x", "tools: [{name: t, type: exec, command: 'true', path: p}]"), "tools[0].path"),
    ] {
        let found = only(problems(&catalog("postgres", &[manifest])), field);
        assert_eq!(found.field, format!("spec.{field}"));
        assert_eq!(found.severity, Severity::Strict, "{field}");
        assert!(found.message.contains("has no effect"), "{field}: {}", found.message);
    }
}

#[test]
fn on_change_needs_something_that_changes_an_input() {
    let follower = |inputs: &str| job(&format!("inputs: [{inputs}], trigger: {{policy: on-change}}"));
    let producer = named_job("producer", "outputs: [{dataset: other}]");
    let mut annotated = dataset("other", "table: public.other");
    annotated["metadata"]["annotations"] = json!({"datakit.infoblox.dev/updated-by": "the billing team"});

    let found = problems(&catalog("postgres", &[follower("{dataset: raw}")]));
    assert!(found[0].message.contains("no Transform here writes raw; give it spec.watch"), "{}", found[0].message);
    assert_clean(&catalog("postgres", &[follower("{dataset: other}"), dataset("other", ""), producer]));
    assert_clean(&catalog("postgres", &[follower("{dataset: other}"), dataset("other", "watch: {}")]));
    assert_clean(&catalog("postgres", &[follower("{dataset: other}"), annotated.clone()]));

    let mut of_both = follower("{dataset: raw}, {dataset: other}");
    assert_clean(&catalog("postgres", &[of_both.clone(), annotated.clone()]));
    of_both["spec"]["trigger"]["onChange"] = json!({"when": "all"});
    assert_eq!(fields(&problems(&catalog("postgres", &[of_both, annotated]))), ["spec.trigger.policy"]);
}
