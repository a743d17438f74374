"""What other systems do to our pods on their way in."""

import pytest

from testbed.system import wait_until
from tests.support import objects, workloads
from tests.support.transform import Transform
from tests.support.webhook import webhook
from tests.support.workloads import BUSYBOX, script, shell

ASSIGNED_ID = 1000680000


def inject_a_sidecar(_):
    """As Istio and Vault do: an ordinary container that never ends."""
    [container] = objects.pod("", BUSYBOX, command=["sleep", "100000"])["spec"]["containers"]
    return [{"op": "add", "path": "/spec/containers/0", "value": container | {"name": "proxy"}}]


def assign_ids(pod):
    """As OpenShift's restricted-v2 does."""
    contexts = [one.get("securityContext", {}) for one in (pod["spec"], *pod["spec"]["containers"])]
    if any(
        one.get(id, ASSIGNED_ID) != ASSIGNED_ID
        for one in contexts
        for id in ("runAsUser", "fsGroup")
    ):
        return "unable to validate against any security context constraint"
    return [
        {"op": "add", "path": f"/spec/securityContext/{id}", "value": ASSIGNED_ID}
        for id in ("runAsUser", "fsGroup")
    ]


def test_a_pod_with_an_injected_sidecar_ends_with_its_run(namespace, tmp_path):
    quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "one"}}
    namespace.apply(quota | {"spec": {"hard": {"pods": "1"}}}, *script("job", "echo worked"))
    namespace.wait_for("resourcequotas", "one", lambda status: status.get("hard"))
    job = Transform(namespace, "job")
    with webhook(namespace, tmp_path, inject_a_sidecar):
        first = job.run()
        assert len(job.pod(first)["spec"]["containers"]) == 2
        # The quota admits the next pod only once this one has ended.
        job.edit(**shell("exit 3"))
        second = job.ended(request=job.request())
        assert "exited with code 3" in second["message"]
        wait_until(lambda: job.pod(second)["status"]["phase"] == "Failed", "the pod to end")
    assert job.log(first) == "worked\n"
    assert [run["phase"] for run in job.settle()["history"]] == ["Failed", "Succeeded"]
    namespace.wait_revision("out", 1)


@pytest.mark.exclusive
def test_pods_run_as_the_user_that_the_cluster_assigns(
    redeploy, cluster, namespace, database, tmp_path
):
    namespace.apply(
        *workloads.warehouse(cluster, "db", database),
        *workloads.copy_numbers(database),
        workloads.transform("job", ["numbers"], [], **shell("id -u")),
    )
    job = Transform(namespace, "job")
    with webhook(namespace, tmp_path, assign_ids):
        request = job.request()
        job.wait_saying("security context constraint")
        redeploy({"fixedUserIds": False})
        assert job.log(job.succeeded(request=request)).split() == [str(ASSIGNED_ID)]
        Transform(namespace, "copy").run()
    assert workloads.copied(database) == [1, 2, 3]
