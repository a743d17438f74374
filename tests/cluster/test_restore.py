"""A restore from backup, as Velero does it."""

from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support.sketches import annotations, daily, step
from tests.support.workloads import ON_CHANGE

# In the order in which Velero restores them.
PLURALS = ("datasets", "deployments", "jobs", "stores", "transforms")
GENERATED_LABELS = ("controller-uid", "batch.kubernetes.io/controller-uid")


def restored(item):
    """With a new uid, no status and no owner."""
    metadata = {key: item["metadata"].get(key, {}) for key in ("name", "labels", "annotations")}
    metadata["labels"] |= {"velero.io/restore-name": "r", "velero.io/backup-name": "b"}
    if "backoffLimit" in item["spec"]:
        del item["spec"]["selector"]
        for label in GENERATED_LABELS:
            del item["spec"]["template"]["metadata"]["labels"][label]
    return {key: item[key] for key in ("apiVersion", "kind", "spec") if key in item} | {
        "metadata": metadata
    }


def test_after_a_restore_nothing_old_runs_again_and_a_stream_has_one_owned_deployment(rig):
    rig.add(
        *step("failed"),
        *step("once", trigger=None),
        *step("report", trigger=daily()),
        *step("follower", trigger=ON_CHANGE),
        *step("stream", mode="streaming", trigger=None),
    )
    rig.start()
    rig.run("failed", 1, succeeded=False)
    rig.announce_data()
    slot = "2025-01-01T00:00:00Z"
    rig.patch("transforms", "report", annotations({"backfill-requested": f"{slot}/{slot}"}))
    for name in ("once", "report"):
        rig.finish(rig.wait_job(name, 1))
        rig.wait_ended(name, 1)
    rig.wait_job("follower", 1)
    wait_until(lambda: rig.items("deployments"), "the stream")

    backup = {plural: rig.items(plural) for plural in PLURALS}
    backup["jobs"] = [job for job in backup["jobs"] if "completionTime" not in job["status"]]
    assert len(backup["jobs"]) == 2
    # Velero would leave these out, but those of the first release lack the label.
    for child in backup["jobs"] + backup["deployments"]:
        assert child["metadata"]["labels"].pop("velero.io/exclude-from-backup") == "true"
    for plural in ("transforms", "datasets", "stores"):
        rig.kube.call("DELETE", resource_path(plural, rig.name))
    wait_until(lambda: not any(map(rig.items, PLURALS)), "everything to go")
    for plural, items in backup.items():
        for item in items:
            rig.kube.call("POST", resource_path(plural, rig.name), restored(item))

    def owners():
        return [len(one["metadata"].get("ownerReferences", [])) for one in rig.items("deployments")]

    wait_until(lambda: owners() == [1] and not rig.items("jobs"), "the orphans to go")
    rig.wait_observed()
    rig.wait_caught_up()
    assert [one["status"].get("jobCount", 0) for one in rig.items("transforms")] == [0] * 6
    assert "before a restore" in rig.status("transforms", "report")["backfill"]["message"]

    assert rig.run("failed", 1)["phase"] == "Succeeded"
    rig.announce_data()
    rig.wait_job("follower", 1)
