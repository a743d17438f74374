"""Writes PostgreSQL tables: `python -m plugins.postgres.destination serve`."""

from collections.abc import Iterable, Iterator

import pyarrow as pa
from cloudquery.plugin_v3 import arrow, plugin_pb2
from cloudquery.sdk import message, schema
from psycopg import sql

from plugins import base, server
from plugins.postgres import convert, database
from plugins.postgres.migrate import migrate, refuse_twins

SPEC = base.closed_object(
    {
        "connection_string": base.TEXT,
        "pgx_log_level": database.LOG_LEVEL,
        "row_security": base.FLAG,
        "batch_size": base.COUNT,
        "batch_size_bytes": base.COUNT,
        "batch_timeout": base.DURATION,
    },
    "connection_string",
)

# ON CONFLICT may touch a row only once, so of a batch's rows with one key the last is taken.
UPSERT = sql.SQL("""
    INSERT INTO {table} ({columns})
    SELECT DISTINCT ON ({keys}) {columns} FROM pg_temp._cq_staged ORDER BY {keys}, _cq_order DESC
    ON CONFLICT ({keys}) DO UPDATE SET ({columns}) = ROW({excluded})
""")
STAGE = sql.SQL("""
    CREATE TEMP TABLE _cq_staged (LIKE {}, _cq_order int GENERATED ALWAYS AS IDENTITY)
    ON COMMIT DROP
""")
DELETE_STALE = sql.SQL("DELETE FROM {} WHERE _cq_source_name = {} AND _cq_sync_time < {}")


def names(columns: Iterable[str], *qualifier: str) -> sql.Composed:
    return sql.SQL(", ").join(sql.Identifier(*qualifier, column) for column in columns)


def copy(connection: database.Connection, table: sql.Identifier, record: pa.RecordBatch) -> None:
    statement = sql.SQL("COPY {} ({}) FROM STDIN").format(table, names(record.schema.names))
    name, columns = record.schema.metadata[b"cq:table_name"].decode(), []
    for field, column in zip(record.schema, record.columns, strict=True):
        with base.naming(f"table {name!r}: column {field.name!r}"):
            columns.append(convert.sql_values(column))
    with connection.cursor().copy(statement) as stream:
        for row in zip(*columns, strict=True):
            stream.write_row(row)


def insert(connection: database.Connection, record: pa.RecordBatch) -> None:
    """Upsert where the table has a primary key. In append mode the driver announces none."""
    table = sql.Identifier(record.schema.metadata[b"cq:table_name"].decode())
    keys = [name for name, *_, key in database.columns(connection, table) if key]
    if not keys:
        copy(connection, table, record)
        return
    with connection.transaction():
        connection.execute(STAGE.format(table))
        copy(connection, sql.Identifier("pg_temp", "_cq_staged"), record)
        columns = record.schema.names
        connection.execute(
            UPSERT.format(
                table=table,
                keys=names(keys),
                columns=names(columns),
                excluded=names(columns, "excluded"),
            )
        )


def condition(group: plugin_pb2.PredicatesGroup) -> sql.Composed:
    """Each predicate is an equality, whose value is the one cell of an Arrow record."""
    tests = []
    for predicate in group.predicates:
        value = convert.sql_values(arrow.new_record_from_bytes(predicate.record).column(0))[0]
        tests.append(sql.SQL("{} = {}").format(sql.Identifier(predicate.column), value))
    joiner = " OR " if group.grouping_type == plugin_pb2.PredicatesGroup.OR else " AND "
    return sql.SQL("({})").format(sql.SQL(joiner).join(tests))


def delete_records(connection: database.Connection, delete: server.WriteDeleteRecord) -> None:
    groups = [condition(group) for group in delete.where if group.predicates]
    where = sql.SQL(" AND ").join([sql.SQL("true"), *groups])
    table = sql.Identifier(delete.table_name)
    connection.execute(sql.SQL("DELETE FROM {} WHERE {}").format(table, where))


class Destination(base.SpecPlugin):
    def __init__(self) -> None:
        super().__init__("postgres", "destination", SPEC)

    def check_connection(self) -> None:
        database.connect(self.spec["connection_string"]).close()

    def write(self, messages: Iterator[message.WriteMessage]) -> None:
        # A connection to each stream: a source saves its cursors while its rows still arrive.
        with database.connect(self.spec["connection_string"]) as connection:
            tables: set[str] = set()
            for item in messages:
                match item:
                    case message.WriteMigrateTableMessage():
                        tables.add(item.table.name)
                        refuse_twins("tables", tables)
                        migrate(connection, item.table, item.migrate_force)
                    case message.WriteInsertMessage():
                        insert(connection, item.record)
                    case message.WriteDeleteStale():
                        table = sql.Identifier(item.table_name)
                        connection.execute(
                            DELETE_STALE.format(table, item.source_name, item.sync_time)
                        )
                    case server.WriteDeleteRecord():
                        delete_records(connection, item)

    def read(self, table: schema.Table) -> Iterator[message.ReadMessage]:
        with database.connect(self.spec["connection_string"]) as connection:
            name = sql.Identifier(table.name)
            records = convert.fetch(connection, name, table.to_arrow_schema(), 1000)
            yield from map(message.ReadMessage, records)


if __name__ == "__main__":
    server.main(Destination())
