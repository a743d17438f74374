"""`history: softDelete` and `scd2`."""

from itertools import pairwise

import pytest

from tests.data.test_filters import SYNCS, move
from tests.support.outputs import TABLES
from tests.support.project import at
from tests.support.replication import large
from tests.support.verify import assert_equal

pytestmark = pytest.mark.parametrize("output", TABLES, indirect=True)
SEEING_DELETES = ["full", "replication"]


def versions(output, column="country"):
    """For each id, its values in the order of time, and None wherever the source had no row."""
    found = output.rows(f"id, _dk_valid_from, _dk_valid_to, {column}")
    lines = {}
    for row, after in pairwise([*sorted(found, key=lambda it: it[:2]), (None, None)]):
        id_, start, end, value = row
        assert end is None or start < end
        assert after[0] != id_ or end <= after[1]
        is_gap = end is not None and (id_, end) != after[:2]
        lines.setdefault(id_, []).extend([value, None] if is_gap else [value])
    return lines


@pytest.mark.parametrize("kind", SEEING_DELETES)
def test_a_deleted_row_stays_and_is_marked_until_it_comes_back(sync, shop, output, kind):
    copy = sync(at(shop, "t"), output.at(history="softDelete"), **SYNCS[kind][1])
    copy.succeeds()
    shop.query("DELETE FROM t WHERE id < 3")
    copy.succeeds()
    first = output.rows("id, _dk_deleted_at")
    shop.query("INSERT INTO t VALUES (1, 'DK')")
    copy.succeeds()
    assert output.rows("id, country, _dk_deleted_at IS NULL") == [
        (1, "DK", True),
        (2, "SE", False),
        (3, "NO", True),
    ]
    assert output.rows("id, _dk_deleted_at")[1] == first[1]
    assert_equal(copy)


@pytest.mark.parametrize("kind", SEEING_DELETES)
def test_each_version_has_a_row_and_a_reload_adds_none(sync, shop, output, kind):
    copy = sync(at(shop, "t"), output.at(history="scd2"), **SYNCS[kind][1])
    copy.succeeds()
    move(shop, 1, "DK")
    shop.query("DELETE FROM t WHERE id = 2; UPDATE t SET country = country WHERE id = 3")
    copy.succeeds()
    shop.query("INSERT INTO t VALUES (2, 'FI')")
    copy.succeeds()
    expected = {1: ["NO", "DK"], 2: ["SE", None, "FI"], 3: ["NO"]}
    assert versions(output) == expected
    copy.succeeds(copy.start("run", "copy", "--reload", "-ojson"))
    assert versions(output) == expected
    assert_equal(copy)
    shop.query("TRUNCATE t")
    copy.succeeds()
    assert versions(output) == {id_: [*line, None] for id_, line in expected.items()}


def test_a_log_gives_every_commit_at_its_own_time(sync, shop, output):
    shop.query(f"UPDATE t SET email = {large(1)} WHERE id = 1")
    copy = sync(at(shop, "t"), output.at(history="scd2"), replication="logical")
    copy.succeeds()
    ((before,),) = shop.query("SELECT now()")
    shop.query(
        "UPDATE t SET country = 'never seen' WHERE id = 1; UPDATE t SET country = 'DK' WHERE id = 1"
    )
    ((after,),) = shop.query("SELECT now()")
    move(shop, 1, "FI")
    shop.query("UPDATE t SET id = 4 WHERE id = 1")
    copy.succeeds()
    assert versions(output) == {1: ["NO", "DK", "FI", None], 2: ["SE"], 3: ["NO"], 4: ["FI"]}
    assert before < dict(output.rows("country, _dk_valid_from"))["DK"] < after
    lengths = versions(output, "length(email)")
    assert (lengths[1], lengths[4]) == ([9600, 9600, 9600, None], [9600])


def test_a_cursor_gives_versions_and_ends_a_row_that_leaves_the_filter(sync, shop, output):
    reading, options = SYNCS["cursor"]
    input_ = at(shop, "t", where="country <> 'XX'", **reading)
    copy = sync(input_, output.at(history="scd2"), **options)
    copy.succeeds()
    move(shop, 1, "DK")
    move(shop, 2, "XX")
    copy.succeeds()
    assert versions(output) == {1: ["NO", "DK"], 2: ["SE", None], 3: ["NO"]}


def test_history_can_be_added_and_is_dropped_only_by_force(sync, shop, output):
    sync(at(shop, "t"), output.at()).succeeds()
    kept = sync(at(shop, "t"), output.at(history="scd2"))
    kept.succeeds()
    move(shop, 1, "DK")
    kept.succeeds()
    for other in ({}, {"history": "softDelete"}):
        assert "migrateMode" in sync(at(shop, "t"), output.at(**other)).fails()
    assert versions(output) == {1: ["NO", "DK"], 2: ["SE"], 3: ["NO"]}
    sync(at(shop, "t"), output.at(), migrateMode="forced").succeeds()
    assert output.ids() == [1, 2, 3]


@pytest.mark.parametrize("kind", SEEING_DELETES)
def test_the_past_outlives_a_change_of_columns(sync, shop, output, kind):
    copy = sync(at(shop, "t"), output.at(history="scd2"), **SYNCS[kind][1])
    copy.succeeds()
    shop.query("DELETE FROM t WHERE id = 2")
    copy.succeeds()
    shop.query("ALTER TABLE t ADD n int DEFAULT 7, ALTER id TYPE bigint, DROP email")
    copy.succeeds()
    assert versions(output) == {1: ["NO", "NO"], 2: ["SE", None], 3: ["NO", "NO"]}
    assert versions(output, "email")[2] == ["b@example.test", None]
    assert_equal(copy)


@pytest.mark.parametrize(
    "change",
    [
        "ALTER rev DROP DEFAULT, ALTER rev TYPE date USING '2024-01-01'",
        "DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (rev)",
    ],
)
def test_a_change_that_the_past_does_not_fit_is_refused(sync, shop, output, change):
    copy = sync(at(shop, "t"), output.at(history="scd2"))
    copy.succeeds()
    shop.query(f"ALTER TABLE t {change}")
    assert "write to a" in copy.fails()
    assert versions(output) == {1: ["NO"], 2: ["SE"], 3: ["NO"]}


def test_history_needs_a_key(sync, shop, output):
    shop.query("ALTER TABLE t DROP CONSTRAINT t_pkey")
    assert "primaryKey" in sync(at(shop, "t"), output.at(history="softDelete")).fails()
