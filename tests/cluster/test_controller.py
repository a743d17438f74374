"""What the operator costs a cluster, and what it must not be stopped by."""

import time

import pytest

from testbed import chart
from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support import etcd, sketches
from tests.support.namespace import Namespace, condition
from tests.support.objects import datakit, pod
from tests.support.rig import Rig, received
from tests.support.sketches import dataset, step, store, transform
from tests.support.workloads import ON_CHANGE

QUIET_SECONDS = 60


def add_undecodable(rig, name):
    """As an older CRD could have admitted it."""
    etcd.put(rig.plane, rig.name, [transform(name, replicas="many")])


def add_unreadable_status(rig, name):
    rig.add(transform(name, outputs=[]))
    rig.patch("transforms", name, {"status": {"nextRun": "soon", "jobCount": 7}}, "status")


def test_one_object_that_does_not_decode_leaves_the_other_99_alone(rig):
    add_undecodable(rig, "t-50")
    rig.add(*(transform(f"t-{n}", outputs=[]) for n in range(100) if n != 50))
    rig.start()
    rig.wait_observed()
    ready = {one["metadata"]["name"]: condition(one, "Ready") for one in rig.items("transforms")}
    bad = ready.pop("t-50")
    assert [one["status"] for one in ready.values()] == ["True"] * 99
    assert (bad["status"], bad["reason"]) == ("False", "InvalidSpec")
    assert "spec.replicas" in bad["message"]
    assert rig.wait_event("t-50", "InvalidSpec")["type"] == "Warning"

    rig.edit("transforms", "t-50", replicas=None, outputs=[])
    rig.wait_condition("transforms", "t-50")


def test_a_status_that_does_not_decode_is_reported_and_kept(rig):
    add_unreadable_status(rig, "odd")
    rig.request_run("odd")
    rig.start()
    assert "status.nextRun" in rig.wait_event("odd", "StatusUnreadable")["message"]
    rig.wait_caught_up()
    assert rig.status("transforms", "odd")["nextRun"] == "soon"

    rig.patch("transforms", "odd", {"status": {"nextRun": None}}, "status")
    rig.wait_job("odd", 8)


def settle_one_of_everything(rig):
    never = {"policy": "schedule", "schedule": {"cron": "0 0 30 2 *"}}
    leap_day = {"policy": "schedule", "schedule": {"cron": "7 3 29 2 *"}}
    add_undecodable(rig, "undecodable")
    rig.add(
        *step("succeeded"),
        *step("failed"),
        *step("running"),
        *step("scheduled", trigger=leap_day),
        *step("suspended", suspend=True),
        *step("stream", mode="streaming"),
        *step("stream-down", mode="streaming"),
        *step("no-input", ["missing"]),
        *step("no-slot", trigger=never),
        *step("hen", ["egg"], trigger=ON_CHANGE),
        *step("egg", ["hen"], trigger=ON_CHANGE),
        store("no-connector", connector="missing"),
        dataset("no-store", store="missing"),
        dataset("stale", freshness="1s"),
        dataset("leaky", schema=[{"name": "email", "type": "string", "pii": True}]),
        datakit("DataSetGroup", "partial", store="main", datasets=["source", "missing"]),
    )
    replica = rig.start_candidate("--watch-timeout=5s")
    rig.run("succeeded", 1)
    rig.run("failed", 1, succeeded=False)
    rig.request_run("running")
    [worker] = wait_until(lambda: rig.items("pods", f"{sketches.PREFIX}transform=stream"), "a pod")
    up = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
    rig.patch("pods", worker["metadata"]["name"], {"status": up}, "status")
    rig.wait_condition("transforms", "stream", "Available")
    rig.wait_condition("datasets", "stale", "Fresh", "False")
    rig.wait_revision("succeeded", 1)
    rig.wait_observed()
    # Events are sent last, so with this one all else has been written.
    rig.wait_event("running", "RunStarted")
    rig.add(dataset("marker", store="missing"))
    rig.wait_event("marker", "StoreNotFound")
    return replica


def test_nothing_but_the_lease_is_written_once_all_is_settled_even_after_a_restart(rig):
    with Rig.on(rig.plane) as other:
        steady, restarted = settle_one_of_everything(rig), settle_one_of_everything(other)
        settled, renewed = time.time(), rig.lease()["renewTime"]
        restarted.restart()
        wait_until(lambda: restarted.role() == "leading", "the restart")

        for _ in range(QUIET_SECONDS):
            time.sleep(1)
            assert [replica.get("/healthz") for replica in (steady, restarted)] == [
                (200, "ok\n")
            ] * 2
        for replica in (steady, restarted):
            last = max(replica.writes(), key=received)
            assert received(last) < settled, last
        assert rig.lease()["renewTime"] > renewed


def test_a_namespace_can_be_deleted_while_the_operator_is_off(rig):
    group = datakit("DataSetGroup", "all", store="main", datasets=["batch", "stream"])
    rig.add(*step("batch", trigger=None), *step("stream", mode="streaming"), group)
    replica = rig.start()
    rig.wait_job("batch", 1)
    wait_until(lambda: rig.items("deployments"), "the stream")
    rig.wait_observed()
    replica.process.stop()
    rig.kube.call("DELETE", f"/api/v1/namespaces/{rig.name}")
    wait_until(lambda: rig.kube.get("namespaces", rig.name) is None, "the namespace to go")


# The garbage collector would spend more on these objects than all else together.
@pytest.mark.parametrize("control_plane", [["--controllers=serviceaccount"]], indirect=True)
def test_unrelated_jobs_and_pods_cost_no_memory(lone_rig):
    rig, count = lone_rig, 10_000
    rig.add(*step("copy"))
    replica = rig.start(everywhere=True)
    rig.run("copy", 1)
    before = replica.heap_kib()

    pods = [pod(f"other-{n}", "example.test/busybox:1") for n in range(count)]
    job = {"apiVersion": "batch/v1", "kind": "Job", "spec": {"template": {"spec": pods[0]["spec"]}}}
    etcd.put(rig.plane, rig.name, pods + [job | {"metadata": one["metadata"]} for one in pods])

    def served(plural):
        page = rig.kube.call("GET", resource_path(plural, rig.name) + "?limit=1")
        return page["metadata"].get("remainingItemCount", 0) + 1

    wait_until(lambda: min(served("pods"), served("jobs")) >= count, "the API server to have them")

    # This Job's events come after theirs.
    rig.run("copy", 2)
    watched = replica.heap_kib()
    replica.restart()
    rig.run("copy", 3)
    print(f"heap in KiB: {before}, then {watched}, and {replica.heap_kib()} after a restart")
    # Even 50 bytes for each would be more.
    assert max(watched, replica.heap_kib()) - before < 950


def test_named_namespaces_are_served_with_roles_alone(lone_rig):
    rig, kube = lone_rig, lone_rig.kube
    cell, outside = Namespace.create(kube, name="dk-east"), Rig.on(rig.plane)
    chart.install(kube, {"replicaCount": 0, "watchNamespaces": [rig.name, cell.name]})
    ask = ["auth", "can-i", "list", "transforms", "-n", outside.name, "--as", chart.OPERATOR_USER]
    wait_until(lambda: kube.kubectl(*ask, check=False).stdout == "no\n", "the narrower roles")
    cell.apply(store(allowedNamespaces=[rig.name]))
    outside.add(*step("ignored", trigger=None))
    across = [{"dataset": "source", "cell": "east"}]
    rig.add(*step("copy", inputs=across, historyLimit=0), *step("stream", mode="streaming"))

    deployment = kube.get("deployments", chart.RELEASE, chart.NAMESPACE)
    args = deployment["spec"]["template"]["spec"]["containers"][0]["args"]
    replica = rig.start(*(arg for arg in args if "--http-address" not in arg), everywhere=True)
    assert rig.run("copy", 1)["phase"] == "Succeeded"
    rig.wait_event("copy", "RunSucceeded")
    wait_until(lambda: not rig.jobs("copy") and rig.items("deployments"), "pruning, and the stream")
    cell.wait_condition("stores", "main")
    rig.wait_condition("connectors", "sketch")

    assert [line for line in replica.log() if "forbidden" in str(line)] == []
    assert [one for one in replica.writes() if one["responseStatus"]["code"] == 403] == []
    assert outside.status("transforms", "ignored") == {"observedGeneration": -1}
