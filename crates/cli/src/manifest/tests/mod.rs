//! What `lint` finds in manifests. A `spec` here is the inside of a YAML flow mapping, such as `a: 1, b: [c]`.

mod advice;
mod ignored_settings;
mod personal_data;
mod rules;

use std::fs;

use datakit_planner::resolve::Settings;
use serde_json::{Value, json};

use super::{Bundle, Diagnostic, lint, policy::Policy, yaml};

fn mapping(text: &str) -> Value {
    yaml::parse(&format!("{{{text}}}")).unwrap()[0].to_value()
}

/// Each field of `changes` replaces that of `base`.
fn merge(mut base: Value, changes: Value) -> Value {
    base.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    base
}

fn object(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "datakit.infoblox.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}

fn connector(name: &str, type_: &str, spec: &str) -> Value {
    let defaults = json!({"provider": name, "type": type_, "capabilities": ["source", "destination"]});
    object("Connector", name, merge(defaults, mapping(spec)))
}

/// A table of the same name in the Store `db`.
fn dataset(name: &str, spec: &str) -> Value {
    object("DataSet", name, merge(json!({"store": "db", "table": name}), mapping(spec)))
}

/// A sync that runs on request, unless `spec` says otherwise. Null removes a field.
fn transform(name: &str, reads: &[&str], writes: &[&str], spec: Value) -> Value {
    let references = |names: &[&str]| Vec::from_iter(names.iter().map(|name| json!({"dataset": name})));
    let mut defaults = json!({
        "runtime": "cloudquery",
        "inputs": references(reads),
        "outputs": references(writes),
        "pod": {"terminationGracePeriodSeconds": 1},
    });
    if spec["mode"] != "streaming" {
        defaults["trigger"] = json!({"policy": "manual"});
    }
    let mut spec = merge(defaults, spec);
    spec.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    object("Transform", name, spec)
}

/// A shell script that reads `raw` and writes `clean`.
fn named_job(name: &str, spec: &str) -> Value {
    let shell = json!({"runtime": "generic-go", "image": "example.test/busybox:1", "command": ["sh", "-c", "true"]});
    transform(name, &["raw"], &["clean"], merge(shell, mapping(spec)))
}

fn job(spec: &str) -> Value {
    named_job("job", spec)
}

/// What a job refers to, and then `more`.
fn catalog(provider: &str, more: &[Value]) -> Vec<Value> {
    let store = object("Store", "db", json!({"connector": provider, "connection": {"host": "db.example.test"}}));
    let mut objects = vec![connector(provider, provider, ""), store, dataset("raw", ""), dataset("clean", "")];
    objects.extend_from_slice(more);
    objects
}

/// Each field has a line of its own, since problems are told apart and sorted by line.
fn as_text(objects: &[Value]) -> String {
    Vec::from_iter(objects.iter().map(|object| format!("{object:#}\n"))).join("---\n")
}

fn problems_in_text(text: &str) -> Vec<Diagnostic> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dk.yaml");
    fs::write(&path, text).unwrap();
    let bundle = Bundle::load(&[path], "default").unwrap();
    assert!(!bundle.manifests.is_empty(), "no manifests in {text}");
    let settings = Settings { registry: Some("registry.invalid".into()), ..Settings::default() };
    lint::check(&bundle, &settings, &Policy::default())
}

fn problems(objects: &[Value]) -> Vec<Diagnostic> {
    problems_in_text(&as_text(objects))
}

fn fields(found: &[Diagnostic]) -> Vec<&str> {
    found.iter().map(|it| it.field.as_str()).collect()
}

#[track_caller]
fn only(mut found: Vec<Diagnostic>, case: &str) -> Diagnostic {
    assert_eq!(found.len(), 1, "{case}: {:?}", summary(&found));
    found.remove(0)
}

#[track_caller]
fn assert_clean(objects: &[Value]) {
    let found = problems(objects);
    assert!(found.is_empty(), "{:?} in {}", summary(&found), as_text(objects));
}

fn summary(found: &[Diagnostic]) -> Vec<String> {
    found.iter().map(|it| format!("{}: {}", it.field, it.message)).collect()
}
