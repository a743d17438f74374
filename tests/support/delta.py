"""Delta tables, as other people's programs read them."""

import json
import os
import time

import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

from testbed.paths import CACHE, existing
from testbed.system import run

DUCKDB = """
import duckdb, json, pathlib, sys
link = duckdb.connect(config={"autoinstall_known_extensions": "false"})
link.execute("SET enable_progress_bar = false")
for name in sys.argv[1:]:
    (extension,) = pathlib.Path(sys.prefix).glob(f"lib/*/*/duckdb_extension_{name}/*/*/*_extension")
    link.execute(f"LOAD '{extension}'")
print(json.dumps([link.sql(query).fetchall() for query in json.load(sys.stdin)], default=str))
"""


def duckdb(*queries, extensions=("delta",)):
    """The rows of each query."""
    python = existing(CACHE / "duckdb-delta/bin/python", "testbed/setup duckdb-delta")
    results = json.loads(run([python, "-c", DUCKDB, *extensions], stdin=json.dumps(queries)).stdout)
    return [ordered(map(tuple, rows)) for rows in results]


def delta_rs(folder, columns, version=None):
    table = DeltaTable(folder, version=version)
    found = pa.table(QueryBuilder().register("t", table).execute(f"SELECT {columns} FROM t"))
    return ordered(zip(*(column.to_pylist() for column in found.columns), strict=True))


def ordered(rows):
    return sorted(rows, key=repr)


def version(folder):
    return DeltaTable(folder).version()


def data_files(folder):
    return sorted(it for it in folder.rglob("*.parquet") if "_delta_log" not in it.parts)


def entry(folder, number):
    lines = (folder / f"_delta_log/{number:020}.json").read_text().splitlines()
    return [json.loads(line) for line in lines]


def commit(folder, *actions):
    """As another writer would."""
    path = folder / f"_delta_log/{version(folder) + 1:020}.json"
    path.write_text("\n".join(map(json.dumps, actions)))


def age(folder, days):
    """Makes every file that much older than it is."""
    for path in folder.rglob("*"):
        then = min(path.stat().st_mtime, time.time()) - days * 86400
        os.utime(path, (then, then))


def download(s3, prefix, into):
    for key in s3.keys(prefix):
        (into / key).parent.mkdir(parents=True, exist_ok=True)
        (into / key).write_bytes(s3.get(key))
    return into / prefix
