"""Streaming Transforms: their Deployments, and what their status says of them."""

import json

import pytest

from testbed.chart import NAMESPACE
from testbed.kube import resource_path
from testbed.system import wait_until
from tests.support import workloads
from tests.support.objects import datakit, pod
from tests.support.transform import Transform
from tests.support.workloads import BUSYBOX, MANUAL, script, shell

IDLE = "trap 'exit 0' TERM; sleep 3600 & wait"
# After SIGTERM, stays until the test lets it go.
FLUSHING = """
    trap 'echo flushing; until [ -e /tmp/go ]; do sleep 0.2; done; exit 0' TERM
    echo up; sleep 3600 & wait
"""
PATIENT = {"terminationGracePeriodSeconds": 600}


@pytest.fixture
def stream(namespace):
    return Transform(namespace, "stream")


def workers(stream, count):
    """The pods, once exactly so many are ready."""
    stream.wait_condition("Available", saying=f"{count} of {count} workers")
    wait_until(lambda: len(stream.children("pods")) == count, f"{count} pods")
    return stream.children("pods")


def identities(stream):
    """What changes when a Deployment is written or a pod is replaced."""
    children = stream.children("deployments") + stream.children("pods")
    return {(one["metadata"]["uid"], one["metadata"].get("generation")) for one in children}


def wait_gone(stream, plural):
    wait_until(lambda: not stream.children(plural), f"the {plural} to go")


@pytest.mark.parametrize("runtime", ["generic-go", "generic-python", "dbt"])
def test_workers_are_counted_when_ready_and_given_time_to_flush(namespace, stream, runtime):
    probe = {"exec": {"command": ["test", "-e", "/tmp/ready"]}, "periodSeconds": 1}
    options = PATIENT | {"readinessProbe": probe | {"timeoutSeconds": 60}}
    spec = {"runtime": runtime, "mode": "streaming", "replicas": 2, "pod": options}
    namespace.apply(*script("stream", FLUSHING, **spec))
    wait_until(lambda: len(stream.children("pods")) == 2, "two pods")
    pods = stream.children("pods")
    for ready, worker in enumerate(pods):
        stream.wait_printed(worker, "up\n")
        stream.wait_condition("Available", "False", f"{ready} of 2 workers")
        namespace.touch(worker, "/tmp/ready")
    workers(stream, 2)

    stream.edit(suspend=True)
    assert stream.wait_condition("Available", "False")["reason"] == "Suspended"
    for worker in pods:
        stream.wait_printed(worker, "flushing")
        namespace.touch(worker, "/tmp/go")
    wait_gone(stream, "pods")


def test_a_crash_loop_shows_in_the_status_until_it_is_mended(namespace, stream):
    namespace.apply(*script("stream", "exit 7", mode="streaming"))
    stream.wait(lambda status: status.get("stream", {}).get("restarts"))
    stream.wait_condition("Available", "False", 'container "main" exited with code 7')
    stream.edit(**shell(IDLE))
    workers(stream, 1)
    stream.wait(lambda status: status["stream"]["restarts"] == 0)


def test_a_change_of_mode_ends_the_old_workload_before_the_new_one_starts(namespace, stream):
    namespace.apply(*script("stream", FLUSHING.replace("exit 0", "exit 1"), pod=PATIENT))
    run = stream.start()
    batch = stream.pod(run)
    stream.wait_printed(batch, "up\n")

    stream.edit(mode="streaming", trigger=None)
    stream.wait_printed(batch, "flushing")
    stream.settle()
    assert stream.children("deployments") == []
    namespace.touch(batch, "/tmp/go")
    [worker] = workers(stream, 1)
    assert stream.ended(job=run["job"])["reason"] == "Replaced"
    stream.wait_printed(worker, "up\n")

    stream.edit(mode="batch", trigger=MANUAL, **shell("true"))
    request = stream.request()
    stream.wait_printed(worker, "flushing")
    assert stream.settle()["jobCount"] == 1
    namespace.touch(worker, "/tmp/go")
    stream.succeeded(request=request)
    assert stream.children("deployments") == []
    assert "stream" not in stream.status


def test_an_edited_or_deleted_deployment_is_put_back(namespace, stream):
    namespace.apply(*script("stream", IDLE, mode="streaming"))
    workers(stream, 1)
    [planned] = stream.children("deployments")
    name = planned["metadata"]["name"]

    def restored():
        found = namespace.get("deployments", name)
        return found and found["spec"] == planned["spec"] and found

    edit = {"replicas": 0, "template": {"spec": {"nodeSelector": {"pool": "absent"}}}}
    namespace.patch("deployments", name, {"spec": edit})
    wait_until(restored, "the edit to be undone")
    namespace.delete("deployments", name)
    assert wait_until(restored, "a new Deployment")["metadata"]["uid"] != planned["metadata"]["uid"]
    workers(stream, 1)


def test_a_stream_is_scaled_suspended_and_resumed(namespace, stream):
    namespace.apply(*script("stream", IDLE, mode="streaming"))
    [first] = workers(stream, 1)
    stream.edit(replicas=2)
    assert first["metadata"]["uid"] in [one["metadata"]["uid"] for one in workers(stream, 2)]
    stream.edit(suspend=True)
    wait_gone(stream, "pods")
    assert "suspended" in stream.status["waiting"]
    stream.edit(suspend=False, replicas=1)
    workers(stream, 1)


def test_a_broken_reference_leaves_a_running_stream_alone(namespace, stream):
    objects = script("stream", IDLE, mode="streaming")
    namespace.apply(*objects)
    workers(stream, 1)
    before = identities(stream)
    namespace.delete("stores", "place")
    stream.wait_condition("Ready", "False", 'store "place"')
    stream.wait_condition("Available")
    namespace.apply(*objects)
    stream.wait_condition("Ready")
    stream.settle()
    assert identities(stream) == before


def test_a_source_that_ends_is_synced_again_on_ports_that_no_other_pod_reaches(
    cluster, namespace, database
):
    spec = {"mode": "streaming", "cloudquery": {"resyncInterval": "1s"}}
    namespace.apply(
        *workloads.warehouse(cluster, "db", database), *workloads.copy_numbers(database, **spec)
    )
    sync = Transform(namespace, "copy")
    [worker] = workers(sync, 1)
    wait_until(lambda: workloads.copied(database) == [1, 2, 3], "the first sync")
    database.query("UPDATE numbers SET n = 4 WHERE n = 1")
    wait_until(lambda: workloads.copied(database) == [2, 3, 4], "a later sync")
    assert sync.settle()["stream"]["restarts"] == 0

    # The source's entrypoint asks for every address. A refusal shows that the pod itself answered.
    plugins = [one for one in worker["spec"]["initContainers"] if "restartPolicy" in one]
    ports = " ".join(one["args"][-1].rpartition(":")[2] for one in plugins)
    dial = f"for port in {ports}; do nc -w 60 {worker['status']['podIP']} $port; done 2>&1; true"
    answers = namespace.output_of(pod("neighbour", BUSYBOX, args=["sh", "-c", dial]))
    assert answers.count("Connection refused") == 2, answers


def test_each_replica_of_a_sync_is_a_shard_in_a_deployment_of_its_own(cluster, namespace, database):
    namespace.apply(
        *workloads.warehouse(cluster, "db", database),
        *workloads.copy_numbers(database, mode="streaming", replicas=2),
    )
    sync = Transform(namespace, "copy")
    environments = [one["spec"]["containers"][0]["env"] for one in workers(sync, 2)]
    shards = [
        one["value"] for env in environments for one in env if one["name"] == "DK_SHARD_INDEX"
    ]
    assert sorted(shards) == ["0", "1"]
    specs = [deployment["spec"] for deployment in sync.children("deployments")]
    assert [(spec["replicas"], spec["strategy"]["type"]) for spec in specs] == [(1, "Recreate")] * 2
    wait_until(lambda: workloads.copied(database) == [1, 2, 3], "the rows")
    sync.edit(replicas=1)
    workers(sync, 1)
    assert len(sync.children("deployments")) == 1


def test_a_sync_that_is_stopped_flushes_the_rows_that_its_destination_holds(
    cluster, namespace, stream, database, bucket
):
    # The source reads these in order. Only the second fills a batch, and the third never ends.
    database.query("CREATE TABLE a_held AS SELECT generate_series(1, 3) AS n")
    database.query("CREATE TABLE b_full AS SELECT generate_series(1, 10) AS n")
    spec = {"pod": PATIENT, "cloudquery": {"destinationSpec": {"batch_size": 10}}}
    with workloads.stalled_view(database, "c_stalled"):
        namespace.apply(
            *workloads.warehouse(cluster, "db", database),
            *workloads.lake(cluster, "lake", bucket),
            workloads.table("tables", "db", "*"),
            datakit("DataSet", "files", store="lake", prefix="raw/", format="json"),
            workloads.transform("stream", ["tables"], ["files"], mode="streaming", **spec),
        )
        wait_until(lambda: bucket.keys("raw/b_full/"), "the full batch")
        assert bucket.keys("raw/a_held/") == []
        [worker] = workers(stream, 1)
        stream.edit(suspend=True)
        # The kubelet reports nothing of a deleted pod until the plugins have ended too.
        stream.wait_printed(worker, "wrote 13 rows")
    cluster.kill(worker, "source-db", "destination-lake")
    [key] = bucket.keys("raw/a_held/")
    assert [json.loads(line)["n"] for line in bucket.get(key).splitlines()] == [1, 2, 3]


def test_a_stream_recovers_from_an_error_that_leaves_its_plugin_busy(
    cluster, namespace, stream, database
):
    name = namespace.name
    script = {"tables": {"users": {"then": "hang"}}}
    database.query(
        "CREATE TABLE users (id bigint PRIMARY KEY CHECK (id < 0), name text, email text)"
    )
    namespace.apply(
        workloads.connector(name, "go", {"source": "example.test/cq-go-sdk:1"}),
        datakit("Store", "api", connector=name, connection=script),
        workloads.BUILT_IN_POSTGRES,
        *workloads.warehouse(cluster, "db", database, connector="shared-built-in-postgres"),
        workloads.table("in", "api", "users"),
        workloads.table("users", "db"),
        workloads.transform(
            "stream", ["in"], ["users"], mode="streaming", cloudquery={"resyncInterval": "1s"}
        ),
    )
    stream.wait(lambda status: status.get("stream", {}).get("restarts"))
    [before] = stream.children("pods")
    database.query("ALTER TABLE users DROP CONSTRAINT users_id_check")
    wait_until(lambda: len(database.query("TABLE users")) == 3, "the rows")
    [after] = workers(stream, 1)
    plugin = {it["name"]: it for it in after["status"]["initContainerStatuses"]}["source-api"]
    assert after["metadata"]["uid"] == before["metadata"]["uid"] and plugin["restartCount"] >= 1


@pytest.mark.soak
@pytest.mark.exclusive
def test_restarting_the_operator_rolls_nothing(cluster, operator, namespace, stream, database):
    namespace.apply(
        *script("stream", IDLE, mode="streaming"),
        *workloads.warehouse(cluster, "db", database),
        *workloads.copy_numbers(database, mode="streaming"),
    )
    streams = [stream, Transform(namespace, "copy")]
    for one in streams:
        workers(one, 1)
    before = [identities(one) for one in streams]

    old = [one["metadata"]["name"] for one in operator.pods()]
    for name in old:
        cluster.kube.call("DELETE", resource_path("pods", NAMESPACE, name))
    wait_until(lambda: not any(cluster.kube.get("pods", name, NAMESPACE) for name in old), "a stop")
    wait_until(operator.rolled_out, "the new operator")
    for one in streams:
        one.settle()
    assert [identities(one) for one in streams] == before
