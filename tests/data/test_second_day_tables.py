"""A PostgreSQL table follows the columns, types and key of its source, and no other's."""

import pytest

from testbed.postgres import Postgres
from tests.support.project import at, put, rows, tables, types
from tests.support.replication import own_server, replicable


@pytest.fixture
def people(source):
    source.query("CREATE TABLE t (id int PRIMARY KEY, email text NOT NULL, n int NOT NULL)")
    source.query("INSERT INTO t VALUES (1, 'a@example.test', 1), (2, 'b@example.test', 2)")


@pytest.fixture
def copy(sync, source, target):
    def make(schema=None, **options):
        return sync(at(source, "t"), at(target, "t", schema=schema), **options)

    return make


def is_true(source, target):
    return types(target, "t") == types(source, "t") and rows(target, "t") == rows(source, "t")


def test_a_column_that_stops_coming_goes_and_anothers_stays(people, copy, source, target):
    copy().succeeds()
    target.query("ALTER TABLE t ADD mine text DEFAULT 'x'")
    copy("id integer, n integer").succeeds()
    assert list(types(target, "t")) == ["id", "n", "mine"]
    source.query("ALTER TABLE t DROP n, DROP email")
    copy().succeeds()
    assert rows(target, "t") == [("1", "x"), ("2", "x")]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("CREATE TABLE t (id int PRIMARY KEY, email text, n int)", "SELECT"),
        ("SELECT", "CREATE VIEW v AS SELECT email FROM t"),
        ("SELECT", "SELECT"),
    ],
    ids=["the user's table", "a view", "another's value"],
)
def test_a_column_that_cannot_go_is_emptied(people, copy, target, before, after):
    target.query(before)
    copy().succeeds()
    target.query(f"{after}; INSERT INTO t (id, email, n) VALUES (9, 'mine', 9)")
    assert "emptied t.email" in copy("id integer, n integer").notes()
    assert rows(target, "t", "id, email") == [(1, None), (2, None), (9, "mine")]


@pytest.mark.parametrize(
    "migrations",
    [
        ["ALTER n TYPE text", "ALTER n TYPE smallint USING n::int", "ALTER n TYPE numeric(4,1)"],
        [
            "ALTER email TYPE int USING length(email)",
            "ALTER id TYPE uuid USING md5(id::text)::uuid",
        ],
        ["ADD at timestamp DEFAULT '2020-01-01'", "ALTER at TYPE timestamptz"],
        ["DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, n)", "DROP CONSTRAINT t_pkey", "DROP id"],
        ['RENAME email TO "Email"'],
    ],
)
def test_types_and_keys_are_followed(people, copy, source, target, migrations):
    shape = """SELECT attname, attnotnull, attnum = ANY (conkey) FROM pg_attribute
               LEFT JOIN pg_constraint ON conrelid = attrelid AND contype = 'p'
               WHERE attrelid = 't'::regclass AND attname = ANY ('{id,n,email}') ORDER BY 1"""
    package = copy()
    package.succeeds()
    for migration in migrations:
        source.query(f"ALTER TABLE t {migration}")
        package.succeeds()
        columns = ", ".join(f'"{name}"' for name in types(source, "t"))
        assert types(target, "t") == types(source, "t"), migration
        assert rows(target, "t", columns) == rows(source, "t", columns), migration
        assert target.query(shape) == source.query(shape), migration


def test_keep_and_fail(people, copy, source, target):
    copy().succeeds()
    source.query("ALTER TABLE t DROP email, ALTER n TYPE bigint, ADD x int")
    error = copy(onSchemaChange="fail").fails()
    assert '"email" no longer comes' in error and '"x" is new' in error and "bigint" in error
    copy(onSchemaChange="keep").succeeds()
    assert types(target, "t") == {"id": "integer", "email": "text", "n": "bigint", "x": "integer"}
    assert rows(target, "t", "email") == [("a@example.test",), ("b@example.test",)]


def test_forced_never_drops_what_was_appended(people, copy, source, target):
    package = copy(writeMode="append", migrateMode="forced")
    package.succeeds()
    source.query("ALTER TABLE t ALTER n TYPE text")
    package.succeeds()
    source.query("ALTER TABLE t ALTER email TYPE int USING 0")
    package.succeeds()
    assert target.query("SELECT count(*), count(DISTINCT email) FROM t") == [(6, 3)]


@pytest.mark.parametrize("cursor", [None, {"column": "id"}])
def test_a_table_that_cannot_be_followed_stops_no_other(people, sync, source, target, cursor):
    source.query("CREATE TABLE ours AS TABLE t; CREATE TABLE z AS TABLE t")
    target.query("CREATE TABLE t (id int PRIMARY KEY, email text, n int)")
    ends = at(source, "*", **{"cursor": cursor} if cursor else {}), at(target, "*")
    strict = sync(*ends, incremental=bool(cursor))
    strict.succeeds()
    for name in ("t", "ours", "z"):
        source.query(
            f"ALTER TABLE {name} ALTER n TYPE text; INSERT INTO {name} VALUES (3, '', 'x')"
        )
    assert 'column "n"' in strict.fails()
    assert 'column "n"' in sync(*ends, incremental=bool(cursor), allowErrors=True).notes()
    assert [len(rows(target, name)) for name in ("t", "ours", "z")] == [2, 3, 3]
    target.query("ALTER TABLE t ALTER n TYPE text")
    strict.succeeds()
    assert is_true(source, target)


@pytest.mark.parametrize("format_", [None, "parquet", "delta"])
def test_a_table_that_leaves_is_named_each_time(people, sync, source, target, lake, format_):
    source.query("CREATE TABLE gone AS TABLE t")
    package = sync(at(source, "*"), at(lake, format=format_) if format_ else at(target, "*"))
    assert "no longer read" not in package.notes()
    source.query("DROP TABLE gone")
    for _ in range(2):
        assert "until you drop them: gone" in package.notes()
    assert (lake / "p/gone").exists() if format_ else "gone" in tables(target)


def test_a_header_in_another_spelling_fills_the_users_columns(sync, lake, target):
    put(lake, "p/t/a.csv", "ID,Full Name\n1,Ann\n")
    target.query("CREATE TABLE t (id int PRIMARY KEY, full_name text)")
    sync(at(lake), at(target, "t")).succeeds()
    assert list(types(target, "t")) == ["id", "full_name"]
    assert rows(target, "t") == [("1", "Ann")]


def test_a_run_counts_what_it_did(people, copy, source):
    def counts():
        (table,) = copy().succeeds()["tables"]
        return table["inserted"], table["updated"], table["deleted"]

    assert [counts(), counts()] == [(2, 0, 0), (0, 0, 0)]
    source.query("INSERT INTO t SELECT i, '', i FROM generate_series(3, 5) i")
    source.query("UPDATE t SET n = 0 WHERE id = 1; DELETE FROM t WHERE id = 2")
    assert counts() == (3, 1, 1)


@pytest.mark.parametrize("type_", ["citext", "text COLLATE caseless"])
def test_a_key_that_only_changes_its_case_keeps_its_row(bed, postgres, sync, target, type_):
    source = replicable(own_server(bed.state))
    source.query("CREATE TABLE t (name text PRIMARY KEY); INSERT INTO t VALUES ('Ann')")
    target.query(
        f"""CREATE EXTENSION citext;
            CREATE COLLATION caseless
              (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
            CREATE TABLE t (name {type_} PRIMARY KEY)"""
    )
    package = sync(at(source, "t"), at(target, "t"), replication="logical")
    package.succeeds()
    source.query("UPDATE t SET name = 'ann'")
    package.succeeds()
    assert rows(target, "t") == [("ann",)]
    source.query("INSERT INTO t VALUES ('ANN')")
    assert "can hold only one" in package.fails()
    package.reset()


@pytest.mark.soak
def test_more_tables_than_the_server_can_lock_are_refused_first(bed, sync, source):
    target = Postgres(bed.state, "default-locks", settings={"max_connections": 100}).database()
    for start in range(0, 2000, 250):
        names = (f"t{number:04}" for number in range(start, start + 250))
        source.query(";".join(f"CREATE TABLE {it} (id int PRIMARY KEY, v text)" for it in names))
    error = sync(at(source, "*"), at(target, "*")).fails()
    assert "about 1280 tables" in error and "max_locks_per_transaction to 128" in error
    assert tables(target) == []
    for start in range(1280, 2000, 120):
        source.query(f"DROP TABLE {', '.join(f't{it}' for it in range(start, start + 120))}")
    source.query(";".join(f"INSERT INTO t{it:04} VALUES (1, 'a')" for it in range(1280)))
    package = sync(at(source, "*"), at(target, "*"))
    package.succeeds(), package.succeeds()
    assert len(tables(target)) == 1280
