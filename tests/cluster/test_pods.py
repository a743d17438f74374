"""Runs whose pods cannot start, are taken away, or must give way, under a real kubelet."""

import pytest

from testbed.system import wait_until
from tests.support.transform import Transform
from tests.support.workloads import BUSYBOX, script, shell

# Exits 0 on SIGTERM, which must not pass for a success.
OBLIGING = "trap 'exit 0' TERM; echo up; sleep 3600 & wait"
# After SIGTERM, stays until the test lets it go.
RELUCTANT = """
    trap 'echo told to stop' TERM; echo up
    until [ -e /tmp/go ]; do sleep 0.2; done; exit 1
"""
NO_PODS = {
    "apiVersion": "v1",
    "kind": "ResourceQuota",
    "metadata": {"name": "no-pods"},
    "spec": {"hard": {"pods": "0"}},
}


@pytest.fixture
def job(namespace):
    return Transform(namespace, "job")


def test_a_run_with_a_bad_image_starts_by_itself_once_the_tag_is_fixed(cluster, namespace, job):
    cluster.provide(BUSYBOX)
    # Nothing listens on that port of the node, so the pull fails without leaving it.
    namespace.apply(*script("job", "true", image="127.0.0.1:1/busybox:typo"))
    request = job.request()
    assert "127.0.0.1:1/busybox:typo" in job.wait_saying("ImagePull")
    job.edit(image=BUSYBOX)
    assert job.succeeded(request=request)["attempt"] == 1
    namespace.wait_revision("out", 1)


@pytest.mark.parametrize(
    ("pod", "quota", "cause"),
    [
        ({"nodeSelector": {"pool": "absent"}}, [], "unschedulable"),
        ({"securityContext": {"runAsUser": 0}}, [], 'violates PodSecurity "restricted'),
        ({}, [NO_PODS], "exceeded quota: no-pods"),
    ],
    ids=["unschedulable", "admission", "quota"],
)
def test_a_pod_that_cannot_start_says_why_and_fails_at_the_start_timeout(
    namespace, job, pod, quota, cause
):
    namespace.apply(*quota, *script("job", "true", pod=pod))
    if quota:
        namespace.wait_for("resourcequotas", "no-pods", lambda status: status.get("hard"))
    request = job.request()
    job.wait_saying(cause)
    # Set only now, so that a busy machine cannot reach the deadline before the cause is known.
    job.edit(startTimeout="1s")
    run = job.ended(request=request)
    assert (run["phase"], run["reason"]) == ("Failed", "StartTimeout")
    assert cause in run["message"]
    assert namespace.revision("out") == 0

    job.edit(startTimeout=None, pod=dict.fromkeys(pod))
    if quota:
        namespace.delete("resourcequotas", "no-pods")
    job.run()


def test_a_run_that_outlasts_its_timeout_is_stopped(namespace, job):
    namespace.apply(*script("job", OBLIGING, timeout="6s"))
    run = job.ended(request=job.request())
    assert (run["phase"], run["reason"]) == ("Failed", "Timeout")
    assert "spec.timeout" in run["message"]
    wait_until(lambda: not job.children("pods"), "the pod to go")
    assert namespace.revision("out") == 0


def test_a_run_whose_job_is_deleted_fails_and_the_next_one_works(namespace, job):
    namespace.apply(*script("job", OBLIGING))
    run = job.start()
    job.wait_printed(job.pod(run), "up")
    namespace.delete("jobs", run["job"])
    lost = job.ended(job=run["job"])
    assert (lost["phase"], lost["reason"]) == ("Failed", "JobDeleted")

    job.edit(**shell("true"))
    again = job.run()
    assert namespace.wait_revision("out", 1)["updatedBy"] == again["id"]


@pytest.mark.parametrize("reason", ["Replaced", "Cancelled"])
def test_the_next_run_waits_until_the_stopped_pod_has_ended(namespace, job, reason):
    policy = "Replace" if reason == "Replaced" else "Forbid"
    patient = {"terminationGracePeriodSeconds": 600}
    namespace.apply(*script("job", RELUCTANT, concurrencyPolicy=policy, pod=patient))
    first = job.start()
    pod = job.pod(first)
    job.wait_printed(pod, "up")
    job.edit(**shell("true"))
    if reason == "Cancelled":
        namespace.annotate("transforms", "job", "cancel-requested", first["id"])
    request = job.request()

    job.wait_printed(pod, "told to stop")
    status = job.settle()
    assert status["jobCount"] == 1
    assert [run["phase"] for run in status["active"]] == ["Stopping"]
    assert len(job.children("pods")) == 1

    namespace.touch(pod, "/tmp/go")
    job.succeeded(request=request)
    stopped = job.ended(job=first["job"])
    assert (stopped["phase"], stopped["reason"]) == ("Cancelled", reason)
    namespace.wait_revision("out", 1)
