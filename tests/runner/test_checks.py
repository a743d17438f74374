"""Checks and Delta tables beside plugins, in streams, and when a run is tried again."""

import pytest

from tests.runner.pod import Store
from tests.runner.test_built_in import in_files
from tests.support.delta import delta_rs, version

BELOW_THREE = [{"name": "id", "type": "integer", "max": 2}]
UNIQUE = [{"name": "id", "type": "integer", "unique": True}]


@pytest.fixture
def disk(tmp_path):
    return Store("disk", "file", {"path": str(tmp_path / "disk")})


def failures(run):
    assert set(run.report) == {"error", "checks"} and run.process.returncode == 1, run.log
    (found,) = run.report["checks"]["failures"].values()
    return [(it["check"], it["rows"]) for it in found]


def test_a_plugin_gets_no_row_that_breaks_a_check_and_no_stale_delete(pods, scripted):
    source, destination = scripted("api", tables={"users": {"rows": 6, "batch": 1}}), scripted("db")
    run = pods.sync([source.data("users")], [destination.data("users", schema=BELOW_THREE)])
    assert failures(run) == [("max", 3)] and "wroteNothing" not in run.report["checks"]
    run = pods.sync([source.data("users")], [destination.data("users", checks={"minRows": 7})])
    assert failures(run) == [("minRows", 6)] and "stale users" not in destination.written()
    assert destination.ids().count(3) <= 1


def test_a_failed_check_saves_no_cursor(pods, scripted, warehouse):
    source = scripted("api", tables={"users": {"rows": 5, "incremental": True}})
    settings = {"state": warehouse, "options": {"incremental": True}}
    run = pods.sync(
        [source.data("users")], [warehouse.data("users", schema=BELOW_THREE)], **settings
    )
    assert failures(run) == [("max", 2)]
    assert pods.copy(source, warehouse, **settings).succeeds()["rows"] == 5


@pytest.mark.parametrize("format_", ["parquet", "delta"])
def test_a_key_that_comes_twice_is_one_row_only_where_it_is_upserted(
    pods, scripted, disk, tmp_path, format_
):
    first, second = (scripted(name, tables={"users": {"name": name}}) for name in "ab")
    output = disk.data("users", prefix="p", format=format_, schema=UNIQUE, sources=[0, 1])
    run = pods.sync([first.data("users"), second.data("users") | {"dataset": "more"}], [output])
    if format_ == "parquet":
        assert failures(run) == [("unique", 6)]
    else:
        run.succeeds()
        assert delta_rs(tmp_path / "disk/p/users", "id") == [(0,), (1,), (2,)]


def test_a_stream_stops_at_the_flush_that_has_a_bad_row(pods, scripted, disk, tmp_path):
    source = scripted("api", tables={"users": {"rows": 4, "then": "hang"}})
    route = [source.data("users")], [disk.data(prefix="p", schema=BELOW_THREE)]
    run = pods.sync(*route, streaming=True, options={"resyncInterval": "1s"})
    assert failures(run) == [("max", 1)] and not list(tmp_path.glob("disk/**/*.parquet"))


def test_each_round_of_a_stream_is_compared_with_the_last(
    pods, postgres_store, database, disk, tmp_path
):
    database.query("CREATE TABLE users AS SELECT generate_series(0, 3) AS id")
    (db := postgres_store(database)).addresses = {}
    route = [db.data("users")], [disk.data(prefix="p", checks={"maxShrink": "50%"})]
    run = pods.sync(*route, streaming=True, options={"resyncInterval": "100ms"})
    run.until(lambda: list(tmp_path.glob("disk/p/users/*.parquet")), "a round")
    database.query("DELETE FROM users WHERE id > 0")
    assert failures(run) == [("maxShrink", 1)] and in_files(tmp_path) == [0, 1, 2, 3]


def test_a_second_attempt_adds_no_rows_to_a_delta_table(pods, scripted, disk, tmp_path):
    source, folder, found = scripted("api"), tmp_path / "disk/p/users", []
    attempts = [("run-1", 2), ("run-1", 2), ("run-2", 1), ("run-1", 3), ("run-1", 3)]
    for second, (run_id, count) in enumerate(attempts):
        source.connection["tables"] = {"users": {"rows": count}}
        env = {"DK_RUN_ID": run_id, "DK_SYNC_TIME": f"2026-03-01T00:00:0{second}Z"}
        route = [source.data("users")], [disk.data(prefix="p", format="delta")]
        pods.sync(*route, env=env, options={"writeMode": "append"}).succeeds()
        found.append((version(folder), len(delta_rs(folder, "id"))))
    assert found == [(0, 2), (0, 2), (1, 3), (2, 4), (2, 4)]


@pytest.mark.parametrize("format_", ["parquet", "delta"])
def test_an_attempt_that_saved_its_cursors_keeps_its_rows(pods, scripted, disk, tmp_path, format_):
    source, options = scripted("api"), {"incremental": True, "writeMode": "append"}
    for second, count in enumerate((2, 3)):
        source.connection["tables"] = {"users": {"rows": count, "incremental": True}}
        route = [source.data("users")], [disk.data(prefix="p", format=format_)]
        pods.sync(
            *route, env={"DK_SYNC_TIME": f"2026-03-01T00:00:0{second}Z"}, options=options
        ).succeeds()
    assert in_files(tmp_path) == [0, 1, 2]


def test_a_stream_from_a_plugin_upserts_at_each_flush_and_replaces_at_its_end(
    pods, scripted, disk, tmp_path
):
    source, folder = scripted("api", tables={"users": {"rows": 5}}), tmp_path / "disk/p/users"
    route = [source.data("users")], [disk.data(prefix="p", format="delta")]
    pods.sync(*route).succeeds()
    for script, expected in (({"rows": 3, "then": "hang"}, 5), ({"rows": 2}, 2)):
        source.connection["tables"], before = {"users": script}, version(folder)
        run = pods.sync(*route, streaming=True, options={"resyncInterval": "1s"})
        run.until(lambda before=before: version(folder) > before, "a commit")
        run.process.terminate()
        run.succeeds()
        assert delta_rs(folder, "id") == [(id_,) for id_ in range(expected)]
