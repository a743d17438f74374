"""Plugins that are slow or die, streams, and signals."""

import time

import pytest

from testbed.system import wait_until

HANGING = {"users": {"then": "hang"}}


def cursors(database):
    tables = database.query("SELECT tablename FROM pg_tables WHERE tablename LIKE 'dk_state%'")
    return [row for (table,) in tables for row in database.query(f"SELECT * FROM {table}")]


def test_a_plugin_may_take_ten_seconds_to_listen(pods, scripted, start_scripted):
    sink = scripted("sink")
    slow, started = start_scripted(env={"SCRIPTED_LISTEN_DELAY": "10"}), time.monotonic()
    source = scripted("api", address=slow.address, tables={"users": {}})
    wait = pods.run(["wait"], [source.data("users")], [sink.data("users")])
    wait.succeeds()
    assert time.monotonic() - started >= 10 and "waiting for container source-api" in wait.log
    assert pods.copy(source, sink).succeeds()["rows"] == 3


def test_a_plugin_that_never_listens_is_named(pods, scripted, start_scripted):
    source = scripted("api", address=start_scripted(env={"SCRIPTED_CRASH": "1"}).address)
    route = [source.data("users")], [scripted("sink").data("users")]
    for command in ("sync", "discover"):
        error = pods.run([command, "--connect-timeout=1s"], *route).fails()
        assert "container source-api did not listen" in error
    wait = pods.run(["wait"], *route)
    wait.until(lambda: "waiting for" in wait.log, "the log")
    wait.process.terminate()
    assert "stopped by a signal" in wait.fails()


def test_a_source_that_dies_midway_is_named(pods, scripted, start_scripted):
    source = scripted("api", address=start_scripted().address, tables={"users": {"then": "die"}})
    sink = scripted("sink")
    assert "container source-api stopped answering" in pods.copy(source, sink).fails()
    assert not sink.journal("stale")


def test_a_dead_destination_is_noticed_while_the_source_is_quiet(pods, scripted, start_scripted):
    plugin = start_scripted()
    sink = scripted("sink", address=plugin.address)
    run = pods.copy(scripted("api", tables=HANGING), sink)
    run.until(sink.ids, "rows")
    plugin.process.stop()
    assert "container destination-sink stopped answering" in run.fails()


def test_sigterm_fails_a_batch_and_deletes_nothing(pods, scripted):
    sink = scripted("sink")
    run = pods.copy(scripted("api", tables=HANGING), sink)
    run.until(sink.ids, "rows")
    run.process.terminate()
    assert "stopped by a signal" in run.fails()
    assert not sink.journal("stale")


def test_a_source_that_ends_is_synced_again(pods, database, warehouse):
    database.query("CREATE TABLE a (id int PRIMARY KEY); INSERT INTO a VALUES (1)")
    route = [warehouse.data("a")], [warehouse.data("b")]
    run = pods.sync(*route, streaming=True, options={"resyncInterval": "100ms"})
    run.until(lambda: "wrote 1 rows" in run.log, "the first round")
    database.query("UPDATE a SET id = 2")
    run.until(lambda: database.query("SELECT id FROM b") == [(2,)], "a later round")
    run.process.terminate()
    run.succeeds()


@pytest.mark.parametrize("sdk", ["python", "go"])
def test_sigterm_flushes_a_stream_and_keeps_an_unsettled_cursor(
    pods, scripted, lake, bucket, warehouse, database, sdk
):
    source = scripted("api", sdk, tables={"users": {"then": "hang", "incremental": True}})
    run = pods.sync(
        [source.data("users")], [lake.data(prefix="p")], streaming=True, state=warehouse
    )
    run.until(lambda: source.journal("saved"), "the source")
    assert bucket.keys() == []
    run.process.terminate()
    run.succeeds()
    assert len(bucket.keys("p/users/")) == 1 and cursors(database) == []


@pytest.mark.parametrize(
    ("sdk", "checkpoints"), [("python", False), ("python", True), ("go", False)]
)
def test_a_source_that_never_ends_has_its_cursor_saved_behind_its_rows(
    pods, scripted, warehouse, database, sdk, checkpoints
):
    tables = {"users": {"then": "hang", "incremental": True}}
    source, sink = (
        scripted("api", sdk, tables=tables, checkpoints=checkpoints),
        scripted("sink", sdk),
    )
    options = {"resyncInterval": "1s"} | ({} if checkpoints else {"cursorDelay": "1s"})
    run = pods.copy(source, sink, streaming=True, state=warehouse, options=options)
    run.until(lambda: cursors(database) == [("users", "3")], "the cursor")
    assert [entry["event"] for entry in sink.journal()] == ["init", "migrate", "insert", "close"]
    if not checkpoints:
        wait_until(lambda: "so far: 3 rows" in run.log, "progress in the log")


@pytest.mark.soak
def test_a_cursor_that_is_ahead_of_its_rows_is_not_saved_however_long_they_take(
    pods, scripted, warehouse, database
):
    tables = {"users": {"incremental": True, "then": "hang"}}
    source = scripted("api", tables=tables, holds_rows=True)
    sink, options = scripted("sink"), {"resyncInterval": "1s"}
    run = pods.copy(source, sink, streaming=True, state=warehouse, options=options)
    run.until(lambda: source.journal("saved"), "the source")
    run.until(lambda: run.log.count("so far") >= 2, "two reports of progress")
    run.process.kill()
    assert cursors(database) == []


def test_an_unknown_format_is_refused(pods):
    assert "format 2" in pods.start(["sync"], {"format": 2, "other": "shape"}).fails()
