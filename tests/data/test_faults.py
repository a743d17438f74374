"""A run is stopped at many points. Each table is then old or new, and the next run fixes all."""

import io
import os
import signal
import subprocess
from collections import Counter
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import duckdb
import polars
import pytest

from testbed.system import wait_until
from tests.support.faults import Gate, intercepted, tapped
from tests.support.project import at, files, put, rows, tables

NAMES = ("a", "b", "c")
# Every how many messages to stop. `make soak` tries each.
STRIDE = int(os.environ.get("DK_FAULT_STRIDE", 7))


@pytest.fixture
def advance(source):
    """Call it to give every row of the source a new version. It returns what a table then holds."""
    for name, key in zip(NAMES, ("PRIMARY KEY", "", "PRIMARY KEY"), strict=True):
        source.query(f"CREATE TABLE {name} (id int {key}, version int, pad text)")
    versions = count(1)

    def advance(width=10):
        version = next(versions)
        for name in NAMES:
            source.query(
                f"""TRUNCATE {name}; INSERT INTO {name} SELECT n, {version}, repeat('x', {width})
                    FROM generate_series({version}, {version} + 2999) n"""
            )
        return {version: 3000}

    return advance


def in_database(database):
    query = "SELECT version, count(*) FROM {} GROUP BY 1"
    return [dict(database.query(query.format(name))) for name in NAMES]


def in_bucket(folder):
    def versions(key):
        return polars.read_parquet(io.BytesIO(folder.get(key)), columns=["version"])["version"]

    return [
        Counter(it for key in folder.keys(f"p/{name}") for it in versions(key)) for name in NAMES
    ]


def in_directory(lake):
    query = "SELECT version, count(*) FROM '{}/p/{}/*.parquet' GROUP BY 1"
    return [dict(duckdb.sql(query.format(lake, name)).fetchall()) for name in NAMES]


class Trap:
    """Springs at the given call: it kills the run, or else says `answer` from then on."""

    def __init__(self, at_call, answer):
        self.left, self.answer, self.process = at_call, answer, None

    def __call__(self, *_):
        self.left -= 1
        if self.left < 0 and not self.answer:
            wait_until(lambda: self.process, "the process").kill()
        return self.answer if self.left < 0 else None

    def run(self, package):
        """Whether it sprang."""
        self.process = package.start()
        self.process.communicate(timeout=240)
        return self.left < 0


def has_settled(database):
    return not database.query(
        "SELECT 1 FROM pg_stat_activity WHERE usename = current_user AND pid <> pg_backend_pid()"
    )


@pytest.mark.matrix
@pytest.mark.parametrize("fault", ["sigkill", "dropped"])
@pytest.mark.parametrize("end", ["source", "destination"])
def test_a_database_has_all_of_a_run_or_none(sync, source, target, advance, end, fault):
    whole, old, outcomes = sync(at(source, "public.*"), at(target, "*")), advance(), []
    whole.succeeds()
    for point in count(0, STRIDE):
        new, trap = advance(), Trap(point, fault == "dropped")
        with tapped(source if end == "source" else target, trap) as near:
            ends = (near, target) if end == "source" else (source, near)
            has_sprung = trap.run(sync(at(ends[0], "public.*"), at(ends[1], "*")))
            wait_until(lambda: has_settled(target), "the server to notice")
        found = in_database(target)
        assert found in ([old] * 3, [new] * 3) and tables(target) == list(NAMES), point
        assert found == [new] * 3 or trap.process.returncode != 0, point
        outcomes.append(found == [new] * 3)
        whole.succeeds()
        assert in_database(target) == [new] * 3
        old = new
        if not has_sprung:
            break
    assert outcomes.count(False) >= 4 and outcomes[-1]


@pytest.mark.matrix
@pytest.mark.parametrize("fault", [None, 403, 500], ids=["sigkill", "denied", "failing"])
def test_each_table_in_a_bucket_is_old_or_new(sync, source, s3, advance, fault):
    whole, old, outcomes = sync(at(source, "public.*"), at(s3)), advance(), []
    whole.succeeds()
    for point in count():
        new, trap = advance(), Trap(point, fault)
        with intercepted(s3, trap) as near:
            has_sprung = trap.run(
                sync(at(source, "public.*"), at(near, connection={"max_retries": 1}))
            )
        found = in_bucket(s3)
        assert all(table in (old, new) for table in found) and len(s3.keys()) == 3, point
        assert found == [new] * 3 or trap.process.returncode != 0, point
        outcomes.append(found == [old] * 3)
        whole.succeeds()
        assert in_bucket(s3) == [new] * 3
        old = new
        if not has_sprung:
            break
    # Only the last three requests publish anything.
    assert all(outcomes[:-4]) and len(outcomes) > 9


def test_passing_errors_of_a_bucket_are_retried(sync, source, s3, advance):
    expected, calls = advance(), count()
    with intercepted(s3, lambda *_: 503 if next(calls) % 3 == 0 else None) as near:
        sync(at(source, "public.*"), at(near)).succeeds()
    assert in_bucket(s3) == [expected] * 3


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT, "error"])
def test_a_run_that_fails_aborts_its_uploads(sync, source, s3, advance, ending):
    advance()
    gate, requests = Gate(b'ONLY "public"."c"'), []
    with intercepted(s3, lambda *it: requests.append(it)) as far, tapped(source, gate) as near:
        copy = sync(at(near, "public.*"), at(far), concurrency=1)
        process = copy.start()
        with gate:
            wait_until(lambda: sum(method == "PUT" for method, _ in requests) == 2, "two uploads")
            if ending == "error":
                source.query(
                    """SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity
                       WHERE usename = current_user AND pid <> pg_backend_pid()"""
                )
            else:
                process.send_signal(ending)
                process.wait(60)
        copy.fails(process)
    assert s3.keys() == [] and sum(method == "DELETE" for method, _ in requests) == 2


def test_a_killed_run_leaves_nothing_that_a_reader_of_files_sees(sync, source, lake, advance):
    whole, old = sync(at(source, "public.*"), at(lake)), advance()
    whole.succeeds()
    new, gate = advance(), Gate(b'ONLY "public"."c"')
    with tapped(source, gate) as near:
        process = sync(at(near, "public.*"), at(lake), concurrency=1).start()
        with gate:
            wait_until(lambda: len(files(lake)) == 5, "two unfinished files")
            process.kill()
            process.communicate()
    assert in_directory(lake) == [old] * 3
    whole.succeeds()
    assert in_directory(lake) == [new] * 3 and len(files(lake)) == 3


@contextmanager
def small_disk(directory):
    """A file system of 2 MiB, in a mount namespace of its own and reached through /proc."""
    script = 'mount -t tmpfs -o size=2m none "$0" && echo && exec cat'
    argv = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, directory]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        yield Path(f"/proc/{holder.pid}/root{directory}")


def test_a_full_disk_changes_no_file(sync, source, lake, advance):
    with small_disk(lake) as disk:
        copy = sync(at(source, "public.*"), at(disk, format="csv"))
        advance(width=1)
        copy.succeeds()
        before = {file: file.read_bytes() for file in files(disk)}
        advance(width=150)
        assert "No space left" in copy.fails()
        assert {file: file.read_bytes() for file in files(disk)} == before
        advance(width=2)
        copy.succeeds()
        assert [file.read_text().count(",3,xx\n") for file in files(disk)] == [3000] * 3


def test_a_failure_in_the_last_store_shows_nothing_in_any(sync, source, target, lake, advance):
    copy, old = sync([at(source, "public.*")], [at(lake), at(target, "*")]), advance()
    copy.succeeds()
    target.query(
        """CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'no space left' USING ERRCODE = 'disk_full'; END $$;
           CREATE CONSTRAINT TRIGGER late AFTER INSERT ON c INITIALLY DEFERRED
             FOR EACH ROW EXECUTE FUNCTION refuse()"""
    )
    advance()
    source.query("ALTER TABLE a ADD extra int; CREATE TABLE added AS SELECT 1 AS id")
    assert "no space left" in copy.fails()
    assert in_database(target) == in_directory(lake) == [old] * 3
    assert tables(target) == sorted(it.name for it in (lake / "p").iterdir()) == list(NAMES)


def test_a_cursor_is_committed_with_its_rows(sync, target, lake):
    whole = sync(at(lake), at(target, "t"), incremental=True)
    for id_, point in enumerate(count(0, STRIDE)):
        put(lake, f"p/t/{id_}.parquet", {"id": [id_]})
        with tapped(target, trap := Trap(point, None)) as near:
            has_sprung = trap.run(sync(at(lake), at(near, "t"), incremental=True))
            wait_until(lambda: has_settled(target), "the server to notice")
        whole.succeeds()
        assert sorted(rows(target, "t", "id")) == [(it,) for it in range(id_ + 1)]
        if not has_sprung:
            break


def test_a_file_that_is_replaced_while_it_is_read_fails_the_run(sync, target, lake):
    put(lake, "p/t/0.csv", "id\n1\n")
    with tapped(target, gate := Gate(b"BEGIN")) as near:
        copy = sync(at(lake), at(near, "t"))
        process = copy.start()
        with gate:
            put(lake, "p/t/0.csv", "id\n2\n3\n")
        assert "it changed during the run" in copy.fails(process)
