//! Which settings of a sync count as passed over in silence, and how they are reported.

use serde_json::{Value, json};

use super::{assert_clean, connector, dataset, mapping, merge, object, only, problems, transform};
use crate::manifest::Severity;

/// A Connector, a Store and a DataSet, all of one name. `connection` and `spec` are added to the last two.
fn end(name: &str, type_: &str, connection: &str, spec: &str) -> Vec<Value> {
    let (address, place) = match type_ {
        "postgres" => ("host: '127.0.0.1', port: 1", "table: t"),
        "s3" => ("bucket: b, endpoint: 'http://127.0.0.1:1'", "prefix: p"),
        _ => ("path: lake", "prefix: p"),
    };
    let store = json!({"connector": name, "connection": merge(mapping(address), mapping(connection))});
    let data = merge(mapping(&format!("store: {name}, {place}")), mapping(spec));
    vec![connector(name, type_, ""), object("Store", name, store), object("DataSet", name, data)]
}

fn with_plugins(mut end: Vec<Value>) -> Vec<Value> {
    let type_ = end[0]["spec"]["type"].as_str().unwrap().to_string();
    let image = |role: &str| format!("example.test/cq-{role}-{type_}:1");
    end[0]["spec"]["plugin"] = json!({"source": image("source"), "destination": image("destination")});
    end
}

fn users(connection: &str) -> Vec<Value> {
    end("users", "postgres", connection, "")
}

fn out() -> Vec<Value> {
    end("out", "file", "", "")
}

fn copy(source: Vec<Value>, target: Vec<Value>, options: &str) -> Vec<Value> {
    let sync = transform("copy", &["users"], &["out"], json!({"cloudquery": mapping(options)}));
    [source, target, vec![sync]].concat()
}

/// The output's `email` is drawn from `origin`.
fn drawn(origin: &str) -> Vec<Value> {
    let source = end("users", "postgres", "", "schema: [{name: id, type: string}, {name: email, type: string}]");
    copy(source, end("out", "file", "", &format!("schema: [{{name: email, type: string, from: {origin}}}]")), "")
}

#[test]
fn what_is_read_or_changes_no_result_passes() {
    let mut declared = users("team: a");
    declared[0]["spec"]["connectionSchema"] = json!({"team": {"field": "team"}});
    let crm = dataset("crm", "store: users, schema: [{name: mail, type: string}]");
    let of_both = transform("copy", &["api", "users"], &["out"], mapping("cloudquery: {sourceSpec: {any: 1}}"));
    for objects in [
        copy(users(""), out(), "sourceSpec: {batch_size: 9, where: null}, destinationSpec: {batch_timeout: 1s}"),
        copy(users(""), out(), "destinationSpec: {format_spec: {skip_header: true}, compression: gzip}"),
        copy(users("batch_size_bytes: 9, pgx_log_level: warn"), out(), ""),
        copy(declared, out(), ""),
        copy(with_plugins(users("any: 1")), out(), "sourceSpec: {where: 'true'}"),
        copy(users(""), with_plugins(end("out", "s3", "", "prefix: 'p/{{YEAR}}'")), ""),
        copy(end("users", "file", "", "prefix: 'reports [final]/{draft}'"), out(), ""),
        drawn("users.Email"),
        drawn("users._offset"),
        [drawn("crm.mail"), vec![crm]].concat(),
        [users(""), out(), with_plugins(end("api", "postgres", "", "")), vec![of_both]].concat(),
        copy(users(""), out(), "onSchemaChange: fail"),
    ] {
        assert_clean(&objects);
    }
}

#[test]
fn every_mistake_is_shown_and_no_value() {
    let found = problems(&copy(users("pasword: marker"), out(), "sourceSpec: {pwd: marker}, destinationSpec: {a: 1}"));
    let kinds = Vec::from_iter(found.iter().map(|it| it.object.as_ref().unwrap().kind.name()));
    assert_eq!(kinds, ["Store", "Transform", "Transform"]);
    for it in &found {
        let shown = format!("{:?} {} {} {:?}", it.object, it.field, it.message, it.snippet());
        assert_eq!(it.severity, Severity::Error, "{shown}");
        assert!(!shown.contains("marker"), "{shown}");
    }
}

#[test]
fn a_key_of_a_store_that_no_sync_uses_is_a_warning() {
    assert_ne!(only(problems(&users("team: a")), "team").severity, Severity::Error);
}

#[test]
fn a_plugin_does_not_follow_on_schema_change() {
    let objects = copy(users(""), with_plugins(end("out", "postgres", "", "")), "onSchemaChange: fail");
    let found = only(problems(&objects), "onSchemaChange");
    assert_eq!(found.field, "spec.cloudquery.onSchemaChange");
    assert_ne!(found.severity, Severity::Warning);
}
