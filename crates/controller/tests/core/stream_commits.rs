//! The commits of a streaming sync, whose workers' logs the tests write.

use std::collections::BTreeMap;

use datakit_api::{
    DataSetSpec, Kind,
    status::{COMMITTING, FRESH},
    stream_report::StreamReport,
};
use datakit_planner::trigger::{PodFacts, PodState};
use serde_json::{Value, json};

use crate::{
    fake::{Cluster, key},
    manifests::*,
};

struct Stream {
    cluster: Cluster,
    /// By pod. An error is that of reading its log.
    logs: BTreeMap<String, Result<StreamReport, String>>,
}

impl Stream {
    /// `t` writes `b`, which `next` follows.
    fn new(spec: Value, output: Value) -> Stream {
        let stream = sync("t", "a", "b").with(json!({"mode": "streaming"})).with(spec);
        let cluster = Cluster::with([dataset("b").with(output), stream, transform("next", "b", "c", on_change())]);
        Stream { cluster, logs: BTreeMap::new() }
    }

    fn start(&mut self, pod: &str, restarts: i32) {
        let workload = self.cluster.api.deployments.keys().next().unwrap().clone();
        let (name, state, now) = (pod.into(), PodState::Running, self.cluster.now);
        let facts = PodFacts { name, workload, state, restarts, logs_commits: true, ..PodFacts::default() };
        self.cluster.api.put_pod(key("t"), facts);
        self.cluster.settle();
        self.logs.insert(pod.into(), Ok(StreamReport { started_at: now, active_at: now, ..StreamReport::default() }));
    }

    /// As the runner does, it counts its first commit as a change.
    fn commit(&mut self, pod: &str, changes: bool) {
        let report = self.logs.get_mut(pod).unwrap().as_mut().unwrap();
        let count = report.changes.entry("b".into()).or_default();
        *count = (*count + i64::from(changes)).max(1);
        (report.synced_at, report.active_at) = (Some(self.cluster.now), self.cluster.now);
    }

    /// Calls `each_second` while the time passes.
    fn pass(&mut self, seconds: u32, each_second: impl Fn(&mut Stream)) {
        for _ in 0..seconds {
            each_second(self);
            let cluster = &mut self.cluster;
            while let Some(read) = cluster.engine.take_log_read(cluster.now) {
                let tail = self.logs[&read.pod].clone().map(|report| report.encode());
                cluster.engine.take_in_log(read, tail, cluster.now);
            }
            cluster.wait(1);
        }
    }

    fn revision(&self) -> i64 {
        self.cluster.revision("b")
    }
}

fn committing() -> Stream {
    let mut stream = Stream::new(json!({}), json!({}));
    stream.start("one", 0);
    stream.pass(5, |stream| stream.commit("one", false));
    assert_eq!((stream.revision(), stream.cluster.jobs("next")), (1, 1));
    stream
}

#[test]
fn a_busy_stream_advances_a_revision_every_ten_seconds() {
    let mut stream = committing();
    stream.pass(100, |stream| stream.commit("one", true));
    assert_eq!(stream.revision(), 11);
    let status = &stream.cluster.api.get::<DataSetSpec>(&key("b")).unwrap().status;
    assert!(stream.cluster.now.duration_since(status.last_synced.unwrap()).as_secs() <= 10);
    stream.pass(60, |_| {});
    assert_eq!(stream.revision(), 12, "the last commits count too");
}

#[test]
fn an_idle_stream_costs_few_writes_and_stays_fresh() {
    for (output, most_writes) in [(json!({}), 24), (json!({"freshness": "3m"}), 120)] {
        let mut stream = Stream::new(json!({}), output);
        stream.start("one", 0);
        stream.pass(5, |stream| stream.commit("one", false));
        stream.cluster.succeed("next");
        let before = stream.cluster.api.writes;
        stream.pass(3600, |stream| {
            stream.commit("one", false);
            let conditions = &stream.cluster.api.get::<DataSetSpec>(&key("b")).unwrap().status.conditions;
            assert!(conditions.get(FRESH).is_none_or(|fresh| fresh.reason == "Fresh"));
        });
        assert_eq!(stream.revision(), 1);
        assert!(stream.cluster.api.writes - before <= most_writes, "{}", stream.cluster.api.writes - before);
    }
}

#[test]
fn a_new_leader_counts_what_the_last_one_missed_and_nothing_twice() {
    let mut stream = committing();
    let before = stream.cluster.api.writes;
    stream.cluster.restart();
    stream.pass(30, |_| {});
    assert_eq!((stream.revision(), stream.cluster.api.writes), (1, before));
    stream.commit("one", true);
    stream.cluster.restart();
    stream.pass(30, |_| {});
    assert_eq!(stream.revision(), 2);
}

#[test]
fn a_worker_that_dies_may_have_committed() {
    let mut stream = committing();
    stream.start("one", 1);
    stream.pass(11, |stream| stream.commit("one", false));
    assert_eq!(stream.revision(), 2, "the counts of two processes are equal");
    stream.cluster.edit("t", json!({"suspend": true}));
    stream.cluster.down = true;
    stream.cluster.remove_pod("one");
    stream.cluster.restart();
    stream.pass(30, |_| {});
    assert_eq!(stream.revision(), 3);
    assert!(stream.cluster.status("t").commits.is_empty() && stream.cluster.engine.next_log_read().is_none());
}

#[test]
fn a_worker_that_only_crashes_changes_nothing() {
    let mut stream = Stream::new(json!({}), json!({}));
    for restarts in 0..3 {
        stream.start("one", restarts);
        stream.pass(20, |_| {});
    }
    stream.cluster.remove_pod("one");
    assert_eq!(stream.revision(), 0);
}

#[test]
fn one_stalled_shard_makes_the_output_stale() {
    let mut stream = Stream::new(json!({"replicas": 2}), json!({"freshness": "5m"}));
    for pod in ["one", "two"] {
        stream.start(pod, 0);
        stream.commit(pod, true);
    }
    stream.pass(650, |stream| stream.commit("one", true));
    assert!(stream.cluster.condition(Kind::DataSet, "b", FRESH).starts_with("Stale"));
    assert!(stream.cluster.condition(Kind::Transform, "t", COMMITTING).starts_with("Committing"));
    stream.pass(30, |stream| stream.commit("one", true));
    let stalled = stream.cluster.condition(Kind::Transform, "t", COMMITTING);
    assert!(stalled.starts_with("StreamStalled: nothing has moved in two since"), "{stalled}");
    stream.commit("two", false);
    stream.pass(11, |_| {});
    assert!(stream.cluster.condition(Kind::DataSet, "b", FRESH).starts_with("Fresh"));
}

#[test]
fn a_log_that_cannot_be_read_is_named_and_caught_up_with() {
    let mut stream = committing();
    stream.commit("one", true);
    let log = stream.logs.insert("one".into(), Err("forbidden".into())).unwrap();
    stream.pass(20, |_| {});
    let unknown = stream.cluster.condition(Kind::Transform, "t", COMMITTING);
    assert!(unknown.starts_with("NotReported") && unknown.ends_with("forbidden"), "{unknown}");
    stream.logs.insert("one".into(), log);
    stream.pass(11, |_| {});
    assert_eq!(stream.revision(), 2);
}
