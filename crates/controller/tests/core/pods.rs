//! What is read from a pod's status.

use datakit_api::status::Reason;
use datakit_planner::trigger::{PodFacts, PodState};
use k8s_openapi::api::core::v1::Pod;
use serde_json::{Value, json};

use crate::manifests::merge;

fn pod(command: &str, plugin: Value, main: Value, patch: Value) -> PodFacts {
    let status = |name: &str, state: Value| json!([{"name": name, "state": state, "image": "", "imageID": "", "ready": false, "restartCount": 0}]);
    let mut pod = json!({
        "metadata": {"name": "p"},
        "spec": {
            "initContainers": [{"name": "source-db", "image": "plugin:1", "restartPolicy": "Always", "args": ["serve"]}],
            "containers": [{"name": "main", "command": [command]}],
        },
        "status": {"initContainerStatuses": status("source-db", plugin), "containerStatuses": status("main", main)},
    });
    merge(&mut pod, patch);
    PodFacts::from(&serde_json::from_value::<Pod>(pod).unwrap())
}

fn exited(code: i32, reason: &str) -> Value {
    json!({"terminated": {"exitCode": code, "reason": reason, "message": r#"{"error":"the last words"}"#}})
}

#[test]
fn an_exit_is_read_for_what_it_means() {
    let (runner, running, none) = ("/usr/local/bin/datakit-runner", || json!({"running": {}}), || json!({}));
    let deleted = json!({"metadata": {"deletionTimestamp": "2026-01-01T00:00:00Z"}});
    let evicted =
        json!({"status": {"conditions": [{"type": "DisruptionTarget", "status": "True", "message": "drained"}]}});
    for (pod, reason, message) in [
        (pod(runner, exited(137, "Error"), exited(0, "Completed"), none()), Reason::Completed, None),
        (pod(runner, running(), exited(1, "Error"), none()), Reason::Error, Some("the last words")),
        (
            pod("/app", running(), exited(3, "Error"), none()),
            Reason::Error,
            Some("container \"main\" exited with code 3; see kubectl logs p -c main"),
        ),
        (
            pod(runner, exited(137, "OOMKilled"), exited(1, "Error"), none()),
            Reason::OutOfMemory,
            Some("container \"source-db\" ran out of memory; raise spec.resources.memory"),
        ),
        (pod("/app", running(), exited(0, "Completed"), deleted), Reason::Evicted, Some("the pod was deleted")),
        (
            pod("/app", running(), exited(0, "Completed"), evicted),
            Reason::Evicted,
            Some("the pod was evicted: drained"),
        ),
    ] {
        assert_eq!((pod.exit().unwrap().reason, pod.exit().unwrap().message.as_deref()), (reason, message));
    }
}

#[test]
fn a_pod_that_cannot_start_says_why() {
    let waiting = |reason: &str| json!({"waiting": {"reason": reason, "message": "details"}});
    let unschedulable =
        json!({"status": {"conditions": [{"type": "PodScheduled", "status": "False", "message": "no room"}]}});
    for (plugin, patch, problem, crashed) in [
        (waiting("PodInitializing"), json!({}), None, 0),
        (waiting("PodInitializing"), unschedulable, Some("the pod is unschedulable: no room"), 0),
        (
            waiting("CreateContainerConfigError"),
            json!({}),
            Some("container \"source-db\": CreateContainerConfigError: details"),
            0,
        ),
        (
            exited(2, "Error"),
            json!({}),
            Some("container \"source-db\" exited with code 2; see kubectl logs p -c source-db"),
            1,
        ),
    ] {
        let pod = pod("/app", plugin, waiting("PodInitializing"), patch);
        assert_eq!(
            (&pod.state, pod.problem.as_deref(), pod.crashed_plugins.len()),
            (&PodState::Pending, problem, crashed)
        );
    }
}

#[test]
fn only_work_that_an_eviction_cut_short_runs_again() {
    let (runner, at) = ("/usr/local/bin/datakit-runner", |second: u8| format!("2026-01-01T00:00:{second}Z"));
    let evicted = json!({"status": {"conditions": [
        {"type": "DisruptionTarget", "status": "True", "reason": "EvictionByEvictionAPI", "lastTransitionTime": at(20)},
    ]}});
    let ended = |code: i32, second, message: &str| json!({"terminated": {"exitCode": code, "finishedAt": at(second), "message": message}});
    for (command, main, reason) in [
        ("/app", ended(0, 10, ""), Reason::Completed),
        ("/app", ended(1, 10, ""), Reason::Error),
        ("/app", ended(0, 21, ""), Reason::Evicted),
        (runner, ended(0, 21, r#"{"rows":3}"#), Reason::Completed),
        (runner, ended(1, 21, r#"{"error":"stopped"}"#), Reason::Evicted),
    ] {
        let pod = pod(command, json!({"running": {}}), main.clone(), evicted.clone());
        assert_eq!(pod.exit().unwrap().reason, reason, "{command} {main}");
    }
}

#[test]
fn only_another_controllers_scheduling_gate_is_a_problem() {
    let ours = "datakit.infoblox.dev/one-pod";
    for (gates, is_gated, is_problem) in [(&[ours][..], true, false), (&[], false, false), (&["queue"], false, true)] {
        let patch = json!({
            "spec": {"schedulingGates": Vec::from_iter(gates.iter().map(|name| json!({"name": name})))},
            "status": {"conditions": [{"type": "PodScheduled", "status": "False", "reason": "SchedulingGated"}]},
        });
        let pod = pod("/app", json!({"waiting": {}}), json!({"waiting": {}}), patch);
        assert_eq!((pod.is_gated, pod.problem.is_some()), (is_gated, is_problem), "{gates:?}");
    }
}
