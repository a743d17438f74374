//! The destination specs pinned here pass the JSON Schemas of the published plugins.

use datakit_connector_plugin::name_unrotated_file;
use serde_json::json;

use super::*;
use crate::store::tests::{PASSWORD, store};

fn data(mut fields: Value) -> DataSetBinding {
    fields["dataset"] = "d".into();
    fields["store"] = 0.into();
    serde_json::from_value(fields).unwrap()
}

fn written(store: &Store, output: Value) -> Value {
    destination(store, &data(output), "run-1", &JsonMap::new()).unwrap()
}

fn read(store: &Store, input: Value) -> Value {
    source(store, &data(input), &SyncOptions::default()).unwrap()
}

#[test]
fn postgres_gets_one_connection_string() {
    let connection = json!({"host": "db", "port": 5432, "database": "app", "sslmode": "require", "schema": "raw"});
    let store = store("postgres", connection, json!({"username": "u", "password": "${PW}"}));
    let url = "postgresql://u:p%40ss%27w%22%24%7BHOME%7D@db:5432/app?sslmode=require";
    assert_eq!(read(&store, json!({"table": "a.b"})), json!({"connection_string": url}));
    for (table, schema) in [("users", "raw"), ("*.*", "raw"), ("reporting.users", "reporting"), ("My.t", "%22My%22")] {
        let expected = json!({"connection_string": format!("{url}&search_path={schema}")});
        assert_eq!(written(&store, json!({"table": table})), expected);
    }
}

#[test]
fn an_outputs_schema_replaces_the_search_path_of_a_connection_string() {
    let connection = json!({"connection_string": "host=db search_path=old", "connect_timeout": 5, "batch_size": 9});
    assert_eq!(
        written(&store("postgres", connection, json!({})), json!({"table": "new.t"})),
        json!({"connection_string": "postgresql:///?host=db&connect_timeout=5&search_path=new", "batch_size": 9})
    );
}

#[test]
fn reads_the_parameters_of_both_forms_of_connection_string() {
    let expected = [("dbname", "app"), ("host", "::1"), ("password", "a b"), ("port", "1"), ("user", "u")];
    for dsn in ["postgres://u:a%20b@[::1]:1,other:2/app", "host=::1 port=1 user=u password='a b' dbname=app"] {
        assert_eq!(dsn_parameters(dsn), expected.map(|(key, value)| (key.into(), value.into())).into());
    }
}

#[test]
fn s3_gets_a_clean_path_and_no_credentials() {
    let secrets = json!({"accessKeyId": "id", "secretAccessKey": "${PW}"});
    let store = store("s3", json!({"bucket": "b", "endpoint": "http://s3:9000"}), secrets);
    assert_eq!(
        written(&store, json!({"prefix": "/data//users/", "format": "csv"})),
        json!({
            "bucket": "b", "region": "us-east-1", "endpoint": "http://s3:9000", "use_path_style": true,
            "path": "data/users/{{TABLE}}/run-1-{{UUID}}.{{FORMAT}}", "format": "csv", "test_write": false,
        })
    );
    assert_eq!(
        read(&store, json!({"prefix": "data/users", "format": "parquet"})),
        json!({
            "bucket": "b", "region": "us-east-1", "endpoint": "http://s3:9000", "path_style": true,
            "path_prefix": "data/users/", "filetype": "parquet",
        })
    );
}

#[test]
fn the_other_file_stores_put_the_prefix_under_their_path() {
    let cases = [
        ("file", json!({"path": "/mnt"}), "/mnt/p/{{TABLE}}/run-1-{{UUID}}.{{FORMAT}}"),
        ("gcs", json!({"bucket": "b"}), "p/{{TABLE}}/run-1-{{UUID}}.{{FORMAT}}"),
        ("gcs", json!({"bucket": "b", "path": "raw/y={{YEAR}}/{{UUID}}"}), "raw/p/y={{YEAR}}/{{UUID}}"),
        ("azblob", json!({"storage_account": "a", "container": "c"}), "p"),
    ];
    for (type_, mut settings, path) in cases {
        let spec = written(&store(type_, settings.clone(), json!({})), json!({"prefix": "p/"}));
        (settings["path"], settings["format"]) = (path.into(), "parquet".into());
        assert_eq!(spec, settings);
    }
}

#[test]
fn an_unrotated_file_is_named_by_the_runner() {
    let store = store("s3", json!({"bucket": "b", "region": "r", "no_rotate": true}), json!({}));
    assert_eq!(
        name_unrotated_file(&written(&store, json!({"prefix": "p"})), uuid::Uuid::nil()),
        json!({
            "bucket": "b", "region": "r", "no_rotate": true, "format": "parquet", "test_write": false,
            "path": "p/{{TABLE}}/run-1-00000000-0000-0000-0000-000000000000.{{FORMAT}}",
        })
    );
}

#[test]
fn kafka_gets_a_list_of_brokers() {
    let secrets = json!({"username": "u", "password": "${PW}"});
    assert_eq!(
        written(&store("kafka", json!({"bootstrapServers": "a:1, b:2"}), secrets), json!({"topic": "t"})),
        json!({"brokers": ["a:1", "b:2"], "format": "json", "sasl_username": "u", "sasl_password": PASSWORD})
    );
}

#[test]
fn options_are_merged_over_the_spec() {
    let store = store("other", json!({"keep": 1, "drop": 2, "deep": {"a": 1}}), json!({}));
    let options = json!({"concurrency": 3, "sourceSpec": {"drop": null, "deep": {"b": 2}}});
    assert_eq!(
        source(&store, &DataSetBinding::default(), &serde_json::from_value(options).unwrap()).unwrap(),
        json!({"keep": 1, "deep": {"a": 1, "b": 2}, "concurrency": 3})
    );
}

#[test]
fn table_names_are_matched_as_the_plugin_spells_them() {
    let tables = ["users", "plans", "sales.users", "sales.orders"];
    let cases: [(&str, Value, &str, &[&str]); 10] = [
        ("postgres", json!({}), "public.users", &["users"]),
        ("postgres", json!({}), "public.*", &["users", "plans"]),
        ("postgres", json!({}), "p*", &["plans"]),
        ("postgres", json!({}), "*", &tables),
        ("postgres", json!({}), "other.users", &[]),
        ("postgres", json!({"schema": "sales"}), "users", &["sales.users"]),
        ("mysql", json!({}), "shop.plans", &["plans"]),
        ("mysql", json!({}), "shop.*", &[]),
        ("mysql", json!({"database": "shop"}), "shop.p*", &["plans"]),
        ("mysql", json!({"connection_string": "mysql://h/shop"}), "other.plans", &[]),
    ];
    for (type_, connection, pattern, expected) in cases {
        assert_eq!(store(type_, connection, json!({})).matching(pattern, &tables).unwrap(), expected, "{pattern}");
    }
}
