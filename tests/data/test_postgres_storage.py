"""Sources whose rows are not simply in their tables' pages, and sources of very many tables.

TimescaleDB and Citus are not at hand. Their catalogs are made here, and the statements are checked.
"""

from dataclasses import replace

import pytest

from testbed.postgres import Postgres
from tests.data.test_replication import LOGICAL, server, source
from tests.support.faults import recorded
from tests.support.project import at, files, rows
from tests.support.replication import replicable, slots

__all__ = ["server", "source"]

KEEPERS = {
    "TimescaleDB": """CREATE SCHEMA _timescaledb_catalog; CREATE SCHEMA _timescaledb_internal;
        CREATE TABLE _timescaledb_catalog.hypertable (schema_name name, table_name name);
        INSERT INTO _timescaledb_catalog.hypertable VALUES ('public', 't');
        CREATE TABLE _timescaledb_internal.chunk () INHERITS (t);
        INSERT INTO _timescaledb_internal.chunk VALUES (4, 4);
        GRANT USAGE ON SCHEMA _timescaledb_catalog, _timescaledb_internal TO PUBLIC;
        GRANT SELECT ON _timescaledb_catalog.hypertable, _timescaledb_internal.chunk TO PUBLIC""",
    "Citus": """CREATE TABLE pg_dist_partition AS SELECT 't'::regclass AS logicalrelid;
        GRANT SELECT ON pg_dist_partition TO PUBLIC;
        ALTER TABLE pg_dist_partition SET SCHEMA pg_catalog""",
    "a table access method": """CREATE FUNCTION handler(internal) RETURNS table_am_handler
          LANGUAGE internal AS 'heap_tableam_handler';
        CREATE ACCESS METHOD other TYPE TABLE HANDLER handler;
        CREATE TABLE u (LIKE t INCLUDING ALL) USING other; INSERT INTO u TABLE t;
        DROP TABLE t; ALTER TABLE u RENAME TO t; GRANT SELECT ON t TO PUBLIC""",
}


@pytest.mark.parametrize("keeper", KEEPERS)
def test_such_a_table_is_read_by_its_own_name_and_not_replicated(
    sync, server, source, target, keeper
):
    replace(server.admin, name=source.name).query(KEEPERS[keeper])
    requests = []
    with recorded(source, requests) as near:
        sync(at(near, "t"), at(target, "t")).succeeds()
    sent = b"".join(requests)
    assert rows(target, "t") == rows(source, "t")
    assert b'FROM "public"."t"' in sent and b"FROM ONLY" not in sent and b"ctid" not in sent
    assert keeper in sync(at(source, "t"), at(target, "u"), **LOGICAL).fails()
    assert source.query("TABLE pg_publication") == slots(source) == []


def test_a_child_may_have_nulls_that_its_parent_may_not(sync, source, target):
    source.query("CREATE TABLE child () INHERITS (t)")
    source.query("ALTER TABLE child ALTER n DROP NOT NULL; INSERT INTO child VALUES (4, NULL)")
    sync(at(source, "t"), at(target, "t")).succeeds()
    assert rows(target, "t") == rows(source, "t")


def make_tables(database, count):
    for start in range(0, count, 50):
        table = "CREATE TABLE t{0} (id int PRIMARY KEY, n int UNIQUE); INSERT INTO t{0} VALUES (1)"
        database.query("; ".join(table.format(n) for n in range(start, start + 50)))


@pytest.mark.soak
@pytest.mark.parametrize("options", [{}, LOGICAL], ids=["full", "replication"])
def test_two_thousand_tables_come_from_a_server_with_default_limits(bed, sync, lake, options):
    source = replicable(Postgres(bed.state, "default-limits", {"max_connections": 100}))
    make_tables(source, 2000)
    copy = sync(at(source, "public.*"), at(lake, format="json"), concurrency=8, **options)
    assert copy.succeeds()["rows"] == 2000 == len(files(lake / "p"))


@pytest.mark.soak
def test_too_many_tables_to_lock_name_the_setting(bed, sync, lake):
    limits = {"max_connections": 10, "max_locks_per_transaction": 10, "max_wal_senders": 1}
    source = Postgres(bed.state, "few-locks", limits).database()
    make_tables(source, 3000)
    error = sync(at(source, "public.*"), at(lake, format="json")).fails()
    assert "raise its max_locks_per_transaction" in error and not files(lake)
