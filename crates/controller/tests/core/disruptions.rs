//! Evictions, injected sidecars and restores from backup.

use datakit_api::{
    Kind, limits,
    names::annotation,
    status::{Phase, Reason},
};
use datakit_planner::trigger::PodFacts;
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn requested(spec: Value) -> Cluster {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual()).with(spec)]);
    cluster.request("t");
    cluster
}

#[test]
fn an_evicted_run_starts_again_at_once_and_counts_no_attempt() {
    for spec in [json!({}), json!({"retry": {"maxAttempts": 1}})] {
        let mut cluster = requested(spec);
        let first = cluster.last("t").stamp.run.clone();
        cluster.end("t", Reason::Evicted, None);
        let again = &cluster.last("t").stamp.run;
        assert_eq!((&again.id, again.number, again.attempt, &again.request), (&first.id, 2, 1, &first.request));
        assert_eq!(cluster.revision("b"), 0);
        cluster.succeed("t");
        assert_eq!((cluster.jobs("t"), cluster.revision("b")), (2, 1));
    }
}

#[test]
fn past_the_limit_an_eviction_is_an_ordinary_failure() {
    for (spec, attempts) in [(json!({}), 1), (json!({"retry": {"maxAttempts": 2}}), 2)] {
        let mut cluster = requested(spec);
        while !cluster.status("t").active.is_empty() {
            cluster.end("t", Reason::Evicted, None);
            cluster.wait(60);
        }
        let last = cluster.status("t").last_run.as_ref().unwrap();
        assert_eq!((last.phase, last.attempt), (Phase::Failed, attempts));
        assert_eq!(cluster.jobs("t") as u32, limits::EVICTIONS + attempts);
    }
}

#[test]
fn an_injected_sidecar_is_stopped_once_the_run_is_recorded() {
    let mut cluster = requested(json!({}));
    let job = cluster.start_pod("t");
    cluster.api.exit(&job, Reason::Completed, None, cluster.now);
    let (key, pod) = cluster.api.pods[&job].clone();
    cluster.api.put_pod(key, PodFacts { lingers: true, ..pod });
    cluster.settle();
    assert_eq!((cluster.revision("b"), cluster.api.ended_pods.len()), (1, 0));
    // The next leader finds what this one had not come to.
    cluster.restart();
    cluster.wait(5);
    cluster.wait(60);
    assert_eq!(cluster.api.ended_pods, [job]);
}

#[test]
fn after_a_restore_nothing_old_runs_and_all_that_is_new_does() {
    let mut cluster = Cluster::with([
        transform("asked", "a", "b", manual()),
        transform("once", "a", "c", Value::Null),
        transform("nightly", "a", "d", cron("0 0 * * *")),
        transform("follower", "a", "e", on_change()),
    ]);
    cluster.request("asked");
    cluster.signal("a");
    let range = "2026-02-28T12:00:00Z/2026-03-01T12:00:00Z/1";
    cluster.annotate(Kind::Transform, "nightly", annotation::BACKFILL_REQUESTED, range);
    cluster.fail("asked");
    ["once", "nightly", "follower"].iter().for_each(|name| cluster.succeed(name));
    cluster.wait(60);

    cluster.api.restore_from_backup(cluster.now);
    cluster.settle();
    cluster.api.pods.clone().keys().for_each(|pod| cluster.remove_pod(pod));
    cluster.edit("nightly", json!({"description": "edited"}));
    cluster.wait(60);
    assert_eq!((cluster.api.created.len(), cluster.api.jobs.len()), (4, 0));

    cluster.request("asked");
    cluster.signal("a");
    cluster.edit("once", json!({"image": "app:2"}));
    cluster.wait(24 * 3600);
    assert_eq!(["asked", "once", "nightly", "follower"].map(|name| cluster.jobs(name)), [2; 4]);
}

#[test]
fn after_a_restore_a_stream_has_one_deployment_which_it_owns() {
    let mut cluster = Cluster::with([transform("t", "a", "b", Value::Null).with(json!({"mode": "streaming"}))]);
    cluster.api.restore_from_backup(cluster.now);
    cluster.settle();
    let owners = cluster.api.deployments.values().map(|(_, live)| live.metadata.owner_references.is_some());
    assert_eq!(owners.collect::<Vec<_>>(), [true]);
}
