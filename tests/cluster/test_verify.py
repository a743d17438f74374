"""`verify`, `--repair` and `run --reload`, in pods."""

import json

from testbed.system import wait_until
from tests.cluster.test_watches import store
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.project import rows, tables
from tests.support.replication import own_server, replicable, slots
from tests.support.transform import Transform

TABLE = "CREATE TABLE t (id serial PRIMARY KEY, word text)"


def verify(namespace, *flags):
    done = namespace.kubectl("dk", "verify", "copy", "-ojson", *flags, check=False)
    assert done.stdout, done.stderr
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["equal"] else 1), done.stderr
    return report


def test_a_batch_sync_is_verified_repaired_and_reloaded(cluster, namespace, postgres, database):
    source = postgres.database()
    # So many that their keys are sorted on the pod's disk.
    source.query(f"{TABLE}; INSERT INTO t (word) SELECT 'w' FROM generate_series(1, 50000)")
    namespace.apply(
        *(*store(cluster, "source", source), *store(cluster, "db", database)),
        datakit("DataSet", "live", store="source", table="t", cursor={"column": "id"}),
        workloads.table("t", "db"),
        workloads.transform("copy", ["live"], ["t"], cloudquery={"incremental": True}),
    )
    copy = Transform(namespace, "copy")
    assert "t: 50000 inserted, 0 updated, 0 deleted" in copy.log(copy.run())
    assert verify(namespace)["equal"]

    database.query("UPDATE t SET word = 'damaged' WHERE id > 1; DELETE FROM t WHERE id = 7")
    (table,) = verify(namespace)["tables"]
    assert (table["keys"]["missing"], table["different"]) == (["id = 7"], 49998)
    assert verify(namespace, "--repair")["equal"]
    assert rows(database, "t") == rows(source, "t")

    source.query("DELETE FROM t WHERE id = 9")
    done = namespace.kubectl("dk", "run", "copy", "--reload", "t", "--dry-run", "-ojson")
    assert [table["deleted"] for table in json.loads(done.stdout)["tables"]] == [1]
    done = namespace.kubectl("dk", "run", "copy", "--reload", "t", "--wait", "-ojson")
    assert [table["deleted"] for table in json.loads(done.stdout)["tables"]] == [1]
    assert rows(database, "t") == rows(source, "t")

    def left_behind():
        labels = "app.kubernetes.io/managed-by=kubectl-dk"
        return namespace.items("jobs", labels) + namespace.items("pods", labels)

    wait_until(lambda: not left_behind(), "the command's Jobs and pods to go")


def test_a_stream_is_restarted_to_reload(bed, cluster, namespace, database):
    source = replicable(own_server(bed.state))
    source.query(f"{TABLE}; INSERT INTO t (word) VALUES ('a'), ('b')")
    options = {"mode": "streaming", "cloudquery": {"replication": "logical"}}
    namespace.apply(
        *(*store(cluster, "source", source), *store(cluster, "db", database)),
        datakit("DataSet", "live", store="source", table="t"),
        workloads.table("t", "db"),
        workloads.transform("copy", ["live"], ["t"], **options),
    )
    wait_until(lambda: "t" in tables(database), "the first copy")
    namespace.wait_revision("t", 1)
    database.query("DELETE FROM t WHERE id = 1")
    report = verify(namespace, "--repair")
    assert report["equal"] and report["repaired"][0]["missing"] == 1
    source.query("INSERT INTO t (word) VALUES ('c')")
    wait_until(lambda: rows(database, "t") == rows(source, "t"), "the stream to go on")

    Transform(namespace, "copy").edit(suspend=True)
    wait_until(lambda: not any(slot.is_active for slot in slots(source)), "the stream to stop")
    for slot in slots(source):
        source.query("SELECT pg_drop_replication_slot(%s)", slot.name)
