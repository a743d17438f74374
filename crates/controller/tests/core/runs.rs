//! One run's life: its start, its end, and what may go wrong in between.

use datakit_api::{
    Kind,
    names::annotation,
    run_report::{OutputReport, RunReport},
    status::{Cause, Phase, Reason},
};
use datakit_controller::engine::{Observation, Response};
use datakit_planner::{
    reconcile::Request,
    resolve::Settings,
    trigger::{JobState, PodFacts, PodState},
};
use serde_json::{Value, json};

use crate::{
    fake::{Cluster, id, key, start_engine},
    manifests::*,
};

fn requested(spec: Value) -> Cluster {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual()).with(spec)]);
    cluster.request("t");
    cluster
}

/// How the last attempt ended.
fn ending(cluster: &Cluster) -> (Phase, &str) {
    let run = cluster.status("t").last_run.as_ref().unwrap();
    (run.phase, run.reason.as_deref().unwrap())
}

/// Stops where the operator has asked for a Job and not heard back.
fn about_to_start() -> (Cluster, datakit_controller::engine::Task) {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    cluster.api.patch(&id(Kind::Transform, "t"), json!({"annotations": {annotation::RUN_REQUESTED: "1"}}), cluster.now);
    let task = cluster.next_task().unwrap();
    assert!(matches!(task.request, Request::CreateJob(..)), "the Job goes ahead of the status");
    (cluster, task)
}

#[test]
fn a_crash_between_the_job_and_the_status_gives_one_job() {
    let (mut cluster, task) = about_to_start();
    cluster.api.execute(&task, cluster.now);
    cluster.restart();
    cluster.succeed("t");
    assert_eq!((cluster.jobs("t"), cluster.revision("b")), (1, 1));
}

#[test]
fn a_lost_answer_and_a_stale_cache_give_one_job() {
    let (mut cluster, task) = about_to_start();
    cluster.api.execute(&task, cluster.now);
    cluster.api.events.clear();
    cluster.engine.respond(task, Response::Failed, cluster.now);
    cluster.wait(1);
    assert_eq!((cluster.jobs("t"), cluster.status("t").active.len()), (1, 1));
}

#[test]
fn two_replicas_that_both_decide_give_one_job() {
    let (mut cluster, first) = about_to_start();
    cluster.engine = start_engine(&mut cluster.api, Settings::default());
    let second = cluster.next_task().unwrap();
    cluster.api.execute(&first, cluster.now);
    let answer = cluster.api.execute(&second, cluster.now);
    cluster.engine.respond(second, answer, cluster.now);
    cluster.settle();
    assert_eq!((cluster.jobs("t"), cluster.status("t").active.len()), (1, 1));
}

#[test]
fn a_deleted_job_is_lost_and_the_next_slot_waits_for_its_pod() {
    let mut cluster = Cluster::with([transform("t", "a", "b", cron("* * * * *"))]);
    cluster.wait(30);
    let job = cluster.start_pod("t");
    cluster.api.delete_job(&job, cluster.now);
    cluster.wait(60);
    assert_eq!(cluster.jobs("t"), 1);
    cluster.remove_pod(&job);
    assert_eq!(ending(&cluster), (Phase::Failed, "JobDeleted"));
    assert_eq!((cluster.jobs("t"), cluster.revision("b")), (2, 0));
}

#[test]
fn an_evicted_pod_that_exits_0_is_no_success_although_its_job_completes() {
    let mut cluster = requested(json!({}));
    let job = cluster.start_pod("t");
    cluster.api.edit_job(&job, |job| job.state = JobState::Complete(None));
    cluster.settle();
    cluster.api.exit(&job, Reason::Evicted, None, cluster.now);
    cluster.remove_pod(&job);
    assert_eq!((ending(&cluster), cluster.revision("b")), ((Phase::Failed, "Evicted"), 0));
}

#[test]
fn a_pod_on_a_lost_node_does_not_block_for_good() {
    let mut cluster = requested(json!({}));
    let job = cluster.start_pod("t");
    cluster.api.delete_job(&job, cluster.now);
    cluster.request("t");
    cluster.wait(299);
    assert_eq!(cluster.jobs("t"), 1);
    cluster.wait(1);
    assert_eq!(cluster.jobs("t"), 2);
}

#[test]
fn a_bad_image_shows_and_fixing_the_tag_starts_the_run_again() {
    let mut cluster = requested(json!({"image": "app:missing"}));
    let job = cluster.last("t").stamp.run.job.clone();
    cluster.api.schedule(&job);
    cluster.settle();
    assert!(cluster.waiting("t").contains("ErrImagePull"));
    cluster.edit("t", json!({"image": "app:2"}));
    let again = &cluster.last("t").stamp.run;
    assert_eq!((again.number, again.attempt, &again.id), (2, 1, &job));
    assert!(!cluster.api.jobs.contains_key(&job));
}

#[test]
fn a_pod_that_is_not_admitted_fails_the_run_at_start_timeout() {
    let mut cluster = requested(json!({"startTimeout": "1m"}));
    cluster.engine.observe(Observation::PodRefused {
        job: key(&cluster.last("t").stamp.run.job),
        message: "exceeded quota".into(),
    });
    cluster.wait(59);
    assert!(cluster.waiting("t").ends_with("the pod was refused: exceeded quota"));
    cluster.wait(1);
    assert_eq!(ending(&cluster), (Phase::Failed, "StartTimeout"));
    assert!(cluster.status("t").summary.as_ref().unwrap().ends_with("within 1m: the pod was refused: exceeded quota"));
    assert!(cluster.api.jobs.is_empty());
}

#[test]
fn a_run_that_times_out_says_so() {
    let mut cluster = requested(json!({"timeout": "90s"}));
    assert_eq!(cluster.last("t").job.spec.as_ref().unwrap().active_deadline_seconds, Some(90));
    let job = cluster.start_pod("t");
    cluster.api.edit_job(&job, |job| job.state = JobState::Failed { timed_out: true });
    cluster.remove_pod(&job);
    assert_eq!(ending(&cluster), (Phase::Failed, "Timeout"));
}

#[test]
fn a_run_ends_with_its_main_container_and_not_its_job() {
    let mut cluster = requested(json!({}));
    let job = cluster.start_pod("t");
    cluster.api.exit(&job, Reason::Completed, None, cluster.now);
    cluster.settle();
    assert_eq!((ending(&cluster).0, cluster.revision("b")), (Phase::Succeeded, 1));
}

#[test]
fn finished_jobs_can_go_without_a_run_repeating() {
    for limit in [0, 5] {
        let mut cluster = requested(json!({"historyLimit": limit}));
        cluster.succeed("t");
        assert_eq!((cluster.api.jobs.len(), cluster.status("t").history.len()), (limit.min(1), limit.min(1)));
        let job = cluster.last("t").stamp.run.job.clone();
        cluster.api.delete_job(&job, cluster.now);
        cluster.restart();
        assert_eq!((cluster.jobs("t"), cluster.revision("b"), ending(&cluster).0), (1, 1, Phase::Succeeded));
    }
}

#[test]
fn job_names_are_valid_and_distinct() {
    let names = ["a", "b"].map(|last| format!("{}-{}{last}", "n".repeat(39), "n".repeat(22)));
    let untriggered = |name: &String| transform(name, "a", "b", Value::Null);
    let mut cluster = Cluster::with(names.iter().map(untriggered));
    cluster.delete(Kind::Transform, &names[0]);
    cluster.apply(untriggered(&names[0]));
    let jobs: std::collections::BTreeSet<_> =
        cluster.api.created.iter().map(|created| &created.stamp.run.job).collect();
    assert_eq!(jobs.len(), 3);
    assert!(jobs.iter().all(|job| job.len() <= 55 && !job.contains("--")), "{jobs:?}");
}

#[test]
fn with_no_trigger_it_runs_once_and_again_when_its_work_changes() {
    let mut cluster = Cluster::with([transform("t", "a", "b", Value::Null)]);
    cluster.succeed("t");
    for harmless in [json!({"suspend": true}), json!({"suspend": false}), json!({"description": "new"})] {
        cluster.edit("t", harmless);
    }
    cluster.signal("a");
    assert_eq!(cluster.jobs("t"), 1);
    cluster.edit("t", json!({"image": "app:2"}));
    assert_eq!((cluster.jobs("t"), cluster.last("t").stamp.run.cause), (2, Cause::Spec));
}

#[test]
fn retries_back_off_and_run_out() {
    for (strategy, pauses) in [("exponential", [10, 20, 25]), ("fixed", [10, 10, 10])] {
        let mut cluster = requested(json!({"retry": {"maxAttempts": 4, "strategy": strategy, "maxInterval": "25s"}}));
        for (attempt, pause) in (1..).zip(pauses) {
            cluster.fail("t");
            cluster.wait(pause - 1);
            assert!(
                cluster.jobs("t") == attempt && cluster.waiting("t").starts_with(&format!("attempt {}", attempt + 1))
            );
            cluster.wait(1);
        }
        cluster.fail("t");
        cluster.wait(3600);
        assert!(cluster.jobs("t") == 4 && cluster.created("t").all(|created| created.stamp.run.id.ends_with("-1")));
        cluster.request("t");
        assert_eq!(cluster.last("t").stamp.run.attempt, 1);
    }
}

#[test]
fn a_wait_that_ends_between_two_seconds_does_not_spin() {
    let mut cluster = requested(json!({"retry": {"minInterval": "1500ms"}}));
    cluster.fail("t");
    assert_eq!(cluster.engine.next_timer().unwrap().duration_since(cluster.now).as_millis(), 2000);
}

#[test]
fn huge_tokens_are_told_apart_and_do_not_swell_the_status() {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    for end in ["1", "2", "2"] {
        cluster.annotate(Kind::Transform, "t", annotation::RUN_REQUESTED, &("é".repeat(100_000) + end));
        cluster.succeed("t");
    }
    assert!(cluster.jobs("t") == 2 && json!(cluster.status("t")).to_string().len() < 4000);
}

#[test]
fn a_request_does_not_wait_out_a_retry() {
    let mut cluster = requested(json!({"retry": {"minInterval": "1h"}}));
    cluster.fail("t");
    cluster.request("t");
    cluster.succeed("t");
    cluster.wait(7200);
    assert_eq!(cluster.jobs("t"), 2);
}

#[test]
fn each_concurrency_policy_treats_a_second_request_its_way() {
    for (policy, while_first_runs, first_is_kept) in [("Forbid", 1, true), ("Allow", 2, true), ("Replace", 1, false)] {
        let mut cluster = requested(json!({"concurrencyPolicy": policy}));
        let first = cluster.start_pod("t");
        cluster.request("t");
        assert_eq!(
            (cluster.jobs("t"), cluster.api.jobs.contains_key(&first)),
            (while_first_runs, first_is_kept),
            "{policy}"
        );
        cluster.api.exit(&first, if first_is_kept { Reason::Completed } else { Reason::Evicted }, None, cluster.now);
        cluster.settle();
        assert_eq!(
            (cluster.jobs("t"), ending(&cluster).1),
            (2, if first_is_kept { "Completed" } else { "Replaced" }),
            "{policy}"
        );
    }
}

#[test]
fn a_cancelled_run_is_not_retried() {
    let mut cluster = requested(json!({"retry": {}}));
    let job = cluster.start_pod("t");
    cluster.annotate(Kind::Transform, "t", annotation::CANCEL_REQUESTED, &job);
    cluster.remove_pod(&job);
    cluster.wait(3600);
    assert_eq!((cluster.jobs("t"), ending(&cluster)), (1, (Phase::Cancelled, "Cancelled")));
}

#[test]
fn a_refused_job_is_shown_and_asked_for_less_and_less_often() {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    cluster.api.quota = Some("exceeded quota".into());
    cluster.request("t");
    assert!(cluster.waiting("t").ends_with("exceeded quota"));
    let before = cluster.api.writes;
    (0..120).for_each(|_| cluster.wait(1));
    assert_eq!(cluster.api.writes - before, 6);
    cluster.api.quota = None;
    cluster.wait(120);
    assert_eq!(cluster.jobs("t"), 1);
}

#[test]
fn a_store_queue_is_fair_across_stores_and_restarts() {
    let limited = |name| store(name).with(json!({"maxConcurrentRuns": 1}));
    let mut cluster = Cluster::with([limited("db"), limited("lake"), dataset("x").with(json!({"store": "lake"}))]);
    cluster.apply_all([
        transform("one", "a", "b", manual()),
        transform("both", "a", "x", manual()),
        transform("another", "x", "", manual()),
    ]);
    for name in ["one", "both", "another", "one"] {
        cluster.request(name);
        cluster.wait(1);
    }
    assert_eq!(cluster.waiting("another"), "queued for store \"lake\", whose maxConcurrentRuns is 1");
    cluster.restart();
    cluster.succeed("one");
    let counts = |cluster: &Cluster| ["one", "both", "another"].map(|name| cluster.jobs(name));
    assert_eq!(counts(&cluster), [1, 1, 0]);
    cluster.succeed("both");
    assert_eq!(counts(&cluster), [2, 1, 1]);
}

fn report(fingerprints: [Option<u64>; 2]) -> Option<RunReport> {
    Some(RunReport {
        rows: 20,
        outputs: fingerprints.map(|fingerprint| OutputReport(10, fingerprint)).into(),
        fingerprint: Some(1),
        ..RunReport::default()
    })
}

#[test]
fn only_outputs_whose_rows_changed_advance() {
    let mut cluster = Cluster::with([sync("t", "a b", "c d")]);
    for (reason, fingerprints, revisions) in [
        (Reason::Completed, [Some(1), Some(2)], [1, 1]),
        (Reason::Completed, [Some(1), Some(3)], [1, 2]),
        (Reason::Completed, [None, Some(3)], [1, 2]),
        (Reason::Error, [None, None], [1, 2]),
        // The failed run may have written rows that no revision has announced.
        (Reason::Completed, [None, Some(3)], [2, 3]),
        (Reason::Completed, [None, Some(3)], [2, 3]),
    ] {
        cluster.request("t");
        cluster.end("t", reason, report(fingerprints));
        assert_eq!(["c", "d"].map(|name| cluster.revision(name)), revisions, "{fingerprints:?}");
    }
}

#[test]
fn shards_add_up_and_identical_ones_are_pointed_out() {
    let mut cluster = Cluster::with([sync("t", "a b", "c d").with(json!({"cloudquery": {"shards": 2}}))]);
    cluster.request("t");
    let job = cluster.last("t").stamp.run.job.clone();
    for shard in 0..2 {
        assert_eq!(cluster.revision("c"), 0);
        let name = format!("{job}-{shard}");
        cluster.api.put_pod(
            key("t"),
            PodFacts {
                name: name.clone(),
                workload: job.clone(),
                shard,
                state: PodState::Running,
                ..PodFacts::default()
            },
        );
        cluster.api.exit(&name, Reason::Completed, report([Some(1), Some(2)]), cluster.now);
        cluster.settle();
    }
    let run = cluster.status("t").last_run.as_ref().unwrap();
    assert!(run.rows == Some(40) && run.message.as_ref().unwrap().contains("ignores sharding"));
}

#[test]
fn a_plugin_that_crashes_either_way_gets_serve_back_and_times_out() {
    let mut cluster = Cluster::with([sync("t", "a", "b")]);
    cluster.request("t");
    let mut given_serve = Vec::new();
    for _ in 0..3 {
        let created = cluster.last("t");
        let (job, pod) =
            (created.stamp.run.job.clone(), created.job.spec.as_ref().unwrap().template.spec.as_ref().unwrap());
        let serve = pod.init_containers.as_ref().unwrap()[0].args.as_ref().unwrap()[0] == "serve";
        given_serve.push(serve);
        let (crashed_plugins, problem) =
            (vec![("postgres-source:1".into(), serve)], Some("container \"source-db\" exited".into()));
        cluster.api.put_pod(
            key("t"),
            PodFacts { name: job.clone(), workload: job, crashed_plugins, problem, ..PodFacts::default() },
        );
        cluster.settle();
    }
    cluster.wait(600);
    assert_eq!(
        (given_serve, cluster.jobs("t"), ending(&cluster)),
        (vec![true, false, true], 3, (Phase::Failed, "StartTimeout"))
    );
}
