"""An eviction loses no run and doubles none."""

import pytest

from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support import workloads
from tests.support.transform import Transform
from tests.support.workloads import HELD, script, shell, table, transform


def evict(namespace, pod):
    name = pod["metadata"]["name"]
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
    namespace.kube.call("POST", resource_path("pods", namespace.name, name, "eviction"), eviction)


def test_an_evicted_run_starts_again_with_no_retry_policy(namespace):
    namespace.apply(*script("job", HELD))
    job = Transform(namespace, "job")
    request = job.request()
    pod = job.held(1)
    asked = pod["metadata"]["annotations"]
    assert asked["cluster-autoscaler.kubernetes.io/safe-to-evict"] == "false"
    assert asked["karpenter.sh/do-not-disrupt"] == "true"
    evict(namespace, pod)

    done, evicted = job.release(2), job.ended(number=1)
    assert (evicted["phase"], evicted["reason"]) == ("Failed", "Evicted")
    assert (done["id"], done["attempt"], done["request"]) == (evicted["id"], 1, request)
    namespace.wait_revision("out", 1)
    assert job.settle()["jobCount"] == 2


def test_an_evicted_sync_appends_each_row_once(cluster, namespace, database):
    *tables, _ = workloads.copy_numbers(database)
    append = {"writeMode": "append"}
    namespace.apply(
        *workloads.warehouse(cluster, "db", database, connector="shared-built-in-postgres"),
        workloads.BUILT_IN_POSTGRES,
        *tables,
        table("slow", "db"),
        table("late", "db"),
        transform("copy", ["numbers", "slow"], ["copied", "late"], cloudquery=append),
    )
    copy = Transform(namespace, "copy")
    with workloads.stalled_view(database, "slow"):
        run = copy.start()
        wait_until(lambda: workloads.is_stalled(database), "the sync to be midway")
        evict(namespace, copy.pod(run))
        assert copy.ended(number=1)["reason"] == "Evicted"
    copy.succeeded(number=2)
    assert workloads.copied(database) == [1, 2, 3]


@pytest.mark.exclusive
def test_a_drain_repeats_only_what_it_cut_short(namespace):
    namespace.apply(
        *script("busy", HELD),
        transform("done", ["in"], [], **shell("true")),
        transform("stream", ["in"], [], mode="streaming", **shell(HELD)),
    )
    busy, done, stream = (Transform(namespace, name) for name in ("busy", "done", "stream"))
    busy.request()
    done.run()
    busy.held(1)
    stream.wait_condition("Available")
    # The operator's own pods would have no other node to go to.
    workloads_only = "--pod-selector=datakit.infoblox.dev/transform in (busy,done,stream)"
    [node] = [one["metadata"]["name"] for one in namespace.kube.items("nodes")]
    try:
        namespace.kube.kubectl("drain", node, workloads_only, "--delete-emptydir-data")
        busy.wait_saying("unschedulable")
    finally:
        namespace.kube.kubectl("uncordon", node)

    assert busy.release(2)["attempt"] == 1
    namespace.wait_revision("out", 1)
    stream.wait_condition("Available")
    assert (busy.settle()["jobCount"], done.settle()["jobCount"]) == (2, 1)
    assert done.status["lastRun"]["phase"] == "Succeeded"
