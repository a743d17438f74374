//! Error codes, references between objects, and checks on columns.

use serde_json::json;

use super::{
    as_text, catalog, dataset, fields, job, mapping, merge, named_job, object, only, problems, problems_in_text,
    summary,
};
use crate::manifest::Severity;

#[test]
fn each_code_of_the_format() {
    for (code, manifest) in [
        ("E001", merge(job(""), json!({"metadata": {}}))),
        ("E002", job("runtime: null")),
        ("E004", named_job("Job", "")),
        ("E005", named_job(&"j".repeat(64), "")),
        ("E011", dataset("people", "schemaRef: schemas/people.json")),
        ("E025", dataset("people", "schema: [{name: email, type: string, pii: true}]")),
        ("E060", job("runtime: cloudquery, image: null, command: null")),
        ("E061", object("Connector", "other", mapping("type: other, capabilities: [sink]"))),
        ("E062", job("cloudquery: {grpcPort: 80}")),
        ("E063", job("cloudquery: {concurrency: 0}")),
    ] {
        let found = only(problems(&catalog("plain", &[manifest])), code);
        assert_eq!((found.severity, found.code), (Severity::Error, Some(code)));
    }
}

#[test]
fn each_missing_reference_is_a_warning_with_a_guess() {
    let found = problems(&catalog("plain", &[job("inputs: [{dataset: rwa}], outputs: [{dataset: claen}]")]));
    let guesses = Vec::from_iter(found.iter().map(|it| it.message.rsplit("; ").next().unwrap()));
    assert_eq!(guesses, [r#"did you mean "raw"?"#, r#"did you mean "clean"?"#]);
    assert!(found.iter().all(|it| it.severity == Severity::Warning));
}

#[test]
fn an_invalid_object_is_not_blamed_on_its_users() {
    let mut objects = catalog("plain", &[job("")]);
    objects[1]["spec"]["connectorVersion"] = json!("latest");
    assert_eq!(fields(&problems(&objects)), ["spec.connectorVersion"]);
}

#[test]
fn a_cycle_is_named() {
    let forth = named_job("a", "trigger: {policy: on-change}");
    let back = named_job("b", "trigger: {policy: on-change}, inputs: [{dataset: clean}], outputs: [{dataset: raw}]");
    let found = problems(&catalog("plain", &[forth, back]));
    let mut errors = found.iter().filter(|it| it.severity == Severity::Error);
    assert!(errors.any(|it| it.message.contains("on-change cycle: a -> b -> a")), "{:?}", summary(&found));
}

#[test]
fn syncs_that_overlap_are_warned_of_stale_rows() {
    for (store, mode, expected) in [
        ("postgres", "overwrite-delete-stale", vec!["spec.concurrencyPolicy"]),
        ("postgres", "append", vec![]),
        ("kafka", "overwrite-delete-stale", vec![]),
    ] {
        let spec = json!({
            "runtime": "cloudquery",
            "inputs": [{"dataset": "raw"}],
            "outputs": [{"dataset": "clean"}],
            "concurrencyPolicy": "Allow",
            "cloudquery": {"writeMode": mode},
        });
        let mut objects = catalog(store, &[object("Transform", "sync", spec)]);
        objects[0]["spec"]["plugin"] = json!({"source": "a:1", "destination": "b:1"});
        assert_eq!(fields(&problems(&objects)), expected, "{store}, {mode}");
    }
}

#[test]
fn a_check_that_cannot_apply_is_refused() {
    // The column goes in as text, since it matters which of its values have quotes.
    let text = as_text(&[dataset("people", "schema: COLUMNS")]);
    for (column, field, said) in [
        ("type: string, min: a", "min", "for numbers, dates and times"),
        ("type: json, unique: true", "unique", "cannot compare"),
        ("type: geography, values: [1]", "values", "cannot compare"),
        ("type: integer, max: many", "max", "is not a number"),
        ("type: date, min: 31/12/2024", "min", "such as 2024-12-31"),
        ("type: decimal, min: 1.5, max: 1.49", "max", "below min"),
        ("type: string, values: [se, no]", "values[1]", "put it in quotes"),
        ("type: string, values: [007]", "values[0]", "put it in quotes"),
        ("type: string, values: []", "values", "1"),
    ] {
        let mut found = problems_in_text(&text.replace(r#""COLUMNS""#, &format!("[{{name: c, {column}}}]")));
        found.retain(|it| it.field != "spec.store");
        let found = only(found, column);
        assert_eq!(found.field, format!("spec.schema[0].{field}"), "{column}");
        assert!(found.message.contains(said), "{column}: {}", found.message);
    }
}

#[test]
fn checks_on_what_no_sync_writes_get_a_warning() {
    let mut objects = catalog("plain", &[job("")]);
    for object in objects.iter_mut().filter(|it| it["kind"] == "DataSet") {
        object["spec"]["checks"] = json!({"minRows": 1});
    }
    assert_eq!(fields(&problems(&objects)), ["spec.checks"]);
}
