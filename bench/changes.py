"""Replication beside PostgreSQL's own, a stream's delay, and runs by cursor. All is checked."""

import subprocess
import time
from statistics import median

import psycopg

from bench import data_tables
from bench.data import SETTINGS, TURNS, Cost, Source, take_turns
from bench.data_tables import MIXED
from bench.results import Results
from testbed.postgres import Database, Postgres
from testbed.state import State
from testbed.system import environment, wait_until

ROWS, CHANGES, MEMORY_MIB = 1_000_000, 1_000_000, 100
RATE, SECONDS = 1000, 30
LOGICAL = {"cloudquery": {"replication": "logical"}}
VALUES = ", ".join(column.value for column in MIXED)
LONG_WAIT = 600


def inserts(first: int, count: int) -> str:
    numbers = f"generate_series({first}::bigint, {first + count - 1}) n"
    return f"INSERT INTO t0 SELECT {VALUES} FROM {numbers}"


def make_changes(database: Database, transactions: int) -> int:
    """A third each of deletes, updates and inserts, all of other rows. Gives the last key."""
    ((low, high),) = database.query("SELECT min(id), max(id) FROM t0")
    third = CHANGES // transactions // 3
    added = CHANGES // transactions - 2 * third
    with psycopg.connect(database.dsn) as link:
        for number in range(transactions):
            gone, edited = low + number * third, low + (transactions + number) * third
            link.execute(f"DELETE FROM t0 WHERE id >= {gone} AND id < {gone + third}")
            link.execute(
                f"""UPDATE t0 SET total = total + 1, status = 'sent'
                    WHERE id >= {edited} AND id < {edited + third}"""
            )
            link.execute(inserts(high + 1 + number * added, added))
            link.commit()
    return high + transactions * added


def subscription(source: Source, replica: Database, last: int) -> Cost:
    """From when its worker exists to when the last row shows."""
    with psycopg.connect(replica.dsn, autocommit=True) as link:
        link.execute("CHECKPOINT")
        link.execute("ALTER SUBSCRIPTION own ENABLE")
        while link.execute("SELECT pid FROM pg_stat_subscription").fetchone() == (None,):
            time.sleep(0.005)
        start = time.monotonic()
        while not link.execute(f"SELECT 1 FROM t0 WHERE id = {last}").fetchone():
            time.sleep(0.05)
        seconds = time.monotonic() - start
        link.execute("ALTER SUBSCRIPTION own DISABLE")
    if source.checksum(replica) != source.expected:
        raise RuntimeError("the subscription did not apply every change")
    return Cost(seconds, 0)


def catch_up(state: State, replicas: Postgres, results: Results) -> None:
    source, ours, theirs = Source(state, MIXED, ROWS), replicas.database(), replicas.database()
    source.server.admin.query(f"ALTER USER {source.database.user} REPLICATION")
    replicas.admin.query(f"ALTER USER {theirs.user} SUPERUSER")
    theirs.query(data_tables.definition("t0", MIXED))
    source.database.query("CREATE PUBLICATION own FOR TABLE t0")
    theirs.query(f"CREATE SUBSCRIPTION own CONNECTION '{source.database.dsn}' PUBLICATION own")
    is_copied = "SELECT 1 FROM pg_subscription_rel WHERE srsubstate = 'r'"
    wait_until(lambda: theirs.query(is_copied), "the subscription's copy", LONG_WAIT)
    theirs.query("ALTER SUBSCRIPTION own DISABLE")
    argv = source.ours(source.database, ours, transform=LOGICAL)
    source.cost(argv, lambda: source.checksum(ours))
    for name, transactions in (("1,000 transactions", 1000), ("one transaction", 1)):
        turns = []
        for _ in range(TURNS):
            last = make_changes(source.database, transactions)
            source.expected = source.checksum(source.database)
            for database in (source.database, ours, theirs):
                database.query("VACUUM (ANALYZE) t0")
            replicas.admin.query("CHECKPOINT")
            cost = source.cost(argv, lambda: source.checksum(ours))
            turns.append((cost, subscription(source, theirs, last)))
        seconds, peer = (median(turn[side].seconds for turn in turns) for side in (0, 1))
        results.add(f"a million changes in {name}: s, beside a subscription", seconds, peer, 1.2)
        memory = max(cost.mebibytes for cost, _ in turns)
        results.add(f"a million changes in {name}: MiB, beside the limit", memory, MEMORY_MIB, 1)
    theirs.query("DROP SUBSCRIPTION own")


def delay(state: State, replicas: Postgres, results: Results) -> None:
    """From each row's INSERT, a transaction of its own, to the commit that shows it."""
    source, target = Source(state, MIXED, 1), replicas.database()
    source.server.admin.query(f"ALTER USER {source.database.user} REPLICATION")
    argv = source.ours(source.database, target, transform=LOGICAL | {"mode": "streaming"})
    values = VALUES.replace(MIXED[-1].value, "clock_timestamp()")
    with subprocess.Popen(argv, env=environment(), stderr=subprocess.DEVNULL) as stream:
        try:
            wait_until(lambda: target.query("SELECT to_regclass('t0')") != [(None,)], "the copy")
            with psycopg.connect(source.database.dsn, autocommit=True) as link:
                start = time.monotonic()
                for number in range(RATE * SECONDS):
                    time.sleep(max(0, start + number / RATE - time.monotonic()))
                    link.execute(f"INSERT INTO t0 SELECT {values} FROM int8({number + 2}) n")
                rate = RATE * SECONDS / (time.monotonic() - start)
            expected = source.checksum(source.database)
            wait_until(lambda: source.checksum(target) == expected, "every row")
        finally:
            stream.terminate()
    (((middle, slow),),) = target.query(
        """SELECT percentile_cont(ARRAY[0.5, 0.99]) WITHIN GROUP (
             ORDER BY extract(epoch FROM pg_xact_commit_timestamp(xmin) - placed_at))
           FROM t0 WHERE id > 1"""
    )
    results.add("a stream: changes a second, beside those asked for", rate, RATE)
    results.add("a stream: median delay, s", middle, 1, 1)
    results.add("a stream: 99th percentile of the delay, s", slow, 1)


def by_cursor(state: State, replicas: Postgres, rows: int, added: list[int]) -> list[float]:
    """The seconds of a run that finds each number of new rows."""
    source, target = Source(state, MIXED, rows), replicas.database()
    source.database.query("CREATE INDEX ON t0 (placed_at); ANALYZE t0")
    cursor, incremental = {"column": "placed_at", "lookback": "5m"}, {"incremental": True}
    argv = source.ours(
        source.database, target, source={"cursor": cursor}, transform={"cloudquery": incremental}
    )

    def run(count: int) -> Cost:
        ((high,),) = source.database.query("SELECT max(id) FROM t0")
        source.database.query(inserts(high + 1, count))
        source.expected = source.checksum(source.database)
        return source.cost(argv, lambda: source.checksum(target))

    run(0)
    return [take_turns({"ours": lambda: run(count)})["ours"].seconds for count in added]  # noqa: B023


def measure(state: State, results: Results) -> None:
    replicas = Postgres(state, "replicas", SETTINGS | {"track_commit_timestamp": "on"})
    catch_up(state, replicas, results)
    delay(state, replicas, results)
    (small,) = by_cursor(state, replicas, 200_000, [1000])
    large, many = by_cursor(state, replicas, 2_000_000, [1000, 100_000])
    results.add("a cursor run of 1,000 rows: s in 2 million, beside 200,000", large, small, 1.5)
    results.add("a cursor run in 2 million: s for 100,000 rows, beside 1,000", many, large)
