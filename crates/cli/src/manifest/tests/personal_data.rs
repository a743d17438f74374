//! Personal data is followed through any number of syncs, Ready or not.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{connector, dataset, mapping, named_job, object, problems, transform};

/// A column is a name, or `name from origin`.
fn table(name: &str, columns: &[&str]) -> Value {
    let column = |text: &&str| match text.split_once(" from ") {
        Some((name, origin)) => json!({"name": name, "type": "string", "from": origin}),
        None => json!({"name": text, "type": "string"}),
    };
    let mut table = dataset(name, "classification: internal");
    table["metadata"]["labels"] = json!({"name": name});
    if !columns.is_empty() {
        table["spec"]["schema"] = Value::Array(columns.iter().map(column).collect());
    }
    table
}

/// `users`, `raw`, `staged` and `report`, with `first` in the spec of the first sync.
fn chain(first: &str) -> Vec<Value> {
    let mut users = table("users", &["id", "email"]);
    users["spec"]["schema"][1]["pii"] = json!(true);
    vec![
        connector("postgres", "postgres", ""),
        object("Store", "db", mapping("connector: postgres, connection: {host: db}")),
        users,
        table("raw", &[]),
        table("staged", &[]),
        table("report", &["id", "email"]),
        transform("first", &["users"], &["raw"], mapping(first)),
        transform("second", &["raw"], &["staged"], json!({})),
        transform("third", &["staged"], &["report"], json!({})),
    ]
}

/// `changed` takes the place of any object of its name.
fn replace(mut objects: Vec<Value>, changed: &Value) -> Vec<Value> {
    objects.retain(|it| it["metadata"]["name"] != changed["metadata"]["name"]);
    objects.push(changed.clone());
    objects
}

/// By DataSet: what is said of a column that lacks `pii`.
fn unmarked(objects: &[Value]) -> BTreeMap<String, String> {
    let found = problems(objects).into_iter().filter(|it| it.field.ends_with(".pii"));
    found.map(|it| (it.object.unwrap().key.name.as_str().to_owned(), it.message)).collect()
}

#[test]
fn it_passes_datasets_with_no_schema() {
    let said = r#""email" is copied from a PII field of "users"; set pii: true"#;
    for first in [
        "",
        "inputs: [{dataset: users}, {dataset: absent}]",
        "inputs: [{dataset: users, version: '9.0.0'}]",
        "outputs: [{dataset: raw, cell: absent}]",
        "outputs: [{tags: {name: raw}}]",
        "timeout: 0s",
        "cloudquery: {sourceSpec: {where: 'true'}}",
    ] {
        assert_eq!(unmarked(&chain(first)), BTreeMap::from([("report".to_string(), said.to_string())]), "{first}");
    }
}

#[test]
fn it_goes_where_the_values_go() {
    for (changed, flagged) in [
        (table("raw", &["id"]), vec![]),
        (table("raw", &["id", "email"]), vec!["raw", "report"]),
        (table("raw", &["contact from users.email"]), vec!["raw"]),
        (table("report", &["E_Mail"]), vec!["report"]),
        (table("report", &["contact from staged.email"]), vec!["report"]),
        (table("report", &["email from staged.id"]), vec![]),
        (named_job("second", "inputs: [{dataset: raw}]"), vec![]),
        (transform("back", &["staged"], &["raw"], json!({})), vec!["report"]),
    ] {
        assert_eq!(Vec::from_iter(unmarked(&replace(chain(""), &changed)).into_keys()), flagged, "{changed}");
    }
}

#[test]
fn a_contract_that_keeps_all_columns_stops_none() {
    let objects = replace(chain("cloudquery: {columns: all}"), &table("raw", &["id"]));
    assert_eq!(Vec::from_iter(unmarked(&objects).into_keys()), ["report"]);
}
