"""`primaryKey`, `exclude` and `query`."""

import pytest

from tests.support.outputs import KINDS, TABLES
from tests.support.project import at, put, rows, tables, types
from tests.support.verify import assert_equal


@pytest.mark.parametrize("output", TABLES, indirect=True)
def test_a_view_with_a_declared_key_is_merged(sync, shop, output):
    shop.query("ALTER TABLE t RENAME TO people; CREATE VIEW t AS SELECT * FROM people")
    copy = sync(
        at(shop, "t", primaryKey=["id"], cursor={"column": "rev"}), output.at(), incremental=True
    )
    copy.succeeds()
    shop.query("UPDATE people SET country = 'DK', rev = DEFAULT WHERE id = 1")
    assert copy.succeeds()["rows"] < 3
    assert output.rows("id, country") == [(1, "DK"), (2, "SE"), (3, "NO")]
    assert_equal(copy)


@pytest.mark.parametrize("output", KINDS, indirect=True)
@pytest.mark.parametrize(("key", "said"), [("country", "several rows have"), ("email", "null")])
def test_a_declared_key_is_checked(sync, shop, output, key, said):
    sync(at(shop, "t"), output.at()).succeeds()
    error = sync(at(shop, "t"), output.at(primaryKey=[key]), migrateMode="forced").fails()
    assert said in error and "primaryKey" in error
    assert output.ids() == [1, 2, 3]


def test_a_later_file_replaces_the_row_with_its_key(sync, target, lake):
    put(lake, "p/t/a.csv", "id,n\n1,1\n2,2\n")
    copy = sync(
        at(lake, schema="id integer, n integer", primaryKey=["id"]),
        at(target, "t"),
        incremental=True,
    )
    copy.succeeds()
    put(lake, "p/t/b.csv", "id,n\n2,20\n3,30\n")
    copy.succeeds()
    assert rows(target, "t", "id, n") == [(1, 1), (2, 20), (3, 30)]


@pytest.mark.parametrize("options", [{}, {"replication": "logical"}])
def test_excluded_columns_leave_an_older_copy(sync, shop, target, options):
    shop.query(
        "CREATE TABLE u (id int PRIMARY KEY, email text, ssn text); INSERT INTO u VALUES (1)"
    )
    sync(at(shop, "public.*"), at(target, "*"), **options).succeeds()
    copy = sync(at(shop, "public.*", exclude=["t.email", "*.ssn"]), at(target, "*"), **options)
    copy.succeeds()
    assert list(types(target, "t")) == ["id", "country", "rev"]
    assert list(types(target, "u")) == ["id", "email"]
    assert_equal(copy)


def test_a_misspelt_exclusion_lets_nothing_through(sync, shop, target):
    assert "emial" in sync(at(shop, "t", exclude=["emial"]), at(target, "t")).fails()
    assert tables(target) == []


@pytest.mark.parametrize("output", KINDS, indirect=True)
def test_a_query_is_copied_as_a_table_and_an_edit_reaches_old_rows(sync, shop, output):
    def run(aggregate):
        query = f"SELECT country, {aggregate}(id) AS n FROM t GROUP BY 1 -- by country\n;\n"
        copy = sync(at(shop, "t", query=query, primaryKey=["country"]), output.at())
        copy.succeeds()
        assert_equal(copy)
        return output.rows("country, n")

    assert run("min") == [("NO", 1), ("SE", 2)]
    assert run("max") == [("NO", 3), ("SE", 2)]


def test_a_query_can_have_a_cursor(sync, shop, target):
    def run(value):
        query = f"SELECT id, {value} AS n, rev FROM t"
        input_ = at(shop, "people", query=query, primaryKey=["id"], cursor={"column": "rev"})
        return sync(input_, at(target, "*"), incremental=True).succeeds()["rows"]

    assert run("id") == 3
    shop.query("INSERT INTO t VALUES (4)")
    assert run("id") < 3
    run("-id")
    assert rows(target, "people", "id, n") == [(it, -it) for it in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM t RETURNING id",
        "WITH gone AS (DELETE FROM t RETURNING id) SELECT * FROM gone",
        "SELECT 1 AS id; COMMIT; DELETE FROM t",
        "SELECT nextval('revs')",
    ],
)
def test_a_query_cannot_write(sync, shop, target, query):
    before = shop.query("SELECT count(*), (SELECT last_value FROM revs) FROM t")
    assert sync(at(shop, "t", query=query), at(target, "t")).fails()
    assert shop.query("SELECT count(*), (SELECT last_value FROM revs) FROM t") == before


def test_preview_keeps_to_the_rules(sync, shop, target):
    copy = sync(at(shop, "t", where="country = 'SE'", exclude=["email"]), at(target, "t"))
    shown, errors = copy.start("preview", "inputs-0").communicate(timeout=60)
    assert "SE" in shown and "NO" not in shown and "email" not in shown, errors


def test_a_table_that_is_named_is_not_skipped_and_a_note_on_many_is_one_line(sync, source, target):
    source.query(";".join(f"CREATE TABLE t{n} (id int PRIMARY KEY, x int)" for n in range(5)))
    sync(at(source, "t1"), at(target, "*"), skipTables=["t*"]).succeeds()
    assert tables(target) == ["t1"]
    copy = sync(at(source, "public.*"), at(target, "*"))
    copy.succeeds()
    source.query(";".join(f"ALTER TABLE t{n} ADD y int" for n in range(5)))
    (note,) = copy.succeeds()["notes"]
    assert "t0" in note and "y" in note
