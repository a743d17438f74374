"""`run --dry-run` says what a run would do, and does none of it."""

import pytest

from tests.data.test_filters import SYNCS, move
from tests.support.outputs import KINDS, TABLES
from tests.support.project import at, files, tables
from tests.support.replication import slots


def dry_run(copy):
    result = copy.succeeds(copy.start("run", "copy", "--dry-run", "-ojson"))
    assert result["dryRun"]
    return result


def changes(result):
    (table,) = result["tables"]
    return [table.get(it, 0) for it in ("inserted", "updated", "deleted")]


@pytest.mark.parametrize("output", KINDS, indirect=True)
@pytest.mark.parametrize("kind", SYNCS)
def test_a_first_one_makes_nothing(sync, shop, target, lake, output, kind):
    reading, options = SYNCS[kind]
    assert dry_run(sync(at(shop, "t", **reading), output.at(), **options))["rows"] == 3
    assert (tables(target), files(lake), slots(shop)) == ([], [], [])
    assert not shop.query("SELECT FROM pg_publication")


@pytest.mark.parametrize(
    ("kind", "output"),
    [("full", "parquet"), *((kind, it) for kind in SYNCS for it in TABLES)],
    indirect=["output"],
)
def test_it_counts_what_the_next_run_does(sync, shop, lake, output, kind):
    reading, options = SYNCS[kind]
    copy = sync(at(shop, "t", where="country <> 'XX'", **reading), output.at(), **options)
    copy.succeeds()
    before = output.rows("id, country"), files(lake)
    shop.query("INSERT INTO t VALUES (4, 'NO'), (5, 'NO'), (6, 'NO')")
    for id_, country in [(1, "DK"), (2, "DK"), (3, "XX")]:
        move(shop, id_, country)
    assert changes(dry_run(copy)) == [3, 2, 1]
    assert (output.rows("id, country"), files(lake)) == before
    copy.succeeds()
    assert output.ids() == [1, 2, 4, 5, 6]


@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("kind", SYNCS)
def test_it_names_a_change_of_schema_and_leaves_it_to_the_run(sync, shop, output, kind):
    reading, options = SYNCS[kind]
    copy = sync(at(shop, "t", **reading), output.at(), **options)
    copy.succeeds()
    shop.query("ALTER TABLE t ADD city text DEFAULT 'Oslo'")
    before = output.rows("*")
    shown, _ = copy.start("run", "copy", "--dry-run").communicate(timeout=240)
    assert "nothing was committed" in shown and "city" in shown and "3 updated" in shown
    assert output.rows("*") == before
    copy.succeeds()
    assert output.rows("city") == [("Oslo",)] * 3
