//! What is in a Job.

use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn job(objects: impl IntoIterator<Item = Value>) -> Value {
    let mut cluster = Cluster::with(objects);
    cluster.request("t");
    json!(cluster.last("t").job)
}

fn containers(job: &Value) -> Vec<&Value> {
    let pod = &job["spec"]["template"]["spec"];
    pod["initContainers"].as_array().unwrap().iter().chain(pod["containers"].as_array().unwrap()).collect()
}

fn variable<'a>(job: &'a Value, container: &str, name: &str) -> &'a Value {
    let container = containers(job).into_iter().find(|found| found["name"] == container).unwrap();
    container["env"].as_array().into_iter().flatten().find(|found| found["name"] == name).unwrap_or(&Value::Null)
}

#[test]
fn a_plugin_gets_its_own_stores_variables_and_no_others() {
    let keys = json!({"accessKeyId": "${KEY}", "secretAccessKey": "x$(y)${PASSWORD}"});
    let lake = object(
        "Store",
        "lake",
        json!({"connector": "s3", "connection": {"bucket": "b"}, "secrets": keys, "secretRef": {"name": "aws"}}),
    );
    let transform =
        sync("t", "a", "b").with(json!({"env": [{"name": "KEY", "value": "own"}], "resources": {"memory": "1Gi"}}));
    let job = job([connector("s3", "s3", None), lake, dataset("b").with(json!({"store": "lake"})), transform]);
    let secret = |container| &variable(&job, container, "PASSWORD")["valueFrom"]["secretKeyRef"]["name"];
    assert_eq!([secret("source-db"), secret("destination-lake")], ["db", "aws"]);
    assert!(variable(&job, "source-db", "KEY").is_null());
    assert_eq!(variable(&job, "destination-lake", "AWS_ACCESS_KEY_ID")["value"], "own");
    assert_eq!(variable(&job, "destination-lake", "AWS_SECRET_ACCESS_KEY")["value"], "x$$(y)$(PASSWORD)");
    assert_eq!(variable(&job, "source-db", "GOMEMLIMIT")["value"], "858993459");
}

#[test]
fn a_hundred_outputs_in_one_store_share_a_plugin_on_loopback() {
    let names: Vec<_> = (0..100).map(|index| format!("out{index}")).collect();
    let job = job(names.iter().map(|name| dataset(name)).chain([sync("t", "a", &names.join(" "))]));
    let started: Vec<_> =
        containers(&job).iter().map(|container| json!([container["name"], container["args"]])).collect();
    let expected = json!([
        ["source-db", ["serve", "--address", "127.0.0.1:7777"]],
        ["destination-db", ["serve", "--address", "127.0.0.1:7778"]],
        ["prepare", ["wait"]],
        ["main", ["sync"]],
    ]);
    assert_eq!(json!(started), expected);
}

#[test]
fn a_connector_may_say_how_its_plugins_start() {
    let args = json!({"plugin": {"sourceArgs": ["run", "$(X)"], "destinationArgs": ["--listen=${ADDRESS}"]}});
    let job = job([
        connector("postgres", "postgres", None).with(args),
        sync("t", "a", "b").with(json!({"cloudquery": {"grpcPort": 65535}})),
    ]);
    assert_eq!(containers(&job)[0]["args"], json!(["run", "$$(X)", "--address", "127.0.0.1:65535"]));
    assert_eq!(containers(&job)[1]["args"], json!(["--listen=127.0.0.1:65534"]));
}

#[test]
fn manifest_text_stays_text_and_children_get_only_our_labels() {
    let transform =
        transform("t", "a", "", manual()).with(json!({"pod": {"labels": {"datakit.infoblox.dev/transform": "other"}}}));
    let job = job([
        dataset("a").with(json!({"table": "$(HOME)"})),
        transform.with_metadata(json!({"labels": {"app.kubernetes.io/instance": "argo"}})),
    ]);
    assert_eq!(variable(&job, "main", "DK_INPUTS")["value"], r#"[{"dataset":"a","store":"db","table":"$$(HOME)"}]"#);
    assert_eq!(job["metadata"]["labels"], job["spec"]["template"]["metadata"]["labels"]);
    assert!(!job.to_string().contains("argo"));
}

#[test]
fn a_token_is_mounted_only_for_a_named_service_account() {
    for (account, automount) in [(Value::Null, json!(false)), (json!("loader"), Value::Null)] {
        let job = job([transform("t", "a", "", manual()).with(json!({"serviceAccountName": account}))]);
        assert_eq!(job["spec"]["template"]["spec"]["automountServiceAccountToken"], automount);
    }
}
