"""The test makes the pods, as a Job controller does that has lost the answer to a creation."""

from testbed.system import wait_until
from tests.support.sketches import step

OURS = {"name": "datakit.infoblox.dev/one-pod"}


def gates(rig, pod):
    return rig.get("pods", pod)["spec"].get("schedulingGates", [])


def test_one_pod_of_a_job_is_let_through_and_another_takes_its_place(rig):
    rig.add(*step("copy"))
    rig.start()
    rig.request_run("copy")
    job = rig.wait_job("copy", 1)
    theirs = {"name": "example.test/queue"}
    job["spec"]["template"]["spec"]["schedulingGates"].append(theirs)
    rig.add_pod(job, "first")
    rig.add_pod(job, "second")
    wait_until(lambda: gates(rig, "first") == [theirs], "the first pod to be let through")
    rig.wait_caught_up()
    assert gates(rig, "second") == [OURS, theirs]

    rig.kube.kubectl("delete", "pod", "first", "-n", rig.name)
    wait_until(lambda: gates(rig, "second") == [theirs], "the second pod to be let through")


def test_a_job_that_was_copied_by_hand_runs(rig):
    rig.add(*step("copy"))
    rig.start()
    rig.request_run("copy")
    job = rig.wait_job("copy", 1)
    rig.add_pod(job, "own")
    template = job["spec"]["template"]
    labels = template["metadata"]["labels"]
    template["metadata"]["labels"] = {
        key: value for key, value in labels.items() if not key.endswith(("-uid", "job-name"))
    }
    rig.add({"kind": "Job", "metadata": {"name": "by-hand"}, "spec": {"template": template}})
    rig.add_pod(rig.get("jobs", "by-hand"), "copied")
    wait_until(lambda: gates(rig, "own") == gates(rig, "copied") == [], "both to be let through")
