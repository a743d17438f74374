"""What only PostgreSQL 18 has: generated columns in the log, virtual ones, and NOT VALID nulls."""

import pytest

from testbed.postgres import Postgres
from tests.data.test_replication import LOGICAL
from tests.support.project import at, rows
from tests.support.replication import replicable, slots

STORED = "g int GENERATED ALWAYS AS (n * 2) STORED"
VIRTUAL = "g int GENERATED ALWAYS AS (n * 2) VIRTUAL"
CHANGES = "UPDATE t SET n = 5 WHERE id = 1; DELETE FROM t WHERE id = 2"
WITHOUT = "id integer, n integer"


@pytest.fixture
def source(bed):
    database = replicable(Postgres(bed.state, "generated", version="18"))
    database.query(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 1), (2, 2)"
    )
    return database


@pytest.mark.parametrize("schema", [None, WITHOUT], ids=["copied", "left out"])
@pytest.mark.parametrize("identity", ["DEFAULT", "FULL"])
def test_a_stored_generated_column_is_replicated(sync, source, target, identity, schema):
    source.query(f"ALTER TABLE t ADD {STORED}, REPLICA IDENTITY {identity}")
    copy = sync(at(source, "t"), at(target, "t", schema=schema), **LOGICAL)
    copy.succeeds()
    source.query(CHANGES)
    assert copy.succeeds()["rows"] == 2
    assert rows(target, "t") == [("1", "5") if schema else ("1", "5", "10")]


def test_one_may_be_added_to_a_published_table(sync, source, target):
    source.query("ALTER TABLE t REPLICA IDENTITY FULL")
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    source.query(f"ALTER TABLE t ADD {STORED}; {CHANGES}")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")


def test_a_publication_that_does_not_send_them_is_made_to(sync, source, target):
    source.query(f"ALTER TABLE t ADD {STORED}, REPLICA IDENTITY FULL")
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    name = slots(source)[0].name
    source.query(f"ALTER PUBLICATION {name} SET (publish_generated_columns = none)")
    source.query("INSERT INTO t VALUES (3, 3)")
    copy.succeeds()
    source.query(CHANGES)
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")


def test_a_virtual_column_is_read_but_not_in_the_log(sync, source, target):
    source.query(f"ALTER TABLE t ADD {VIRTUAL}")
    sync(at(source, "t"), at(target, "whole"), name="whole").succeeds()
    assert rows(target, "whole") == rows(source, "t")
    assert "lacks virtual generated" in sync(at(source, "t"), at(target, "t"), **LOGICAL).fails()
    copy = sync(at(source, "t"), at(target, "t", schema=WITHOUT), **LOGICAL)
    copy.succeeds()
    source.query(CHANGES)
    assert copy.succeeds()["rows"] == 2 and rows(target, "t") == [("1", "5")]


@pytest.mark.parametrize("was_published", [False, True])
def test_a_virtual_column_in_the_identity_keeps_its_table_unpublished(
    sync, source, target, was_published
):
    copy = sync(at(source, "t"), at(target, "t", schema=WITHOUT), **LOGICAL)
    if was_published:
        copy.succeeds()
    source.query(f"ALTER TABLE t ADD {VIRTUAL}, REPLICA IDENTITY FULL")
    assert "set REPLICA IDENTITY DEFAULT" in copy.fails()
    source.query(CHANGES)
    source.query("ALTER TABLE t REPLICA IDENTITY DEFAULT")
    copy.succeeds()
    assert rows(target, "t") == [("1", "5")]


@pytest.mark.parametrize("options", [{}, LOGICAL], ids=["full", "replication"])
def test_a_null_from_before_a_constraint_is_copied(sync, source, target, lake, options):
    source.query("INSERT INTO t VALUES (3, NULL); ALTER TABLE t ADD NOT NULL n NOT VALID")
    sync(at(source, "t"), [at(target, "t"), at(lake)], **options).succeeds()
    assert rows(target, "t") == rows(source, "t")
