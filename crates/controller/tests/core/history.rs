//! What is kept of runs that have ended.

use datakit_api::{
    limits,
    run_report::{OutputReport, RunReport},
    status::{Phase, Reason, Run},
};
use datakit_planner::trigger::{Exit, PodState};
use serde_json::json;

use crate::{fake::Cluster, manifests::*};

fn on_record(cluster: &Cluster) -> Vec<Run> {
    let status = cluster.status("t");
    [status.history.clone(), status.compressed_runs.runs(|number| number.to_string()).unwrap()].concat()
}

#[test]
fn each_run_is_on_record_once_whatever_the_limit_and_through_restarts() {
    let (mut cluster, mut random) = (Cluster::with([transform("t", "a", "b", manual())]), fastrand::Rng::with_seed(4));
    let mut expected = Vec::new();
    for number in 1..=30 {
        cluster.edit("t", json!({"historyLimit": random.choice([0, 1, 5, 50])}));
        cluster.request("t");
        cluster.wait(number);
        let (reason, phase) =
            random.choice([(Reason::Completed, Phase::Succeeded), (Reason::Error, Phase::Failed)]).unwrap();
        cluster.end("t", reason, None);
        if random.bool() {
            cluster.restart();
        }
        expected.insert(0, (number, phase, Some(number), (phase == Phase::Failed).then(|| "it broke".to_string())));
        let facts = |run: Run| (run.number, run.phase, run.duration().map(|it| it.as_secs()), run.message);
        assert_eq!(Vec::from_iter(on_record(&cluster).into_iter().map(facts)), expected);
    }
}

#[test]
fn the_record_stays_within_its_limit() {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    for _ in 0..120 {
        cluster.request("t");
        cluster.succeed("t");
    }
    let numbers = Vec::from_iter(on_record(&cluster).iter().map(|run| run.number));
    assert!((50..=5 + limits::COMPRESSED_RUNS).contains(&numbers.len()), "{}", numbers.len());
    assert_eq!(numbers, Vec::from_iter((1..=120).rev().take(numbers.len())));
    assert!(json!(cluster.status("t").compressed_runs).as_str().unwrap().len() <= limits::COMPRESSED_RUN_BYTES);
}

#[test]
fn rows_are_kept_for_each_output() {
    let mut cluster = Cluster::with([sync("t", "a b", "c d").with(json!({"historyLimit": 0}))]);
    cluster.request("t");
    let outputs = vec![OutputReport(1000, Some(1)), OutputReport(7, Some(2))];
    cluster.end("t", Reason::Completed, Some(RunReport { rows: 1007, outputs, ..RunReport::default() }));
    assert_eq!(on_record(&cluster)[0].describe_rows().unwrap(), "1000 rows to c, 7 to d");
}

#[test]
fn no_message_names_a_pod_that_is_gone() {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    cluster.request("t");
    let (job, message) = (cluster.start_pod("t"), "it broke; see kubectl logs p -c main -n team");
    let exit = Exit { reason: Reason::Error, message: Some(message.into()), report: None, at: None };
    cluster.api.set_pod_state(&job, PodState::Ended(Box::new(exit)));
    cluster.settle();
    cluster.restart();
    assert!(cluster.status("t").summary.as_ref().unwrap().ends_with(message));
    cluster.remove_pod(&job);
    assert!(!json!(cluster.status("t")).to_string().contains("kubectl logs"));
    assert_eq!(on_record(&cluster)[0].message.as_deref(), Some("it broke"));
}
