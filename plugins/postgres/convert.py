"""Types and values between PostgreSQL and Arrow."""

import json
import re
from collections.abc import Iterator
from typing import Any

import psycopg
import pyarrow as pa
from cloudquery.sdk.types import JSONType, UUIDType
from psycopg import sql

from plugins import base, values
from plugins.postgres.database import Connection

USE_BUILT_IN = "the built-in connector copies it"

SCALARS = {
    "boolean": pa.bool_(),
    "smallint": pa.int16(),
    "integer": pa.int32(),
    "bigint": pa.int64(),
    "real": pa.float32(),
    "double precision": pa.float64(),
    "text": pa.string(),
    "bytea": pa.binary(),
    "date": pa.date32(),
    "time without time zone": pa.time64("us"),
    "timestamp without time zone": pa.timestamp("us"),
    "timestamp with time zone": pa.timestamp("us", "UTC"),
}
EXTENSIONS = {"uuid": UUIDType(), "json": JSONType(), "jsonb": JSONType()}

NUL = re.compile(r"(?<!\\)(\\\\)*\\u0000")

# Arrow types with no exact match, and the narrowest type that holds their every value.
WIDENED = {
    pa.int8(): "smallint",
    pa.uint8(): "smallint",
    pa.uint16(): "integer",
    pa.uint32(): "bigint",
    pa.uint64(): "numeric(20,0)",
    pa.large_binary(): "bytea",
    pa.date64(): "date",
}
SQL_TYPES = {arrow: name for name, arrow in SCALARS.items()} | WIDENED


def arrow_type(sql_type: str) -> pa.DataType:
    """Whatever Arrow has no type for travels as text."""
    if (numeric := re.fullmatch(r"numeric\((\d+),(\d+)\)", sql_type)) and int(numeric[1]) <= 38:
        return pa.decimal128(int(numeric[1]), int(numeric[2]))
    name = re.sub(r"\(.*\)", "", sql_type)
    if name.endswith("[]"):
        return pa.list_(SCALARS.get(name.removesuffix("[]"), pa.string()))
    return (SCALARS | EXTENSIONS).get(name, pa.string())


def sql_type(arrow: pa.DataType) -> str:
    """The column type that stores an Arrow type, spelt as the catalog spells it."""
    if isinstance(arrow, pa.BaseExtensionType):
        named = {"uuid": "uuid", "json": "jsonb"}.get(values.extension(arrow) or "")
        return named or sql_type(arrow.storage_type)
    if pa.types.is_timestamp(arrow):
        return "timestamp without time zone"
    if pa.types.is_decimal(arrow):
        return f"numeric({arrow.precision},{arrow.scale})"
    if pa.types.is_fixed_size_binary(arrow):
        return "bytea"
    if pa.types.is_list(arrow) and not pa.types.is_nested(arrow.value_type):
        return sql_type(arrow.value_type) + "[]"
    return "jsonb" if pa.types.is_nested(arrow) else SQL_TYPES.get(arrow, "text")


def sql_values(array: pa.Array) -> list[Any]:
    """A column as the values that psycopg writes."""
    stored_as = sql_type(array.type)
    return [as_written(value, array.type, stored_as) for value in values.to_python(array)]


def as_written(value: Any, kind: pa.DataType, stored_as: str) -> Any:
    if value is None:
        return None
    if stored_as.endswith("[]"):
        return [as_written(item, kind.value_type, stored_as.removesuffix("[]")) for item in value]
    if stored_as in ("uuid", "jsonb"):
        value = values.jsonable(value, kind)
        value = value if values.extension(kind) else json.dumps(value)
    if isinstance(value, str) and ("\0" in value or (stored_as == "jsonb" and NUL.search(value))):
        raise ValueError("a value has a NUL character, which PostgreSQL cannot store")
    return value.replace(tzinfo=None) if stored_as.startswith("timestamp") else value


def selector(field: pa.Field) -> sql.Composed:
    """The expression that fetches a column in the form that Arrow takes."""
    if field.type == UUIDType():
        template = "uuid_send({})"
    elif field.type == JSONType():
        template = "convert_to({}::text, 'UTF8')"
    elif field.type == pa.string():
        template = "{}::text"
    elif field.type == pa.list_(pa.string()):
        template = "{}::text[]"
    else:
        template = "{}"
    return sql.SQL(template).format(sql.Identifier(field.name))


def fetch(
    connection: Connection, table: sql.Identifier, schema: pa.Schema, batch_rows: int
) -> Iterator[pa.RecordBatch]:
    """Stream a table, so that memory does not grow with it."""
    for field in schema:
        if pa.types.is_list(field.type):
            refuse_other_bounds(connection, table, field.name)
    try:
        for rows in select(connection, table, list(schema), batch_rows):
            columns = map(as_array, zip(*rows, strict=True), schema)
            yield from base.split(pa.record_batch(list(columns), schema=schema))
    except psycopg.DataError as first:
        if first.sqlstate:
            raise
        # The driver does not say in which column it met a value that Python has no type for.
        for field in schema:
            try:
                all(select(connection, table, [field], batch_rows))
            except psycopg.DataError as error:
                raise ValueError(f"column {field.name!r}: {error}; {USE_BUILT_IN}") from error
        raise


def select(
    connection: Connection, table: sql.Identifier, fields: list[pa.Field], batch_rows: int
) -> Iterator[list[Any]]:
    query = sql.SQL("SELECT {} FROM {}").format(sql.SQL(", ").join(map(selector, fields)), table)
    with connection.transaction(), connection.cursor("rows") as cursor:
        cursor.execute(query)
        while rows := cursor.fetchmany(batch_rows):
            yield rows


def as_array(cells: tuple[Any, ...], field: pa.Field) -> pa.Array:
    with base.naming(f"column {field.name!r} has a value that Arrow cannot hold ({USE_BUILT_IN})"):
        return pa.array(cells, field.type)


def refuse_other_bounds(connection: Connection, table: sql.Identifier, column: str) -> None:
    query = sql.SQL("SELECT FROM {} WHERE array_lower({}, 1) <> 1 LIMIT 1")
    if connection.execute(query.format(table, sql.Identifier(column))).rowcount:
        raise ValueError(f"column {column!r} has an array that does not start at 1; {USE_BUILT_IN}")
