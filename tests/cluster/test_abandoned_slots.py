"""A deleted Transform's slot, with a real operator and PostgreSQL. The test plays the kubelet."""

import json

import pytest

from testbed.system import wait_until
from tests.runner.pod import Pods
from tests.support import sketches, workloads
from tests.support.objects import datakit
from tests.support.replication import own_server, replicable, slots


@pytest.fixture
def play(lone_rig, tmp_path):
    """Runs a Job's main container here, and gives its pod the result."""
    pods = Pods(tmp_path)

    def play(job):
        template, name = job["spec"]["template"], job["metadata"]["name"]
        (main,) = template["spec"]["containers"]
        spec = json.loads(template["metadata"]["annotations"][sketches.PREFIX + "run-spec"])
        env = {it["name"]: it["value"] for it in main.get("env", []) if "value" in it}
        report = pods.start(main["args"][:1], spec, env).succeeds()
        lone_rig.add_pod(job, name)
        ended = {"exitCode": 0, "reason": "Completed", "message": json.dumps(report)}
        status = {"name": "main", "image": "", "imageID": "", "ready": False, "restartCount": 0}
        statuses = [status | {"state": {"terminated": ended}}]
        change = {"status": {"phase": "Succeeded", "containerStatuses": statuses}}
        lone_rig.patch("pods", name, change, "status")

    yield play
    pods.clear()


@pytest.mark.soak
def test_the_slot_of_a_deleted_transform_is_dropped_after_an_hour(bed, lone_rig, play, database):
    rig, source = lone_rig, replicable(own_server(bed.state))
    source.query("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1)")
    rig.kube.apply(workloads.connector("built-in", "postgres"))
    for name, server in (("shop", source), ("mirror", database)):
        connection = {"connection_string": server.dsn}
        rig.add(datakit("Store", name, connector="built-in", connection=connection))
        rig.add(datakit("DataSet", name, store=name, table="t"))
    options = {"replication": "logical", "sourceSpec": {"where": "n > 1"}}
    rig.add(workloads.transform("follow", ["shop"], ["mirror"], cloudquery=options))
    rig.start()
    rig.wait_condition("transforms", "follow", status="False", saying="does not read this key")
    rig.edit("transforms", "follow", cloudquery={"sourceSpec": None})
    rig.request_run("follow")
    play(rig.wait_job("follow", 1))
    (slot,) = slots(source)
    rig.delete("transforms", "follow")

    def watch(told):
        def probe():
            jobs = (it for it in rig.items("jobs") if not it["metadata"].get("deletionTimestamp"))
            return next((it for it in jobs if told in json.dumps(it["spec"])), None)

        play(wait_until(probe, f"a watcher that is told {told}"))

    watch("mustReport")
    watch("unclaimed")
    assert slot.name in rig.wait_event("shop", "ReplicationSlotAbandoned")["message"]
    assert len(slots(source)) == 1
    long_ago = {"abandoned": {slot.name: {"since": "2020-01-01T00:00:00Z"}}}
    rig.patch("stores", "shop", {"status": {"watcher": long_ago}}, "status")
    watch("isDue")
    assert slot.name in rig.wait_event("shop", "ReplicationSlotDropped")["message"]
    assert slots(source) == [] and source.query("SELECT FROM pg_publication") == []
    rig.wait_for("stores", "shop", lambda status: "watcher" not in status)
