"""Rows that a large table has already are not sent to it again, and none is lost for that."""

import random

import pytest

from tests.support.faults import recorded
from tests.support.project import at, rows

ROWS = 20_000
VALUES = """'k' || n % 7, md5(n::text), n, CASE WHEN n % 5 > 0 THEN n * 10000 / 8.0 END,
    timestamptz '2026-01-01' + n * interval '1 s', jsonb_build_object('n', n)"""


@pytest.fixture
def fill(source):
    def with_key(key="id, kind"):
        source.query(
            f"""CREATE TABLE t (kind text, note text, id int, total numeric(14, 2), at timestamptz,
                  doc jsonb, PRIMARY KEY ({key}));
                INSERT INTO t SELECT {VALUES} FROM generate_series(0, {ROWS - 1}) n"""
        )

    return with_key


def versions(database):
    return dict(database.query("SELECT id, xmin::text FROM t"))


def test_only_the_rows_that_differ_are_sent(fill, sync, source, target):
    fill()
    requests = []
    with recorded(target, requests) as proxy:
        copy = sync(at(source, "t"), at(proxy, "t"))
        copy.succeeds()
        first = sum(map(len, requests))
        source.query("UPDATE t SET note = 'new' WHERE id % 100 = 0; DELETE FROM t WHERE id = 7")
        assert copy.succeeds()["rows"] == ROWS - 1
    assert rows(target, "t") == rows(source, "t")
    assert sum(map(len, requests)) - first < first / 20


@pytest.mark.soak
def test_a_table_whose_hashes_do_not_fit_in_memory_is_compared_on_disk(sync, source, target):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, amount int);
           INSERT INTO t SELECT n, n FROM generate_series(1, 3200000) n"""
    )
    sync(at(source, "t"), at(target, "t")).succeeds()
    source.query(
        """UPDATE t SET amount = 0 WHERE id % 1000 = 0;
           UPDATE t SET amount = amount WHERE id % 100 = 1;
           DELETE FROM t WHERE id % 5000 = 2 OR id BETWEEN 100000 AND 200000;
           INSERT INTO t VALUES (0, 0)"""
    )
    target.query("UPDATE t SET amount = -1 WHERE id = 3; DELETE FROM t WHERE id = 4; ANALYZE t")
    requests = []
    with recorded(target, requests) as proxy:
        sync(at(source, "t"), at(proxy, "t")).succeeds()
    digest = "SELECT count(*), sum(hashtext(id || ' ' || amount)) FROM t"
    assert target.query(digest) == source.query(digest)
    assert sum(map(len, requests)) < 3_200_000, "that is a byte for each row"


@pytest.mark.matrix
@pytest.mark.parametrize("key", ["id", "id, kind"])
def test_seeded_changes_on_both_sides_end_as_the_source(fill, sync, source, target, key):
    fill(key)
    copy, chance = sync(at(source, "t"), at(target, "t")), random.Random(key)
    copy.succeeds()
    edits = [
        "UPDATE t SET note = note || 'x' WHERE {some}",
        "UPDATE t SET total = NULL WHERE {some}",
        "UPDATE t SET id = id + {shift} WHERE {some}",
        "DELETE FROM t WHERE {some}",
    ]
    for turn in range(8):
        for side, database in enumerate((source, target)):
            for edit in chance.sample(edits, chance.randrange(3)):
                some = f"id % 97 = {chance.randrange(97)} AND id < {ROWS}"
                database.query(edit.format(some=some, shift=ROWS * (1 + 2 * turn + side)))
        same = {int(row[2]) for row in set(rows(source, "t")) & set(rows(target, "t"))}
        before = versions(target)
        copy.succeeds()
        assert rows(target, "t") == rows(source, "t")
        assert {id_ for id_, now in versions(target).items() if before.get(id_) == now} == same
    source.query("TRUNCATE t")
    copy.succeeds()
    assert rows(target, "t") == []


def test_the_rows_of_others_stay_unless_their_key_arrives(fill, sync, source, target):
    fill()
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    target.query("UPDATE t SET _cq_source_name = 'other' WHERE id IN (1, 2)")
    source.query("DELETE FROM t WHERE id IN (2, 3)")
    copy.succeeds()
    found = target.query("SELECT id, _cq_source_name = 'other' FROM t WHERE id < 5 ORDER BY id")
    assert found == [(0, False), (1, False), (2, True), (4, False)]


def test_overwrite_deletes_nothing(fill, sync, source, target):
    fill()
    copy = sync(at(source, "t"), at(target, "t"), writeMode="overwrite")
    copy.succeeds()
    source.query("UPDATE t SET note = 'new' WHERE id = 1")
    expected = rows(source, "t")
    source.query("DELETE FROM t WHERE id = 2")
    copy.succeeds()
    assert rows(target, "t") == expected


def test_a_new_column_reaches_rows_that_are_otherwise_the_same(fill, sync, source, target):
    fill()
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    source.query("ALTER TABLE t ADD extra int DEFAULT 1")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")
