"""Databases to replicate from."""

import os
from dataclasses import dataclass

from testbed.postgres import Postgres


def own_server(state, purpose="replicated"):
    """One for each worker. To make a slot waits for every transaction on its server."""
    return Postgres(state, f"{purpose}-{os.environ.get('PYTEST_XDIST_WORKER')}")


def replicable(server):
    database = server.database()
    server.admin.query(f"ALTER USER {database.user} REPLICATION")
    return database


@dataclass
class Slot:
    name: str
    lag: int
    is_active: bool


def slots(database):
    found = database.query(
        """SELECT slot_name, (pg_current_wal_lsn() - confirmed_flush_lsn)::int8, active
           FROM pg_replication_slots WHERE database = current_database()"""
    )
    return [Slot(*row) for row in found]


def large(seed):
    """SQL for a text that is stored out of line."""
    return f"(SELECT string_agg(md5({seed} || '-' || n), '') FROM generate_series(1, 300) n)"
