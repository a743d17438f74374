"""The model's source on MySQL. Its rows are judged as another client reads them."""

from contextlib import closing
from datetime import UTC, datetime

from tests.model import migrations
from tests.model.columns import ENUM, TYPES, Column, word
from tests.model.migrations import any_column
from tests.model.servers import connect, empty
from tests.model.source import Source, Table
from tests.support.mysql import Shop, workers_server

# Columns keep the names of the types that they arrive as in PostgreSQL.
DECLARED = {
    "integer": "int",
    "bigint": "bigint",
    "double precision": "double",
    "numeric(10,2)": "decimal(10,2)",
    "numeric(12,2)": "decimal(12,2)",
    "numeric(12,3)": "decimal(12,3)",
    "boolean": "bit(1)",
    "text": "text",
    "date": "date",
    "timestamp without time zone": "datetime(6)",
    "timestamp with time zone": "timestamp(6)",
    ENUM: None,
}


class MysqlServers:
    has_standby = False
    schema = ""

    def __init__(self, bed):
        self.shop = Shop.on(workers_server(bed.state))
        self.source = self.shop.reader
        self.target = bed.postgres.database()
        self.target_link = connect(self.target)
        self.mirror_link = connect(bed.postgres.database())
        self.writer = self.shop.admin.connect()

    def new_source(self, log, cursor_is_id):
        return MysqlSource(self, log, cursor_is_id)

    def empty(self):
        name = self.source.name
        self.shop.query(f"DROP DATABASE {name}; CREATE DATABASE {name}")
        self.writer.select_db(name)
        empty(self.target_link)

    def close(self):
        for link in (self.writer, self.target_link, self.mirror_link):
            link.close()


class MysqlSource(Source):
    def __init__(self, servers, log, cursor_is_id):
        self.servers, self.is_mirrored = servers, False
        self.start(log, cursor_is_id)
        self.migrations = WEIGHTS

    def execute(self, statement):
        self.log(f"{statement};")
        self.is_mirrored = False
        cursor = self.servers.writer.cursor()
        cursor.execute(statement)
        return cursor

    def read(self, query):
        with closing(self.servers.writer.cursor()) as cursor:
            cursor.execute(query)
            return list(cursor.fetchall())

    @property
    def link(self):
        """To a PostgreSQL that holds the same rows, where the oracle's casts can be made."""
        link = self.servers.mirror_link
        for table in [] if self.is_mirrored else self.tables.values():
            types = ("text" if it.type == ENUM else it.type for it in table.columns)
            names = [it.name for it in table.columns]
            columns = ", ".join(map(" ".join, zip(names, types, strict=True)))
            link.execute(
                f"DROP TABLE IF EXISTS {table.name}; CREATE TABLE {table.name} ({columns})"
            )
            with link.cursor().copy(f"COPY {table.name} FROM STDIN") as copy:
                for row in self.read(f"SELECT {', '.join(names)} FROM {table.name}"):
                    copy.write_row([plain(value) for value in row])
        self.is_mirrored = True
        return link

    def declare(self, column):
        type_ = DECLARED[column.type] or f"enum({', '.join(map(repr, self.labels))})"
        return f"{column.name} {type_}{' NOT' * column.is_required} NULL"

    def new_column(self, r):
        type_ = r.choice([*DECLARED, "integer", "text", ENUM])
        return Column(self.new_name("c"), type_, is_required=r.random() < 0.2)

    def define(self, table):
        columns = ", ".join(map(self.declare, table.columns))
        parts = ", ".join(f"PARTITION p{it} VALUES IN ({it})" for it in table.partitions)
        layout = f" PARTITION BY LIST (part) ({parts})" if parts else ""
        key = f"PRIMARY KEY ({', '.join(table.key)})"
        self.execute(f"CREATE TABLE {table.name} ({columns}, {key}){layout}")

    def value(self, r, column, may_be_null=True):
        value = super().value(r, column, may_be_null)
        return f"REPEAT({word(r)}, 2000)" if "SELECT" in value else value

    def keys(self, table):
        return self.read(f"SELECT id, part FROM {table.name} ORDER BY 1, 2")

    def alter(self, table, change):
        self.execute(f"ALTER TABLE {table.name} {change}")


def plain(value):
    if isinstance(value, datetime):
        return value.replace(tzinfo=UTC)
    return value != b"\0" if isinstance(value, bytes) else value


def add(source, r, table, column):
    """Anywhere among the others, which moves their places in the log."""
    column.is_required &= column.type != "text"
    has_default = column.is_required or (column.type != "text" and r.random() < 0.7)
    default = f" DEFAULT {source.value(r, column, may_be_null=False)}" if has_default else ""
    source.alter(table, f"ADD {source.declare(column)}{default}{r.choice(['', ' AFTER id'])}")


def add_column(world, r):
    table = world.source.any_table(r)
    table.payload.append(world.source.new_column(r))
    add(world.source, r, table, table.payload[-1])


def drop_and_add_column(world, r):
    table, column = any_column(world.source, r)
    world.source.alter(table, f"DROP {column.name}")
    add(world.source, r, table, column)


def retype_column(world, r):
    table, column = any_column(world.source, r, lambda it: it.type != "boolean")
    if not column:
        return False
    column.type = r.choice([it for it in TYPES[column.type].becomes if it in DECLARED])
    world.source.alter(table, f"MODIFY {world.source.declare(column)}")


def retype_id(world, r):
    table = world.source.any_table(r)
    table.fixed[0].type = "bigint" if table.fixed[0].type == "integer" else "integer"
    world.source.alter(table, f"MODIFY {world.source.declare(table.fixed[0])}")


def change_key(world, r):
    source = world.source
    if not (table := source.any_table(r, lambda it: not it.partitions)):
        return False
    table.key = ("id",) if "part" in table.key else ("id", "part")
    if table.key == ("id",):
        source.change(f"DELETE FROM {table.name} WHERE part <> 1")
    source.alter(table, f"DROP PRIMARY KEY, ADD PRIMARY KEY ({', '.join(table.key)})")
    source.insert_twin(r, table)


def reorder_labels(world, r):
    """The log has their numbers."""
    source = world.source
    r.shuffle(source.labels)
    for table in source.tables.values():
        for column in (it for it in table.payload if it.type == ENUM):
            source.alter(table, f"MODIFY {source.declare(column)}")


def truncate_partition(world, r):
    if not (table := world.source.any_table(r, lambda it: it.partitions)):
        return False
    world.source.alter(table, f"TRUNCATE PARTITION p{r.choice(table.partitions)}")


def swap_table(world, r):
    """As an online tool does, with some of the same keys and older cursor values."""
    source = world.source
    table = source.any_table(r)
    ghost = Table("_ghost", table.payload, table.key, table.partitions, table.fixed)
    found = source.read(f"SELECT id, part, rev FROM {table.name} ORDER BY 1, 2")
    source.define(ghost)
    if versions := [(*it, "'2020-01-01'") for it in found if r.random() < 0.7]:
        source.put(r, ghost, versions)
    source.execute(f"RENAME TABLE {table.name} TO _old, _ghost TO {table.name}")
    source.execute("DROP TABLE _old")


def tend_table(world, r):
    name = world.source.any_table(r).name
    index = f"CREATE INDEX {world.source.new_name('i')} ON {name} (rev)"
    world.source.execute(r.choice([index, f"OPTIMIZE TABLE {name}", "FLUSH BINARY LOGS"]))


def roll_back(world, r):
    source, xid = world.source, f"'{world.servers.source.name}'"
    source.execute(f"XA START {xid}")
    source.write(r, 2)
    source.execute("SAVEPOINT p")
    source.write(r, 2)
    for step in ("ROLLBACK TO p", f"XA END {xid}", f"XA PREPARE {xid}"):
        source.execute(step)
    source.execute(f"XA {r.choice(['COMMIT', 'ROLLBACK'])} {xid}")


WEIGHTS = {
    add_column: 6,
    migrations.drop_column: 3,
    drop_and_add_column: 3,
    migrations.rename_column: 2,
    migrations.swap_column_names: 1,
    retype_column: 6,
    retype_id: 2,
    change_key: 4,
    reorder_labels: 4,
    truncate_partition: 3,
    migrations.truncate: 3,
    swap_table: 4,
    tend_table: 5,
    roll_back: 6,
    migrations.add_table: 4,
    migrations.drop_table: 4,
}
