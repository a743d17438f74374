"""The source database, and an application that writes to it as a cursor needs."""

from dataclasses import dataclass, field
from itertools import count

from tests.model import migrations
from tests.model.columns import ENUM, TYPES, Column

# Every table has these, and they tell one version of a row from any other.
VERSION = ("id", "part", "rev", "at")


def version_columns():
    types = ("integer", "integer", "bigint", "timestamp with time zone")
    return [Column(*it, is_required=True) for it in zip(VERSION, types, strict=True)]


@dataclass
class Table:
    name: str
    payload: list[Column]
    key: tuple[str, ...] = ("id",)
    # The values of `part` that have a partition. A plain table has none.
    partitions: list[int] = field(default_factory=list)
    fixed: list[Column] = field(default_factory=version_columns)

    @property
    def columns(self):
        return self.fixed + self.payload


class Source:
    def __init__(self, link, log, cursor_is_id):
        self.link = link
        self.migrations = migrations.WEIGHTS
        self.start(log, cursor_is_id)
        self.execute(f"CREATE TYPE {ENUM} AS ENUM ('sad', 'fine', 'glad')")

    def start(self, log, cursor_is_id):
        self.log = log
        # Then a row gets a new id whenever it changes, and no id comes twice.
        self.cursor_is_id = cursor_is_id
        self.tables = {}
        self.labels = ["sad", "fine", "glad"]
        # Stands for a sequence, and so goes back in a failover.
        self.serial = 100
        self.rows_written = 0
        self.numbers = count(1)

    def execute(self, statement):
        self.log(f"{statement};")
        return self.link.execute(statement)

    def new_name(self, prefix):
        return f"{prefix}{next(self.numbers)}"

    def new_column(self, r):
        type_ = r.choice([*TYPES, "integer", "text", ENUM, ENUM])
        return Column(self.new_name("c"), type_, is_required=r.random() < 0.2)

    def any_table(self, r, where=lambda table: True):
        found = list(filter(where, self.tables.values()))
        return r.choice(found) if found else None

    def create(self, r, name):
        table = Table(name, [self.new_column(r) for _ in range(3)])
        if r.random() < 0.3:
            table.key = ("id", "part")
            table.partitions = [1, 2]
        self.tables[name] = table
        self.define(table)
        self.insert(r, table, r.randrange(3, 7))

    def define(self, table):
        columns = f"{', '.join(map(str, table.columns))}, PRIMARY KEY ({', '.join(table.key)})"
        layout = " PARTITION BY LIST (part)" if table.partitions else ""
        self.execute(f"CREATE TABLE {table.name} ({columns}){layout}")
        for part in table.partitions:
            self.execute(
                f"CREATE TABLE {table.name}_{part} PARTITION OF {table.name} FOR VALUES IN ({part})"
            )
        for column in table.payload:
            column.has_default = False

    def value(self, r, column, may_be_null=True):
        if may_be_null and not column.is_required and r.random() < 0.15:
            return "NULL"
        return f"'{r.choice(self.labels)}'" if column.type == ENUM else TYPES[column.type].value(r)

    def next_serial(self):
        self.serial += 1
        return self.serial

    def put(self, r, table, versions, into=None):
        """`versions` has the values of the VERSION columns for each row."""
        rows = (
            ", ".join([*map(str, version), *(self.value(r, it) for it in table.payload)])
            for version in versions
        )
        names = ", ".join(column.name for column in table.columns)
        self.change(f"INSERT INTO {into or table.name} ({names}) VALUES ({'), ('.join(rows)})")

    def change(self, statement):
        self.rows_written += self.execute(statement).rowcount

    def keys(self, table):
        return self.link.execute(f"SELECT id, part FROM {table.name} ORDER BY 1, 2").fetchall()

    def insert(self, r, table, rows=None):
        serials = [self.next_serial() for _ in range(rows or r.randrange(1, 4))]
        self.put(r, table, [(it, r.choice(table.partitions or [1]), it, "now()") for it in serials])

    def insert_twin(self, r, table):
        """A row that only the second column of the key tells from another."""
        keys = self.keys(table)
        free = [(id_, part) for id_, _ in keys for part in table.partitions or [1, 2]]
        free = [key for key in free if key not in keys]
        if free and "part" in table.key and not self.cursor_is_id:
            self.put(r, table, [(*r.choice(free), self.next_serial(), "now()")])
        else:
            self.insert(r, table)

    def update(self, r, table):
        if not (keys := self.keys(table)):
            return
        serial = self.next_serial()
        column = r.choice(table.payload)
        changes = [f"{column.name} = {self.value(r, column)}", f"rev = {serial}", "at = now()"]
        if self.cursor_is_id or r.random() < 0.2:
            changes += [f"id = {serial}", f"part = {r.choice(table.partitions or [1])}"]
        self.change(
            f"UPDATE {table.name} SET {', '.join(changes)} WHERE (id, part) = {r.choice(keys)}"
        )

    def delete(self, r, table):
        if keys := self.keys(table):
            self.change(f"DELETE FROM {table.name} WHERE (id, part) = {r.choice(keys)}")

    def write(self, r, statements):
        kinds = [self.insert, self.insert_twin, self.update, self.update, self.delete]
        for _ in range(statements):
            r.choice(kinds)(r, self.any_table(r))
