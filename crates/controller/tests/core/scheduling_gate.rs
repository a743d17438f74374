//! Of the pods that the Job controller makes for one shard, one runs.

use std::collections::BTreeSet;

use datakit_api::status::Reason;
use datakit_controller::engine::{Observation, Progress, Resource, Source};
use datakit_planner::{
    resolve::Settings,
    trigger::{PodFacts, PodState},
};
use fastrand::Rng;
use serde_json::json;

use crate::{
    fake::{Cluster, key, start_engine},
    manifests::*,
};

fn requested() -> Cluster {
    let mut cluster = Cluster::with([transform("t", "a", "b", manual())]);
    cluster.request("t");
    cluster
}

fn make_pod(cluster: &mut Cluster, name: &str, pod: PodFacts) {
    let workload = cluster.last("t").stamp.run.job.clone();
    cluster.api.put_pod(key("t"), PodFacts { name: name.into(), workload, is_gated: true, ..pod });
}

fn ungated(cluster: &Cluster) -> Vec<&str> {
    cluster.api.pods.values().filter(|(_, pod)| !pod.is_gated).map(|(_, pod)| pod.name.as_str()).collect()
}

#[test]
fn one_pod_of_each_shard_is_let_through_and_every_pod_of_a_copy() {
    let mut cluster = requested();
    let template = &cluster.last("t").job.spec.as_ref().unwrap().template;
    assert_eq!(
        json!(template.spec.as_ref().unwrap().scheduling_gates),
        json!([{"name": "datakit.infoblox.dev/one-pod"}])
    );
    let pods = [("copy", 0, true), ("z0", 0, false), ("a0", 0, false), ("a1", 1, false), ("z1", 1, false)];
    for (name, shard, is_copy) in pods {
        make_pod(&mut cluster, name, PodFacts { shard, is_copy, ..PodFacts::default() });
    }
    cluster.settle();
    assert_eq!(ungated(&cluster), ["a1", "copy", "z0"]);
}

#[test]
fn a_second_pod_runs_only_in_place_of_one_that_was_taken_away() {
    for (end, runs) in [(Reason::Completed, false), (Reason::Error, false), (Reason::Evicted, true)] {
        let mut cluster = requested();
        ["first", "second"].iter().for_each(|name| make_pod(&mut cluster, name, PodFacts::default()));
        cluster.settle();
        cluster.api.set_pod_state("first", PodState::Running);
        cluster.restart();
        assert_eq!(ungated(&cluster), ["first"]);
        cluster.api.exit("first", end, None, cluster.now);
        cluster.settle();
        cluster.remove_pod("first");
        assert_eq!(ungated(&cluster) == ["second"], runs, "{end:?}");
    }
}

#[test]
fn a_run_whose_pod_waited_out_its_start_timeout_for_the_operator_is_not_lost() {
    let mut cluster = requested();
    cluster.down = true;
    let job = cluster.last("t").stamp.run.job.clone();
    cluster.api.schedule(&job);
    cluster.wait(900);
    cluster.restart();
    assert_eq!(ungated(&cluster), [""; 0]);
    cluster.remove_pod(&job);
    let last = cluster.status("t").last_run.as_ref().unwrap();
    assert!(last.message.as_ref().unwrap().contains("scheduling gate"), "{last:?}");
    cluster.succeed("t");
    let next = &cluster.last("t").stamp.run;
    assert_eq!((&next.id, next.attempt, cluster.jobs("t"), cluster.revision("b")), (&job, 1, 2, 1));
}

#[test]
fn no_pod_is_picked_from_half_a_list() {
    let (mut cluster, pods) = (requested(), Source { resource: Resource::Pod, namespace: None });
    ["z", "a"].iter().for_each(|name| make_pod(&mut cluster, name, PodFacts::default()));
    cluster.engine.observe(Observation::Listing(pods.clone()));
    cluster.api.list(&pods);
    for event in cluster.api.events.remove(&Resource::Pod).unwrap() {
        assert_eq!(ungated(&cluster), [""; 0]);
        cluster.engine.observe(event);
        cluster.settle();
    }
    assert_eq!(ungated(&cluster), ["z"]);
}

#[test]
fn late_requests_stale_watches_lists_and_crashes_never_let_two_through() {
    let pods = Source { resource: Resource::Pod, namespace: None };
    for seed in 0..300 {
        let (mut cluster, mut random, mut in_flight) = (requested(), Rng::with_seed(seed), Vec::new());
        let mut names = BTreeSet::new();
        for step in 0..60 {
            match random.u32(0..12) {
                // A new pod, or another controller's change to one that still waits.
                turn if turn < 2 || step == 0 => {
                    let name = random.u32(0..3).to_string();
                    if !ungated(&cluster).contains(&name.as_str()) {
                        make_pod(&mut cluster, &name, PodFacts::default());
                    }
                    names.insert(name);
                }
                2 if !in_flight.is_empty() && step > 30 => {
                    cluster.api.do_chore(&in_flight.swap_remove(random.usize(..in_flight.len())), cluster.now)
                }
                3 if random.u32(0..4) == 0 => cluster.engine = start_engine(&mut cluster.api, Settings::default()),
                4 if random.bool() => {
                    cluster.engine.observe(Observation::Listing(pods.clone()));
                    cluster.api.list(&pods);
                }
                _ => {
                    let events = Vec::from_iter(cluster.api.events.values_mut().filter_map(|it| it.pop_front()));
                    events.into_iter().for_each(|event| cluster.engine.observe(event));
                }
            }
            loop {
                match cluster.engine.advance(cluster.now) {
                    Progress::Idle => break,
                    Progress::Worked => {}
                    Progress::Send(task) => {
                        let response = cluster.api.execute(&task, cluster.now);
                        cluster.engine.respond(*task, response, cluster.now);
                    }
                }
            }
            in_flight.extend(cluster.engine.take_chore(cluster.now));
        }
        in_flight.iter().for_each(|chore| cluster.api.do_chore(chore, cluster.now));
        cluster.settle();
        assert_eq!(ungated(&cluster).len(), 1, "seed {seed}, of {names:?}");
    }
}
