"""Stores and Transforms that really run. Each function gives all the objects that its own needs."""

from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from psycopg import sql

from testbed import examples
from testbed.cluster import Cluster
from testbed.kube import Object
from testbed.postgres import Database
from testbed.s3 import CREDENTIALS, Bucket
from tests.support.objects import datakit

BUSYBOX = "example.test/busybox:1"
# The plugins ignore SIGTERM, so by default each pod would stay for 30 s.
BRIEF = {"terminationGracePeriodSeconds": 1}
MANUAL = {"policy": "manual"}
# A script that succeeds once the test makes /tmp/go. It also exits 0 on SIGTERM.
HELD = "trap 'exit 0' TERM; echo up; until [ -e /tmp/go ]; do sleep 0.2; done"
ON_CHANGE = {"policy": "on-change"}


def connector(name: str, kind: str, plugin: Object | None = None, **spec) -> Object:
    spec = {"provider": name, "type": kind, "capabilities": ["source", "destination"], **spec}
    return datakit("Connector", name, **spec, **({"plugin": plugin} if plugin else {}))


def plugins(kind: str, tag: str = "1") -> Object:
    return {role: f"example.test/cq-{role}-{kind}:{tag}" for role in ("source", "destination")}


# Naming the source's arguments saves each test the pod that it takes to find them out.
POSTGRES = connector("shared-postgres", "postgres", plugins("postgres") | {"sourceArgs": []})
S3 = connector("shared-s3", "s3", plugins("s3"))
BUILT_IN_POSTGRES = connector("shared-built-in-postgres", "postgres")
BUILT_IN_S3 = connector("shared-built-in-s3", "s3")
SCRIPTED = connector("shared-scripted", "scripted", {"source": "example.test/cq-scripted:1"})


def login(secret: str, database: Database, password: str = "") -> Object:
    return examples.secret(secret, {"PG_PASSWORD": password or database.password})


def postgres_store(cluster: Cluster, name: str, database: Database, /, **spec) -> Object:
    """The Store alone, without its Connector or its Secret."""
    defaults = {
        "connector": POSTGRES["spec"]["provider"],
        "connection": examples.connection(cluster, database),
        "secrets": {"username": database.user, "password": "${PG_PASSWORD}"},
    }
    return datakit("Store", name, **defaults | spec)


def warehouse(cluster: Cluster, name: str, database: Database, /, **spec) -> list[Object]:
    return [POSTGRES, postgres_store(cluster, name, database, **spec), login(name, database)]


def lake(cluster: Cluster, name: str, bucket: Bucket) -> list[Object]:
    keys = {"accessKeyId": "${AWS_ACCESS_KEY_ID}", "secretAccessKey": "${AWS_SECRET_ACCESS_KEY}"}
    spec = {"connection": examples.connection(cluster, bucket), "secrets": keys}
    store = datakit("Store", name, connector=S3["spec"]["provider"], **spec)
    return [S3, store, examples.secret(name, CREDENTIALS)]


def scripted(name: str, **spec) -> list[Object]:
    """A source that does as `spec` tells tests/plugins/scripted.py to."""
    return [SCRIPTED, datakit("Store", name, connector="shared-scripted", connection=spec)]


def table(name: str, store: str, called: str = "") -> Object:
    return datakit("DataSet", name, store=store, table=called or f"public.{name}")


def transform(name: str, reads: list[str], writes: list[str], /, **spec) -> Object:
    """A sync that runs on request, unless `spec` says otherwise. None removes a field."""
    defaults = {
        "runtime": "cloudquery",
        "inputs": [{"dataset": dataset} for dataset in reads],
        "outputs": [{"dataset": dataset} for dataset in writes],
    }
    if spec.get("mode") != "streaming":
        defaults["trigger"] = MANUAL
    spec = defaults | spec | {"pod": BRIEF | spec.get("pod", {})}
    return datakit("Transform", name, **{key: it for key, it in spec.items() if it is not None})


def shell(text: str) -> Object:
    """The part of a Transform's spec that makes it a shell script."""
    return {"runtime": "generic-go", "image": BUSYBOX, "command": ["sh", "-c", text]}


def catalog(provider: str = "plain") -> list[Object]:
    """What `job` refers to, in a Store that is never dialled. A cluster test names a provider."""
    return [
        connector(provider, provider),
        datakit("Store", "db", connector=provider, connection={"host": "db.example.test"}),
        table("raw", "db", "raw"),
        table("clean", "db", "clean"),
    ]


def job(name: str = "job", script: str = "true", **spec) -> Object:
    """A shell script that reads `raw` and writes `clean`."""
    return transform(name, ["raw"], ["clean"], **shell(script) | spec)


def script(name: str, text: str, /, **spec) -> list[Object]:
    """A shell script that reads `in` and writes `out`, in a Store that is never dialled."""
    return [
        connector("shared-plain", "plain"),
        datakit("Store", "place", connector="shared-plain", connection={}),
        table("in", "place"),
        table("out", "place"),
        transform(name, ["in"], ["out"], **shell(text) | spec),
    ]


def copy_numbers(database: Database, store: str = "db", /, **spec) -> list[Object]:
    """The sync `copy`, from a table `numbers` of three rows to the table `copied` beside it."""
    database.query("CREATE TABLE numbers (n int PRIMARY KEY)")
    database.query("INSERT INTO numbers VALUES (1), (2), (3)")
    sync = transform("copy", ["numbers"], ["copied"], **spec)
    return [table("numbers", store), table("copied", store), sync]


def copied(database: Database) -> list[int]:
    if database.query("SELECT to_regclass('copied')") == [(None,)]:
        return []
    return [n for (n,) in database.query("SELECT n FROM copied ORDER BY n")]


@contextmanager
def stalled_view(database: Database, name: str) -> Iterator[None]:
    """Make a view whose reader waits until the block ends, to hold a sync midway."""
    view = "CREATE VIEW {} AS SELECT pg_advisory_lock_shared(1)::text AS nothing"
    database.query(sql.SQL(view).format(sql.Identifier(name)))
    with psycopg.connect(database.dsn, autocommit=True) as holder:
        holder.execute("SELECT pg_advisory_lock(1)")
        yield


def is_stalled(database: Database) -> bool:
    waiting = "SELECT pid FROM pg_stat_activity WHERE datname = %s AND wait_event = 'advisory'"
    return bool(database.query(waiting, database.name))
