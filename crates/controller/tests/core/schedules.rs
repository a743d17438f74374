//! Which cron slots run. What a cron expression means is tested beside its parser.

use datakit_api::status::Cause;
use serde_json::json;

use crate::{fake::Cluster, manifests::*};

fn slots(cluster: &Cluster) -> Vec<String> {
    cluster.created("t").filter_map(|created| created.stamp.run.slot).map(|slot| slot.to_string()).collect()
}

#[test]
fn a_missed_stretch_gives_one_run_for_its_latest_slot() {
    for (away, latest) in [(2 * 3600, "2026-03-02T14:00:00Z"), (365 * 86400, "2027-03-02T12:00:00Z")] {
        let mut cluster = Cluster::with([transform("t", "a", "b", cron("* * * * *"))]);
        cluster.down = true;
        cluster.wait(away);
        cluster.restart();
        cluster.succeed("t");
        assert_eq!(slots(&cluster), [latest]);
    }
}

#[test]
fn slots_from_before_an_edit_never_count() {
    let mut cluster = Cluster::with([]);
    cluster.now = "2024-01-31T00:00:00Z".parse().unwrap();
    cluster.apply(transform("t", "a", "b", cron("0 21 * * tue,fri")));
    cluster.now = "2024-02-02T08:05:00Z".parse().unwrap();
    cluster.edit("t", json!({"trigger": cron("0 23 * * wed,sun")}));
    cluster.wait(86400);
    assert_eq!((cluster.jobs("t"), cluster.waiting("t")), (0, "waiting for the next slot, at 2024-02-04T23:00:00Z"));
}

#[test]
fn a_slot_after_an_edit_that_the_operator_missed_still_runs() {
    let mut cluster = Cluster::with([transform("t", "a", "b", cron("@yearly"))]);
    cluster.down = true;
    cluster.edit("t", json!({"trigger": cron("@hourly")}));
    cluster.wait(4000);
    cluster.restart();
    assert_eq!(slots(&cluster), ["2026-03-02T13:00:00Z"]);
}

#[test]
fn a_schedule_that_cannot_work_is_named_and_costs_nothing() {
    for (schedule, field) in [
        (json!({"cron": "0 0 30 2 *"}), "cron"),
        (json!({"cron": "0 0 0 * * *"}), "cron"),
        (json!({"cron": "@daily", "timezone": "Mars/Olympus"}), "timezone"),
    ] {
        let cluster = Cluster::with([transform("t", "a", "b", json!({"policy": "schedule", "schedule": schedule}))]);
        assert!(cluster.ready("t").starts_with(&format!("InvalidSpec: spec.trigger.schedule.{field}: ")));
        assert_eq!(cluster.engine.next_timer(), None);
    }
}

#[test]
fn a_slot_past_its_deadline_is_skipped() {
    let mut cluster =
        Cluster::with([transform("t", "a", "b", cron("@hourly"))
            .with(json!({"trigger": {"schedule": {"startingDeadline": "5m"}}}))]);
    cluster.wait(3570 + 301);
    assert_eq!(cluster.status("t").schedule.as_ref().unwrap().skipped.unwrap().to_string(), "2026-03-02T13:00:00Z");
    cluster.wait(3599);
    assert_eq!(slots(&cluster), ["2026-03-02T14:00:00Z"]);
}

#[test]
fn a_clock_that_goes_back_repeats_no_slot() {
    let mut cluster = Cluster::with([transform("t", "a", "b", cron("* * * * *"))]);
    cluster.wait(90);
    cluster.succeed("t");
    cluster.wait(-70);
    cluster.restart();
    (0..12).for_each(|_| cluster.wait(10));
    assert_eq!(slots(&cluster), ["2026-03-02T12:02:00Z"]);
}

#[test]
fn a_suspended_schedule_holds_slots_and_nothing_else() {
    let trigger = json!({"policy": "composite", "policies": ["schedule", "on-change"], "schedule": {"cron": "* * * * *", "suspend": true}});
    let mut cluster = Cluster::with([transform("t", "a", "b", trigger)]);
    let writes = cluster.api.writes;
    cluster.wait(600);
    assert_eq!(cluster.api.writes, writes);
    cluster.signal("a");
    cluster.succeed("t");
    cluster.edit("t", json!({"trigger": {"schedule": {"suspend": false}}}));
    assert_eq!(
        cluster.created("t").map(|created| created.stamp.run.cause).collect::<Vec<_>>(),
        [Cause::OnChange, Cause::Schedule]
    );
}

#[test]
fn causes_that_are_due_together_share_one_run() {
    let trigger =
        json!({"policy": "composite", "policies": ["schedule", "on-change"], "schedule": {"cron": "@hourly"}});
    let mut cluster = Cluster::with([transform("t", "a", "b", trigger).with(json!({"suspend": true}))]);
    cluster.signal("a");
    cluster.request("t");
    cluster.wait(3600);
    cluster.edit("t", json!({"suspend": false}));
    cluster.succeed("t");
    assert_eq!((cluster.jobs("t"), slots(&cluster).len()), (1, 1));
}

#[test]
fn when_many_are_due_their_jobs_go_ahead_of_their_statuses() {
    let mut cluster = Cluster::with((0..50).map(|index| transform(&format!("t{index}"), "a", "b", cron("* * * * *"))));
    cluster.down = true;
    cluster.wait(30);
    for _ in 0..50 {
        let task = cluster.next_task().unwrap();
        let response = cluster.api.execute(&task, cluster.now);
        cluster.engine.respond(task, response, cluster.now);
    }
    assert_eq!(cluster.api.created.len(), 50);
}
