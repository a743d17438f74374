"""A random workload runs while the runner is killed and both servers restart."""

import random
import signal
import threading
from contextlib import suppress

import psycopg
import pytest

from testbed.system import wait_until
from tests.data.test_types import SEEDS
from tests.support import delta
from tests.support.project import at, rows
from tests.support.replication import large, own_server, replicable, slots

# Every transaction leaves the two tables adding up to nothing.
IMBALANCE = "SELECT (SELECT coalesce(sum(n), 0) FROM a) + (SELECT coalesce(sum(n), 0) FROM b)"
FAULTS = [
    "kill",
    "source crash",
    "kill",
    "target crash",
    "column",
    "stop",
    "source shutdown",
    "kill",
]


def statement(r, low):
    """Each writer has keys of its own, from `low`."""
    key, other, n = low + r.randrange(30), low + r.randrange(30), r.randrange(1, 100)
    body = r.choice([large(n), large(n), "NULL", "'small'"])
    change = r.choice(
        [
            f"INSERT INTO a (id, n, body) VALUES ({key}, {n}, {body}) ON CONFLICT DO NOTHING",
            f"INSERT INTO a (id, n, body) VALUES ({other}, {n}, {body}) ON CONFLICT DO NOTHING",
            f"UPDATE a SET n = n + {n} WHERE id BETWEEN {key} AND {key} + 5",
            f"UPDATE a SET body = {body} WHERE id = {key}",
            f"UPDATE a SET id = {other} WHERE id = {key} AND {other} NOT IN (SELECT id FROM a)",
            f"DELETE FROM a WHERE id = {key}",
            f"SAVEPOINT s; UPDATE a SET n = -1 WHERE id = {key}; ROLLBACK TO s",
        ]
    )
    many = f"""INSERT INTO a (id, n) SELECT generate_series({low} + 100, {low} + 9000), 1;
               DELETE FROM a WHERE id BETWEEN {low} + 100 AND {low} + 9000"""
    return many if r.random() < 0.005 else change


def transaction(r, link, low):
    if r.random() < 0.01:
        link.execute("TRUNCATE a, b")
    for _ in range(r.choice([1, 2, 5, 60])):
        link.execute(statement(r, low))
    link.execute(
        f"""INSERT INTO b SELECT {low}, -coalesce(sum(n), 0) FROM a
            WHERE id BETWEEN {low} AND {low} + 9999 ON CONFLICT (id) DO UPDATE SET n = excluded.n"""
    )
    r.choice([link.commit] * 5 + [link.rollback])()


class Loops:
    """Each calls its step on a connection, again and again, and connects again after any error."""

    def __init__(self, *loops):
        self.done, self.steps = threading.Event(), [0] * len(loops)
        self.threads = [
            threading.Thread(target=self.loop, args=(index, *it)) for index, it in enumerate(loops)
        ]

    def loop(self, index, database, step):
        while not self.done.wait(0.05):
            with suppress(psycopg.Error), psycopg.connect(database.dsn) as link:
                while not self.done.wait(0.01):
                    step(link)
                    self.steps[index] += 1

    def __enter__(self):
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self.done.set()
        for thread in self.threads:
            thread.join()


@pytest.mark.matrix
@pytest.mark.parametrize("with_delta", [False, True], ids=["postgres", "and-delta"])
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_the_destination_ends_equal_and_never_shows_half_a_transaction(
    bed, sync, lake, seed, with_delta
):
    r, servers = random.Random(seed), [own_server(bed.state, it) for it in ("failing", "replica")]
    source, target = replicable(servers[0]), servers[1].database()
    source.query(
        """CREATE TABLE a (id int PRIMARY KEY, n int, body text);
           CREATE TABLE b (id int PRIMARY KEY, n int)"""
    )
    outputs = [at(target, "*"), *[at(lake, format="delta")] * with_delta]
    options = {"replication": "logical"} | ({"resyncInterval": "1s"} if with_delta else {})
    stream, batch = (
        sync(at(source, "public.*"), outputs, mode=mode, **options)
        for mode in ("streaming", "batch")
    )
    batch.succeeds()
    seen = set()

    def read(link):
        seen.add(link.execute(IMBALANCE).fetchone()[0])
        link.commit()

    def writer(low):
        own = random.Random(f"{seed} {low}")
        return source, lambda link: transaction(own, link, low)

    def commits(process, count):
        for _ in range(count):
            before = rows(target, "b")
            wait_until(lambda: process.poll() is not None or rows(target, "b") != before, "rows")  # noqa: B023
        assert process.poll() is None

    with Loops(writer(0), writer(10000), (target, read)) as loops:
        for number, fault in enumerate(r.sample(FAULTS, len(FAULTS))):
            with stream.streaming() as process:
                commits(process, r.randrange(3))
                loops.done.wait(r.random() / 2)
                match fault:
                    case "kill":
                        process.kill()
                    case "column":
                        source.query(f"ALTER TABLE a ADD c{number} int DEFAULT {number}")
                        commits(process, 2)
                    case "source crash" | "target crash":
                        servers[fault == "target crash"].restart()
                    case "source shutdown":
                        servers[0].restart(signal.SIGINT)
    assert min(loops.steps) > 20 and seen == {0}
    assert "every table is copied again" not in stream.log() + batch.notes()
    for table in ("a", "b"):
        assert rows(target, table) == rows(source, table)
    if with_delta:
        assert delta.delta_rs(lake / "p/a", "id, n, body") == rows(source, "a", "id, n, body")
    batch.reset()
    assert not slots(source)
