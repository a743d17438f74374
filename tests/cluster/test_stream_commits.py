"""What follows a streaming sync: revisions, on-change runs and freshness."""

import pytest

from testbed.system import wait_until
from tests.cluster.test_watches import store
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.replication import own_server, replicable, slots
from tests.support.transform import Transform


@pytest.mark.soak
def test_a_mirror_starts_its_readers_and_stays_fresh_while_quiet(bed, cluster, namespace, database):
    source = replicable(own_server(bed.state))
    source.query("CREATE TABLE t (id serial PRIMARY KEY); INSERT INTO t DEFAULT VALUES")
    options = {"mode": "streaming", "cloudquery": {"replication": "logical"}}
    reader = workloads.shell("true") | {"trigger": {"policy": "on-change"}}
    namespace.apply(
        *(*store(cluster, "source", source), *store(cluster, "db", database)),
        datakit("DataSet", "live", store="source", table="t"),
        datakit("DataSet", "t", store="db", table="t", freshness="24s"),
        workloads.transform("copy", ["live"], ["t"], **options),
        workloads.transform("report", ["t"], [], **reader),
    )
    copy, report = Transform(namespace, "copy"), Transform(namespace, "report")
    first = namespace.wait_revision("t", 1)
    copy.wait_condition("Committing")
    report.succeeded(number=1)

    quiet = namespace.wait_for(
        "datasets", "t", lambda it: it["lastSynced"] > first["lastSynced"] and it
    )
    assert quiet["revision"] == 1 and namespace.wait_condition("datasets", "t", "Fresh")

    source.query("DELETE FROM t")
    namespace.wait_revision("t", 2)
    report.succeeded(number=2)

    # The pod and its log are gone before the operator looks again.
    source.query("INSERT INTO t DEFAULT VALUES")
    wait_until(lambda: database.query("SELECT 1 FROM t"), "the row")
    copy.edit(suspend=True)
    report.succeeded(number=3)
    wait_until(lambda: not any(slot.is_active for slot in slots(source)), "the stream to stop")
    for slot in slots(source):
        source.query("SELECT pg_drop_replication_slot(%s)", slot.name)
