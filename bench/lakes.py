"""Delta and Iceberg: a first copy, a small change to a large table, and many small runs."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import mean

import duckdb
from deltalake import DeltaTable
from pyarrow import fs

from bench import data_tables
from bench.data import ROWS, Cost, Source, take_turns
from bench.data_tables import MIXED, Checksum
from bench.results import Results
from testbed import iceberg
from testbed.s3 import CREDENTIALS
from testbed.state import State
from testbed.system import Argv, environment
from testbed.tap import tapped

FORMATS = ("delta", "iceberg")
LARGE, CHANGED = 10 * ROWS, 1000
RUNS, ROWS_A_RUN = 500, 20


@dataclass(frozen=True)
class Table:
    """The copy of a source's one table."""

    source: Source
    format: str
    namespace: iceberg.Namespace

    def files(self) -> dict[str, int]:
        """Each live data file, in its bucket, and its size: as delta-rs or PyIceberg lists them."""
        if self.format == "iceberg":
            tasks = self.namespace.table("t0").scan().plan_files()
            return {it.file.file_path[len("s3://") :]: it.file.file_size_in_bytes for it in tasks}
        home = self.namespace.home
        with tempfile.TemporaryDirectory() as copy:
            Path(copy, "_delta_log").mkdir()
            fs.copy_files(f"{home.root}/t0/_delta_log", f"{copy}/_delta_log", home.client)
            sizes = DeltaTable(copy).get_add_actions()
            pairs = zip(sizes["path"].to_pylist(), sizes["size_bytes"].to_pylist(), strict=True)
        return {f"{home.root}/t0/{path}": size for path, size in pairs}

    def checksum(self) -> Checksum:
        with tempfile.TemporaryDirectory() as copy:
            for number, path in enumerate(self.files()):
                fs.copy_files(path, f"{copy}/{number}.parquet", self.namespace.home.client)
            sums = duckdb.read_parquet(f"{copy}/*.parquet").aggregate(data_tables.sums(MIXED))
            return tuple(map(int, sums.fetchall()[0]))

    def command(self, *, follows: bool) -> Argv:
        return self.source.ours(
            self.source.database,
            self.namespace if self.format == "iceberg" else self.namespace.home,
            source={"cursor": {"column": "placed_at"}} if follows else None,
            transform={"cloudquery": {"incremental": True}} if follows else None,
            format=self.format,
        )


def first_copy(state: State, results: Results) -> None:
    source = Source(state, MIXED, ROWS)

    def to_iceberg(command: Callable[[Table], Argv]) -> Callable[[], Cost]:
        def run() -> Cost:
            table = Table(source, "iceberg", iceberg.namespace(state))
            return source.cost(command(table), table.checksum)

        return run

    def peer(table: Table) -> Argv:
        home, uri = table.namespace.home, table.namespace.uri
        return source.peer("connectorx_to_iceberg", home, catalog=uri, namespace=home.path)

    contenders = {
        "ours": to_iceberg(lambda table: table.command(follows=False)),
        "Parquet": source.to_parquet("ours"),
        "peer": to_iceberg(peer),
    }
    ours, parquet, theirs = take_turns(contenders).values()
    name = "PostgreSQL to Iceberg on S3"
    results.add(f"{name}, seconds / ours to Parquet", ours.seconds, parquet.seconds, 1.2)
    results.add(f"{name}, seconds / ConnectorX and PyIceberg", ours.seconds, theirs.seconds, 0.5)
    results.add(f"{name}, peak MiB / ConnectorX and PyIceberg", ours.mebibytes, theirs.mebibytes)
    results.add(f"{name}, peak MiB / 200", ours.mebibytes, 200, 1)
    source.server.admin.query(f"DROP DATABASE {source.database.name}")


def count(sizes: list[int], data: bytes, is_request: bool) -> None:
    sizes.append(len(data))


def small_change(state: State, results: Results) -> None:
    source = Source(state, MIXED, LARGE)
    tables = [Table(source, format_, iceberg.namespace(state)) for format_ in FORMATS]
    for table in tables:
        source.cost(table.command(follows=True), lambda: source.expected)
    source.database.query(
        f"""UPDATE t0 SET total = total + 1, placed_at = placed_at + interval '1 day'
            WHERE id > {LARGE - CHANGED}"""
    )
    source.expected = source.checksum(source.database)
    for table in tables:
        moved: list[int] = []
        size = sum(table.files().values())
        with tapped(table.namespace.home, partial(count, moved)) as home:
            counted = replace(table, namespace=replace(table.namespace, home=home))
            source.cost(counted.command(follows=True), table.checksum)
        name = f"{CHANGED:,} recent rows of {LARGE:,} in {table.format}"
        results.add(f"{name}, MB to and from S3 / the table's", sum(moved) / 1e6, size / 1e6, 0.05)
    source.server.admin.query(f"DROP DATABASE {source.database.name}")


def many_runs(state: State, results: Results, format_: str) -> None:
    """Each run adds some rows, and changes one of the last run's."""
    source = Source(state, MIXED, 0)
    table, seconds = Table(source, format_, iceberg.namespace(state)), []
    argv, values = table.command(follows=True), ", ".join(column.value for column in MIXED)
    env = environment(CREDENTIALS | {"XDG_STATE_HOME": str(source.directory)})
    for first in range(1, RUNS * ROWS_A_RUN, ROWS_A_RUN):
        source.database.query(
            f"""INSERT INTO t0 SELECT {values}
                FROM generate_series({first}, {first + ROWS_A_RUN - 1}::bigint) n;
                UPDATE t0 SET total = 0, placed_at = placed_at + interval '5 s'
                WHERE id = {first - 1}"""
        )
        start = time.monotonic()
        subprocess.run(argv, env=env, check=True, capture_output=True)
        seconds.append(time.monotonic() - start)
    if table.checksum() != source.checksum(source.database):
        raise RuntimeError(f"the {format_} table is not its source")
    name = f"After {RUNS} small runs into {format_}"
    results.add(f"{name}, live data files / 50", len(table.files()), 50, 1)
    early, late = mean(seconds[5:15]), mean(seconds[-10:])
    results.add(f"{name}, seconds of the last ten / of the ten around the tenth", late, early, 1.5)


def measure(state: State, results: Results) -> None:
    first_copy(state, results)
    for format_ in FORMATS:
        many_runs(state, results, format_)
    small_change(state, results)
