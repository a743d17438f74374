"""What a filter saves, and what a filter, a hash and partitions cost beside DuckDB."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bench import data_tables
from bench.data import HASH_KEY, ROWS, Cost, Source, take_turns
from bench.data_tables import MIXED, Column
from bench.results import Results
from testbed import seaweedfs
from testbed.state import State
from testbed.system import Argv

DAYS = 2000
# Rows are in the order of time, as in a table that is appended to.
PLACED_AT = f"timestamptz '2020-01-01 00:00+00' + (n - 1) * interval '{86400 * DAYS / ROWS} s'"
COLUMNS = [replace(it, value=PLACED_AT) if it.name == "placed_at" else it for it in MIXED]
DAY = Column("day", "date", "date", "", "day - DATE '2020-01-01'")
# `customer` is spread evenly from 0 to 107,374, with no regard to the order of the rows.
FEW, MOST = "customer < 1074", "status <> 'new'"


def contender(
    source: Source, command: Callable[[seaweedfs.Folder], Argv], query: str, columns: list[Column]
) -> Callable[[], Cost]:
    """What it writes must be what PostgreSQL gives for `query`."""
    (sums,) = source.database.query(f"SELECT {data_tables.sums(columns)} FROM ({query}) t")

    def run() -> Cost:
        folder, source.expected = seaweedfs.folder(source.state), tuple(map(int, sums))
        cost = source.cost(command(folder), lambda: data_tables.in_bucket(folder, columns))
        folder.client.delete_dir(folder.root)
        return cost

    return run


def few_rows(source: Source, results: Results) -> None:
    whole = partial(source.ours, source.database)
    few = partial(whole, source={"where": FEW})
    costs = take_turns(
        {
            "whole": contender(source, whole, "TABLE t0", COLUMNS),
            "few": contender(source, few, f"SELECT * FROM t0 WHERE {FEW}", COLUMNS),
        }
    )
    title = "1% of the rows by an indexed integer, seconds / all of them"
    results.add(title, costs["few"].seconds, costs["whole"].seconds, 0.2)


def partitions(source: Source, results: Results) -> None:
    day = {"name": "day", "type": "date", "expr": "CAST(placed_at AS date)"}
    ours = partial(
        source.ours,
        source.database,
        source={"where": MOST},
        transform={"cloudquery": {"hashKey": "${HASH_KEY}"}},
        schema=[*source.contract({"email": {"mask": "hash"}}), day],
        partitionBy=["day"],
    )
    duckdb = partial(source.peer, "duckdb_to_partitions", where=MOST, hash_key=HASH_KEY)
    query = f"""SELECT {", ".join(it.name for it in COLUMNS if it.name != "email")},
                       encode(hmac(email, '{HASH_KEY}', 'sha256'), 'hex') AS email,
                       (placed_at AT TIME ZONE 'UTC')::date AS day FROM t0 WHERE {MOST}"""
    commands = {"ours": ours, "DuckDB": duckdb}
    costs = take_turns(
        {who: contender(source, it, query, [*COLUMNS, DAY]) for who, it in commands.items()}
    )
    name = f"A filter, a hash and {DAYS:,} partitions"
    results.add(f"{name}, seconds / DuckDB", costs["ours"].seconds, costs["DuckDB"].seconds, 1)
    results.add(f"{name}, peak MiB / DuckDB", costs["ours"].mebibytes, costs["DuckDB"].mebibytes)
    results.add(f"{name}, peak MiB / 256", costs["ours"].mebibytes, 256, 1)


def measure(state: State, results: Results) -> None:
    source = Source(state, COLUMNS, ROWS)
    source.database.query("CREATE INDEX ON t0 (customer); CREATE EXTENSION pgcrypto")
    few_rows(source, results)
    partitions(source, results)
