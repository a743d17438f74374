"""The whole path of the built-in connectors beside their peers. What each wrote is checked."""

import json
import shlex
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from bench import data_tables
from bench.data_tables import CHECKS, MIXED, WIDE, Checksum, Column
from bench.results import Results, memory_mib
from testbed import iceberg, seaweedfs
from testbed.kube import Object
from testbed.mysql import MysqlDatabase
from testbed.paths import CACHE, ROOT, existing, program
from testbed.postgres import Database, Postgres
from testbed.s3 import CREDENTIALS
from testbed.state import State
from testbed.system import Argv, environment

ROWS, TURNS = 2_000_000, 3
HASH_KEY = "a key for the benchmark"
# The defaults would checkpoint several times within a load, and whoever was running would pay.
SETTINGS = {"max_wal_size": "16GB", "checkpoint_timeout": "1h", "autovacuum": "off"}


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


def take_turns(contenders: dict[str, Callable[[], Cost]], turns: int = TURNS) -> dict[str, Cost]:
    """The medians. Contenders alternate, so that a drift of the machine falls on all."""
    costs = [{name: run() for name, run in contenders.items()} for _ in range(turns)]
    return {
        name: Cost(
            median(it[name].seconds for it in costs), median(it[name].mebibytes for it in costs)
        )
        for name in contenders
    }


def timed(argv: Argv, env: dict[str, str], log: Path) -> Cost:
    """From the start of the process to its end. Memory is its peak, without any children's."""
    memory, start = 0.0, time.monotonic()
    with (
        log.open("w") as output,
        subprocess.Popen(argv, env=env, stdout=output, stderr=output) as child,
    ):
        while child.poll() is None:
            memory = max(memory, memory_mib(child.pid, "VmHWM"))
            time.sleep(0.01)
    seconds = time.monotonic() - start
    if child.returncode:
        raise RuntimeError(f"{argv[:3]} failed:\n{log.read_text()}")
    return Cost(seconds, memory)


def save_package(directory: Path, objects: Sequence[tuple[str, str, Object]]) -> Path:
    """Each object is a kind, a name and a spec."""
    version = "datakit.infoblox.dev/v1alpha1"
    manifests = (
        json.dumps({"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec})
        for kind, name, spec in objects
    )
    (directory / "dk.yaml").write_text("\n---\n".join(manifests))
    return directory / "dk.yaml"


class Source:
    """A database of tables that are alike, and the ways to copy them."""

    def __init__(self, state: State, columns: Sequence[Column], rows: int, tables: int = 1) -> None:
        self.state, self.server, self.columns = state, Postgres(state, settings=SETTINGS), columns
        self.database, self.directory = self.server.database(), state.directory("data")
        self.tables = [f"t{number}" for number in range(tables)]
        data_tables.fill(self.database, self.tables, columns, rows)
        self.expected = self.checksum(self.database)

    def checksum(self, database: Database) -> Checksum:
        return data_tables.in_database(database, self.tables, self.columns)

    def cost(self, argv: Argv, written: Callable[[], Checksum]) -> Cost:
        self.server.admin.query("CHECKPOINT")
        env = environment(CREDENTIALS | {"AWS_REQUEST_CHECKSUM_CALCULATION": "when_required"})
        env |= {"XDG_STATE_HOME": str(self.directory), "HASH_KEY": HASH_KEY}
        cost = timed(argv, env, self.directory / "log")
        if written() != self.expected:
            raise RuntimeError(f"{argv[:3]} did not copy every value")
        return cost

    def contract(self, checks: dict[str, Object]) -> list[Object]:
        return [
            {"name": it.name, "type": it.declared, **checks.get(it.name, {})} for it in self.columns
        ]

    def ours(
        self,
        *ends: Database | MysqlDatabase | seaweedfs.Folder | iceberg.Namespace,
        source: Object | None = None,
        transform: Object | None = None,
        **output: object,
    ) -> Argv:
        """With a contract on every column. The fingerprint is always on."""
        objects: list[tuple[str, str, Object]] = []
        connection: Object
        for name, end in zip(("in", "out"), ends, strict=True):
            if isinstance(end, Database):
                type_, connection, place = (
                    "postgres",
                    {"connection_string": end.dsn},
                    {"table": "t*"},
                )
            elif isinstance(end, MysqlDatabase):
                type_, connection, place = "mysql", {"connection_string": end.url}, {"table": "t*"}
            elif isinstance(end, iceberg.Namespace):
                type_, connection, place = "s3", end.connection, {"prefix": end.name}
            else:
                connection = {"bucket": seaweedfs.BUCKET, "endpoint": end.endpoint}
                type_, place = "s3", {"prefix": end.path}
            spec = {"store": name, "schema": self.contract({}), **place}
            roles = ["source", "destination"]
            objects += [
                ("Connector", name, {"provider": name, "type": type_, "capabilities": roles}),
                ("Store", name, {"connector": name, "connection": connection}),
                ("DataSet", name, spec | (output if name == "out" else source or {})),
            ]
        sides = {"inputs": [{"dataset": "in"}], "outputs": [{"dataset": "out"}]}
        objects.append(
            ("Transform", "copy", {"runtime": "cloudquery", **sides, **(transform or {})})
        )
        return [
            program("kubectl-dk"),
            "run",
            "copy",
            "--from",
            save_package(self.directory, objects),
        ]

    def peer(
        self, name: str, folder: seaweedfs.Folder, target: Database | None = None, **more: str
    ) -> Argv:
        job = dict(zip(("key", "secret"), CREDENTIALS.values(), strict=True)) | {
            "endpoint": folder.endpoint,
            "root": folder.root,
            "source": self.database.dsn,
            "target": target and target.dsn,
            "tables": self.tables,
            "columns": ", ".join(column.name for column in self.columns),
        }
        python = existing(CACHE / "peers/bin/python", "testbed/setup peers")
        return [python, ROOT / "bench/peers.py", name, json.dumps(job | more)]

    def to_parquet(self, who: str, format_: str = "parquet", **output: Any) -> Callable[[], Cost]:
        def run() -> Cost:
            folder = seaweedfs.folder(self.state)
            argv = (
                self.ours(self.database, folder, format=format_, **output)
                if who == "ours"
                else self.peer(f"{who.lower()}_to_{format_}", folder)
            )
            cost = self.cost(argv, lambda: data_tables.in_bucket(folder, self.columns))
            folder.client.delete_dir(folder.root)
            return cost

        return run

    def to_table(
        self, command: Callable[[Database], Argv], columns: str | None = ""
    ) -> Callable[[], Cost]:
        """Into an empty table with its key and these `columns` too. With None, into no table."""

        def run() -> Cost:
            target = self.server.database()
            if columns is not None:
                target.query(
                    data_tables.definition("t0", self.columns).replace("(", f"({columns}", 1)
                )
            cost = self.cost(command(target), lambda: self.checksum(target))
            self.server.admin.query(f"DROP DATABASE {target.name}")
            return cost

        return run

    def pipe(self, format_: str) -> Callable[[Database], Argv]:
        def psql(database: Database, direction: str) -> str:
            return shlex.join(
                ["psql", "-Xqc", f"COPY t0 {direction} (FORMAT {format_})", database.dsn]
            )

        return lambda target: [
            "sh",
            "-c",
            f"{psql(self.database, 'TO STDOUT')} | {psql(target, 'FROM STDIN')}",
        ]


def to_parquet(source: Source, results: Results) -> None:
    costs = take_turns(
        {who: source.to_parquet(who) for who in ("ours", "DuckDB", "ConnectorX", "ADBC")}
    )
    ours, name = costs.pop("ours"), "PostgreSQL to Parquet on S3"
    for peer, cost in costs.items():
        results.add(f"{name}, seconds / {peer}", ours.seconds, cost.seconds, 0.75)
        target = 1 / 3 if peer == "DuckDB" else None
        results.add(f"{name}, peak MiB / {peer}", ours.mebibytes, cost.mebibytes, target)


def to_delta(source: Source, results: Results) -> None:
    costs = take_turns(
        {who: source.to_parquet(who, "delta") for who in ("ours", "ConnectorX", "ADBC")}
    )
    ours, name = costs.pop("ours"), "PostgreSQL to Delta on S3"
    for peer, cost in costs.items():
        results.add(f"{name}, seconds / {peer} and delta-rs", ours.seconds, cost.seconds, 1)
        results.add(
            f"{name}, peak MiB / {peer} and delta-rs", ours.mebibytes, cost.mebibytes, 1 / 3
        )


def with_checks(source: Source, results: Results) -> None:
    """On the fastest path, where they weigh most. Small differences need more turns."""
    counts = {"minRows": 1, "maxShrink": "50%"}
    contenders = {
        "none": source.to_parquet("ours"),
        "All checks but unique": source.to_parquet(
            "ours", schema=source.contract(CHECKS), checks=counts
        ),
        "unique on the key": source.to_parquet(
            "ours", schema=source.contract({"id": {"unique": True}})
        ),
        "unique on a random uuid": source.to_parquet(
            "ours", schema=source.contract({"token": {"unique": True}})
        ),
    }
    costs = take_turns(contenders, 3 * TURNS)
    none = costs.pop("none")
    for (name, cost), target in zip(costs.items(), (1.05, 1.2, None), strict=True):
        results.add(f"{name}, seconds / no checks", cost.seconds, none.seconds, target)
        results.add(f"{name}, peak MiB / no checks", cost.mebibytes, none.mebibytes)


def to_postgres(source: Source, results: Results) -> None:
    folder = seaweedfs.folder(source.state)
    made, unstamped = source.server.database(), source.server.database()
    unstamped.query(data_tables.definition("t0", source.columns))
    stamps = "_cq_sync_time timestamptz, _cq_source_name text, "

    def across(target: Database) -> Argv:
        return source.ours(source.database, target)

    def again(changed: int, loaded: Database) -> Cost:
        if changed:
            source.database.query(
                f"UPDATE t0 SET total = total + 1 WHERE id % {ROWS // changed} = 0"
            )
            source.database.query("VACUUM (ANALYZE)")
            source.expected = source.checksum(source.database)
        loaded.query("VACUUM (ANALYZE)")
        ((before,),) = loaded.query("SELECT pg_current_xact_id()::xid::text::int8")
        cost = source.cost(across(loaded), lambda: source.checksum(loaded))
        if loaded.query(f"SELECT count(*) FROM t0 WHERE xmin::text::int8 > {before}") != [
            (changed,)
        ]:
            raise RuntimeError("rows that had not changed were written")
        return cost

    def fill_bucket() -> None:
        source.cost(source.ours(source.database, folder), lambda: source.expected)

    for loaded in (made, unstamped):
        source.cost(across(loaded), partial(source.checksum, loaded))
    # Changes move rows about in the source, so they come after all the first loads.
    fill_bucket()
    costs = take_turns(
        {
            "new": source.to_table(across, None),
            "empty": source.to_table(across, stamps),
            "unstamped": source.to_table(across),
            "text": source.to_table(source.pipe("text")),
            "binary": source.to_table(source.pipe("binary")),
            "DuckDB": source.to_table(lambda it: source.peer("duckdb_across", folder, it)),
            "same": lambda: again(0, made),
            "same, unstamped": lambda: again(0, unstamped),
            "back": source.to_table(lambda it: source.ours(folder, it), stamps),
            "DuckDB back": source.to_table(
                lambda it: source.peer("duckdb_from_parquet", folder, it)
            ),
        }
    )
    costs |= take_turns(
        {
            "changed": lambda: again(ROWS // 100, made),
            "changed, unstamped": lambda: again(ROWS // 100, unstamped),
        }
    )
    seconds = {name: cost.seconds for name, cost in costs.items()}
    for key, name in (
        ("new", "a table that it makes"),
        ("empty", "an empty table with a key"),
        ("unstamped", "the same without the _cq_ columns"),
    ):
        for peer in ("text", "binary"):
            results.add(
                f"PostgreSQL to {name}, seconds / piped {peer} COPY", seconds[key], seconds[peer], 1
            )
        results.add(f"PostgreSQL to {name}, seconds / DuckDB", seconds[key], seconds["DuckDB"])
    pipe = min(seconds["text"], seconds["binary"])
    for key, name in (("same", "nothing"), ("changed", "1%")):
        for kind, table in (("", ""), (", unstamped", " and no _cq_ columns")):
            title = f"Again with {name} changed{table}, seconds / the faster pipe"
            results.add(title, seconds[key + kind], pipe, 1.5)
    name = "Parquet on S3 to an empty table with a key"
    results.add(f"{name}, seconds / DuckDB", seconds["back"], seconds["DuckDB back"], 1)
    results.add(
        f"{name}, peak MiB / DuckDB", costs["back"].mebibytes, costs["DuckDB back"].mebibytes
    )


def scale(
    state: State, results: Results, name: str, columns: Sequence[Column], rows: int, tables: int = 1
) -> None:
    """To Parquet on S3, beside DuckDB and beside a tenth as many rows, or tables."""
    whole = Source(state, columns, rows, tables)
    tenth = Source(state, columns, *((rows, tables // 10) if tables > 1 else (rows // 10, 1)))
    contenders = {"ours": whole.to_parquet("ours"), "DuckDB": whole.to_parquet("DuckDB")}
    ours, duckdb, small = take_turns(contenders | {"tenth": tenth.to_parquet("ours")}).values()
    results.add(f"{name}, seconds / DuckDB", ours.seconds, duckdb.seconds, 1)
    results.add(f"{name}, peak MiB / DuckDB", ours.mebibytes, duckdb.mebibytes)
    results.add(f"{name}, seconds / a tenth as many", ours.seconds, small.seconds, 11)
    results.add(f"{name}, peak MiB / a tenth as many", ours.mebibytes, small.mebibytes, 1.25)
    for source in (whole, tenth):
        source.server.admin.query(f"DROP DATABASE {source.database.name}")


def measure(state: State, results: Results) -> None:
    source = Source(state, MIXED, ROWS)
    to_parquet(source, results)
    to_delta(source, results)
    with_checks(source, results)
    to_postgres(source, results)
    scale(state, results, "500 tables of 1,000 rows", MIXED, 1000, tables=500)
    scale(state, results, "50,000 rows of 20 kB", WIDE, 50_000)
    scale(state, results, "20 million rows", MIXED, 10 * ROWS)
