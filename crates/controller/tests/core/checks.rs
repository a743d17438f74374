//! Checks: what is refused beforehand, and what the operator makes of their results.

use datakit_api::{
    Check, CheckFailure, Kind,
    run_report::{ChecksReport, OutputReport, RunReport},
    status::{CHECKS_PASSED, Reason},
};
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn checked(min: i64) -> Value {
    dataset("b").with(json!({"schema": [{"name": "n", "type": "integer", "min": min}], "checks": {"maxShrink": "10%"}}))
}

fn report(rows: u64, broken: u64, wrote_nothing: bool) -> Option<RunReport> {
    let failure = CheckFailure { check: Check::Min, column: Some("n".into()), rows: broken, ..CheckFailure::default() };
    let checks = ChecksReport { failures: [("b".into(), vec![failure])].into(), wrote_nothing, incomplete: false };
    let checks = (broken > 0).then(|| Box::new(checks));
    Some(RunReport { rows, outputs: vec![OutputReport(rows, Some(rows))], checks, ..RunReport::default() })
}

fn run(cluster: &mut Cluster, transform: &str, reason: Reason, report: Option<RunReport>) {
    cluster.request(transform);
    cluster.end(transform, reason, report);
    cluster.wait(1);
}

fn verdict(cluster: &Cluster) -> String {
    cluster.condition(Kind::DataSet, "b", CHECKS_PASSED)
}

#[test]
fn a_failed_check_is_not_retried_and_changes_the_data_only_if_rows_may_have_landed() {
    for (wrote_nothing, revision) in [(true, 1), (false, 2)] {
        let retried = sync("t", "a", "b").with(json!({"retry": {"maxAttempts": 5}}));
        let mut cluster = Cluster::with([checked(0), retried, transform("next", "b", "c", on_change())]);
        run(&mut cluster, "t", Reason::Completed, report(5, 0, false));
        cluster.succeed("next");
        run(&mut cluster, "t", Reason::CheckFailed, report(0, 2, wrote_nothing));
        cluster.restart();
        cluster.wait(3600);
        assert_eq!((cluster.jobs("t"), cluster.jobs("next")), (2, 1));
        assert!(verdict(&cluster).ends_with("min on column \"n\" is broken by 2 rows"));
        run(&mut cluster, "t", Reason::Completed, report(5, 0, false));
        assert_eq!(cluster.last("t").stamp.last_rows["b"], 5);
        assert!(verdict(&cluster).starts_with("ChecksPassed") && cluster.revision("b") == revision);
    }
}

#[test]
fn a_result_holds_only_for_the_checks_that_were_judged() {
    let mut cluster = Cluster::with([checked(0), sync("t", "a", "b")]);
    run(&mut cluster, "t", Reason::CheckFailed, report(0, 1, true));
    run(&mut cluster, "t", Reason::Error, None);
    assert!(verdict(&cluster).starts_with("CheckFailed"));
    cluster.request("t");
    cluster.start_pod("t");
    cluster.apply(checked(1));
    cluster.end("t", Reason::Completed, report(5, 0, false));
    assert!(verdict(&cluster).starts_with("NotChecked"));
}

#[test]
fn one_producers_success_does_not_hide_anothers_warning() {
    let mut cluster = Cluster::with([checked(0), sync("t", "a", "b"), sync("u", "c", "b")]);
    run(&mut cluster, "t", Reason::Completed, report(5, 1, false));
    run(&mut cluster, "u", Reason::Completed, report(5, 0, false));
    assert!(verdict(&cluster).starts_with("CheckFailed") && cluster.revision("b") == 2);
    cluster.delete(Kind::Transform, "t");
    assert!(verdict(&cluster).starts_with("ChecksPassed"));
}

#[test]
fn what_a_sync_could_not_keep_to_is_refused() {
    let files = object("Connector", "files", json!({"type": "file", "capabilities": ["destination"]}));
    let disk = object("Store", "disk", json!({"connector": "file", "connection": {"path": "/d", "format": "delta"}}));
    let cases = [
        (json!({"schema": [{"name": "n", "type": "date", "unique": true}]}), "unique needs one pod"),
        (json!({"checks": {"minRows": 1}}), "minRows needs one pod"),
        (json!({"store": "disk"}), "a part of the Delta table"),
        (json!({"partitionBy": ["n"]}), "spec.partitionBy"),
        (json!({"retention": {"days": 1, "enforce": true}}), "spec.retention.enforce"),
        (json!({"schema": [{"name": "n", "type": "date", "required": true}]}), "Resolved"),
    ];
    for (output, said) in cases {
        let sharded = sync("t", "a", "b").with(json!({"cloudquery": {"shards": 2}}));
        let cluster = Cluster::with([files.clone(), disk.clone(), dataset("b").with(output), sharded]);
        assert!(cluster.ready("t").contains(said), "{}", cluster.ready("t"));
    }
}
