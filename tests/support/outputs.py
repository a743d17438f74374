"""The table `t` at each kind of destination, as other people's programs read it."""

from dataclasses import dataclass
from pathlib import Path

import duckdb

from testbed.iceberg import Namespace
from testbed.postgres import Database
from tests.support import delta, iceberg
from tests.support.project import at, files, rows

TABLES = ["postgres", "delta", "iceberg"]
KINDS = [*TABLES, "parquet"]


def hive(folder, columns):
    source = f"read_parquet('{folder}/**/*.parquet', hive_partitioning = true)"
    return delta.ordered(duckdb.sql(f"SELECT {columns} FROM {source}").fetchall())


@dataclass
class Output:
    kind: str
    target: Database
    lake: Path
    catalog: Namespace | None = None
    # The source's table, which names the folder.
    files_of: str = "t"

    @property
    def folder(self):
        return self.lake / "p" / self.files_of

    def at(self, **spec):
        if self.kind == "postgres":
            return at(self.target, "t", **spec)
        return at(self.catalog or self.lake, format=self.kind, **spec)

    def rows(self, columns):
        if self.kind == "postgres":
            return rows(self.target, "t", columns)
        if self.catalog:
            return iceberg.select(self.catalog.table(self.files_of), columns)
        return (delta.delta_rs if self.kind == "delta" else hive)(self.folder, columns)

    def ids(self):
        return sorted(id_ for (id_,) in self.rows("id"))

    def stamps(self):
        """Which files there are, and when each was written."""
        found = (it for it in files(self.folder) if it.suffix == ".parquet")
        return {str(it.relative_to(self.folder)): it.stat().st_mtime_ns for it in found}
