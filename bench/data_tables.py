"""The tables of the data benchmark, and a checksum of their values wherever they land."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb
from deltalake import DeltaTable
from pyarrow import fs

from testbed.kube import Object
from testbed.postgres import Database
from testbed.seaweedfs import Folder

Checksum = tuple[int, ...]


@dataclass(frozen=True)
class Column:
    name: str
    sql_type: str
    declared: str
    # Of the row's number, n.
    value: str
    # A whole number that depends on the value, in SQL that both PostgreSQL and DuckDB take.
    digest: str


def text_digest(name: str) -> str:
    return f"ascii(md5({name}::text)) * length({name}::text)"


MIXED = (
    Column("id", "bigint PRIMARY KEY", "bigint", "n", "id"),
    Column("customer", "integer", "integer", "abs(hashint8(n) / 20000)", "customer"),
    Column("token", "uuid", "uuid", "md5(n::text)::uuid", text_digest("token")),
    Column(
        "status",
        "text",
        "string",
        "(ARRAY['new', 'paid', 'sent'])[1 + n % 3]",
        text_digest("status"),
    ),
    Column(
        "email", "text", "string", "'user' || hashint8(n) || '@example.test'", text_digest("email")
    ),
    Column(
        "note",
        "text",
        "string",
        "CASE WHEN n % 5 > 0 THEN 'order ' || md5((-n)::text) END",
        text_digest("note"),
    ),
    Column(
        "total",
        "numeric(12,2)",
        "decimal",
        "hashint8(n + 1) % 1000000 / 100.0",
        "round(total::numeric(12,2) * 100)",
    ),
    Column("score", "double precision", "float", "hashint8(n + 2) / 7.0", "floor(score)"),
    Column("is_gift", "boolean", "boolean", "n % 7 = 0", "is_gift::int"),
    Column(
        "placed_at",
        "timestamptz",
        "timestamp",
        "timestamptz '2026-01-01 00:00+00' + n * interval '1.000001 s'",
        "floor(extract(epoch FROM placed_at))",
    ),
)
# Every check but `unique`, on each column that can have it.
CHECKS: dict[str, Object] = {
    "id": {"required": True, "min": 1},
    "customer": {"required": True, "min": 0, "max": 200_000},
    "token": {"required": True},
    "status": {"required": True, "values": ["new", "paid", "sent"]},
    "email": {"required": True},
    "total": {"required": True, "min": -10_000, "max": 10_000},
    "score": {"required": True, "min": -1e9, "max": 1e9},
    "is_gift": {"required": True},
    "placed_at": {"required": True, "min": "2026-01-01", "max": "2030-01-01"},
}
# 20 kB of hexadecimal digits, which do not compress in the database.
BODY = "(SELECT string_agg(md5((n * 1000 + k)::text), '') FROM generate_series(1, 625) k)"
WIDE = (MIXED[0], Column("body", "text", "string", BODY, text_digest("body")))


def definition(table: str, columns: Sequence[Column]) -> str:
    return f"CREATE TABLE {table} ({', '.join(f'{it.name} {it.sql_type}' for it in columns)})"


def fill(database: Database, tables: Sequence[str], columns: Sequence[Column], rows: int) -> None:
    values = ", ".join(column.value for column in columns)
    for table in tables:
        numbers = f"generate_series(1, {rows}::bigint) n"
        database.query(
            f"{definition(table, columns)}; INSERT INTO {table} SELECT {values} FROM {numbers}"
        )
    database.query("VACUUM (ANALYZE)")


def sums(columns: Sequence[Column]) -> str:
    """Each is weighted by the row's key, so that a value in the wrong row shows."""
    return ", ".join(
        ["count(*)", *(f"sum(({it.digest})::bigint * (id % 97 + 1))" for it in columns)]
    )


def in_database(database: Database, tables: Sequence[str], columns: Sequence[Column]) -> Checksum:
    rows = " UNION ALL ".join(f"SELECT * FROM {table}" for table in tables)
    return tuple(
        int(it or 0) for it in database.query(f"SELECT {sums(columns)} FROM ({rows}) t")[0]
    )


def in_bucket(folder: Folder, columns: Sequence[Column]) -> Checksum:
    with tempfile.TemporaryDirectory() as copy:
        # A run's staged parts are no reader's business, and may go at any time.
        for key in (keys := [it for it in folder.keys() if "_datakit/" not in it]):  # noqa: SIM118
            Path(copy, key).parent.mkdir(parents=True, exist_ok=True)
            fs.copy_files(f"{folder.root}/{key}", f"{copy}/{key}", folder.client)
        logs = {Path(copy, key).parent for key in keys if "/_delta_log/" in key}
        committed = [file for log in logs for file in DeltaTable(log.parent).file_uris()]
        plain = [str(Path(copy, key)) for key in keys if key.endswith(".parquet")]
        has_partitions = any("=" in key for key in keys)
        rows = duckdb.read_parquet(committed if logs else plain, hive_partitioning=has_partitions)
        # ADBC writes a uuid as its bytes.
        if "token" in rows.columns and str(rows["token"].types[0]) == "BLOB":
            rows = rows.project("* REPLACE (token::uuid AS token)")
        return tuple(map(int, rows.aggregate(sums(columns)).fetchall()[0]))
