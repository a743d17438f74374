"""Plugins that behave as those on the Go SDK do."""

import pickle
from dataclasses import replace
from pathlib import Path

import pytest

from testbed.paths import program
from testbed.system import run, wait_until
from tests.support.project import rows, tables, types

STREAM = {"streaming": True, "options": {"resyncInterval": "1s"}}


@pytest.fixture
def go(scripted):
    def make(name, type_="scripted", **spec):
        return replace(scripted(name, "go", **spec), type=type_)

    return make


@pytest.fixture
def db(warehouse):
    return replace(warehouse, addresses={})


def stored(sink, table="users", *columns):
    path = Path(sink.connection["database"])
    found = pickle.loads(path.read_bytes())[table][1] if path.exists() else []
    if not columns:
        return sorted(row["id"] for row in found)
    return sorted(tuple(row.get(column) for column in columns) for row in found)


def declared(**columns):
    return [{"name": name, "type": type_} for name, type_ in columns.items()]


@pytest.mark.parametrize("keys", [0, 40_000])
@pytest.mark.parametrize("state", ["plugin", "built-in"])
def test_cursors_are_kept(pods, go, warehouse, db, database, state, keys):
    source = go("api", tables={"users": {"incremental": True}}, cursor_keys=keys)
    settings = {"state": warehouse} if state == "plugin" else {"options": {"incremental": True}}
    sink = warehouse if state == "plugin" else db
    assert pods.copy(source, sink, **settings).succeeds()["rows"] == 3
    source.connection["tables"]["users"]["rows"] = 5
    assert pods.copy(source, sink, **settings).succeeds()["rows"] == 2
    [cursors] = [name for name in tables(database) if name.startswith("dk_state_")]
    saved = f"SELECT count(*), min(value) FROM {cursors} WHERE key !~ '^record/'"
    assert database.query(saved) == [(keys + 1, "5")]


@pytest.mark.parametrize("type_", ["other", "mysql"], ids=["trusted", "verified"])
def test_a_stream_goes_round_until_it_is_stopped(pods, go, type_):
    source, sink = go("api", tables={"users": {}}), go("sink", type_)
    run = pods.copy(source, sink, streaming=True, options={"resyncInterval": "100ms"})
    run.until(lambda: len(sink.journal("stale")) >= 3, "three rounds")
    run.process.terminate()
    run.succeeds()
    assert stored(sink) == [0, 1, 2]


def test_a_failed_run_lets_the_sync_end_so_that_the_next_can_start(pods, go):
    source = go("api", tables={"bad": {"then": "error"}, "users": {"rows": 100_000}})
    sink = go("sink")
    assert 'table "bad" failed' in pods.copy(source, sink, "*", **STREAM).fails()
    source.connection["tables"] = {"users": {}}
    pods.copy(source, sink).succeeds()


def test_a_plugin_that_stays_busy_is_restarted_by_its_probe(pods, go, start_scripted, tmp_path):
    plugin = start_scripted("go")
    source = go("api", address=plugin.address, tables={"users": {"then": "hang"}})
    sink, env = go("sink"), {"DK_RESTART_DIRECTORY": str(tmp_path)}
    killed = pods.copy(source, sink, **STREAM)
    killed.until(lambda: sink.journal("close"), "a flush")
    killed.process.kill()
    source.connection["tables"] = {"users": {"rows": 4}}
    assert "source-api is already in use" in pods.copy(source, sink).fails()

    def is_live():
        probe = [program("datakit-runner"), "probe", tmp_path / "source-api"]
        return run(probe, check=False).returncode == 0

    assert is_live()
    stream = pods.copy(source, sink, env=env, **STREAM)
    stream.until(lambda: not is_live(), "the probe to fail")
    plugin.process.stop()
    wait_until(is_live, "the probe to pass")
    start_scripted("go", port=int(plugin.address.rpartition(":")[2]))
    stream.until(lambda: stored(sink) == [0, 1, 2, 3], "the rows")


@pytest.mark.parametrize(("type_", "options"), [("mysql", {}), ("other", {"verifyWrites": True})])
@pytest.mark.parametrize("lost", [1, 7], ids=["changed", "new"])
def test_a_batch_that_was_lost_in_silence_fails_the_run_and_deletes_nothing(
    pods, go, type_, options, lost
):
    source, sink = go("api", tables={"users": {"rows": 6, "batch": 2}}), go("sink", type_)
    pods.copy(source, sink, options=options).succeeds()
    source.connection["tables"]["users"] |= {"first": 1, "rows": 8}
    sink.connection["lose"] = [lost]
    error = pods.copy(source, sink, options=options).fails()
    assert 'table "users" lacks 2 of the rows' in error
    assert set(stored(sink)) >= set(range(6))
    sink.connection["lose"] = []
    pods.copy(source, sink, options=options).succeeds()
    assert stored(sink) == list(range(1, 9))


@pytest.mark.parametrize(
    ("type_", "mode"), [("mysql", "overwrite"), ("mysql", "append"), ("bigquery", "append")]
)
def test_a_cursor_passes_no_lost_batch_in_any_mode(pods, go, warehouse, type_, mode):
    source = go("api", tables={"users": {"incremental": True}})
    sink, settings = go("sink", type_, lose=[1]), {"options": {"writeMode": mode}}
    assert "lacks 3 of the rows" in pods.copy(source, sink, state=warehouse, **settings).fails()
    sink.connection["lose"] = []
    pods.copy(source, sink, state=warehouse, **settings).succeeds()
    assert stored(sink) == [0, 1, 2]


def test_a_plugin_is_known_by_its_name_too_and_the_check_can_be_turned_off(
    pods, go, start_scripted
):
    address = start_scripted("go", env={"GO_NAME": "sqlite"}).address
    source, sink = go("api", tables={"users": {}}), go("sink", address=address, lose=[0])
    assert "lacks 3 of the rows" in pods.copy(source, sink).fails()
    pods.copy(source, sink, options={"verifyWrites": False}).succeeds()
    assert len(sink.journal("read")) == 1


@pytest.mark.parametrize("columns", [{"id": [1, 1, 2]}, {"n": [1, 1, 2]}], ids=["keyed", "keyless"])
def test_rows_that_repeat_are_not_taken_for_lost(pods, go, columns):
    source, sink = go("api", raw={"users": {"columns": columns}}), go("sink", "mysql")
    for _ in range(2):
        pods.copy(source, sink).succeeds()
    assert len(stored(sink, "users", *columns)) == (2 if "id" in columns else 3)


def test_a_lost_batch_saves_no_cursor_and_is_not_hidden_by_another_shard(pods, go, warehouse):
    source = go("api", tables={"users": {"rows": 4, "incremental": True}})
    sink = go("sink", "mysql", lose=[1])
    pods.copy(source, sink, state=warehouse).fails()
    env = {"DK_SYNC_TIME": "2030-01-01T00:00:00Z"}
    pods.copy(source, sink, shards=2, env=env | {"DK_SHARD_INDEX": "0"}).succeeds()
    second = pods.copy(source, sink, shards=2, env=env | {"DK_SHARD_INDEX": "1"})
    assert "lacks 2 of the rows" in second.fails()
    sink.connection["lose"] = []
    assert pods.copy(source, sink, state=warehouse).succeeds()["rows"] == 4


@pytest.mark.parametrize("type_", ["other", "kafka"])
def test_two_inputs_reach_a_table_in_one_order(pods, go, type_):
    first = go(
        "first",
        raw={"users": {"columns": {"id": [1], "a": ["a"], "b": ["b"]}, "order": ["id", "a", "b"]}},
    )
    second = go(
        "second",
        raw={"users": {"columns": {"id": [2], "a": ["a"], "b": ["b"]}, "order": ["b", "a", "id"]}},
    )
    sink = go("sink", type_)
    pods.sync(
        [first.data("users"), second.data("users")], [sink.data("users", sources=[0, 1])]
    ).succeeds()
    assert stored(sink, "users", "id", "a", "b") == [(1, "a", "b"), (2, "a", "b")]
    orders = {tuple(it["name"] for it in entry["fields"]) for entry in sink.journal("insert")}
    assert orders == {("_cq_sync_time", "_cq_source_name", "id", "a", "b")}


def test_inputs_with_other_columns_do_not_share_a_write(pods, go):
    first = go("first", raw={"users": {"columns": {"id": [1], "a": ["a"]}}})
    second = go("second", raw={"users": {"columns": {"id": [2], "b": ["b"]}}})
    sink = go("sink", "kafka")
    pods.sync(
        [first.data("users"), second.data("users")], [sink.data("users", sources=[0, 1])]
    ).succeeds()
    assert stored(sink, "users", "id", "a", "b") == [(1, "a", None), (2, None, "b")]


def test_tables_that_are_not_listed_are_routed_as_they_are_announced(pods, go, db, database):
    scripts = {"users": {}, "logins": {"parent": "users"}, "orders": {"rows": 2}, "other": {}}
    source = go("api", lists=False, tables=scripts)
    inputs = [source.data("users"), source.data("o*")]
    outputs = [db.data("people", schema=declared(id="integer")), db.data("*")]
    options = {"skipTables": ["other"]}
    first = pods.sync(inputs, outputs, options=options).succeeds()
    assert (tables(database), first["rows"]) == (["orders", "people"], 5)
    assert types(database, "people") == {"id": "bigint"}
    listed = replace(source, connection=source.connection | {"lists": True})
    again = pods.sync([listed.data("users"), listed.data("o*")], outputs, options=options)
    assert again.succeeds()["fingerprint"] == first["fingerprint"]

    scripts["users"]["rows"] = 1
    pods.sync(inputs, outputs, options=options).succeeds()
    assert rows(database, "people", "id") == [(0,)]


def test_an_unlisted_table_that_is_incremental_keeps_its_rows(pods, go, db, database):
    source = go("api", lists=False, tables={"users": {"incremental": True}})
    for count in (3, 0):
        assert (
            pods.copy(source, db, options={"incremental": True}).succeeds().get("rows", 0) == count
        )
    assert rows(database, "users", "id") == [(0,), (1,), (2,)]


def test_an_unlisted_table_that_breaks_its_contract_or_never_comes_fails(pods, go, db, database):
    source = go("api", lists=False, tables={"users": {}})
    broken = pods.sync([source.data("users")], [db.data("users", schema=declared(age="integer"))])
    assert 'column "age" is missing' in broken.fails()
    assert "announced no table" in pods.copy(source, db, "usres").fails()
    assert "announced no table" in pods.sync([source.data("*")], [db.data("people")]).fails()
    assert tables(database) == []


def test_an_empty_prefix_that_fails_init_is_no_rows_and_no_change(pods, go, db, database):
    source = go("lake", tables={"users": {}}, needs_tables=True)
    route = [source.data(prefix="p")], [db.data("users")]
    pods.sync(*route).succeeds()
    source.connection["tables"] = {}
    assert "fingerprint" not in pods.sync(*route).succeeds()
    assert len(rows(database, "users")) == 3


@pytest.mark.parametrize(
    ("type_", "good", "arrives", "bad"),
    [
        ("decimal", "1.5e+06", ("numeric", "1500000"), "1,5"),
        ("decimal(6,2)", "19.9", ("numeric(6,2)", "19.90"), "19.999"),
        ("float", "0.1", ("double precision", "0.1"), ""),
        ("time", "01:02:03.000004", ("time without time zone", "01:02:03.000004"), "25:00:00"),
        (
            "interval",
            "1 year 2 day 100:00:00",
            ("interval", "1 year 2 days 100:00:00"),
            "-1:-30:00",
        ),
    ],
)
def test_text_is_parsed_as_its_declared_type(pods, go, db, database, type_, good, arrives, bad):
    columns = {"id": [1, 2], "v": [good, None]}
    source = go("api", raw={"t": {"columns": columns}})
    route = [source.data("t")], [db.data("t", schema=declared(id="integer", v=type_))]
    pods.sync(*route).succeeds()
    assert types(database, "t")["v"] == arrives[0]
    assert rows(database, "t") == [("1", arrives[1]), ("2", None)]
    columns["v"][1] = bad
    assert 'table "t": column "v", in the row with id = 2' in pods.sync(*route).fails()


@pytest.mark.parametrize("form", ["absent", "null"])
def test_a_required_cq_id_is_filled(pods, go, db, database, form):
    source, sink = go("api", raw={"t": {"columns": {"n": [1, 1, 2]}, "cq_id": form}}), go("sink")
    pods.sync([source.data("t")], [db.data("t"), sink.data("t")]).succeeds()
    assert database.query("SELECT count(DISTINCT _cq_id) FROM t") == [(3,)]
    assert len(set(stored(sink, "t", "_cq_id"))) == 3


@pytest.mark.parametrize(
    ("fault", "values", "said"),
    [("required", ["a", None], "id = 2: it is null"), ("not_utf8", ["a", "é"], "not UTF-8")],
)
def test_a_bad_value_is_named_unless_its_column_is_left_out(
    pods, go, db, database, fault, values, said
):
    source = go("api", raw={"t": {"columns": {"note": values, "id": [1, 2]}, fault: ["note"]}})
    error = pods.copy(source, db, "t").fails()
    assert 'table "t": column "note"' in error and said in error
    pods.sync([source.data("t")], [db.data("t", schema=declared(id="integer"))]).succeeds()
    assert rows(database, "t") == [("1",), ("2",)]


@pytest.mark.parametrize("type_", ["bigquery", "firehose"])
def test_a_destination_with_no_stale_delete_is_appended_to(pods, go, type_):
    source, sink = go("api", tables={"users": {"rows": 1}}), go("sink", type_, deletes=False)
    for _ in range(2):
        pods.copy(source, sink).succeeds()
    assert stored(sink) == [0, 0] and not sink.journal("read")


def test_a_stream_initialises_gcs_once(pods, go):
    source, sink = go("api", tables={"users": {"rows": 1}}), go("sink", "gcs")
    options = {"resyncInterval": "100ms"}
    run = pods.sync(
        [source.data("users")], [sink.data(prefix="p")], streaming=True, options=options
    )
    run.until(lambda: len(stored(sink)) >= 3, "three rounds")
    assert len(sink.journal("init")) == 1


def test_a_bad_value_that_one_glob_leaves_out_is_not_null_for_another(pods, go, db):
    table = {"columns": {"id": [1], "note": ["é"]}, "not_utf8": ["note"]}
    source = go("api", lists=False, raw={"t": table})
    narrow = db.data("narrow", schema=declared(id="integer"))
    pods.sync([source.data("t*")], [narrow | {"table": "t"}]).succeeds()
    both = pods.sync([source.data("t"), source.data("t*")], [narrow, db.data("*")])
    assert "not UTF-8" in both.fails()
