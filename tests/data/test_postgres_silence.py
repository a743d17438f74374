"""Servers that stop answering with no reset, and servers that are only slow."""

import threading
import time
from contextlib import contextmanager

import psycopg
import pytest

from testbed.postgres import pooled
from testbed.system import wait_until
from tests.data.test_replication import LOGICAL, server, source
from tests.data.test_replication_changes import catch_up
from tests.support.faults import Gate, tapped
from tests.support.project import at, rows
from tests.support.replication import slots

__all__ = ["server", "source"]

# Longer than the longest that silence goes unnoticed.
PATIENCE = 55


class Silence:
    """From `begin`, or a request with `marker`, nothing passes on the connections that there are.

    If it is `total`, nothing passes on new ones either.
    """

    def __init__(self, marker=None, total=True):
        self.marker, self.total, self.known = marker, total, set()
        self.begun, self.ended = threading.Event(), threading.Event()

    def __call__(self, data, is_request):
        if self.marker and is_request and self.marker in data:
            self.begun.set()
        if not self.begun.is_set():
            self.known.add(threading.current_thread())
        elif self.total or threading.current_thread() in self.known:
            self.ended.wait()

    @contextmanager
    def before(self, database):
        with tapped(database, self) as near:
            try:
                yield near
            finally:
                self.ended.set()


@pytest.mark.soak
@pytest.mark.parametrize("total", [True, False], ids=["server", "connection"])
def test_a_stream_ends_when_its_source_goes_silent(sync, source, target, total):
    silence = Silence(total=total)
    with silence.before(source) as near:
        copy = sync(at(near, "t"), at(target, "t"), mode="streaming", **LOGICAL)
        with copy.streaming() as process:
            catch_up(source, target, "t")
            silence.begun.set()
            assert process.wait(timeout=120) == 1
        assert "gone silent" in copy.log()
    source.query("DELETE FROM t WHERE id = 1")
    assert sync(at(source, "t"), at(target, "t"), **LOGICAL).succeeds()["rows"] == 1
    assert len(slots(source)) == 1


@pytest.mark.soak
@pytest.mark.parametrize(
    ("side", "marker", "total"),
    [
        ("source", b"FROM ONLY", True),
        ("source", b"LOCK TABLE", False),
        ("target", b"PGCOPY", False),
        ("target", b"COMMIT\0", True),
    ],
)
def test_a_batch_run_ends_when_a_server_goes_silent(sync, source, target, side, marker, total):
    ends = {"source": source, "target": target}
    with Silence(marker, total).before(ends[side]) as near:
        ends[side] = near
        assert "gone silent" in sync(at(ends["source"], "t"), at(ends["target"], "t")).fails()
        if not total:
            # Its session has been ended, so the next run does not wait for its locks.
            sync(at(source, "t"), at(target, "t")).succeeds()


@pytest.mark.soak
def test_a_long_query_and_a_long_wait_for_a_lock_are_no_silence(bed, sync, source, target):
    source.query(f"CREATE VIEW slow AS SELECT 1 AS id FROM pg_sleep({PATIENCE})")
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    packages = [
        copy,
        sync(at(source, "slow"), at(target, "direct"), name="direct"),
        sync(at(pooled(bed.state, source, 1), "slow"), at(target, "pooled"), name="pooled"),
    ]
    with psycopg.connect(target.dsn) as link:
        link.execute("LOCK TABLE t")
        processes = [package.start() for package in packages]
        time.sleep(PATIENCE)
    for package, process in zip(packages, processes, strict=True):
        package.succeeds(process)


@pytest.mark.soak
def test_sigterm_ends_a_stream_that_waits_for_its_destination(sync, source, target):
    copy = sync(at(source, "t"), at(target, "t"), mode="streaming", **LOGICAL)
    with copy.streaming() as process, psycopg.connect(target.dsn) as link:
        catch_up(source, target, "t")
        link.execute("LOCK TABLE t")
        source.query("DELETE FROM t WHERE id = 1")
        waiting = "SELECT 1 FROM pg_locks WHERE relation = 't'::regclass AND NOT granted"
        wait_until(lambda: target.query(waiting), "the stream to wait")
        process.terminate()
        assert process.wait(timeout=60) == 1
    assert "stopped by a signal" in copy.log()


def test_an_idle_session_timeout_does_not_end_a_long_first_copy(sync, source, target):
    for database in (source, target):
        database.query(f"ALTER USER {database.user} SET idle_session_timeout = '500ms'")
    gate = Gate(b"FROM ONLY")
    with tapped(source, gate) as near:
        copy = sync(at(near, "t"), at(target, "t"), **LOGICAL)
        process = copy.start()
        with gate:
            time.sleep(1)
        copy.succeeds(process)
    assert rows(target, "t") == rows(source, "t")
