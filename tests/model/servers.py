"""The two databases that one history after another uses, and a standby to fail over to."""

import shutil
from contextlib import contextmanager
from dataclasses import replace

import psycopg

from testbed.postgres import start
from testbed.system import wait_until
from tests.model.source import Source
from tests.support.replication import own_server, replicable


def connect(database):
    return psycopg.connect(
        database.dsn, autocommit=True, prepare_threshold=None, options="-c TimeZone=UTC"
    )


def wait_until_alone(link):
    others = """SELECT FROM pg_stat_activity WHERE datname = current_database()
                AND usename = current_user AND pid <> pg_backend_pid()"""
    wait_until(lambda: not link.execute(others).rowcount, "the run's sessions to end")


def empty(link):
    wait_until_alone(link)
    link.execute(
        """SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
           WHERE database = current_database()"""
    )
    for (name,) in link.execute("SELECT pubname FROM pg_publication").fetchall():
        link.execute(f'DROP PUBLICATION "{name}"')
    link.execute("DROP SCHEMA IF EXISTS public, first, second CASCADE; CREATE SCHEMA public")


class Servers:
    has_standby = True
    # What a table's name starts with.
    schema = "public."

    def __init__(self, bed):
        self.state = bed.state
        # Its own, so that a standby has little to copy.
        self.primary = own_server(bed.state, "model")
        self.source = replicable(self.primary)
        self.target = bed.postgres.database()
        self.source_link = connect(self.source)
        self.target_link = connect(self.target)

    def new_source(self, log, cursor_is_id):
        return Source(self.source_link, log, cursor_is_id)

    def empty(self):
        empty(self.source_link)
        empty(self.target_link)

    def close(self):
        self.empty()
        self.source_link.close()
        self.target_link.close()

    @contextmanager
    def promoted_standby(self):
        """The source as it is now, on a server that gets none of its later writes."""
        port, _ = start(self.state, standby_of=self.primary.admin)
        records = self.state.path.glob("processes/postgres-*.json")
        processes = (self.state.process(record.stem) for record in records)
        process = next(it for it in processes if f"--port={port}" in it.argv)
        try:
            assert replace(self.primary.admin, port=port).query("SELECT pg_promote()") == [(True,)]
            with connect(replace(self.source, port=port)) as link:
                yield port, link
        finally:
            process.stop()
            shutil.rmtree(process.cwd)
