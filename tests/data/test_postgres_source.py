"""Each row once, no row hidden in silence, and one snapshot."""

import threading
from dataclasses import replace

import psycopg
import pytest

from testbed.system import wait_until
from tests.support.faults import Gate, tapped
from tests.support.project import at, rows, tables

USERS = """CREATE TABLE users (id int PRIMARY KEY, name text, secret text);
    INSERT INTO users VALUES (1, 'a', 'x'), (2, 'b', 'y')"""
# Of several chunks, with few rows.
LARGE = """CREATE TABLE {0} (id int PRIMARY KEY, amount int, pad text) WITH (fillfactor = 10);
    INSERT INTO {0} SELECT n, 100, repeat('x', 100) FROM generate_series(1, 15000) n"""


@pytest.mark.parametrize("table", ["users", "public.*"])
def test_rows_that_a_policy_hides_are_refused_unless_that_is_meant(
    sync, source, target, stranger, table
):
    reader = stranger(source)
    source.query(f"{USERS}; GRANT SELECT ON users TO {reader.user}")
    copy = sync(at(reader, table), at(target, "*"))
    copy.succeeds()
    source.query("ALTER TABLE users ENABLE ROW LEVEL SECURITY")
    source.query("CREATE POLICY first ON users USING (id = 1)")
    assert 'table "users": row-level security hides' in copy.fails()
    assert len(rows(target, "users")) == 2
    sync(at(reader, table, connection={"row_security": True}), at(target, "*")).succeeds()
    assert rows(target, "users", "id") == [(1,)]


def test_a_policy_behind_a_view_is_refused_too(sync, source, target):
    source.query(f"{USERS}; CREATE VIEW people AS TABLE users")
    source.query("ALTER TABLE users ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
    assert "row-level security" in sync(at(source, "people"), at(target, "*")).fails()


def test_a_glob_copies_views_and_notes_what_it_may_not_read(sync, source, target, stranger):
    reader = stranger(source)
    source.query(
        f"""{USERS}; CREATE MATERIALIZED VIEW kept AS TABLE users; CREATE VIEW seen AS TABLE users;
            CREATE TABLE revoked AS TABLE users; CREATE TABLE partly AS TABLE users;
            CREATE MATERIALIZED VIEW empty AS TABLE users WITH NO DATA;
            GRANT SELECT ON users, kept, seen, revoked, empty TO {reader.user};
            GRANT SELECT (id) ON partly TO {reader.user}"""
    )
    copy = sync(at(reader, "public.*"), at(target, "*"))
    copy.succeeds()
    source.query(f"REVOKE SELECT ON revoked FROM {reader.user}")
    notes = copy.notes()
    assert all(f"passed over the table {name}:" in notes for name in ("revoked", "partly", "empty"))
    assert tables(target) == ["kept", "revoked", "seen", "users"]
    assert all(rows(target, name) == rows(source, "users") for name in tables(target))
    assert "lacks SELECT" in sync(at(reader, "revoked"), at(target, "*")).fails()


def test_only_the_contracts_columns_need_a_grant(sync, source, target, stranger):
    reader = stranger(source)
    source.query(f"{USERS}; GRANT SELECT (id, name) ON users TO {reader.user}")
    sync(at(reader, "users"), at(target, "users", schema="id integer, name string")).succeeds()
    assert rows(target, "users") == [("1", "a"), ("2", "b")]
    for schema in (None, "id integer, secret string"):
        error = sync(at(reader, "users"), at(target, "users", schema=schema)).fails()
        assert 'column "secret": this user lacks SELECT' in error


def test_half_a_key_folds_no_rows(sync, source, target):
    source.query(
        "CREATE TABLE t (a int, b int, PRIMARY KEY (a, b)); INSERT INTO t VALUES (1, 1), (1, 2)"
    )
    sync(at(source, "t"), at(target, "t", schema="a integer")).succeeds()
    assert rows(target, "t") == [("1",), ("1",)]


@pytest.mark.parametrize("granted", ["ALL TABLES IN SCHEMA public", "events"])
def test_a_partitioned_table_is_copied_once(sync, source, target, stranger, granted):
    reader = stranger(source)
    source.query(
        f"""CREATE TABLE events (id int PRIMARY KEY, note text) PARTITION BY RANGE (id);
            CREATE TABLE low PARTITION OF events FOR VALUES FROM (0) TO (9) PARTITION BY HASH (id);
            CREATE TABLE low_0 PARTITION OF low FOR VALUES WITH (MODULUS 1, REMAINDER 0);
            CREATE TABLE high (note text, id int NOT NULL);
            ALTER TABLE events ATTACH PARTITION high DEFAULT;
            INSERT INTO events VALUES (1, 'a'), (10, 'b');
               GRANT SELECT ON {granted} TO {reader.user}"""
    )
    assert sync(at(reader, "public.*"), at(target, "*")).succeeds()["rows"] == 2
    assert (tables(target), rows(target, "events")) == (["events"], rows(source, "events"))
    assert sync(at(source, "high"), at(target, "*")).succeeds()["rows"] == 1


def test_a_child_that_inherits_is_copied_once(sync, source, target):
    source.query(
        """CREATE TABLE cities (id int PRIMARY KEY);
           CREATE TABLE capitals (of text) INHERITS (cities);
           INSERT INTO cities VALUES (1); INSERT INTO capitals VALUES (1, 'x')"""
    )
    assert sync(at(source, "public.*"), at(target, "*")).succeeds()["rows"] == 2
    assert (rows(target, "cities"), rows(target, "capitals")) == ([("1",)], [("1", "x")])
    sync(at(source, "cities"), at(target, "whole")).succeeds()
    assert rows(target, "whole") == [("1",), ("1",)]


def test_odd_names_stay_names(sync, source, target, lake):
    name = "a\"b'; DROP TABLE x --/..\\é"
    quoted = '"' + name.replace('"', '""') + '"'
    source.query(
        f'CREATE TABLE {quoted} ({quoted} inet PRIMARY KEY, "S" text, s text, t text, "select" int)'
    )
    source.query(f"INSERT INTO {quoted} VALUES ('::1', 'a', 'b', 'c', 1)")
    for _ in range(2):
        sync(at(source, "public.*"), at(target, "*")).succeeds()
    sync(at(source, "public.*"), at(lake)).succeeds()
    assert tables(target) == [name] and len(list((lake / "p").iterdir())) == 1
    assert rows(target, quoted, f'host({quoted}), "S", s, t, "select"') == [
        ("::1", "a", "b", "c", 1)
    ]


def test_a_source_that_is_written_to_gives_one_snapshot_across_tables(sync, source, target):
    source.query(f"{LARGE.format('a')}; {LARGE.format('b')}")
    done = threading.Event()

    def transfer():
        with psycopg.connect(source.dsn, autocommit=True) as link:
            while not done.is_set():
                # Longer rows move to other pages, and so between chunks.
                link.execute(
                    """WITH one AS (SELECT 1 + floor(random() * 15000)::int AS id),
                       x AS (UPDATE a SET amount = amount - 1, pad = left(pad || pad, 1900)
                             WHERE id = (TABLE one))
                       UPDATE b SET amount = amount + 1 WHERE id = 15001 - (TABLE one)"""
                )

    writer = threading.Thread(target=transfer)
    writer.start()
    try:
        copy, seen = (
            sync(
                [at(source, "a"), at(source, "b")],
                [at(target, "a"), at(target, "b")],
                concurrency=4,
            ),
            set(),
        )
        for _ in range(3):
            copy.succeeds()
            (a,), (b,) = (rows(target, name, "count(*), sum(amount)") for name in "ab")
            assert (a[0], b[0], a[1] + b[1]) == (15000, 15000, 3_000_000)
            seen.add(a)
    finally:
        done.set()
        writer.join()
    assert len(seen) == 3


@pytest.mark.parametrize("grant", ["SELECT", "SELECT (id, name, secret)"])
def test_a_table_that_is_refilled_as_the_run_starts_is_not_seen_empty(
    sync, source, target, stranger, grant
):
    reader = stranger(source)
    source.query(f"{USERS}; GRANT {grant} ON users TO {reader.user}")
    with psycopg.connect(source.dsn) as refill:
        refill.execute("TRUNCATE users; INSERT INTO users VALUES (3, 'c', 'z')")
        copy = sync(at(reader, "users"), at(target, "users"))
        process = copy.start()
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'users'::regclass"
        wait_until(lambda: source.query(waiting), "the run to wait for its lock")
    copy.succeeds(process)
    assert rows(target, "users") == [("3", "c", "z")]


def test_short_timeouts_do_not_end_a_run(sync, source, target):
    source.query(f"{USERS}; CREATE VIEW slow AS SELECT id, pg_sleep(0.5)::text AS nap FROM users")
    gate = Gate(b'SELECT "id", "nap" FROM')
    with tapped(source, gate) as held:
        copy = sync(at(held, "slow"), at(target, "slow"))
        for database in (source, target):
            for setting in ("statement_timeout", "idle_in_transaction_session_timeout"):
                database.query(f"ALTER DATABASE {database.name} SET {setting} = 700")
        process = copy.start()
        idle = """SELECT 1 FROM pg_stat_activity WHERE usename = current_user
                  AND state = 'idle in transaction' AND state_change < now() - interval '1 s'"""
        with gate:
            wait_until(lambda: source.query(idle) and target.query(idle), "both to be idle")
        assert copy.succeeds(process)["rows"] == 2


def test_one_connection_is_enough(sync, source, target, postgres):
    source.query(LARGE.format("t"))
    postgres.admin.query(f"ALTER USER {source.user} CONNECTION LIMIT 1")
    assert sync(at(source, "t"), at(target, "t"), concurrency=8).succeeds()["rows"] == 15000
    assert rows(target, "t", "count(DISTINCT id)") == [(15000,)]


def test_an_allowed_error_leaves_its_table_as_it_was(sync, source, target, lake):
    source.query(f"{USERS}; CREATE VIEW ratios AS SELECT id, 6 / (3 - id) AS ratio FROM users")
    copy = sync([at(source, "public.*")], [at(target, "*"), at(lake)], allowErrors=True)
    copy.succeeds()
    before = rows(target, "ratios"), next(lake.glob("p/ratios/*")).read_bytes()
    source.query("INSERT INTO users VALUES (3)")
    assert 'table "ratios": division by zero' in copy.notes()
    assert (rows(target, "ratios"), next(lake.glob("p/ratios/*")).read_bytes()) == before
    assert len(rows(target, "users")) == 3


def test_a_connection_outlives_rows_that_were_left_unread(sync, source, target):
    source.query(
        f"""CREATE TABLE a AS SELECT n AS id, CASE n WHEN 1 THEN repeat('x', {(128 << 20) + 1})
              ELSE md5(n::text) END AS body FROM generate_series(1, 20000) n; {USERS}"""
    )
    copy = sync(at(source, "public.*"), at(target, "*"), allowErrors=True, concurrency=1)
    assert "over the limit of 128 MiB" in copy.notes()
    assert rows(target, "users") == rows(source, "users")


def test_notices_among_the_rows_change_nothing(sync, source, target):
    source.query(
        """CREATE FUNCTION loud(n int) RETURNS text LANGUAGE plpgsql
             AS 'BEGIN RAISE WARNING ''row %'', n; RETURN n; END';
           CREATE VIEW v AS SELECT n AS id, loud(n) FROM generate_series(1, 50) n"""
    )
    sync(at(source, "v"), at(target, "v")).succeeds()
    assert rows(target, "v") == rows(source, "v")


def test_a_wrong_login_says_what_to_check_and_leaks_nothing(sync, source, target):
    error = sync(at(replace(source, password="not-the-password"), "t"), at(target, "t")).fails()
    assert "password authentication failed" in error and "check the Store's username" in error
    assert "not-the-password" not in error
    assert (
        "check the Store's database"
        in sync(at(replace(source, name="gone"), "t"), at(target, "t")).fails()
    )
