"""Changes that nobody signals, and the lag of a slot, on a real cluster."""

import time

import psycopg
import pytest

from testbed import kafka
from testbed.system import wait_until
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.project import rows, tables
from tests.support.prometheus import Scrape
from tests.support.replication import own_server, replicable, slots
from tests.support.topics import Topics
from tests.support.transform import Transform

OFTEN = {"interval": "1s"}
KAFKA = workloads.connector("shared-built-in-kafka", "kafka")


@pytest.fixture
def topics(bed, cluster):
    broker = kafka.start(bed.state, cluster.gateway)
    yield Topics(broker)
    bed.state.process(broker.name).stop()


def store(cluster, name, database, password=""):
    provider = workloads.BUILT_IN_POSTGRES["spec"]["provider"]
    return [
        workloads.BUILT_IN_POSTGRES,
        workloads.postgres_store(cluster, name, database, connector=provider),
        workloads.login(name, database, password),
    ]


def watched(name, store="db", **spec):
    return datakit("DataSet", name, **{"store": store, "watch": OFTEN} | spec)


def reader(name):
    script = workloads.shell("true") | {"trigger": workloads.ON_CHANGE}
    return workloads.transform(f"read-{name}", [name], [], **script)


def watchers(namespace):
    """The pods that are looking."""
    pods = [it for it in namespace.items("pods") if "-watch" in it["metadata"]["name"]]
    running = (it for it in pods if it["status"]["phase"] == "Running")
    return [it for it in running if "deletionTimestamp" not in it["metadata"]]


def has_run(namespace, name, times):
    namespace.wait_revision(name, times)
    namespace.wait_for("transforms", f"read-{name}", lambda it: it.get("successCount") == times)
    assert namespace.status("transforms", f"read-{name}")["jobCount"] == times


def versions(namespace):
    kinds = ("stores", "datasets", "transforms", "jobs", "pods", "events")
    return {
        (kind, it["metadata"]["name"]): it["metadata"]["resourceVersion"]
        for kind in kinds
        for it in namespace.items(kind)
    }


def test_each_kind_of_change_starts_one_run_and_an_idle_hour_writes_nothing(
    cluster, namespace, database, bucket, topics
):
    database.query("CREATE TABLE t (n int)")
    _, lake, keys = workloads.lake(cluster, "lake", bucket)
    lake["spec"]["connector"] = workloads.BUILT_IN_S3["spec"]["provider"]
    topic, port = topics.create(), topics.broker.for_pods
    brokers = {"brokers": f"{cluster.expose(port)}:{port}"}
    namespace.apply(
        *(*store(cluster, "db", database), workloads.BUILT_IN_S3, lake, keys, KAFKA),
        datakit("Store", "bus", connector=KAFKA["spec"]["provider"], connection=brokers),
        watched("table", table="public.t"),
        watched("files", "lake", prefix="p/"),
        watched("topic", "bus", topic=topic),
        *map(reader, ("table", "files", "topic")),
    )
    # A table is data even when it is empty. A prefix and a topic are not.
    has_run(namespace, "table", 1)
    for name in ("files", "topic"):
        namespace.wait_condition("datasets", name, "Watched")
        assert namespace.revision(name) == 0

    database.query("INSERT INTO t VALUES (1)")
    bucket.put("p/t/a.csv", b"n\n1\n")
    topics.send(topic, {"n": 1})
    for name, times in (("table", 2), ("files", 1), ("topic", 1)):
        has_run(namespace, name, times)
    database.query("TRUNCATE t")
    has_run(namespace, "table", 3)
    assert namespace.status("datasets", "table")["updatedBy"] == "watch"

    def settled():
        before = versions(namespace)
        time.sleep(3)
        return len(watchers(namespace)) == 3 and versions(namespace) == before and before

    before = wait_until(settled, "the last pods to end")
    sessions = "SELECT sessions FROM pg_stat_database WHERE datname = current_database()"
    # Each look is a session, so the count is read in just one.
    with psycopg.connect(database.dsn, autocommit=True) as own:
        (start,) = own.execute(sessions).fetchone()
        wait_until(
            lambda: own.execute(sessions).fetchone()[0] > start + 60,
            "as many looks as an hour has by default",
        )
    assert versions(namespace) == before


@pytest.mark.soak
@pytest.mark.exclusive
def test_a_change_while_the_watcher_or_the_operator_is_down_is_not_missed(
    cluster, namespace, database, redeploy
):
    database.query("CREATE TABLE t (n int)")
    namespace.apply(*store(cluster, "db", database), watched("table", table="t"), reader("table"))
    has_run(namespace, "table", 1)
    for times, loses_watcher in ((2, False), (3, True)):
        (pod,) = wait_until(lambda: watchers(namespace), "the next watcher")
        redeploy({"replicaCount": 0})
        if loses_watcher:
            namespace.delete("pods", pod["metadata"]["name"])
            wait_until(lambda: not namespace.get("pods", pod["metadata"]["name"]), "its end")  # noqa: B023
        database.query("INSERT INTO t VALUES (1)")
        wait_until(lambda: not watchers(namespace), "the watcher to end")
        redeploy()
        has_run(namespace, "table", times)


def test_two_hundred_datasets_of_a_store_have_one_pod(cluster, namespace, database):
    names = [f"t{number}" for number in range(200)]
    database.query(";".join(f"CREATE TABLE {name} (n int)" for name in names))
    namespace.apply(*store(cluster, "db", database), *(watched(it, table=it) for it in names))

    def revisions():
        return [it["status"].get("revision") for it in namespace.items("datasets")]

    wait_until(lambda: revisions() == [1] * 200, "the first look at each")
    database.query("INSERT INTO t7 VALUES (1)")
    namespace.wait_revision("t7", 2)
    wait_until(lambda: len(namespace.items("pods")) == len(watchers(namespace)) == 1, "one pod")
    assert sum(revisions()) == 201
    namespace.kubectl("delete", "datasets", "--all", "--wait=false")
    wait_until(lambda: not namespace.items("jobs"), "the watcher to go")
    wait_until(lambda: "watcher" not in namespace.status("stores", "db"), "its status to go")


def test_an_error_is_no_change_and_shows_until_it_is_fixed(cluster, namespace, database):
    database.query("CREATE TABLE t (n int); CREATE VIEW v AS TABLE t")
    connector, db, _ = store(cluster, "db", database)
    by_query = OFTEN | {"query": "SELECT count(*) FROM v"}
    namespace.apply(
        *(connector, db, watched("table", table="t"), watched("view", table="v")),
        watched("asked", table="v", watch=by_query),
    )
    namespace.wait_condition("datasets", "table", "Watched", "False", 'secret "db" not found')
    namespace.apply(workloads.login("db", database, "wrong-password"))
    failed = namespace.wait_condition("datasets", "table", "Watched", "False", "PG_PASSWORD")
    assert "wrong-password" not in failed["message"] and namespace.revision("table") == 0
    assert "not Watched" in namespace.kubectl("dk", "status").stdout
    namespace.apply(workloads.login("db", database))
    namespace.wait_condition("datasets", "table", "Watched")
    namespace.wait_condition("datasets", "view", "Watched", "False", "set spec.watch.query")
    namespace.wait_revision("asked", 1)
    database.query("INSERT INTO t VALUES (1)")
    namespace.wait_revision("asked", 2)


def test_a_slot_shows_its_lag_until_it_is_reset(bed, cluster, operator, namespace, database):
    source = replicable(own_server(bed.state))
    source.query("CREATE TABLE t (n int PRIMARY KEY); INSERT INTO t VALUES (1)")
    options = {"mode": "streaming", "cloudquery": {"replication": "logical"}}
    namespace.apply(
        *(*store(cluster, "source", source), *store(cluster, "db", database)),
        # The slots are looked at as often as the Store's DataSets.
        watched("live", "source", table="t", watch=OFTEN | {"query": "SELECT 1"}),
        workloads.table("t", "db"),
        workloads.transform("follow", ["live"], ["t"], **options),
    )

    def lag():
        return namespace.status("transforms", "follow").get("replication", {}).get("lagBytes")

    wait_until(lambda: "t" in tables(database) and lag() is not None, "the copy and the slot")
    source.query("INSERT INTO t VALUES (2)")
    wait_until(lambda: rows(database, "t") == rows(source, "t"), "the change")
    assert "kubectl dk suspend" in namespace.kubectl("dk", "reset", "follow", check=False).stderr
    Transform(namespace, "follow").edit(suspend=True)
    wait_until(lambda: not slots(source)[0].is_active, "the stream to stop")
    source.query("CREATE TABLE noise AS SELECT generate_series(1, 700000)")
    wait_until(lambda: lag() > 16 << 20, "the lag to show")
    assert "MiB behind" in namespace.kubectl("dk", "status", "follow").stdout
    seen = Scrape(operator.metrics(operator.leader()))
    assert seen.total("replication_lag_bytes", namespace=namespace.name) > 16 << 20
    assert "dropped the slot" in namespace.kubectl("dk", "reset", "follow").stdout
    wait_until(lambda: lag() is None, "the slot to go")
