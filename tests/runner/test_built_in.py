"""Built-in connectors in a pod's runner: beside plugins, in shards, in streams, and tried again."""

import json
import re

import duckdb
import pytest

from tests.runner.pod import Store
from tests.runner.test_shards import ids, shard
from tests.support.project import files, put, rows, tables


@pytest.fixture
def db(postgres_store, database):
    store = postgres_store(database, name="built-in")
    store.addresses = {}
    return store


@pytest.fixture
def disk(tmp_path):
    return Store("disk", "file", {"path": str(tmp_path / "disk")})


def in_files(tmp_path, table="users"):
    found = duckdb.sql(f"SELECT id FROM '{tmp_path}/disk/p/{table}/*.parquet' ORDER BY id")
    return [id_ for (id_,) in found.fetchall()]


def test_a_plugins_rows_deletes_and_cursors_reach_a_built_in_database(pods, scripted, db, database):
    source, counts = scripted("api"), []
    for script in ({"rows": 3}, {"rows": 5, "delete": [1, 4]}, {"rows": 5}):
        source.connection["tables"] = {"users": {"incremental": True, **script}}
        report = pods.copy(source, db, options={"incremental": True}).succeeds()
        counts.append(report.get("rows", 0))
    assert counts == [3, 2, 0] and ids(database) == [0, 2, 3]


def test_a_full_sync_with_deletes_still_drops_stale_rows(pods, scripted, db, database):
    for script in ({"rows": 5}, {"rows": 3, "delete": [1]}):
        pods.copy(scripted("api", tables={"users": script}), db).succeeds()
    assert ids(database) == [0, 2]


def test_cursors_carry_over_between_a_plugin_and_the_built_in_store(pods, scripted, db, warehouse):
    source, counts = scripted("api"), []
    for total, state in ((3, warehouse), (5, None), (6, warehouse)):
        source.connection["tables"] = {"users": {"rows": total, "incremental": True}}
        run = pods.copy(source, db, state=state, options={"incremental": True})
        counts.append(run.succeeds()["rows"])
    assert counts == [3, 2, 1]


def test_the_s3_plugins_cursor_carries_over(pods, lake, bucket, db, database, tmp_path):
    route = [lake.data(prefix="p")], [db.data("users")]
    for id_ in range(2):
        bucket.put(f"p/t/{id_}.parquet", put(tmp_path, "one", {"id": [id_]}).read_bytes())
        assert pods.sync(*route, options={"incremental": True}).succeeds()["rows"] == 1
        lake.addresses = {}
    assert ids(database) == [0, 1]


def test_a_plugins_failure_shows_nothing_at_a_built_in_destination(
    pods, scripted, db, database, disk, tmp_path
):
    source = scripted("api", tables={"users": {}})
    outputs = [db.data("users"), disk.data(prefix="p"), scripted("bad", fail="close").data("users")]
    assert "failed to close" in pods.sync([source.data("users")], outputs).fails()
    assert tables(database) == [] and files(tmp_path / "disk") == []


def test_a_built_in_source_feeds_a_plugin(pods, db, warehouse, database):
    database.query(
        """CREATE TABLE a (id uuid PRIMARY KEY, doc jsonb, at date, list int[]);
           INSERT INTO a VALUES (gen_random_uuid(), '{"a": 1}', '2024-02-03', '{1}')"""
    )
    route = [db.data("a")], [warehouse.data("b")]
    pods.sync(*route).succeeds()
    assert rows(database, "b") == rows(database, "a")
    database.query("UPDATE a SET at = 'infinity'")
    assert 'column "at", in the row with id = ' in pods.sync(*route).fails()


def test_a_fingerprint_follows_the_rows_and_not_the_destination(pods, db, database, disk):
    database.query("CREATE TABLE users AS SELECT n AS id FROM generate_series(1, 9) n")
    outputs = db.data("copy.users"), disk.data(prefix="p")
    prints = [pods.sync([db.data("users")], [it]).succeeds()["fingerprint"] for it in outputs * 2]
    database.query("UPDATE users SET id = 0 WHERE id = 1")
    assert len(set(prints)) == 1
    assert pods.sync([db.data("users")], [outputs[0]]).succeeds()["fingerprint"] != prints[0]


def test_the_last_shard_deletes_in_a_built_in_database(pods, scripted, db, database):
    source = scripted("api", tables={"users": {"rows": 8}})
    for index in range(3):
        shard(pods, source, db, index, 3, day=1).succeeds()
    source.connection["tables"]["users"]["rows"] = 6
    for index, expected in ((1, 8), (0, 6)):
        shard(pods, source, db, index, 2, day=2).succeeds()
        assert ids(database) == list(range(expected))


def test_shards_replace_their_own_files(pods, scripted, disk, tmp_path):
    source = scripted("api")
    for total, count in ((3, 8), (3, 7), (2, 5)):
        source.connection["tables"] = {"users": {"rows": count}}
        for index in range(total):
            env = {"DK_SHARD_INDEX": str(index), "DK_SYNC_TIME": "2026-03-01T00:00:00Z"}
            pods.sync(
                [source.data("users")], [disk.data(prefix="p")], shards=total, env=env
            ).succeeds()
        assert in_files(tmp_path) == list(range(count)) and len(files(tmp_path / "disk")) == total


def test_a_shard_that_starts_alone_copies_every_table(pods, db, database):
    for name in "abcdefgh":
        database.query(f"CREATE TABLE {name} AS SELECT 1 AS id")
    counts = []
    for index in range(2):
        env = {"DK_SHARD_INDEX": str(index), "DK_SYNC_TIME": "2026-03-01T00:00:00Z"}
        run = pods.sync([db.data("public.*")], [db.data("copy.*")], shards=2, env=env)
        counts.append(run.succeeds().get("rows"))
    assert counts == [8, None] and all(
        rows(database, f"copy.{name}") == [("1",)] for name in "abcdefgh"
    )


def test_a_second_attempt_at_a_run_appends_nothing_twice(pods, db, database, disk, tmp_path):
    database.query("CREATE TABLE users AS SELECT 1 AS id")
    for run_id, second in (("run-1", 1), ("run-1", 2), ("run-2", 3)):
        env = {"DK_RUN_ID": run_id, "DK_SYNC_TIME": f"2026-03-01T00:00:0{second}Z"}
        outputs = [disk.data(prefix="p"), db.data("copy.users")]
        pods.sync([db.data("users")], outputs, env=env, options={"writeMode": "append"}).succeeds()
    assert in_files(tmp_path) == [1, 1] and rows(database, "copy.users", "id") == [(1,), (1,)]


def test_a_second_attempt_at_a_run_produces_nothing_twice(pods, db, database, topics):
    database.query("CREATE TABLE users AS SELECT 1 AS id")
    bus, topic = Store("bus", "kafka", {"brokers": topics.broker.address}), topics.name()
    for run_id in ("run-1", "run-1", "run-2"):
        env = {"DK_RUN_ID": run_id, "DK_SYNC_TIME": "2026-03-01T00:00:00Z"}
        pods.sync([db.data("users")], [bus.data(topic=topic)], env=env).succeeds()
    assert [it["id"] for it in topics.values(topic)] == [1, 1]


def test_equal_messages_in_two_runs_are_two_changes(pods, db, topics):
    bus, topic = Store("bus", "kafka", {"brokers": topics.broker.address}), topics.create()
    output, fingerprints = db.data("t", schema=[{"name": "n", "type": "integer"}]), []
    for messages in ([{"n": 1}], [{"n": 1}], []):
        topics.send(topic, *messages)
        run = pods.sync([bus.data(topic=topic)], [output], options={"incremental": True})
        fingerprints.append(run.succeeds()["outputs"][0][1])
    assert len(set(fingerprints)) == 3 and fingerprints[2] is None


def test_a_stream_of_built_in_connectors_goes_round(pods, db, database, disk, tmp_path):
    (tmp_path / "disk").mkdir()
    options = {"resyncInterval": "100ms", "incremental": True}
    run = pods.sync([disk.data(prefix="p")], [db.data("users")], streaming=True, options=options)
    for id_ in range(3):
        put(tmp_path, "new", {"id": [id_]}).rename(
            put(tmp_path, f"disk/p/t/.{id_}", b"").with_name(f"{id_}.parquet")
        )
        run.until(lambda id_=id_: "users" in tables(database) and id_ in ids(database), "the row")
    run.process.terminate()
    run.succeeds()
    assert ids(database) == [0, 1, 2]


@pytest.mark.parametrize("incremental", [False, True])
def test_a_stream_reports_only_the_rounds_that_change_its_output(
    pods, db, database, disk, tmp_path, incremental
):
    (tmp_path / "disk").mkdir()
    options = {"resyncInterval": "100ms", "incremental": incremental}
    put(tmp_path, "disk/p/t/0.parquet", {"id": [0]})
    run = pods.sync([disk.data(prefix="p")], [db.data("users")], streaming=True, options=options)

    def three_more_rounds():
        before = run.log.count(" wrote ")
        run.until(lambda: run.log.count(" wrote ") >= before + 3, "more rounds")

    three_more_rounds()
    put(tmp_path, "new", {"id": [1]}).rename(tmp_path / "disk/p/t/1.parquet")
    three_more_rounds()
    run.process.terminate()
    run.succeeds()
    first, *_, last = map(json.loads, re.findall("^dk-commits (.*)", run.log, re.MULTILINE))
    assert "syncedAt" not in first and first["changes"] == {}
    assert list(last["changes"].values()) == [2] and last["syncedAt"] > last["startedAt"]


def test_an_endless_plugin_is_flushed_into_built_in_destinations(
    pods, scripted, db, database, disk, tmp_path
):
    source = scripted("api", tables={"users": {"then": "hang"}})
    outputs = [db.data("users"), disk.data(prefix="p")]
    run = pods.sync(
        [source.data("users")], outputs, streaming=True, options={"resyncInterval": "1s"}
    )
    run.until(lambda: list(tmp_path.glob("disk/p/users/*.parquet")), "a flush")
    run.process.terminate()
    run.succeeds()
    assert ids(database) == in_files(tmp_path) == [0, 1, 2]
