//! `spec.verify`, whose pods the tests play.

use datakit_api::{
    Kind,
    names::annotation,
    run_report::{RunReport, VerificationReport},
    status::{Reason, VERIFIED, VerificationResult},
};
use datakit_planner::trigger::{PodFacts, PodState};
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

const HOUR: i64 = 3600;

fn hourly() -> Value {
    json!({"verify": {"schedule": {"cron": "@hourly"}}})
}

fn copied() -> Cluster {
    let mut cluster = Cluster::with([sync("t", "a", "b").with(hourly())]);
    cluster.request("t");
    cluster.succeed("t");
    cluster
}

/// Every Job that a verification has had.
fn made(cluster: &Cluster) -> Vec<String> {
    let created = cluster.api.created.iter().filter(|created| created.transform.name.ends_with(".verify"));
    created.map(|created| created.stamp.run.job.clone()).collect()
}

fn start(cluster: &mut Cluster) -> String {
    let job = made(cluster).pop().unwrap();
    cluster.api.schedule(&job);
    cluster.api.set_pod_state(&job, PodState::Running);
    cluster.settle();
    job
}

fn end(cluster: &mut Cluster, reason: Reason, result: Option<VerificationResult>) {
    let job = start(cluster);
    let verification = result.map(|result| Box::new(VerificationReport { result, summary: "so many".into() }));
    cluster.api.exit(&job, reason, Some(RunReport { verification, ..RunReport::default() }), cluster.now);
    cluster.api.conclude(&job, cluster.now);
    cluster.settle();
}

fn verified(cluster: &Cluster) -> String {
    cluster.condition(Kind::Transform, "t", VERIFIED)
}

#[test]
fn each_time_gets_one_job_which_is_no_run() {
    let mut cluster = copied();
    assert_eq!(verified(&cluster), "NotVerified: the first comparison is due at 2026-03-02T13:00:00Z");
    let outcomes = [
        (Reason::Completed, Some(VerificationResult::Equal), "Equal"),
        (Reason::Completed, Some(VerificationResult::Different), "Different"),
        (Reason::Completed, Some(VerificationResult::Unverifiable), "Unverifiable"),
        (Reason::Error, None, "VerifyFailed"),
    ];
    for (index, (reason, result, expected)) in outcomes.into_iter().enumerate() {
        cluster.wait(HOUR);
        cluster.restart();
        end(&mut cluster, reason, result);
        cluster.restart();
        assert!(verified(&cluster).starts_with(expected), "{}", verified(&cluster));
        assert_eq!((made(&cluster).len(), cluster.api.jobs.len()), (index + 1, 2));
    }
    assert_eq!((cluster.status("t").job_count, cluster.revision("b")), (1, 1));
    cluster.edit("t", json!({"verify": null}));
    assert!(cluster.api.jobs.len() == 1 && cluster.status("t").conditions.get(VERIFIED).is_none());
}

#[test]
fn it_waits_for_a_run_and_holds_up_none() {
    let mut cluster = copied();
    cluster.request("t");
    cluster.start_pod("t");
    cluster.wait(HOUR);
    assert_eq!(verified(&cluster), "NotVerified: the first comparison waits, as a run is under way");
    cluster.succeed("t");
    start(&mut cluster);
    cluster.request("t");
    assert_eq!(cluster.jobs("t"), 3);
}

#[test]
fn a_refused_job_is_asked_for_again_and_holds_up_no_run() {
    let mut cluster = copied();
    cluster.api.quota = Some("exceeded quota".into());
    cluster.wait(HOUR);
    assert!(verified(&cluster).ends_with("the API server refused its Job: exceeded quota"));
    cluster.api.quota = None;
    cluster.request("t");
    assert_eq!((cluster.jobs("t"), made(&cluster).len()), (2, 0));
    cluster.wait(31);
    assert_eq!(made(&cluster).len(), 1);
}

#[test]
fn an_evicted_one_starts_again_and_one_that_hangs_or_cannot_start_fails() {
    let mut cluster = copied();
    cluster.wait(HOUR);
    cluster.wait(5);
    end(&mut cluster, Reason::Evicted, None);
    assert!(made(&cluster).len() == 2 && verified(&cluster).starts_with("NotVerified"));
    start(&mut cluster);
    cluster.wait(6 * HOUR);
    assert!(verified(&cluster).ends_with("it did not end within 6h; raise spec.verify.timeout"));
    let job = made(&cluster).pop().unwrap();
    cluster.api.schedule(&job);
    let (key, pod) = cluster.api.pods[&job].clone();
    cluster.api.put_pod(key, PodFacts { problem: Some("no Secret".into()), ..pod });
    cluster.wait(600);
    assert!(verified(&cluster).ends_with("it did not start within 10m: no Secret"), "{}", verified(&cluster));
    assert!(!cluster.api.jobs.contains_key(&job));
}

#[test]
fn a_request_gets_one_comparison_and_the_field_starts_no_run() {
    let name = "t".repeat(63);
    let mut cluster = Cluster::with([sync(&name, "a", "b").with(json!({"trigger": null}))]);
    cluster.succeed(&name);
    cluster.edit(&name, hourly());
    cluster.annotate(Kind::Transform, &name, annotation::VERIFY_REQUESTED, "1");
    end(&mut cluster, Reason::Completed, Some(VerificationResult::Equal));
    assert!(cluster.condition(Kind::Transform, &name, VERIFIED).starts_with("Equal"));
    assert!(cluster.jobs(&name) == 1 && matches!(&made(&cluster)[..], [job] if job.len() <= 63));
}

#[test]
fn mistakes_are_named() {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual()).with(hourly())]);
    assert!(cluster.ready("t").contains("spec.verify: only a sync"));
    cluster.apply(sync("t", "a", "b").with(json!({"verify": {"schedule": {"cron": "often"}}})));
    assert!(cluster.ready("t").contains("spec.verify.schedule.cron"));
}
