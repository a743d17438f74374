"""One table of an output, as other people's programs read it, and the harm that they can do it."""

import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import duckdb
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder, write_deltalake
from deltalake.exceptions import CommitFailedError
from pyarrow import compute, parquet
from pyiceberg.exceptions import CommitFailedException, ValidationException

from testbed.iceberg import Namespace
from tests.model.columns import TYPES


@dataclass
class Part:
    """A table, or one file of it, without the columns that every sync adds."""

    name: str
    types: dict
    rows: list[dict]


# In a table with history, one of these is null in the rows that the source has now.
ENDS = ("_dk_valid_to", "_dk_deleted_at")
# The source name of another writer.
STRANGER = "stranger"


def stranger_row(schema):
    """It has no key, and so none that a run replaces."""
    return pa.Table.from_pylist([{"_cq_source_name": STRANGER}], schema)


def own(names):
    return [it for it in names if not it.startswith("_cq_") and it not in (*ENDS, "_dk_valid_from")]


def present(names):
    return " AND ".join(["true", *(f"{name} IS NULL" for name in names if name in ENDS)])


def select(link, query):
    cursor = link.execute(query)
    names = [column.name for column in cursor.description]
    return [dict(zip(names, row, strict=True)) for row in cursor]


def from_arrow(name, table):
    table = table.select(own(table.column_names))
    types = {
        it.name: pa.string() if it.type in (pa.string_view(), pa.large_string()) else it.type
        for it in table.schema
    }
    return Part(name, types, table.to_pylist())


@cache
def duck():
    link = duckdb.connect(config={"autoinstall_known_extensions": "false", "threads": 1})
    link.execute("SET TimeZone = 'UTC'")
    return link


@dataclass
class PostgresCopy:
    link: object
    name: str

    def __str__(self):
        return self.name

    def type_for(self, type_):
        return type_

    def exists(self):
        return self.link.execute("SELECT to_regclass(%s)", [self.name]).fetchone() != (None,)

    def read(self):
        found = self.link.execute(
            """SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute
               WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped""",
            [self.name],
        )
        types = dict(found.fetchall())
        query = f"SELECT {', '.join(own(types))} FROM {self.name} WHERE {present(types)}"
        return [Part(self.name, {it: types[it] for it in own(types)}, select(self.link, query))]

    def drop(self, r):
        self.link.execute(f"DROP TABLE {self.name}")

    def truncate(self, r):
        self.link.execute(f"TRUNCATE {self.name}")

    def drop_column(self, r):
        name = r.choice(sorted(self.read()[0].types))
        self.link.execute(f"ALTER TABLE {self.name} DROP {name}")
        return name

    def edit_row(self, id_):
        self.link.execute(f"UPDATE {self.name} SET rev = -rev WHERE id = {id_}")

    def delete_row(self, id_):
        self.link.execute(f"DELETE FROM {self.name} WHERE id = {id_}")

    damages = (drop, truncate, drop_column)


@dataclass
class Folder:
    path: Path

    def __str__(self):
        return f"{self.path.parent.name}/{self.path.name}/"

    def type_for(self, type_):
        return TYPES[type_].in_files

    def files(self):
        """Those that a glob finds, oldest first."""
        return sorted(self.path.rglob("*.parquet"), key=lambda it: it.stat().st_mtime_ns)

    def drop(self, r):
        shutil.rmtree(self.path)


class ParquetCopy(Folder):
    def exists(self):
        return bool(self.files())

    def read(self):
        assert not (self.path / "_delta_log").exists(), f"{self} still has a Delta log"
        return [from_arrow(file.name, self.with_partition(file)) for file in self.files()]

    def with_partition(self, file):
        types = ", hive_types = {part: int}" if file.parent.name.startswith("part=") else ""
        return duck().sql(f"FROM read_parquet('{file}'{types})").to_arrow_table()

    def delete_file(self, r):
        file = r.choice(self.files())
        file.unlink()
        return file.name

    def rewrite(self, change):
        for file in self.files():
            table = parquet.ParquetFile(file).read()
            if (changed := change(table)) != table:
                parquet.write_table(changed, file)

    def edit_row(self, id_):
        def change(table):
            rev = table["rev"]
            rev = compute.if_else(compute.equal(table["id"], id_), compute.negate(rev), rev)
            return table.set_column(table.column_names.index("rev"), table.field("rev"), rev)

        self.rewrite(change)

    def delete_row(self, id_):
        column = compute.field("id")
        self.rewrite(lambda table: table.filter(column.is_null() | (column != id_)))

    damages = (Folder.drop, delete_file)


class DeltaCopy(Folder):
    def exists(self):
        return any(self.path.glob("_delta_log/*.json"))

    def rows(self):
        table = DeltaTable(self.path)
        query = f"SELECT * FROM t WHERE {present(it.name for it in table.schema().fields)}"
        return pa.table(QueryBuilder().register("t", table).execute(query))

    def read(self):
        return [from_arrow(str(self), self.rows())]

    def truncate(self, r):
        DeltaTable(self.path).delete()

    def drop_column(self, r):
        rows = self.rows()
        partitions = DeltaTable(self.path).metadata().partition_columns
        name = r.choice(sorted({*own(rows.column_names)} - {*partitions}))
        rows = rows.drop_columns(name)
        write_deltalake(self.path, rows, mode="overwrite", schema_mode="overwrite")
        return name

    def edit_row(self, id_):
        DeltaTable(self.path).update({"rev": "-rev"}, predicate=f"id = {id_}")

    def delete_row(self, id_):
        DeltaTable(self.path).delete(f"id = {id_}")

    def append_stranger(self):
        """False if a run committed first."""
        table, before = DeltaTable(self.path), set(self.path.rglob("part-*"))
        try:
            write_deltalake(table, stranger_row(pa.schema(table.schema())), mode="append")
        except CommitFailedError:
            # No log names it, so no run may remove it. Plain files may take the table's place.
            for orphan in set(self.path.rglob("part-*")) - before:
                orphan.unlink()
            return False
        return True

    def remove_strangers(self):
        found = self.rows()["_cq_source_name"].to_pylist().count(STRANGER)
        DeltaTable(self.path).delete(f"_cq_source_name = '{STRANGER}'")
        return found

    damages = (Folder.drop, truncate, drop_column)


@dataclass
class IcebergCopy:
    catalog: Namespace
    name: tuple[str, str]

    def __str__(self):
        return ".".join(self.name)

    def type_for(self, type_):
        return TYPES[type_].in_files

    def table(self):
        return self.catalog.client.load_table(self.name)

    def exists(self):
        return self.catalog.client.table_exists(self.name) and bool(self.table().snapshots())

    def read(self):
        rows = self.table().scan().to_arrow()
        for end in set(ENDS) & set(rows.column_names):
            rows = rows.filter(compute.field(end).is_null())
        return [from_arrow(str(self), rows)]

    def drop(self, r):
        self.catalog.client.drop_table(self.name)

    def truncate(self, r):
        self.table().delete()

    def drop_column(self, r):
        table = self.table()
        partitions = {it.name for it in table.spec().fields}
        name = r.choice(sorted({*own(it.name for it in table.schema().fields)} - partitions))
        table.update_schema().delete_column(name).commit()
        return name

    def edit_row(self, id_):
        table = self.table()
        rows = table.scan(row_filter=f"id = {id_}").to_arrow()
        index = rows.column_names.index("rev")
        rows = rows.set_column(index, rows.field(index), compute.negate(rows["rev"]))
        table.overwrite(rows, f"id = {id_}")

    def delete_row(self, id_):
        self.table().delete(f"id = {id_}")

    def append_stranger(self):
        """False if a run committed first."""
        table = self.table()
        try:
            table.append(stranger_row(table.schema().as_arrow()))
        except (CommitFailedException, ValidationException):
            return False
        return True

    def remove_strangers(self):
        table, theirs = self.table(), f"_cq_source_name = '{STRANGER}'"
        if found := len(table.scan(row_filter=theirs).to_arrow()):
            table.delete(theirs)
        return found

    damages = (drop, truncate, drop_column)
