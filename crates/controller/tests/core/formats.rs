//! What a release has stored must open whole in every later one. The files in `stored/` are never regenerated: a new
//! format adds new ones.

use datakit_api::{Kind, status::JobRecord};
use datakit_planner::resolve::Settings;
use serde_json::{Value, json};

use crate::fake::Cluster;

/// With the operator down.
fn restore_objects(stored: &Value) -> Cluster {
    let mut cluster = Cluster::empty(Settings::default());
    (cluster.down, cluster.now) = (true, stored["now"].as_str().unwrap().parse().unwrap());
    for object in stored["objects"].as_array().unwrap() {
        let id = cluster.api.restore(Kind::from_name(object["kind"].as_str().unwrap()).unwrap(), object.clone());
        assert_eq!(json!(cluster.api.objects[&id].object.status()), object["status"], "{id}");
    }
    cluster
}

/// Taken from a real cluster where `tests/compat/test_upgrade.py` upgrades, less the pod templates.
#[test]
fn what_the_first_release_left_under_way_goes_on() {
    let stored: Value = serde_json::from_str(include_str!("stored/release-0dddf6b.json")).unwrap();
    let mut cluster = restore_objects(&stored);
    for job in stored["jobs"].as_array().unwrap() {
        cluster.api.restore_job(&serde_json::from_value(job.clone()).unwrap());
    }
    cluster.restart();
    assert_eq!((cluster.api.created.len(), cluster.revision("copied")), (0, 1));

    cluster.api.edit_job("report-81b81db6-2", |job| job.state = datakit_planner::trigger::JobState::Complete(None));
    cluster.wait(60);
    let slot = |transform| cluster.status(transform).active[0].slot.unwrap().to_string();
    assert_eq!([slot("report"), slot("minutely")], ["2025-01-03T00:00:00Z", "2026-12-24T11:59:00Z"]);
    assert_eq!(cluster.api.created.len(), 2);
}

#[test]
fn a_stored_cluster_opens_whole_and_neither_repeats_nor_drops_a_run() {
    let stored: Value = serde_json::from_str(include_str!("stored/format-1.json")).unwrap();
    let mut cluster = restore_objects(&stored);
    let job = serde_json::from_value(stored["job"].clone()).unwrap();
    let name = cluster.api.restore_job(&job);
    assert!(cluster.api.jobs[&name].1.stamp.as_deref().is_some_and(|stamp: &JobRecord| stamp.run.number == 2));
    cluster.restart();
    assert_eq!((cluster.api.created.len(), cluster.revision("b")), (0, 1));

    cluster.api.edit_job(&name, |job| job.state = datakit_planner::trigger::JobState::Complete(None));
    cluster.settle();
    assert_eq!((cluster.api.created.len(), cluster.revision("b"), cluster.jobs("follower")), (1, 2, 1));
}
