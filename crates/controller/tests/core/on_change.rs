//! Revisions, and the runs that they start.

use datakit_api::{Kind, names::annotation, status::FRESH};
use datakit_planner::reconcile::Request;
use serde_json::json;

use crate::{fake::Cluster, manifests::*};

fn consumer() -> Cluster {
    Cluster::with([transform("t", "a", "b", on_change())])
}

#[test]
fn many_updates_during_a_run_give_one_follow_up_on_the_last() {
    let mut cluster = consumer();
    (0..101).for_each(|_| cluster.signal("a"));
    cluster.succeed("t");
    cluster.succeed("t");
    assert_eq!((cluster.jobs("t"), cluster.last("t").stamp.consumed.revisions["a"].count), (2, 101));
}

#[test]
fn an_update_during_an_outage_gives_one_run_on_recovery() {
    type Change = fn(&mut Cluster);
    let outages: [(Change, Change); 3] = [
        (|cluster| cluster.edit("t", json!({"suspend": true})), |cluster| cluster.edit("t", json!({"suspend": false}))),
        (|cluster| cluster.delete(Kind::Store, "db"), |cluster| cluster.apply(store("db"))),
        (|cluster| cluster.down = true, Cluster::restart),
    ];
    for (begin, end) in outages {
        for updates in [0, 3] {
            let mut cluster = consumer();
            begin(&mut cluster);
            (0..updates).for_each(|_| cluster.signal("a"));
            assert_eq!(cluster.jobs("t"), 0);
            end(&mut cluster);
            assert_eq!(cluster.jobs("t"), updates.min(1));
        }
    }
}

fn diamond(tail_inputs: &str) -> Cluster {
    let mut cluster = Cluster::with([
        transform("head", "", "a", manual()),
        transform("left", "a", "b", on_change()),
        transform("right", "a", "c", on_change()),
        transform("further", "c", "e", on_change()),
        transform("tail", tail_inputs, "d", on_change()),
    ]);
    cluster.request("head");
    cluster.wait(5);
    cluster.succeed("head");
    cluster
}

#[test]
fn a_diamond_runs_its_tail_once() {
    for tail_inputs in ["b c", "a b", "a e", "a b e"] {
        let mut cluster = diamond(tail_inputs);
        for name in ["left", "right", "further"] {
            cluster.wait(5);
            cluster.succeed(name);
        }
        cluster.succeed("tail");
        assert_eq!(cluster.jobs("tail"), 1, "{tail_inputs}");
        assert_eq!(cluster.last("tail").stamp.consumed.revisions.len(), tail_inputs.split(' ').count());
    }
}

#[test]
fn a_failed_suspended_or_streaming_parent_does_not_block_the_tail() {
    let mut cluster = diamond("b c");
    cluster.succeed("left");
    assert_eq!(cluster.waiting("tail"), "an input has changed; waiting for the upstream Transform \"right\"");
    cluster.fail("right");
    cluster.succeed("tail");
    for (earlier, parent) in (1..).zip([json!({"suspend": true}), json!({"suspend": false, "mode": "streaming"})]) {
        cluster.edit("right", parent);
        cluster.signal("a");
        cluster.succeed("left");
        assert_eq!(cluster.jobs("tail"), earlier + 1);
        cluster.succeed("tail");
    }
}

#[test]
fn a_producer_that_never_rests_does_not_starve_its_consumer() {
    let mut cluster =
        Cluster::with([transform("busy", "", "a", cron("* * * * *")), transform("t", "a", "b", on_change())]);
    for _ in 0..4 {
        cluster.wait(90);
        cluster.succeed("busy");
    }
    assert_eq!(cluster.jobs("t"), 1);
}

#[test]
fn only_new_data_starts_a_run() {
    let mut cluster = consumer();
    cluster.annotate(Kind::DataSet, "a", annotation::DATA_VERSION, "first");
    cluster.succeed("t");
    cluster.apply(dataset("a").with_metadata(json!({"labels": {"tier": "gold"}})));
    cluster.apply(dataset("a").with(json!({"description": "edited"})));
    cluster.apply(transform("t", "a", "b", on_change()));
    cluster.restart();
    cluster.apply(transform("producer", "", "a", json!(null)));
    cluster.fail("producer");
    cluster.annotate(Kind::DataSet, "a", annotation::DATA_VERSION, "first");
    assert_eq!((cluster.jobs("t"), cluster.revision("a")), (1, 1));
}

#[test]
fn a_dataset_that_is_made_again_starts_from_nothing() {
    let mut cluster =
        Cluster::with([transform("producer", "", "a", json!(null)), transform("t", "a", "b", on_change())]);
    cluster.succeed("producer");
    cluster.succeed("t");
    cluster.delete(Kind::DataSet, "a");
    cluster.apply(dataset("a"));
    assert_eq!((cluster.jobs("t"), cluster.revision("a")), (1, 0));
    cluster.signal("a");
    assert_eq!(cluster.jobs("t"), 2);
}

#[test]
fn when_all_waits_for_every_input_and_names_it() {
    let mut cluster =
        Cluster::with([transform("t", "a b", "c", json!({"policy": "on-change", "onChange": {"when": "all"}}))]);
    (0..3).for_each(|_| cluster.signal("a"));
    assert_eq!((cluster.jobs("t"), cluster.waiting("t")), (0, "waiting for a change to b"));
    cluster.signal("b");
    cluster.succeed("t");
    assert_eq!((cluster.jobs("t"), cluster.waiting("t")), (1, "waiting for a change to each of a, b"));
}

#[test]
fn min_interval_spaces_runs() {
    let mut cluster =
        Cluster::with([transform("t", "a", "b", json!({"policy": "on-change", "onChange": {"minInterval": "5m"}}))]);
    cluster.signal("a");
    cluster.succeed("t");
    cluster.signal("a");
    cluster.wait(299);
    assert_eq!(
        (cluster.jobs("t"), cluster.waiting("t")),
        (1, "waiting for onChange.minInterval to pass, at 2026-03-02T12:05:30Z")
    );
    cluster.wait(1);
    assert_eq!(cluster.jobs("t"), 2);
}

#[test]
fn a_cycle_is_named_and_heals() {
    let links = [("one", "a", "b"), ("two", "b", "c"), ("three", "c", "a"), ("after", "c", "d"), ("itself", "e", "e")];
    let mut cluster = Cluster::with(links.map(|(name, input, output)| transform(name, input, output, on_change())));
    cluster.signal("a");
    assert!(cluster.ready("one").starts_with("Cycle: on-change cycle: one -> two -> three -> one;"));
    assert!(cluster.ready("itself").contains("itself -> itself") && cluster.ready("after").starts_with("Resolved"));
    cluster.edit("three", json!({"trigger": cron("@daily")}));
    cluster.edit("itself", json!({"trigger": cron("@daily")}));
    assert!(links.iter().all(|(name, ..)| cluster.ready(name).starts_with("Resolved")));
    assert_eq!(cluster.jobs("one"), 1);
}

#[test]
fn no_consumer_starts_on_half_a_group_wherever_the_operator_dies() {
    for writes_before_crash in 0..5 {
        let mut cluster = Cluster::with([
            object("DataSetGroup", "both", json!({"store": "db", "datasets": ["a", "b"]})),
            transform("producer", "", "", json!(null)).with(json!({"outputs": [{"group": "both"}]})),
            transform("t", "", "c", on_change()).with(json!({"inputs": [{"group": "both"}]})),
        ]);
        cluster.down = true;
        cluster.succeed("producer");
        for _ in 0..writes_before_crash {
            let task = cluster.next_task().unwrap();
            assert!(
                !matches!(task.request, Request::CreateJob(..)) || cluster.revision("a") + cluster.revision("b") == 2
            );
            let response = cluster.api.execute(&task, cluster.now);
            cluster.engine.respond(task, response, cluster.now);
        }
        cluster.restart();
        cluster.succeed("t");
        assert_eq!((cluster.jobs("t"), cluster.revision("a"), cluster.revision("b")), (1, 1, 1));
    }
}

#[test]
fn freshness_follows_the_clock_and_the_data() {
    let mut cluster = Cluster::with([dataset("a").with(json!({"freshness": "1h"}))]);
    let fresh = |cluster: &Cluster| cluster.condition(Kind::DataSet, "a", FRESH);
    assert!(fresh(&cluster).starts_with("NeverUpdated"));
    cluster.signal("a");
    cluster.wait(3599);
    assert_eq!(fresh(&cluster), "Fresh: fresh until 2026-03-02T13:00:30Z");
    cluster.wait(1);
    assert!(fresh(&cluster).starts_with("Stale"));
}
