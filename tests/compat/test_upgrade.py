"""From each past release to this commit, on a cluster with work under way."""

from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from testbed.chart import Operator
from testbed.cluster import Cluster
from testbed.release import RELEASES
from testbed.system import wait_until
from tests.support import sketches, workloads
from tests.support.namespace import Namespace
from tests.support.transform import Transform
from tests.support.workloads import HELD, ON_CHANGE, script, shell, table, transform

EVERY_MINUTE = {"policy": "schedule", "schedule": {"cron": "* * * * *"}}
SLOTS = [f"2025-01-0{day}T00:00:00Z" for day in (1, 2, 3)]


def events(rows):
    return workloads.scripted("api", tables={"events": {"rows": rows, "incremental": True}})


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.commit)
def test_an_upgrade_repeats_no_run_and_drops_none(own_state, database, release):
    cluster = Cluster(own_state)
    operator = Operator(cluster)
    operator.deploy(image=release.image(own_state), chart=release.chart)
    namespace = Namespace.create(cluster.kube, cluster)
    follower = transform("follower", ["copied"], [], trigger=ON_CHANGE, **shell("true"))
    namespace.apply(
        *script("minutely", "true", trigger=EVERY_MINUTE, historyLimit=50),
        transform("once", ["in"], [], trigger=None, **shell("true")),
        transform("report", ["in"], [], trigger=sketches.daily(), **shell(HELD)),
        transform("stream", ["in"], [], mode="streaming", **shell(HELD)),
        *workloads.warehouse(cluster, "db", database),
        *workloads.copy_numbers(database),
        follower | {"metadata": {"name": "follower", "labels": {"old": "x"}}},
        *events(3),
        table("events", "api", "events"),
        table("landed", "db"),
        transform("fetch", ["events"], ["landed"], cloudquery={"incremental": True}),
    )
    names = ("minutely", "once", "report", "stream", "copy", "follower", "fetch")
    minutely, once, report, stream, copy, after, fetch = (Transform(namespace, it) for it in names)
    namespace.annotate("transforms", "report", "backfill-requested", f"{SLOTS[0]}/{SLOTS[-1]}")
    copy.run()
    assert fetch.run()["rows"] == 3
    after.succeeded(number=1)
    once.succeeded(number=1)
    report.release(1)
    under_way = report.held(2)
    minutely.succeeded(number=1)
    stream.wait_condition("Available")
    [deployment] = stream.children("deployments")
    revision = namespace.wait_revision("landed", 1)["revision"]

    operator.deploy()
    slots_before = minutely.status["jobCount"]

    assert report.held(2)["metadata"]["uid"] == under_way["metadata"]["uid"]
    assert [report.release(number)["slot"] for number in (2, 3)] == SLOTS[1:]
    assert (report.settle()["jobCount"], report.status["backfill"]["succeeded"]) == (3, 3)

    assert copy.run()["rows"] == 3
    namespace.wait_revision("copied", 1)
    assert [one.settle()["jobCount"] for one in (after, once)] == [1, 1]
    database.query("INSERT INTO numbers VALUES (4)")
    copy.run()
    after.succeeded(number=2)

    namespace.apply(*events(5))
    namespace.wait_condition("stores", "api")
    assert fetch.run()["rows"] == 2
    assert database.query("SELECT id FROM landed ORDER BY id") == [(n,) for n in range(5)]
    namespace.wait_revision("landed", revision + 1)

    stream.wait_condition("Available")
    assert [one["metadata"]["uid"] for one in stream.children("deployments")] == [
        deployment["metadata"]["uid"]
    ]
    wait_until(lambda: len(stream.children("pods")) == 1, "one worker")

    namespace.apply(follower)
    assert "labels" not in namespace.get("transforms", "follower")["metadata"]

    minutely.succeeded(number=slots_before + 1)
    history = minutely.status["history"][::-1]
    slots = [datetime.fromisoformat(run["slot"]) for run in history]
    assert [(run["number"], run["phase"]) for run in history] == [
        (number + 1, "Succeeded") for number in range(len(history))
    ]
    assert {later - earlier for earlier, later in pairwise(slots)} == {timedelta(minutes=1)}
