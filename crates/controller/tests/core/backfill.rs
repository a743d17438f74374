//! Ranges of past slots.

use datakit_api::{
    Kind,
    names::annotation::BACKFILL_REQUESTED,
    status::{BackfillPhase, Cause},
};

use crate::{fake::Cluster, manifests::*};

fn backfilling(expression: &str, range: &str) -> Cluster {
    let mut cluster = Cluster::with([transform("t", "a", "b", cron(expression))]);
    cluster.annotate(Kind::Transform, "t", BACKFILL_REQUESTED, range);
    cluster
}

#[test]
fn slots_run_in_order_across_failures_and_restarts() {
    let mut cluster = backfilling("@daily", "2026-02-28T00:00:00Z/2030-01-01T00:00:00Z");
    cluster.succeed("t");
    cluster.restart();
    cluster.fail("t");
    cluster.succeed("t");
    let days: Vec<_> =
        cluster.created("t").map(|created| created.stamp.run.slot.unwrap().strftime("%m-%d").to_string()).collect();
    assert_eq!(days, ["02-28", "03-01", "03-02"]);
    let backfill = cluster.status("t").backfill.as_ref().unwrap();
    assert_eq!(
        (backfill.phase, backfill.total, backfill.succeeded, backfill.failed),
        (BackfillPhase::Completed, 3, 2, 1)
    );
    assert_eq!(backfill.failed_slots[0].to_string(), "2026-03-01T00:00:00Z");
}

#[test]
fn a_backfill_and_the_schedule_take_turns() {
    let mut cluster = backfilling("* * * * *", "2026-01-01T00:00:00Z/2026-01-02T00:00:00Z");
    for _ in 0..3 {
        cluster.wait(60);
        cluster.succeed("t");
    }
    let causes: Vec<_> = cluster.created("t").map(|created| created.stamp.run.cause).collect();
    assert_eq!(causes, [Cause::Backfill, Cause::Schedule, Cause::Backfill, Cause::Schedule]);
}

#[test]
fn removing_the_annotation_stops_it_and_putting_it_back_resumes() {
    let range = "2026-01-01T00:00:00Z/2026-01-09T00:00:00Z";
    let mut cluster = backfilling("@daily", range);
    cluster.annotate(Kind::Transform, "t", BACKFILL_REQUESTED, "");
    cluster.succeed("t");
    assert_eq!((cluster.jobs("t"), cluster.status("t").backfill.as_ref().unwrap().phase), (1, BackfillPhase::Stopped));
    cluster.annotate(Kind::Transform, "t", BACKFILL_REQUESTED, range);
    assert_eq!(cluster.last("t").stamp.run.slot.unwrap().to_string(), "2026-01-02T00:00:00Z");
}

#[test]
fn a_bad_range_is_refused_with_the_cure() {
    for (range, fix) in [
        ("last week", "write it as FROM/TO"),
        ("2026-02-01T00:00:00Z/2026-01-01T00:00:00Z", "ends before it starts"),
        ("2030-01-01T00:00:00Z/2030-01-02T00:00:00Z", "no past slot"),
        ("1970-01-01T00:00:00Z/2026-01-01T00:00:00Z", "over 10000 slots"),
    ] {
        let cluster = backfilling("* * * * *", range);
        assert!(
            cluster.jobs("t") == 0
                && cluster.status("t").backfill.as_ref().unwrap().message.as_ref().unwrap().contains(fix),
            "{range}"
        );
    }
}
