"""A stream from MySQL in a pod."""

import pytest

from testbed.system import wait_until
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.project import rows, settings, tables
from tests.support.transform import Transform
from tests.support.workloads import table


@pytest.mark.soak
def test_it_follows_the_log_and_its_status_shows_the_lag(cluster, namespace, mysql, database):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2)")
    type_, connection, secrets = settings(mysql.reader)
    connection["host"] = cluster.expose(mysql.reader.port)
    stream = {"mode": "streaming", "trigger": None, "cloudquery": {"replication": "logical"}}
    namespace.apply(
        workloads.BUILT_IN_POSTGRES,
        workloads.connector("shared-built-in-mysql", type_, capabilities=["source"]),
        datakit(
            "Store",
            "shop",
            connector="shared-built-in-mysql",
            connection=connection,
            secrets=secrets,
        ),
        *workloads.warehouse(cluster, "db", database, connector="shared-built-in-postgres"),
        table("t", "shop", "t"),
        table("copied", "db"),
        workloads.transform("mirror", ["t"], ["copied"], **stream),
    )
    wait_until(lambda: "copied" in tables(database), "the copy")
    mysql.query("DELETE FROM t WHERE id = 1")
    wait_until(lambda: rows(database, "copied") == [("2",)], "the delete")
    wait_until(
        lambda: ", 0s behind the source" in namespace.kubectl("dk", "status", "mirror").stdout,
        "the lag",
    )
    assert "replication" not in Transform(namespace, "mirror").status
    assert "watcher" not in namespace.status("stores", "shop")
