"""A MySQL database that an administrator writes to, and a user who may only read it."""

import os
import secrets
from contextlib import contextmanager
from dataclasses import dataclass

from testbed.mysql import Mysql, MysqlDatabase
from tests.support.project import at

LOGICAL = {"replication": "logical"}


@dataclass
class Shop:
    server: Mysql
    admin: MysqlDatabase
    reader: MysqlDatabase

    @classmethod
    def on(cls, server):
        admin = server.database()
        return cls(server, admin, server.reader(admin))

    def query(self, statements, *values):
        return self.admin.query(statements, *values)

    def at(self, table="t", **spec):
        return at(self.reader, table, **spec)

    def rows(self, table, columns="*"):
        return sorted(self.query(f"SELECT {columns} FROM {table}"), key=repr)

    def fill(self, table, rows, columns):
        """`columns` are made from the row's number, n."""
        digits = "(SELECT 0 d" + "".join(f" UNION SELECT {it}" for it in range(1, 10)) + ")"
        places = range(len(str(rows - 1)))
        number = " + ".join(f"d{it}.d * {10**it}" for it in places)
        tables = ", ".join(f"{digits} d{it}" for it in places)
        numbers = f"(SELECT 1 + {number} AS n FROM {tables}) numbers"
        self.query(f"INSERT INTO {table} SELECT {columns} FROM {numbers} WHERE n <= {rows}")


def workers_server(state):
    """Another test's prepared XA transaction would have this one's tables copied again."""
    return Mysql(state, os.environ.get("PYTEST_XDIST_WORKER", ""))


@contextmanager
def own_server(state, **settings):
    """One whose settings and log a test may change."""
    server = Mysql(state, secrets.token_hex(4), settings)
    try:
        yield server
    finally:
        server.stop()


def copied_again(result):
    return [note for note in result["notes"] if "copied again" in note]
