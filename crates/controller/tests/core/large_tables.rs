//! Syncs that take long, have shards, or read a window.

use datakit_api::{Kind, names::annotation::BACKFILL_REQUESTED, status::BackfillPhase};
use serde_json::{Value, json};

use crate::{fake::Cluster, manifests::*};

fn built_in(objects: impl IntoIterator<Item = Value>) -> Cluster {
    let connector =
        object("Connector", "postgres", json!({"type": "postgres", "capabilities": ["source", "destination"]}));
    let mut cluster = Cluster::with([]);
    cluster.delete(Kind::Connector, "postgres");
    cluster.apply_all([connector].into_iter().chain(objects));
    cluster
}

fn daily() -> Value {
    sync("t", "a", "b").with(json!({"trigger": cron("@daily")}))
}

fn windowed() -> Value {
    dataset("a").with(json!({"window": {"column": "at"}}))
}

#[test]
fn only_a_built_in_sync_has_no_default_deadline() {
    let timed = sync("t", "a", "b").with(json!({"timeout": "1h"}));
    let clusters = [built_in([sync("t", "a", "b")]), built_in([timed]), Cluster::with([sync("t", "a", "b")])];
    let deadlines = clusters.map(|mut cluster| {
        cluster.request("t");
        cluster.last("t").job.spec.as_ref().unwrap().active_deadline_seconds
    });
    assert_eq!(deadlines, [None, Some(3600), Some(1800)]);
}

#[test]
fn only_shards_that_share_a_commit_are_made_again() {
    let sharded = || [sync("t", "a", "b").with(json!({"cloudquery": {"shards": 4}}))];
    let limits = [built_in(sharded()), Cluster::with(sharded())].map(|mut cluster| {
        cluster.request("t");
        cluster.last("t").job.spec.as_ref().unwrap().backoff_limit
    });
    assert_eq!(limits, [Some(6), Some(0)]);
}

#[test]
fn a_backfill_of_a_sync_needs_a_window() {
    let mut cluster = built_in([daily()]);
    cluster.annotate(Kind::Transform, "t", BACKFILL_REQUESTED, "2020-01-01T00:00:00Z/2020-01-01T00:00:00Z");
    let said = cluster.status("t").backfill.as_ref().unwrap().to_string();
    assert!(said.starts_with("Refused") && said.contains("spec.window") && cluster.jobs("t") == 0, "{said}");
    cluster.apply(windowed());
    cluster.annotate(Kind::Transform, "t", BACKFILL_REQUESTED, "2020-01-02T00:00:00Z/2020-01-02T00:00:00Z");
    cluster.succeed("t");
    assert_eq!(cluster.status("t").backfill.as_ref().unwrap().phase, BackfillPhase::Completed);
    assert_eq!((cluster.last("t").stamp.copied_until, cluster.status("t").copied_until), (None, None));
}

#[test]
fn the_range_of_a_slot_that_failed_or_was_missed_goes_to_the_next_run() {
    const DAY: i64 = 86_400;
    let mut cluster = built_in([windowed(), daily()]);
    cluster.wait(DAY);
    cluster.succeed("t");
    let copied = cluster.last("t").stamp.run.slot;
    cluster.wait(DAY);
    cluster.fail("t");
    cluster.wait(3 * DAY);
    assert!(copied.is_some() && cluster.jobs("t") == 3);
    assert_eq!(cluster.last("t").stamp.copied_until, copied);
    cluster.succeed("t");
    assert_eq!(cluster.status("t").copied_until, cluster.last("t").stamp.run.slot);
}
