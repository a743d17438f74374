"""Runs that overlap or are killed add each row to files and Delta tables once."""

import resource
import threading
import time
from contextlib import suppress
from itertools import count

import polars
import pytest

from testbed.system import wait_until
from tests.data.test_faults import Trap
from tests.data.test_kafka import NUMBERS
from tests.support import delta
from tests.support.faults import Gate, intercepted, tapped
from tests.support.project import at, files, rows
from tests.support.replication import own_server, replicable, slots

FORMATS = ["parquet", "delta"]
APPEND = {"incremental": True, "writeMode": "append"}
BY_ID = {"column": "id"}


def ids(store, table, format_, scratch=None, column="id"):
    """What a reader finds."""
    if scratch:
        folder = delta.download(store, table, scratch / f"{time.monotonic_ns()}")
    else:
        folder = store / table
    if format_ == "delta":
        has_log = any(folder.glob("_delta_log/*.json"))
        found = [it for (it,) in delta.delta_rs(folder, column)] if has_log else []
    else:
        frames = map(polars.read_parquet, folder.glob("*.parquet"))
        found = [it for frame in frames for it in frame[column]]
    # The record that starts a copy is of no row.
    return sorted(it for it in found if it is not None)


@pytest.fixture
def add(source):
    """Call it to add a row to both tables. It returns the ids that each then has."""
    source.query("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (LIKE a INCLUDING ALL)")
    added = []

    def add():
        added.append(len(added) + 1)
        source.query(f"INSERT INTO a VALUES ({added[-1]}); INSERT INTO b VALUES ({added[-1]})")
        return list(added)

    return add


@pytest.fixture
def copy(sync, source):
    def copy(store, format_, **options):
        output = at(store, format=format_)
        return sync(at(source, "public.*", cursor=BY_ID), output, **(APPEND | options))

    return copy


class Hold:
    """Holds the request that is the given one of those that match, and all later ones."""

    def __init__(self, number, matches=lambda *_: True):
        self.left, self.matches = number, matches
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, method, path):
        self.left -= self.matches(method, path)
        if self.left < 0:
            self.reached.set()
            self.opened.wait(120)


def saves(method, path):
    return method == "PUT" and path.endswith(".cursors")


def publishes(method, path):
    is_delta = method == "PUT" and path.endswith(".json")
    return is_delta or (method == "POST" and "uploadId" in path and ".delta." not in path)


def killing(trap, matches):
    """The request at which the run is killed does not reach the server."""
    return lambda *request: matches(*request) and (trap() or (trap.left < 0 and 403))


def overtake(copy, s3, format_, add, hold, is_killed):
    """One run is held while another, with one more row, goes by. Returns the ids that are due."""
    add()
    with intercepted(s3, hold) as near:
        process = (slow := copy(near, format_)).start()
        wait_until(lambda: hold.reached.is_set() or process.poll() is not None, "the slow run")
        expected = add()
        if is_killed:
            process.kill()
            process.communicate()
        copy(s3, format_).succeeds()
        hold.opened.set()
        if not is_killed:
            slow.succeeds(process)
    return expected


@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize(
    ("number", "matches", "is_killed"),
    [(0, saves, False), (0, publishes, False), (1, publishes, True), (1, saves, False)],
    ids=["undecided", "unpublished", "half-published", "unsaved"],
)
def test_a_run_that_is_overtaken_loses_and_repeats_nothing(
    copy, s3, add, tmp_path, format_, number, matches, is_killed
):
    add()
    copy(s3, format_).succeeds()
    expected = overtake(copy, s3, format_, add, hold := Hold(number, matches), is_killed)
    assert hold.reached.is_set()
    assert [ids(s3, f"p/{name}", format_, tmp_path) for name in "ab"] == [expected] * 2
    result = copy(s3, format_).succeeds()
    assert (result["rows"], result["notes"]) == (0, [])


@pytest.mark.soak
@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize("is_killed", [False, True], ids=["slow", "killed"])
def test_it_is_so_at_every_request(copy, s3, add, tmp_path, format_, is_killed):
    add()
    copy(s3, format_).succeeds()
    for number in count():
        expected = overtake(copy, s3, format_, add, hold := Hold(number), is_killed)
        assert [ids(s3, f"p/{name}", format_, tmp_path) for name in "ab"] == [expected] * 2, number
        if not hold.reached.is_set():
            break
    assert number > 10


@pytest.mark.parametrize("format_", FORMATS)
def test_of_first_runs_at_once_in_a_directory_one_commits(copy, source, lake, add, format_):
    add()
    source.query("INSERT INTO a SELECT generate_series(2, 3000)")
    package = copy(lake, format_)
    results = [package.succeeds(process) for process in [package.start() for _ in range(3)]]
    assert sorted(result["rows"] for result in results) == [0, 0, 3001]
    assert ids(lake, "p/a", format_) == list(range(1, 3001))
    assert len(delta.data_files(lake / "p")) == 2 and not list(lake.rglob("*.unfinished"))


@pytest.mark.parametrize("format_", FORMATS)
def test_files_follow_a_database_that_holds_the_cursor(
    sync, source, target, s3, add, tmp_path, format_
):
    def package(server):
        outputs = [at(target, "a"), at(server, format=format_)]
        return sync(at(source, "a", cursor=BY_ID), outputs, **APPEND)

    add()
    trap = Trap(0, None)
    with intercepted(s3, killing(trap, publishes)) as near:
        assert trap.run(package(near))
    expected = add()
    assert package(s3).succeeds()["notes"] == []
    assert (
        ids(s3, "p/a", format_, tmp_path) == [it for (it,) in rows(target, "a", "id")] == expected
    )


def test_a_staged_upsert_is_merged_again_after_another_writers_commit(
    sync, source, s3, add, tmp_path
):
    def package(server, name="copy"):
        output = at(server, "a", prefix="p", format="delta")
        table = "a" if name == "copy" else "b"
        return sync(at(source, table, cursor=BY_ID), output, name=name, incremental=True)

    add()
    package(s3).succeeds()
    add()
    with intercepted(s3, lambda *it: 403 if publishes(*it) else None) as near:
        assert "the next run will finish" in package(near).fails()
    source.query("DELETE FROM b; INSERT INTO b VALUES (7)")
    package(s3, "other").succeeds()
    assert package(s3).succeeds()["rows"] == 0
    assert ids(s3, "p/a", "delta", tmp_path) == [1, 2, 7]


@pytest.mark.parametrize("format_", FORMATS)
@pytest.mark.parametrize("is_killed", [True, False], ids=["killed", "alive"])
def test_unfinished_files_go_unless_their_run_is_alive(sync, source, lake, add, format_, is_killed):
    def package(server):
        options = APPEND if is_killed else {"writeMode": "append"}
        input_ = at(server, "public.*", **({"cursor": BY_ID} if is_killed else {}))
        return sync(input_, at(lake, format=format_), concurrency=1, **options)

    add()
    with tapped(source, gate := Gate(b'ONLY "public"."b"')) as near:
        process = (slow := package(near)).start()
        with gate:
            wait_until(lambda: list(lake.rglob("*.unfinished")), "an unfinished file")
            if is_killed:
                process.kill()
                process.communicate()
            package(source).succeeds()
        if not is_killed:
            slow.succeeds(process)
    assert ids(lake, "p/a", format_) == ([1] if is_killed else [1, 1])
    assert not list(lake.rglob("*.unfinished"))


def kill_stream(package, s3, matches, number, send):
    """Sends rows to a stream until it has been killed at that request."""
    trap = Trap(number, None)
    with intercepted(s3, killing(trap, matches)) as near:
        with package(near, "streaming").streaming() as trap.process:
            wait_until(lambda: send() or trap.process.poll() is not None, "the kill")
        assert trap.left < 0


@pytest.mark.parametrize("format_", FORMATS)
def test_a_killed_stream_of_a_topic_repeats_nothing(sync, topics, s3, tmp_path, format_):
    def package(server, mode="batch"):
        input_, output = at(topics, topic=topic, schema=NUMBERS), at(server, format=format_)
        return sync(input_, output, mode=mode, writeMode="append", resyncInterval="1s")

    def send():
        topics.send(topic, {"n": next(numbers)})

    topic, numbers = topics.create(), count()
    for matches, number in ((saves, 1), (publishes, 0)):
        kill_stream(package, s3, matches, number, send)
    package(s3).succeeds()
    (table,) = {key.split("/")[1] for key in s3.keys("p")}
    assert ids(s3, f"p/{table}", format_, tmp_path, "n") == list(range(next(numbers)))


@pytest.fixture
def logged(bed):
    database = replicable(own_server(bed.state))
    database.query("CREATE TABLE a (id serial PRIMARY KEY); CREATE TABLE b (LIKE a INCLUDING ALL)")
    yield database
    wait_until(lambda: not any(slot.is_active for slot in slots(database)), "the slot's release")
    for slot in slots(database):
        database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


@pytest.mark.parametrize("format_", FORMATS)
def test_a_killed_stream_of_a_log_repeats_nothing(sync, logged, s3, tmp_path, format_):
    def package(server, mode="batch"):
        options = {"replication": "logical", "writeMode": "append", "resyncInterval": "1s"}
        return sync(at(logged, "public.*"), at(server, format=format_), mode=mode, **options)

    def send():
        logged.query("INSERT INTO a DEFAULT VALUES; INSERT INTO b DEFAULT VALUES")

    package(s3).succeeds()
    for matches, number in ((publishes, 1), (saves, 1)):
        kill_stream(package, s3, matches, number, send)
    package(s3).succeeds()
    for name in "ab":
        found = ids(s3, f"p/{name}", format_, tmp_path)
        assert found == sorted(it for (it,) in rows(logged, name, "id"))


@pytest.mark.parametrize("format_", FORMATS)
def test_a_stream_notices_that_its_files_are_gone(sync, logged, lake, format_):
    def has_all():
        logged.query("INSERT INTO a DEFAULT VALUES")
        with suppress(Exception):  # No reader opens a damaged table.
            return ids(lake, "p/a", format_)[0] == 1

    logged.query("INSERT INTO a DEFAULT VALUES")
    options = {"mode": "streaming", "replication": "logical", "resyncInterval": "1s"}
    package = sync(at(logged, "a"), at(lake, format=format_), **options)
    with package.streaming() as process:
        wait_until(lambda: has_all() and files(lake / "_datakit"), "the copy")
        for file in delta.data_files(lake / "p"):
            file.unlink()
        wait_until(lambda: has_all() or process.poll() is not None, "another copy")
        assert process.poll() is None


def test_change_records_take_the_place_of_a_replicated_delta_table(sync, logged, lake):
    for format_ in ("delta", "parquet"):
        logged.query("INSERT INTO a DEFAULT VALUES")
        sync(at(logged, "a"), at(lake, format=format_), replication="logical").succeeds()
    assert ids(lake, "p/a", "parquet") == [1, 2] and not (lake / "p/a/_delta_log").exists()


@pytest.mark.parametrize(
    ("format_", "tables", "limit"),
    [
        ("parquet", 230, 220),
        *(pytest.param(it, 1100, 1024, marks=pytest.mark.soak) for it in FORMATS),
    ],
)
def test_more_tables_than_open_files_are_replicated(sync, logged, lake, format_, tables, limit):
    def limited():
        resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))

    names = [f"t{number}" for number in range(tables)]
    logged.query("DROP TABLE a, b")
    logged.query(";".join(f"CREATE TABLE {name} (id int PRIMARY KEY)" for name in names))
    package = sync(at(logged, "public.*"), at(lake, format=format_), replication="logical")
    for id_ in (1, 2):
        logged.query(";".join(f"INSERT INTO {name} VALUES ({id_})" for name in names))
        package.succeeds(package.start(preexec_fn=limited))
    assert len({file.relative_to(lake).parts[1] for file in files(lake / "p")}) == tables
    assert ids(lake, "p/t0", format_) == ids(lake, f"p/{names[-1]}", format_) == [1, 2]
