"""Makes a table fit the schema that a source announces."""

from collections.abc import Iterable

from cloudquery.sdk.schema import Column, Table
from psycopg import sql
from psycopg.rows import TupleRow

from plugins.postgres import convert, database
from plugins.postgres.database import stored_name


def definition(column: Column) -> sql.Composed:
    kind = convert.sql_type(column.type) + (" NOT NULL" if column.not_null else "")
    return sql.SQL("{} {}").format(sql.Identifier(column.name), sql.SQL(kind))


def refuse_twins(what: str, names: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in sorted(names):
        if (first := seen.setdefault(stored_name(name), name)) != name:
            raise ValueError(
                f"the {what} {first!r} and {name!r} are one to PostgreSQL, which keeps "
                f"{database.MAX_NAME_BYTES} bytes of a name; rename one"
            )


def conflicts(table: Table, existing: list[TupleRow]) -> list[str]:
    """The changes that cannot be made while keeping the rows."""
    wanted = {stored_name(column.name): column for column in table.columns}
    found = []
    for name, kind, not_null, _ in existing:
        if column := wanted.pop(name, None):
            if kind != convert.sql_type(column.type):
                found.append(f"column {name} is {kind}, not {convert.sql_type(column.type)}")
        elif not_null:
            found.append(f"required column {name} is gone")
    found += [f"new column {name} is required" for name, new in wanted.items() if new.not_null]
    if {name for name, *_, key in existing if key} != set(map(stored_name, table.primary_keys)):
        found.append("the primary key changed")
    return found


def migrate(connection: database.Connection, table: Table, force: bool) -> None:
    name = sql.Identifier(table.name)
    refuse_twins("columns", (column.name for column in table.columns))
    with connection.transaction():
        # The shards of one sync all announce the table at the same moment.
        connection.execute("SELECT pg_advisory_xact_lock(hashtext(%s))", [table.name])
        existing = database.columns(connection, name)
        if existing and (found := conflicts(table, existing)):
            if not force:
                raise ValueError(
                    f"table {table.name} needs migrate_mode forced, which drops it: "
                    + "; ".join(found)
                    + ". The built-in connector loads a table as it is"
                )
            connection.execute(sql.SQL("DROP TABLE {}").format(name))
            existing = []
        if not existing:
            parts = [definition(column) for column in table.columns]
            if table.primary_keys:
                keys = sql.SQL(", ").join(map(sql.Identifier, table.primary_keys))
                parts.append(sql.SQL("PRIMARY KEY ({})").format(keys))
            body = sql.SQL(", ").join(parts)
            connection.execute(sql.SQL("CREATE TABLE {} ({})").format(name, body))
            return
        present = {column: not_null and not key for column, _, not_null, key in existing}
        for column in table.columns:
            if stored_name(column.name) not in present:
                add = sql.SQL("ALTER TABLE {} ADD COLUMN {}").format(name, definition(column))
                connection.execute(add)
            elif present[stored_name(column.name)] and not column.not_null:
                relax = sql.SQL("ALTER TABLE {} ALTER COLUMN {} DROP NOT NULL")
                connection.execute(relax.format(name, sql.Identifier(column.name)))
