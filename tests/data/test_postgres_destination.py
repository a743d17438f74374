"""Only what differs is written, in one transaction, and a table stays what its owner made it."""

import psycopg
import pytest

from testbed.system import wait_until
from tests.support.cli import problems
from tests.support.faults import Gate, tapped
from tests.support.project import at, put, rows, tables, types

USERS = """CREATE TABLE users (id int PRIMARY KEY, login text NOT NULL);
    INSERT INTO users VALUES (1, 'a'), (2, 'b'), (3, 'c')"""


@pytest.fixture
def users(sync, source, target):
    source.query(USERS)
    return sync(at(source, "users"), at(target, "users"))


def versions(database, table="users"):
    return dict(database.query(f"SELECT id, xmin::text || _cq_sync_time FROM {table}"))


def test_a_later_run_touches_only_the_rows_that_differ(users, source, target):
    users.succeeds()
    before = versions(target)
    source.query("UPDATE users SET login = 'B' WHERE id = 2; UPDATE users SET id = 4 WHERE id = 3")
    users.succeeds()
    after = versions(target)
    assert rows(target, "users") == rows(source, "users")
    assert after[1] == before[1] and after[2] != before[2]
    source.query("TRUNCATE users")
    users.succeeds()
    assert rows(target, "users") == []


def test_copied_rows_are_stamped_and_a_row_inserted_by_hand_is_not(users, target):
    users.succeeds()
    target.query("INSERT INTO users (id, login) VALUES (9, 'z')")
    stamped = "SELECT count(*), count(_cq_sync_time), count(_cq_source_name) FROM users"
    assert target.query(stamped) == [(4, 3, 3)]
    users.succeeds()
    assert target.query(stamped) == [(4, 3, 3)]


def test_a_stale_row_goes_even_if_the_counts_happen_to_agree(sync, users, source, target):
    users.succeeds()
    source.query("CREATE TABLE other AS SELECT 9 AS id, 'z' AS login")
    sync(at(source, "other"), at(target, "users"), name="other").succeeds()
    source.query("UPDATE users SET id = 9, login = 'z' WHERE id = 1")
    users.succeeds()
    assert rows(target, "users") == rows(source, "users")


def test_rows_that_are_equal_but_not_the_same_are_written(sync, source, target):
    source.query(
        """CREATE TABLE t (id numeric PRIMARY KEY, x float8, i interval);
           INSERT INTO t VALUES (1.0, 0, '1 day')"""
    )
    copy = sync(at(source, "t"), at(target, "t"))
    for change in ("x = 0", "id = 1.00", "x = '-0'", "i = '24 hours'", "i = NULL"):
        source.query(f"UPDATE t SET {change}")
        copy.succeeds()
        assert rows(target, "t") == rows(source, "t")


def test_a_table_with_no_key_keeps_its_repeats(sync, source, target):
    source.query(
        "CREATE TABLE t (a int, b text); INSERT INTO t VALUES (1, ''), (1, ''), (1, ''), (1, NULL)"
    )
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    before = set(rows(target, "t", "ctid::text, xmin::text"))
    source.query("DELETE FROM t WHERE ctid = '(0,1)'; INSERT INTO t VALUES (1, NULL)")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")
    assert len(before & set(rows(target, "t", "ctid::text, xmin::text"))) == 3


@pytest.mark.parametrize(("mode", "ids"), [("overwrite", [1, 2, 3]), ("append", [1, 2, 2, 3, 3])])
def test_the_other_write_modes_delete_nothing(sync, source, target, mode, ids):
    source.query(USERS)
    copy = sync(at(source, "users"), at(target, "raw.users"), writeMode=mode)
    copy.succeeds()
    source.query("DELETE FROM users WHERE id = 1")
    copy.succeeds()
    assert rows(target, "raw.users", "id") == [(id_,) for id_ in ids]


def test_safe_migration_adds_widens_and_drops_not_null(users, source, target, stranger):
    source.query(
        "ALTER TABLE users ADD code varchar(2), ADD old int NOT NULL DEFAULT 0, ADD n numeric(4,1)"
    )
    users.succeeds()
    reader = stranger(target)
    target.query(
        f"CREATE VIEW logins AS SELECT login FROM users; GRANT SELECT ON users TO {reader.user}"
    )
    source.query(
        """ALTER TABLE users ALTER id TYPE bigint, ALTER login DROP NOT NULL, ALTER code TYPE text,
             DROP old, ADD new int NOT NULL DEFAULT 7, ALTER n TYPE numeric(9,3);
           INSERT INTO users VALUES (5000000000, NULL, 'long', 1.234, 8)"""
    )
    assert "changed the table users" in users.notes()
    wanted = ", ".join(types(source, "users"))
    assert rows(reader, "users", wanted) == rows(source, "users", wanted)
    assert types(target, "users") == types(source, "users")
    assert len(rows(target, "logins")) == 4


def test_a_type_that_anothers_rows_do_not_fit_needs_forced(sync, users, source, target):
    users.succeeds()
    target.query("INSERT INTO users (id, login) VALUES (99, 'theirs')")
    source.query("ALTER TABLE users ALTER id TYPE uuid USING md5(id::text)::uuid")
    error = users.fails()
    assert 'column "id"' in error and "forced" in error
    sync(at(source, "users"), at(target, "users"), migrateMode="forced").succeeds()
    assert rows(target, "users") == rows(source, "users")


def test_a_plugins_table_is_taken_over_as_it_is(sync, source, target, shared_example):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, at timestamptz, doc json, n numeric, ip cidr,
             v varchar(9));
           INSERT INTO t SELECT n, now(), '{"a": 1}', 19.90, '10.0.0.0/8', 'v'
              FROM generate_series(1, 3) n"""
    )
    reader, writer = (shared_example(f"postgres.{role}") for role in ("source", "destination"))
    sync(at(source, "t", plugin=reader), at(target, "t", plugin=writer)).succeeds()
    before = types(target, "t"), versions(target, "t")
    source.query("DELETE FROM t WHERE id = 3")
    del before[1][3]
    sync(at(source, "t"), at(target, "t"), migrateMode="forced").succeeds()
    assert (types(target, "t"), versions(target, "t")) == before


def test_long_names(sync, source, target, lake):
    long = "n" * 63
    source.query(USERS)
    twins = sync([at(source, "users")], [at(target, f"{long}a"), at(target, f"{long}b")])
    assert (
        "keeps 63 bytes" in twins.fails() and "keeps 63 bytes" in problems(twins.path)[0]["message"]
    )
    for name in "ab":
        put(lake, f"twins/{long}{name}/0.parquet", {"id": [1]})
    assert "keeps 63 bytes" in sync(at(lake, prefix="twins"), at(target, "*")).fails()
    put(lake, "columns/t/0.parquet", {f"{long}a": [1], f"{long}b": [2]})
    assert "keeps 63 bytes" in sync(at(lake, prefix="columns"), at(target, "*")).fails()
    assert tables(target) == []
    put(lake, "p/t/0.parquet", {"é" * 35 + "x": [1]})
    for _ in range(2):
        sync(at(lake), at(target, "t")).succeeds()
        assert (types(target, "t"), rows(target, "t")) == ({"é" * 31: "bigint"}, [("1",)])


def test_the_users_table_keeps_its_definition_and_its_other_rows(users, source, target):
    target.query(
        """CREATE TABLE users (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
             login varchar(20) NOT NULL CHECK (login <> ''), tier text NOT NULL DEFAULT 'free',
             upper text GENERATED ALWAYS AS (upper(login)) STORED);
           INSERT INTO users (id, login) OVERRIDING SYSTEM VALUE VALUES (0, 'mine')"""
    )
    definition = "SELECT * FROM information_schema.columns WHERE table_name = 'users' ORDER BY 5"
    before = target.query(definition)
    users.succeeds()
    target.query(
        "UPDATE users SET tier = 'paid' WHERE id = 2; INSERT INTO users (login) VALUES ('next')"
    )
    source.query("DELETE FROM users WHERE id = 1; UPDATE users SET login = 'bb' WHERE id = 2")
    users.succeeds()
    assert target.query(definition) == before
    assert rows(target, "users", "id, tier, upper") == [
        (0, "free", "MINE"),
        (2, "paid", "BB"),
        (3, "free", "C"),
        (4, "free", "NEXT"),
    ]


def test_a_row_that_the_user_adds_during_a_first_load_stays_theirs(sync, source, target):
    table = "CREATE TABLE visits (page text, at timestamptz, hits int, PRIMARY KEY (at, page))"
    target.query(table)
    source.query(
        f"""{table}; INSERT INTO visits VALUES
              ('a, "b"', '2026-01-01 00:00+00', 1), ('é', '2026-01-01 00:00+00', 2)"""
    )
    gate = Gate(b'COPY "public"."visits"')
    with tapped(target, gate) as held:
        copy = sync(at(source, "visits"), at(held, "visits"))
        process = copy.start()
        with gate:
            target.query("INSERT INTO visits VALUES ('mine', now(), 0)")
        copy.succeeds(process)
        assert rows(target, "visits", "hits") == [(0,), (1,), (2,)]
        source.query("DELETE FROM visits WHERE hits = 1")
        copy.succeeds()
    assert rows(target, "visits", "hits") == [(0,), (2,)]


def test_the_users_table_that_they_emptied_is_filled_again(users, source, target):
    target.query("CREATE TABLE users (id int PRIMARY KEY, login text)")
    users.succeeds()
    target.query("TRUNCATE users")
    source.query("DELETE FROM users WHERE id = 1")
    users.succeeds()
    target.query("INSERT INTO users VALUES (1, 'mine')")
    source.query("DELETE FROM users WHERE id = 2")
    users.succeeds()
    assert rows(target, "users") == [("1", "mine"), ("3", "c")]


def test_the_users_table_without_a_key_keeps_its_other_rows(users, source, target):
    target.query("CREATE TABLE users (id int, login text); INSERT INTO users VALUES (1, 'a')")
    assert "ADD _cq_source_name" in users.notes()
    source.query("DELETE FROM users WHERE id < 3")
    users.succeeds()
    assert rows(target, "users") == [("1", "a"), ("3", "c")]


@pytest.mark.parametrize(
    ("ours", "theirs", "fits", "does_not"),
    [
        ("text", "varchar(3)", "abc", "abcd"),
        ("text", "varchar(3)", "abc", "abc "),
        ("text", "char(3)", "ab", "abcd"),
        ("bigint", "int", "1", "5000000000"),
        ("numeric", "numeric(5,2)", "1.5", "1.005"),
        ("numeric", "int", "2", "2.5"),
        ("float8", "real", "0.5", "0.1"),
        ("float8", "numeric(30,20)", "0.30000000000000004", "1e-30"),
        ("bigint", "float8", "1", "9007199254740993"),
        ("timestamp", "timestamp(0)", "2024-02-03 04:05:06", "2024-02-03 04:05:06.5"),
        ("timestamptz", "date", "2024-02-03 00:00+00", "2024-02-03 00:01+00"),
        ("text", "date", "2024-02-03", "01/02/2024"),
        ("text", "timestamp", "2024-02-03 04:05", "2024-02-03 04:05+01"),
        ("text", "int", "7", "seven"),
        ("text", "uuid", "0" * 32, "none"),
        ("interval", "interval(0)", "1 s", "1.5 s"),
        ("text[]", "varchar(1)[]", "{a}", "{ab}"),
        ("int", "int NOT NULL", "1", None),
    ],
)
def test_a_value_that_the_users_column_would_change_is_named(
    sync, source, target, ours, theirs, fits, does_not
):
    source.query(f"CREATE TABLE t (id int PRIMARY KEY, v {ours})")
    target.query(f"CREATE TABLE t (id int PRIMARY KEY, v {theirs})")
    copy = sync(at(source, "t"), at(target, "t"), migrateMode="forced")
    source.query("INSERT INTO t VALUES (1, %s)", fits)
    copy.succeeds()
    source.query("INSERT INTO t VALUES (2, %s)", does_not)
    assert 'table "t": column "v", in the row with id = 2' in copy.fails()
    assert (
        target.query(f"SELECT id FROM t WHERE v = %s::text::{theirs.split(' NOT')[0]}", fits)
        == rows(target, "t", "id")
        == [(1,)]
    )


def test_rows_that_the_tables_key_would_fold_are_refused(users, source, target):
    target.query("CREATE TABLE users (id int, login text PRIMARY KEY)")
    users.succeeds()
    source.query("INSERT INTO users VALUES (4, 'a')")
    assert 'several rows have the key ("login") = (a)' in users.fails()


@pytest.mark.parametrize("action", ["", "ON DELETE CASCADE", "ON DELETE RESTRICT"])
def test_foreign_keys_hold_in_any_order(sync, source, target, action):
    for database in (source, target):
        database.query(
            f"""CREATE TABLE z_parent (id int PRIMARY KEY, favourite int);
                CREATE TABLE a_child (id int PRIMARY KEY, parent int REFERENCES z_parent {action},
                  next int REFERENCES a_child);
                ALTER TABLE z_parent ADD FOREIGN KEY (favourite) REFERENCES a_child"""
        )
    copy = sync(at(source, "public.*"), at(target, "*"))
    for change in (
        """INSERT INTO z_parent VALUES (1); INSERT INTO a_child VALUES (1, 1, 2), (2, 1, NULL);
           UPDATE z_parent SET favourite = 1""",
        """INSERT INTO z_parent VALUES (2); UPDATE a_child SET parent = 2; DELETE
           FROM z_parent WHERE id = 1""",
        "DELETE FROM a_child; DELETE FROM z_parent",
    ):
        source.query(change)
        copy.succeeds()
        assert all(rows(target, name) == rows(source, name) for name in ("z_parent", "a_child"))


@pytest.mark.parametrize(
    "change",
    [
        "DELETE FROM users WHERE id = 1; UPDATE users SET login = 'a' WHERE id = 2",
        "UPDATE users SET login = 'z' WHERE id = 1; INSERT INTO users VALUES (0, 'a')",
        "UPDATE users SET login = translate(login, 'abc', 'bca')",
    ],
    ids=["freed-by-a-delete", "freed-by-an-update", "traded"],
)
def test_a_unique_value_may_move_between_rows(users, source, target, change):
    target.query(
        "CREATE TABLE users (id int PRIMARY KEY, login text UNIQUE, note text DEFAULT 'new')"
    )
    users.succeeds()
    target.query("UPDATE users SET note = 'kept'")
    source.query(change)
    users.succeeds()
    assert rows(target, "users", "id, login") == rows(source, "users", "id, login")
    assert target.query("SELECT DISTINCT note FROM users WHERE id > 0") == [("kept",)]


def test_a_partitioned_table_of_the_users(users, source, target):
    target.query(
        """CREATE TABLE users (id int PRIMARY KEY, login text) PARTITION BY HASH (id);
           CREATE TABLE even PARTITION OF users FOR VALUES WITH (MODULUS 2, REMAINDER 0);
           CREATE TABLE odd PARTITION OF users FOR VALUES WITH (MODULUS 2, REMAINDER 1)"""
    )
    for change in (
        "SELECT",
        "DELETE FROM users WHERE id = 1; UPDATE users SET login = 'x' WHERE id = 3",
    ):
        source.query(change)
        users.succeeds()
        assert rows(target, "users") == rows(source, "users")


def test_readers_are_not_blocked_by_a_load_nor_by_a_migration_that_waits(sync, source, target):
    source.query(USERS)
    sync(at(source, "users"), at(target, "users")).succeeds()
    source.query("ALTER TABLE users ADD extra int DEFAULT 1; DELETE FROM users WHERE id = 1")
    gate, read = Gate(b"FROM STDIN"), "SELECT count(*) FROM users"
    target.query(f"ALTER DATABASE {target.name} SET statement_timeout = '20s'")
    with tapped(target, gate) as held, psycopg.connect(target.dsn) as long_reader:
        copy = sync(at(source, "users"), at(held, "users"))
        process = copy.start()
        with gate:
            assert long_reader.execute(read).fetchall() == [(3,)]
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'users'::regclass"
        wait_until(lambda: target.query(waiting), "the migration to wait")
        assert target.query(read) == [(3,)]
        long_reader.rollback()
        copy.succeeds(process)
    assert rows(target, "users") == rows(source, "users")
