"""Connections, and what the catalog says about tables."""

import re
from urllib.parse import unquote_plus

import psycopg
from psycopg.rows import TupleRow

Connection = psycopg.Connection[TupleRow]

LOG_LEVEL = {"enum": ["", "none", "error", "warn", "info", "debug", "trace"]}

MAX_NAME_BYTES = 63

# Text forms must not depend on the server's settings, and a long copy is not a runaway query.
SETTINGS = """
    SET timezone = 'UTC'; SET DateStyle = 'ISO, YMD'; SET IntervalStyle = postgres;
    SET extra_float_digits = 3; SET bytea_output = hex; SET client_encoding = 'UTF8';
    SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0
"""

COLUMNS = """
    SELECT a.attname, format_type(a.atttypid, a.atttypmod), a.attnotnull,
           coalesce(a.attnum = ANY (k.conkey), false)
    FROM pg_attribute a
    LEFT JOIN pg_constraint k ON k.conrelid = a.attrelid AND k.contype = 'p'
    WHERE a.attrelid = to_regclass(%s) AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum
"""


def split_search_path(connection_string: str) -> tuple[str, str | None]:
    """Take out `search_path`, which the Go plugins' driver accepts and libpq does not."""
    if re.match(r"postgres(ql)?://", connection_string):
        if found := re.search(r"(?<=[?&])search_path=([^&]*)&?", connection_string):
            return connection_string.replace(found[0], "").rstrip("?&"), unquote_plus(found[1])
        return connection_string, None
    for found in re.finditer(r"(\w+)\s*=\s*('(?:\\.|[^'\\])*'|\S*)", connection_string):
        if found[1] == "search_path":
            rest = connection_string[: found.start()] + connection_string[found.end() :]
            return rest, found[2].strip("'")
    return connection_string, None


def connect(connection_string: str) -> Connection:
    conninfo, search_path = split_search_path(connection_string)
    connection = psycopg.connect(conninfo, autocommit=True)
    connection.execute(SETTINGS)
    if search_path:
        connection.execute("SELECT set_config('search_path', %s, false)", [search_path])
    return connection


def stored_name(name: str) -> str:
    """PostgreSQL cuts a longer name without an error."""
    return name.encode()[:MAX_NAME_BYTES].decode(errors="ignore")


def columns(connection: Connection, table: psycopg.sql.Identifier) -> list[TupleRow]:
    """Name, type, not null and primary key of each column; empty if there is no such table."""
    return connection.execute(COLUMNS, [table.as_string()]).fetchall()
