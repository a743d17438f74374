//! A Store's watcher, whose pod the tests play.

use datakit_api::{
    Kind, WatchReport, WatchedSlots,
    names::annotation,
    run_report::RunReport,
    run_spec::RunSpec,
    status::{Reason, WATCHED},
};
use datakit_controller::engine::Response;
use datakit_planner::{resolve::watcher_key, trigger::PodState};
use serde_json::{Value, json};

use crate::{
    fake::{Cluster, key},
    manifests::*,
};

fn watched(name: &str) -> Value {
    dataset(name).with(json!({"watch": {}}))
}

fn watchers(cluster: &Cluster) -> Vec<String> {
    let jobs = cluster.api.jobs.iter().filter(|(_, (owner, _))| *owner == watcher_key(&key("db")));
    jobs.map(|(name, _)| name.clone()).collect()
}

/// Starts the one watcher's pod, and gives its name and what it was told.
fn start(cluster: &mut Cluster) -> (String, RunSpec) {
    cluster.wait(2);
    let [name] = &watchers(cluster)[..] else { panic!("{:?}", watchers(cluster)) };
    cluster.api.schedule(name);
    cluster.api.set_pod_state(name, PodState::Running);
    let job = &cluster.api.created.iter().rfind(|created| created.stamp.run.job == *name).unwrap().job;
    let annotations = job.spec.as_ref().unwrap().template.metadata.as_ref().unwrap().annotations.as_ref().unwrap();
    (name.clone(), serde_json::from_str(&annotations[annotation::RUN_SPEC]).unwrap())
}

fn report(cluster: &mut Cluster, pod: &str, report: WatchReport) {
    let report = RunReport { watch: Some(report.into()), ..RunReport::default() };
    cluster.api.exit(pod, Reason::Completed, Some(report), cluster.now);
    cluster.api.conclude(pod, cluster.now);
}

fn condition(cluster: &Cluster) -> String {
    cluster.condition(Kind::DataSet, "a", WATCHED)
}

#[test]
fn each_change_counts_once_whatever_is_lost() {
    for seed in 0..100 {
        let (mut random, names) = (fastrand::Rng::with_seed(seed), ["a", "b", "c"]);
        let (mut cluster, mut versions) = (Cluster::with(names.map(watched)), [1; 3]);
        for _ in 0..30 {
            let (pod, spec) = start(&mut cluster);
            let told = spec.watch.unwrap().datasets.into_iter().map(|it| it.token);
            let news = told.zip(versions.map(|it: i64| it.to_string())).enumerate();
            let tokens: std::collections::BTreeMap<_, _> = news
                .filter(|(_, (told, now))| told.as_ref() != Some(now))
                .map(|(index, (_, now))| (index, now))
                .collect();
            if tokens.is_empty() {
                assert_eq!(names.map(|name| cluster.revision(name)), versions, "seed {seed}");
                versions[random.usize(0..3)] += 1;
                cluster.api.exit(&pod, Reason::Evicted, None, cluster.now);
            } else {
                report(&mut cluster, &pod, WatchReport { tokens, ..WatchReport::default() });
            }
            if random.u8(..4) == 0 {
                cluster.api.delete_job(&pod, cluster.now);
                cluster.api.remove_pod(&pod);
            }
            // A crash between any two writes, with the answer to the last one lost.
            for _ in 0..random.usize(0..5) {
                let Some(task) = cluster.next_task() else { break };
                let response = cluster.api.execute(&task, cluster.now);
                cluster.engine.respond(task, if random.bool() { response } else { Response::Failed }, cluster.now);
            }
            if random.bool() {
                cluster.restart();
            }
            cluster.wait(120);
        }
        let writes = cluster.api.writes;
        cluster.restart();
        cluster.wait(3600);
        assert_eq!(cluster.api.writes, writes, "seed {seed}");
    }
}

#[test]
fn a_watcher_that_crashes_or_is_refused_says_so_and_comes_back() {
    let mut cluster = Cluster::with([watched("a")]);
    let (pod, _) = start(&mut cluster);
    cluster.api.exit(&pod, Reason::OutOfMemory, None, cluster.now);
    cluster.settle();
    cluster.wait(20);
    assert_eq!(
        (condition(&cluster).as_str(), watchers(&cluster).len()),
        ("WatchFailed: the watcher of store \"db\": it broke", 0)
    );
    cluster.api.quota = Some("exceeded quota".into());
    cluster.wait(20);
    assert!(condition(&cluster).ends_with("exceeded quota"), "{}", condition(&cluster));
    cluster.api.quota = None;
    cluster.wait(120);
    let (pod, _) = start(&mut cluster);
    report(&mut cluster, &pod, WatchReport { tokens: [(0, String::new())].into(), ..WatchReport::default() });
    cluster.wait(1);
    assert!(condition(&cluster).starts_with("Watching") && cluster.revision("a") == 0);
}

#[test]
fn a_slot_is_watched_until_it_is_gone_even_after_its_transform() {
    let built_in = connector("postgres", "postgres", None).with(json!({"plugin": null}));
    let mut cluster =
        Cluster::with([built_in, sync("t", "a", "b").with(json!({"cloudquery": {"replication": "logical"}}))]);
    let slot = datakit_spec::tables::slot_prefix("team/t") + "5";
    let lag = |bytes| WatchReport { slots: Some([(slot.clone(), bytes)].into()), ..WatchReport::default() };
    let (pod, _) = start(&mut cluster);
    report(&mut cluster, &pod, lag(Some(7)));
    cluster.wait(1);
    assert_eq!(cluster.status("t").replication.as_ref().unwrap().lag_bytes, Some(7));
    cluster.delete(Kind::Transform, "t");
    let (pod, _) = start(&mut cluster);
    report(&mut cluster, &pod, lag(None));
    cluster.wait(1);
    assert!(watchers(&cluster).is_empty());
}

fn replicating(name: &str) -> Value {
    sync(name, "a", "b").with(json!({"cloudquery": {"replication": "logical"}}))
}

fn slot() -> String {
    datakit_spec::tables::slot_prefix("team/t") + "5"
}

/// The Transform `t` has had a slot, which the watcher has seen.
fn with_slot() -> Cluster {
    let built_in = connector("postgres", "postgres", None).with(json!({"plugin": null}));
    let mut cluster = Cluster::with([built_in, replicating("t")]);
    let (pod, _) = start(&mut cluster);
    report(&mut cluster, &pod, WatchReport { slots: Some([(slot(), Some(7))].into()), ..WatchReport::default() });
    cluster.wait(1);
    cluster
}

fn told_of_slots(cluster: &mut Cluster) -> WatchedSlots {
    start(cluster).1.watch.unwrap().slots.unwrap()
}

fn is_due(cluster: &mut Cluster) -> bool {
    told_of_slots(cluster).unclaimed.get(&slot()).is_some_and(|it| it.is_due)
}

fn report_idle(cluster: &mut Cluster, position: Option<u64>) {
    let (pod, _) = start(cluster);
    let idle_slots = [(slot(), position)].into();
    report(cluster, &pod, WatchReport { slots: Some([].into()), idle_slots, ..WatchReport::default() });
    cluster.wait(1);
}

#[test]
fn a_slot_is_due_an_hour_after_it_was_last_claimed_or_read() {
    let interruptions: [&dyn Fn(&mut Cluster); 3] = [&|_| {}, &|cluster| report_idle(cluster, None), &|cluster| {
        cluster.apply(replicating("t"));
        cluster.delete(Kind::Transform, "t");
    }];
    for (index, interrupt) in interruptions.into_iter().enumerate() {
        let mut cluster = with_slot();
        cluster.delete(Kind::Transform, "t");
        report_idle(&mut cluster, Some(100));
        cluster.wait(3000);
        interrupt(&mut cluster);
        report_idle(&mut cluster, Some(if index == 0 { 200 } else { 100 }));
        cluster.restart();
        cluster.wait(3500);
        assert!(!is_due(&mut cluster), "{index}");
        cluster.wait(100);
        assert!(is_due(&mut cluster), "{index}");

        let (pod, _) = start(&mut cluster);
        let slots = Some([(slot(), None)].into());
        report(&mut cluster, &pod, WatchReport { slots, dropped_slots: vec![slot()], ..WatchReport::default() });
        cluster.wait(1);
        assert!(watchers(&cluster).is_empty());
    }
}

#[test]
fn a_slot_that_the_watcher_does_not_know_for_ours_is_never_due() {
    let mut cluster = with_slot();
    cluster.delete(Kind::Transform, "t");
    report_idle(&mut cluster, None);
    cluster.wait(100_000);
    assert!(!is_due(&mut cluster));
}

#[test]
fn a_slot_is_claimed_by_any_transform_that_goes_by_its_name() {
    let named = |name: &str, source: &str| replicating(name).with(json!({"cloudquery": {"sourceName": source}}));
    for (transform, claims) in [
        (replicating("t").with(json!({"suspend": true})), true),
        (replicating("t").with(json!({"inputs": [{"dataset": "gone"}]})), true),
        (named("renamed", "t"), true),
        (named("invalid", "t").with(json!({"timeout": "0s"})), true),
        (named("moved", "team/t").with_metadata(json!({"namespace": "other"})), true),
        (replicating("t").with_metadata(json!({"namespace": "other"})), false),
        (sync("t", "a", "b"), false),
    ] {
        let mut cluster = with_slot();
        cluster.delete(Kind::Transform, "t");
        report_idle(&mut cluster, Some(100));
        cluster.apply(transform.clone());
        cluster.wait(7200);
        assert_eq!(is_due(&mut cluster), !claims, "{transform}");
    }
}

#[test]
fn the_slots_are_looked_at_once_more_after_a_transform_that_was_too_quick_to_be_seen() {
    let built_in = connector("postgres", "postgres", None).with(json!({"plugin": null}));
    let mut cluster = Cluster::with([built_in, replicating("t")]);
    assert!(!told_of_slots(&mut cluster).must_report);
    cluster.delete(Kind::Transform, "t");
    let (pod, spec) = start(&mut cluster);
    assert!(spec.watch.unwrap().slots.unwrap().must_report);
    report(&mut cluster, &pod, WatchReport { slots: Some([].into()), ..WatchReport::default() });
    cluster.wait(1);
    assert!(watchers(&cluster).is_empty());
}

#[test]
fn what_cannot_be_followed_is_not_ready() {
    let built_in = connector("postgres", "postgres", None).with(json!({"plugin": null}));
    let (logical, cursor) = (json!({"replication": "logical"}), json!({"cursor": {"column": "n"}}));
    let unique = json!({"schema": [{"name": "n", "type": "integer", "unique": true}]});
    let cases = [
        (vec![], logical.clone(), "only the built-in PostgreSQL or MySQL connector replicates"),
        (vec![dataset("a").with(cursor)], json!({"incremental": true}), "reads by a column"),
        (vec![built_in.clone()], json!({"replication": "logical", "shards": 2}), "one pod reads a database's log"),
        (vec![built_in, dataset("b").with(unique)], logical, "the check unique needs every row"),
    ];
    for (objects, options, message) in cases {
        let cluster =
            Cluster::with(objects.into_iter().chain([sync("t", "a", "b").with(json!({"cloudquery": options}))]));
        assert!(cluster.ready("t").contains(message), "{}", cluster.ready("t"));
    }
}
