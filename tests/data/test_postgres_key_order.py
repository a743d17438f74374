"""Rows that come nearly in the order of their key go into a table of the user's in that order."""

import pytest

from tests.support.project import at, rows

# Several times what is held for sorting.
ROWS = 40_000
STAMPS = ", _cq_sync_time timestamptz, _cq_source_name text"
KEYS = {
    "bigint": f"n - {ROWS // 2}",
    "timestamptz": "timestamptz '1999-12-31 20:00+00' + n * interval '1 s'",
    "uuid": "(lpad(to_hex(n::bigint * 100000), 8, '0') || left(md5(n::text), 24))::uuid",
}
# One row in twenty comes up to 20,000 rows early, as if it had filled a gap.
NEARLY_IN_ORDER = "CASE WHEN n % 20 = 0 THEN n - abs(hashint4(n)) % 20000 ELSE n END"
COLUMNS = "note, id::text"


def create(database, table, type_="bigint", more=""):
    database.query(f"CREATE TABLE {table} (note text, id {type_} PRIMARY KEY{more})")


def fill(database, table, type_="bigint", order=NEARLY_IN_ORDER):
    database.query(
        f"""INSERT INTO {table} SELECT repeat(md5(n::text), 5), {KEYS[type_]}
            FROM generate_series(1, {ROWS}) n ORDER BY {order}"""
    )


def index_bytes(database, table):
    return database.query(f"SELECT pg_indexes_size('{table}')")[0][0]


@pytest.mark.parametrize(("type_", "stamps"), [*((it, "") for it in KEYS), ("bigint", STAMPS)])
def test_the_index_is_as_small_as_sorted_rows_make_it(sync, source, target, type_, stamps):
    for table, order in (("t", NEARLY_IN_ORDER), ("sorted", "n")):
        create(source, table, type_)
        fill(source, table, type_, order)
    create(target, "t", type_, stamps)
    sync(at(source, "t"), at(target, "t")).succeeds()
    assert rows(target, "t") == rows(source, "t")
    assert (
        index_bytes(target, "t") == index_bytes(source, "sorted") < index_bytes(source, "t") / 1.3
    )


@pytest.mark.parametrize("mode", ["overwrite-delete-stale", "append"])
def test_no_row_is_left_waiting_in_any_table_or_order(sync, source, target, mode):
    orders = [NEARLY_IN_ORDER, "-n", "hashint4(n)", "n % 3, n", f"n > {ROWS // 2}, n % 2, n"]
    for number, order in enumerate(orders):
        for database in (source, target):
            create(database, f"t{number}")
        fill(source, f"t{number}", order=order)
    sync(at(source, "t*"), at(target, "t*"), writeMode=mode).succeeds()
    for number in range(len(orders)):
        assert rows(target, f"t{number}", COLUMNS) == rows(source, f"t{number}", COLUMNS), number


def test_a_waiting_row_that_the_table_refuses_fails_the_run(sync, source, target):
    create(source, "t")
    fill(source, "t")
    create(target, "t", more=f", CONSTRAINT not_the_last CHECK (id < {ROWS // 2})")
    assert "not_the_last" in sync(at(source, "t"), at(target, "t")).fails()
    assert rows(target, "t") == []
