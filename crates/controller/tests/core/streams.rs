//! Streaming Transforms.

use datakit_api::Kind;
use datakit_planner::trigger::{PodFacts, PodState};
use serde_json::json;

use crate::{
    fake::{Cluster, key},
    manifests::*,
};

fn stream() -> (Cluster, String) {
    let cluster =
        Cluster::with([transform("t", "a", "b", json!(null)).with(json!({"mode": "streaming", "replicas": 3}))]);
    let name = cluster.api.deployments.keys().next().unwrap().clone();
    (cluster, name)
}

fn replicas(cluster: &Cluster) -> Vec<i32> {
    cluster.api.deployments.values().map(|(_, live)| live.spec.as_ref().unwrap().replicas.unwrap()).collect()
}

#[test]
fn an_edited_or_deleted_deployment_is_put_back() {
    let (mut cluster, name) = stream();
    let (owner, mut edited) = cluster.api.deployments[&name].clone();
    edited.spec.as_mut().unwrap().replicas = Some(9);
    cluster.api.put_deployment(owner, edited);
    cluster.settle();
    assert_eq!(replicas(&cluster), [3]);
    cluster.api.delete_deployment(&name, cluster.now);
    cluster.settle();
    assert_eq!(replicas(&cluster), [3]);
}

#[test]
fn a_restart_and_a_broken_reference_leave_a_stream_alone() {
    let (mut cluster, _) = stream();
    let before = cluster.api.deployments.clone();
    cluster.restart();
    cluster.delete(Kind::Store, "db");
    cluster.apply(store("db"));
    assert_eq!(cluster.api.deployments, before);
}

#[test]
fn the_old_workload_ends_before_the_new_one_starts() {
    let (mut cluster, name) = stream();
    cluster.api.put_pod(
        key("t"),
        PodFacts { name: "worker".into(), workload: name, state: PodState::Running, ..PodFacts::default() },
    );
    cluster.edit("t", json!({"mode": "batch"}));
    assert_eq!((replicas(&cluster).len(), cluster.waiting("t")), (0, "waiting for the earlier pod worker to end"));
    cluster.remove_pod("worker");
    let job = cluster.start_pod("t");
    cluster.edit("t", json!({"mode": "streaming"}));
    assert!(cluster.api.jobs.is_empty() && replicas(&cluster).is_empty());
    cluster.remove_pod(&job);
    assert_eq!(replicas(&cluster), [3]);
}

#[test]
fn a_sync_has_one_single_pod_deployment_a_shard() {
    let mut cluster = Cluster::with([sync("t", "a", "b").with(json!({"mode": "streaming", "replicas": 3}))]);
    assert_eq!(replicas(&cluster), [1, 1, 1]);
    cluster.edit("t", json!({"replicas": 2, "suspend": true}));
    assert_eq!(replicas(&cluster), [0, 0]);
}
