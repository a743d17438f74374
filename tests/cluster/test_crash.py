"""Real pods in a chain, under an operator and an API server that keep dying."""

import time
from collections import Counter

import pytest

from testbed import catalog, chart, state
from testbed.bed import Bed
from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support import sketches
from tests.support.rig import Rig, is_job_creation, stamp
from tests.support.workloads import ON_CHANGE

LAYERS, WIDTH, KILLS = 10, 5, 20
# Each Transform reads two of the layer before, so the chain is all diamonds.
READS = {
    f"t{layer}-{lane}": [f"t{layer - 1}-{(lane + k) % WIDTH}" for k in (0, 1)]
    if layer
    else ["source"]
    for layer in range(LAYERS)
    for lane in range(WIDTH)
}
# A kill follows one of these at once, and so parts it from the write that belongs after it.
MOMENTS = ("jobs", "transforms", "datasets")


@pytest.fixture
def own_cluster():
    """With a node. The shared one has an operator, and tests that need its API server."""
    with state.own() as run:
        cluster = Bed(run).cluster
        chart.install(cluster.kube, {"replicaCount": 0})
        cluster.kube.apply(sketches.CONNECTOR)
        cluster.provide("example.test/busybox:1")
        yield cluster


def let_through(pods):
    """A second pod of a Job keeps its scheduling gate until Kubernetes deletes it."""
    return [pod for pod in pods if not pod["spec"].get("schedulingGates")]


def revisions(rig):
    # A failed pod would stop the chain, and the test should say so and not time out.
    failed = resource_path("pods", rig.name) + "?fieldSelector=status.phase=Failed"
    assert [pod["status"] for pod in let_through(rig.kube.call("GET", failed)["items"])] == []
    found = {
        one["metadata"]["name"]: one["status"].get("revision") for one in rig.items("datasets")
    }
    return {name: found[name] for name in READS}


def wait_for_write(replica, resource, timeout):
    """Follow the audit log closely, and say whether the operator wrote such an object in time."""
    deadline = time.monotonic() + timeout
    with (replica.plane.kube.directory / "audit.log").open() as log:
        log.seek(0, 2)
        while time.monotonic() < deadline:
            if not (line := log.readline()):
                time.sleep(0.002)
            elif replica.token_id in line and f'"resource":"{resource}"' in line:
                return True
    return False


def restart_api_server(cluster):
    cluster.restart_api_server()
    # It is ready before its caches of custom resources are.
    paths = [resource_path(kind, None) for kind in chart.KINDS]
    wait_until(lambda: all(map(cluster.kube.serves, paths)), "the five kinds")


def run_chain_while_killing(cluster, rig, replica):
    """Returns how many times the chain was set off."""
    kills = waves = 0
    deadline = time.monotonic() + 900
    while kills < KILLS:
        done = sum(revisions(rig).values())
        assert time.monotonic() < deadline, f"{done} runs are done"
        # Should the chain finish first, it is run again: every kill must interrupt work.
        if done >= waves * len(READS):
            rig.announce_data()
            waves += 1
        # Two runs to a kill spread the kills along the chain.
        if done < 2 * kills - WIDTH:
            time.sleep(0.2)
        elif wait_for_write(replica, MOMENTS[kills % len(MOMENTS)], timeout=5):
            replica.restart()
            kills += 1
            if kills == KILLS // 2:
                restart_api_server(cluster)
    print(f"the last kill came after {done} of {waves * len(READS)} runs")
    wait_until(lambda: min(revisions(rig).values()) >= waves, "the chain to finish", 600)
    return waves


def owner(job):
    return job["metadata"]["ownerReferences"][0]["name"]


def assert_each_ran_after_its_inputs(jobs, pods):
    ended = {}
    for pod in pods:
        main = pod["status"]["containerStatuses"][0]["state"]["terminated"]
        assert main["exitCode"] == 0
        assert owner(pod) not in ended, "two pods of one Job ran"
        ended[owner(pod)] = main["finishedAt"]
    runs = {(owner(job), stamp(job)["number"]): job["metadata"] for job in jobs}
    assert set(ended) == {job["name"] for job in runs.values()}
    for (name, wave), job in runs.items():
        for parent in set(READS[name]) - {"source"}:
            assert ended[runs[parent, wave]["name"]] <= job["creationTimestamp"]


def test_no_run_is_lost_or_doubled_by_twenty_kills_and_an_api_server_restart(own_cluster):
    runner = f"{chart.REPOSITORY}:runner"
    own_cluster.load(runner, catalog.operator(own_cluster.state))
    with Rig.on(own_cluster.plane) as rig:
        for name, reads in READS.items():
            rig.add(*sketches.step(name, reads, trigger=ON_CHANGE, historyLimit=20))
        replica = rig.start_candidate(f"--runner-image={runner}")
        rig.wait_observed()
        each = dict.fromkeys(READS, run_chain_while_killing(own_cluster, rig, replica))
        rig.wait_caught_up()

        assert revisions(rig) == each
        writes, jobs = replica.writes(), rig.items("jobs")
        # No Job was deleted, so those that exist are all that were ever made.
        assert [one for one in writes if one["verb"] == "delete"] == []
        assert Counter(map(owner, jobs)) == each
        assert_each_ran_after_its_inputs(jobs, let_through(rig.items("pods")))

        # A kill can cost the audit log the answer to a creation, so it may show fewer.
        asked = list(filter(is_job_creation, writes))
        made = [one["objectRef"]["name"] for one in asked if one["responseStatus"]["code"] == 201]
        print(f"{len(asked)} requests made {len(jobs)} Jobs, and {len(made)} were answered 201")
        assert set(Counter(made).values()) == {1}
        assert set(made) <= {job["metadata"]["name"] for job in jobs}
