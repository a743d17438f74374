"""The lineage events of real pods, as the chart's operator writes them to its log."""

import json
from datetime import datetime
from itertools import groupby

import pytest
from openlineage.client.naming.dataset import S3, Postgres

from testbed import examples
from testbed.system import wait_until
from tests.support import sketches
from tests.support.openlineage import validate
from tests.support.sketches import annotations, dataset, step, store
from tests.support.transform import Transform

LOGGED = {"enabled": True, "emitter": "console", "heartbeatInterval": "1s"}


@pytest.fixture
def wait_event(operator, namespace):
    """Waits for an event of a type, and returns all of that Transform's so far, validated."""

    def wait(transform, event_type):
        def probe():
            lines = [line for line in operator.log().splitlines() if namespace.name in line]
            logged = [json.loads(one["event"]) for one in map(json.loads, lines) if "event" in one]
            events = [one for one in logged if one["job"]["name"] == transform]
            return any(one["eventType"] == event_type for one in events) and events

        events = wait_until(probe, f"{event_type} from {transform}", timeout=240)
        return [validate(one) for one in events]

    return wait


def outline(events):
    """The types of one run's events, in order of time and without repeats."""
    assert len({one["run"]["runId"] for one in events}) == 1
    timed = sorted(events, key=lambda one: datetime.fromisoformat(one["eventTime"]))
    return [kind for kind, _ in groupby(one["eventType"] for one in timed)]


def add(cluster, namespace, name, script, **spec):
    cluster.kube.apply(sketches.CONNECTOR)
    transform = step(name, command=["sh", "-c", script], lineage=LOGGED, trigger=None, **spec)
    namespace.apply(store(), dataset("source"), *transform)


def test_a_batch_run_completes_fails_or_is_aborted(cluster, namespace, wait_event):
    add(cluster, namespace, "good", "sleep 2")
    add(cluster, namespace, "bad", "sleep 2; exit 3")
    add(cluster, namespace, "endless", "exec sleep 3600")
    wait_event("endless", "RUNNING")
    [run] = namespace.status("transforms", "endless")["active"]
    namespace.patch("transforms", "endless", annotations({"cancel-requested": run["id"]}))

    for name, end in (("good", "COMPLETE"), ("bad", "FAIL"), ("endless", "ABORT")):
        events = wait_event(name, end)
        assert outline(events) == ["START", "RUNNING", end]
        assert events[0]["job"]["namespace"] == namespace.name
        assert events[0]["job"]["facets"]["jobType"]["processingType"] == "BATCH"
        assert ("errorMessage" in events[-1]["run"]["facets"]) == (end == "FAIL")
    assert "3" in wait_event("bad", "FAIL")[-1]["run"]["facets"]["errorMessage"]["message"]


def test_a_stream_starts_beats_and_completes_when_suspended(cluster, namespace, wait_event):
    add(cluster, namespace, "feed", "exec sleep 3600", mode="streaming")
    namespace.wait_condition("transforms", "feed", "Available")
    wait_until(lambda: len(wait_event("feed", "RUNNING")) >= 3, "two heartbeats")
    namespace.patch("transforms", "feed", {"spec": {"suspend": True}})
    first = wait_event("feed", "COMPLETE")
    assert outline(first) == ["START", "RUNNING", "COMPLETE"]
    assert first[0]["job"]["facets"]["jobType"]["processingType"] == "STREAMING"

    namespace.patch("transforms", "feed", {"spec": {"suspend": False}})
    second = wait_until(lambda: wait_event("feed", "START")[len(first) :], "another run")
    assert second[0]["eventType"] == "START"
    assert second[0]["run"]["runId"] != first[0]["run"]["runId"]


def test_a_sync_reports_its_schemas_columns_rows_and_slot(
    cluster, namespace, wait_event, database, bucket, tmp_path
):
    examples.seed(database, users=50)
    namespace.apply(*examples.store_secrets(database))
    package = examples.localise("pg-to-s3", tmp_path, namespace.name, cluster, database, bucket)
    manifests = list(examples.manifests(package).values())
    transform = manifests[0]
    transform["metadata"] = {"name": "pg-to-s3"}
    transform["spec"]["lineage"] = LOGGED | {"heartbeatInterval": "1h"}
    transform["spec"]["trigger"]["schedule"] = {"cron": "* * * * *"}
    (output,) = (it for it in manifests if it["metadata"]["name"] == "users-parquet")
    output["spec"]["schema"].append({"name": "n", "type": "bigint", "expr": "id + 1"})
    namespace.apply(*manifests)

    slot = Transform(namespace, "pg-to-s3").succeeded(number=1)["slot"]
    start, end = events = wait_event("pg-to-s3", "COMPLETE")[:2]
    assert outline([start, end]) == ["START", "COMPLETE"]
    assert start["run"]["facets"]["nominalTime"]["nominalStartTime"] == slot
    assert database.password not in json.dumps(events)

    def named(naming):
        return {"namespace": naming.get_namespace(), "name": naming.get_name()}

    users = named(Postgres(cluster.gateway, str(database.port), database.name, "public", "users"))
    assert users.items() <= end["inputs"][0].items()
    lake_users, lake_orders = end["outputs"]
    assert named(S3(bucket.name, "data/users")).items() <= lake_users.items()
    assert lake_users["facets"]["schema"]["fields"] == [
        {"name": "id", "type": "integer"},
        {"name": "email", "type": "string"},
        {"name": "n", "type": "bigint"},
    ]
    made = {"transformations": [{"type": "DIRECT", "subtype": "TRANSFORMATION", "masking": False}]}
    assert lake_users["facets"]["columnLineage"]["fields"] == {
        column: {"inputFields": [users | {"field": column}]} for column in ("id", "email")
    } | {"n": {"inputFields": [users | {"field": "id"} | made]}}
    counts = [
        one["outputFacets"]["outputStatistics"]["rowCount"] for one in (lake_users, lake_orders)
    ]
    assert counts == [50, 100]
