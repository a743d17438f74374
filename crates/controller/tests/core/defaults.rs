//! The platform's defaults for workload pods.

use datakit_api::WorkloadDefaults;
use datakit_planner::resolve::Settings;
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn settings() -> Settings {
    let defaults = json!({
        "resources": {"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"memory": "1Gi"}},
        "nodeSelector": {"pool": "data"},
        "tolerations": [{"key": "data", "operator": "Exists"}],
        "priorityClassName": "batch",
        "serviceAccountName": "loader",
        "imagePullSecrets": [{"name": "platform"}],
        "labels": {"cost": "platform", "tier": "data"},
        "annotations": {"karpenter.sh/do-not-disrupt": "false"},
        "proxy": {"httpsProxy": "http://proxy:3128", "noProxy": ".svc"},
        "caBundle": {"configMap": "trust"},
    });
    Settings { workload_defaults: WorkloadDefaults::parse(&defaults.to_string()).unwrap(), ..Settings::default() }
}

fn change_settings(cluster: &mut Cluster, settings: Settings) {
    cluster.engine = crate::fake::start_engine(&mut cluster.api, settings);
    cluster.settle();
}

fn template(settings: Settings, transform: Value) -> Value {
    let mut cluster = Cluster::with([transform]);
    change_settings(&mut cluster, settings);
    cluster.request("t");
    json!(cluster.last("t").job)["spec"]["template"].take()
}

fn variable<'a>(container: &'a Value, name: &str) -> &'a Value {
    let mut variables = container["env"].as_array().unwrap().iter();
    variables.find(|found| found["name"] == name).map_or(&Value::Null, |found| &found["value"])
}

#[test]
fn a_pod_and_each_plugin_get_the_defaults() {
    let template = template(settings(), sync("t", "a", "b"));
    let (pod, meta) = (&template["spec"], &template["metadata"]);
    let fields = ["nodeSelector", "tolerations", "priorityClassName", "serviceAccountName", "imagePullSecrets"];
    let expected =
        json!([{"pool": "data"}, [{"key": "data", "operator": "Exists"}], "batch", "loader", [{"name": "platform"}]]);
    assert_eq!(json!(fields.map(|field| &pod[field])), expected);
    assert_eq!(meta["labels"]["cost"], "platform");
    assert_eq!(meta["annotations"]["karpenter.sh/do-not-disrupt"], "false");
    assert_eq!(meta["annotations"]["cluster-autoscaler.kubernetes.io/safe-to-evict"], "false");
    for container in [&pod["initContainers"][0], &pod["initContainers"][1], &pod["containers"][0]] {
        assert_eq!(container["resources"]["limits"], json!({"memory": "1Gi"}));
        assert_eq!(variable(container, "https_proxy"), "http://proxy:3128");
        assert_eq!(variable(container, "NO_PROXY"), "localhost,127.0.0.1,::1,.svc");
        assert_eq!(variable(container, "SSL_CERT_FILE"), "/dk/ca/ca-bundle.crt");
        assert!(container["volumeMounts"].as_array().unwrap().iter().any(|mount| mount["mountPath"] == "/dk/ca"));
    }
}

#[test]
fn a_transform_overrides_each_default_or_turns_it_off() {
    let own = json!({
        "resources": {"memory": "2Gi"},
        "serviceAccountName": "own",
        "env": [{"name": "HTTPS_PROXY", "value": ""}],
        "pod": {
            "nodeSelector": {"gpu": "yes"}, "tolerations": [], "priorityClassName": "", "caBundle": {},
            "labels": {"cost": "team"}, "imagePullSecrets": [{"name": "own"}],
        },
    });
    let template = template(settings(), transform("t", "a", "b", manual()).with(own));
    let (pod, labels) = (&template["spec"], &template["metadata"]["labels"]);
    let fields = ["nodeSelector", "tolerations", "priorityClassName", "serviceAccountName", "imagePullSecrets"];
    let expected = json!([{"gpu": "yes"}, null, null, "own", [{"name": "own"}, {"name": "platform"}]]);
    assert_eq!(json!(fields.map(|field| &pod[field])), expected);
    assert_eq!([&labels["cost"], &labels["tier"]], ["team", "data"]);
    let main = &pod["containers"][0];
    assert_eq!(main["resources"], json!({"requests": {"cpu": "100m", "memory": "2Gi"}, "limits": {"memory": "2Gi"}}));
    assert_eq!(
        json!(["HTTPS_PROXY", "https_proxy", "SSL_CERT_FILE"].map(|name| variable(main, name))),
        json!(["", null, null])
    );
}

#[test]
fn a_change_of_defaults_starts_no_batch_run_and_rolls_a_stream() {
    let stream = transform("stream", "a", "d", Value::Null).with(json!({"mode": "streaming"}));
    let mut cluster =
        Cluster::with([transform("done", "a", "b", Value::Null), transform("busy", "a", "c", Value::Null), stream]);
    cluster.succeed("done");
    cluster.start_pod("busy");
    change_settings(&mut cluster, settings());
    assert_eq!((cluster.api.created.len(), cluster.api.jobs.len()), (2, 2));
    let (_, deployment) = cluster.api.deployments.values().next().unwrap();
    assert_eq!(json!(deployment)["spec"]["template"]["spec"]["priorityClassName"], "batch");
}

#[test]
fn without_fixed_ids_a_pod_names_no_user_and_is_still_not_root() {
    let template = template(Settings { fixed_user_ids: false, ..Settings::default() }, sync("t", "a", "b"));
    assert_eq!(
        template["spec"]["securityContext"],
        json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}})
    );
}

#[test]
fn a_wrong_default_is_named_and_a_login_is_not_quoted() {
    assert!(WorkloadDefaults::parse(r#"{"nodeSelectors": {}}"#).unwrap_err().contains("nodeSelectors"));
    let refusal = WorkloadDefaults::parse(r#"{"proxy": {"httpProxy": "http://u:hunter2@proxy"}}"#).unwrap_err();
    assert!(refusal.contains("from a Secret") && !refusal.contains("hunter2"));
}
