"""Reads PostgreSQL tables and views: `python -m plugins.postgres.source serve`."""

from collections.abc import Iterator

import psycopg
import pyarrow as pa
from cloudquery.sdk import message, plugin, schema
from psycopg import sql
from psycopg.rows import TupleRow

from plugins import base, server
from plugins.postgres import convert, database

SPEC = base.closed_object(
    {
        "connection_string": base.TEXT,
        "pgx_log_level": database.LOG_LEVEL,
        "rows_per_record": base.COUNT,
        "row_security": base.FLAG,
    },
    "connection_string",
)

RELATIONS = """
    SELECT n.nspname, c.relname, c.relispartition,
           has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT'),
           c.oid, ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f')
      AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'
    ORDER BY 1, 2
"""
SHARED_KEY = sql.SQL("""
    SELECT string_agg(DISTINCT tableoid::regclass::text, ' and ') FROM {}
    GROUP BY {} HAVING count(*) > 1 LIMIT 1
""")


class Relation(base.AnnotatedTable):
    """`public.users` is called `users`; a table of any other schema keeps its qualifier."""

    def __init__(self, namespace: str, name: str, found: list[TupleRow]) -> None:
        self.identifier = sql.Identifier(namespace, name)
        # The tables that have this one's rows too.
        self.ancestors: set[str] = set()
        # Whether reading it also reads tables that inherit from it, which its key does not cover.
        self.has_heirs = False
        columns = [
            schema.Column(column, convert.arrow_type(kind), not_null=not_null, primary_key=key)
            for column, kind, not_null, key in found
        ]
        super().__init__(name if namespace == "public" else f"{namespace}.{name}", columns)


def relations(connection: database.Connection) -> list[Relation]:
    rows, tables = connection.execute(RELATIONS).fetchall(), {}
    for namespace, name, _, is_readable, oid, _ in rows:
        identifier = sql.Identifier(namespace, name)
        columns = database.columns(connection, identifier) if is_readable else []
        tables[oid] = Relation(namespace, name, columns)
        if not is_readable:
            tables[oid].annotations["forbidden"] = "permission denied; grant SELECT on it"
    parents = {oid: above for *_, oid, above in rows}
    for _, _, is_partition, _, oid, above in rows:
        if above:
            names = "\n".join(tables[parent].name for parent in above)
            tables[oid].annotations["partition_of" if is_partition else "inherits"] = names
        for parent in above:
            tables[parent].has_heirs |= not is_partition
        unvisited = list(above)
        while unvisited:
            tables[oid].ancestors.add(tables[parent := unvisited.pop()].name)
            unvisited += parents[parent]
    return list(tables.values())


def each_row_once(tables: list[Relation], named: list[str]) -> list[Relation]:
    """Of what globs match: no table whose rows another has too, and none that may not be read."""
    tables = [it for it in tables if it.name in named or "forbidden" not in it.annotations]
    names = {table.name for table in tables}
    repeated = [table for table in tables if table.name not in named and table.ancestors & names]
    if heirs := [table.name for table in repeated if "inherits" in table.annotations]:
        raise ValueError(f"the rows of {heirs[0]} are in its parent too; skip one of them")
    return [table for table in tables if table not in repeated]


def refuse_twins(tables: list[Relation]) -> None:
    """A table of `public` with a dot in its name can be called as one of another schema is."""
    seen: dict[str, Relation] = {}
    for table in tables:
        if (twin := seen.setdefault(table.name, table)) is not table:
            both = " and ".join(it.identifier.as_string() for it in (twin, table))
            raise ValueError(f"{both} would both be the table {table.name!r}; rename one")


def refuse_shared_keys(connection: database.Connection, table: Relation) -> None:
    """A destination would keep one of the rows that have a key, and lose the others."""
    keys = [column.name for column in table.columns if column.primary_key]
    if not keys or not table.has_heirs:
        return
    query = SHARED_KEY.format(table.identifier, sql.SQL(", ").join(map(sql.Identifier, keys)))
    if shared := connection.execute(query).fetchone():
        raise ValueError(
            f"its key ({', '.join(keys)}) has the same value in rows of {shared[0]}, since a key "
            "does not cover the tables that inherit; use the built-in connector, which copies each"
        )


class Source(base.SpecPlugin):
    def __init__(self) -> None:
        super().__init__("postgres", "source", SPEC)

    def check_connection(self) -> None:
        database.connect(self.spec["connection_string"]).close()

    def get_tables(self, options: plugin.TableOptions | plugin.SyncOptions) -> list[Relation]:
        with database.connect(self.spec["connection_string"]) as connection:
            return base.select(relations(connection), options)

    def sync(self, options: plugin.SyncOptions) -> Iterator[message.SyncMessage]:
        tables = each_row_once(self.get_tables(options), list(options.tables))
        refuse_twins(tables)
        for table in tables:
            yield message.SyncMigrateTableMessage(table.to_arrow_schema())
        for table in tables:
            try:
                yield from map(message.SyncInsertMessage, self.records(table))
            except (psycopg.Error, ValueError) as error:
                yield message.SyncErrorMessage(table.name, str(error))

    def records(self, table: Relation) -> Iterator[pa.RecordBatch]:
        batch_rows = self.spec.get("rows_per_record", 5000)
        with database.connect(self.spec["connection_string"]) as connection:
            # With it off, rows that a policy would hide are an error.
            accepts_policies = self.spec.get("row_security", False)
            connection.execute(sql.SQL("SET row_security = {}").format(accepts_policies))
            # The rows that are checked are those that are read.
            connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
            with connection.transaction():
                refuse_shared_keys(connection, table)
                yield from convert.fetch(
                    connection, table.identifier, table.to_arrow_schema(), batch_rows
                )


if __name__ == "__main__":
    server.main(Source())
