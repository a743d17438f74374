"""In a table of the user's with no `_cq_` columns, a run deletes its stale rows and no others."""

import random

import pytest

from tests.data.test_types import SEEDS
from tests.support.faults import recorded
from tests.support.project import at, put, rows, tables

# Enough for several packs of keys, and for the rows to be compared by their hashes.
MANY = 20_000
KEYS = {
    "id bigint": "n",
    "code varchar(20), id int": """'é, "' || n % 7, n""",
    "at timestamptz, price numeric(9,2), pad character(4)": (
        "timestamptz '2026-01-01' + n * interval '1.5 s', n / 4.0, 'a'"
    ),
    "path int[]": "ARRAY[n, 1]",
}


def create(databases, key):
    names = ", ".join(column.split()[0] for column in key.split(", "))
    for database in databases:
        database.query(f"CREATE TABLE t (n int, note text, {key}, PRIMARY KEY ({names}))")


def insert(database, numbers, key="id bigint"):
    database.query(
        f"""INSERT INTO t SELECT n, md5(n::text), {KEYS[key].replace("%", "%%")}
            FROM unnest(%s::int[]) n ON CONFLICT DO NOTHING""",
        sorted(numbers),
    )


def notes_by_number(database):
    return dict(database.query("SELECT n, note FROM t"))


def records(database):
    return [name for name in tables(database) if name != "t"]


@pytest.mark.matrix
@pytest.mark.parametrize("seed", SEEDS[::2])
@pytest.mark.parametrize("size", [40, MANY])
@pytest.mark.parametrize("key", KEYS)
def test_seeded_changes_by_two_transforms_and_the_user(
    sync, postgres, source, target, key, size, seed
):
    chance, sources = random.Random(f"{key} {seed}"), {"one": source, "two": postgres.database()}
    create([*sources.values(), target], key)
    insert(source, range(size), key)
    runs = {name: sync(at(it, "t"), at(target, "t"), name=name) for name, it in sources.items()}
    expected, owners = {}, {}
    for turn, name in enumerate(["one"] * 4 + ["two", "one", "two"]):
        incoming = notes_by_number(sources[name])
        runs[name].succeeds()
        for stale in [n for n, owner in owners.items() if owner == name and n not in incoming]:
            del owners[stale]
            expected.pop(stale, None)
        expected |= incoming
        owners |= dict.fromkeys(incoming, name)
        assert notes_by_number(target) == expected, turn
        for database in (*sources.values(), target):
            gone, edited, added = (chance.sample(range(size * 5 // 4), 8) for _ in range(3))
            database.query("DELETE FROM t WHERE n = ANY (%s)", gone)
            database.query(f"UPDATE t SET note = '{turn}' WHERE n = ANY (%s)", edited)
            insert(database, added, key)
        expected = notes_by_number(target)


def test_a_later_run_sends_and_records_only_what_differs(sync, source, target):
    create([source, target], "id bigint")
    insert(source, range(5 * MANY))
    requests = []
    with recorded(target, requests) as proxy:
        copy = sync(at(source, "t"), at(proxy, "t"))
        copy.succeeds()
        first, (packs,) = sum(map(len, requests)), records(target)
        before = set(rows(target, packs, "_dk_digest, xmin::text"))
        source.query("DELETE FROM t WHERE id = 7")
        copy.succeeds()
    assert rows(target, "t") == rows(source, "t")
    assert sum(map(len, requests)) - first < first / 20
    after = set(rows(target, packs, "_dk_digest, xmin::text"))
    assert len(before) > 10 and len(before - after) == len(after - before) == 1


def test_keys_that_are_sent_between_the_rows_are_all_recorded(sync, source, target):
    create([source, target], "code text")
    source.query(
        f"INSERT INTO t SELECT n, '', repeat(md5(n::text), 20) FROM generate_series(1, {MANY}) n"
    )
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")
    target.query("INSERT INTO t VALUES (0, 'mine', '')")
    source.query("TRUNCATE t")
    copy.succeeds()
    assert notes_by_number(target) == {0: "mine"}


def test_the_keys_of_files_with_other_columns_are_all_recorded(sync, lake, target):
    target.query("CREATE TABLE t (id bigint PRIMARY KEY, n bigint, note text)")
    low, high = list(range(MANY)), list(range(MANY, 2 * MANY))
    first = put(lake, "p/t/a.parquet", {"id": low, "n": [-n for n in low]})
    put(lake, "p/t/b.parquet", {"note": list(map(str, high)), "id": high})
    copy = sync(at(lake), at(target, "t"))
    copy.succeeds()
    of_second = {(n, None, str(n)) for n in high}
    assert set(rows(target, "t", "*")) == {(n, -n, None) for n in low} | of_second
    target.query("INSERT INTO t VALUES (-1, 1, 'mine')")
    first.unlink()
    put(lake, "p/t/c.parquet", {"n": [7], "id": [0]})
    copy.succeeds()
    assert set(rows(target, "t", "*")) == {(-1, 1, "mine"), (0, 7, None)} | of_second


def test_a_row_that_the_user_had_already_becomes_the_transforms(sync, source, target):
    create([source, target], "id bigint")
    insert(source, range(MANY))
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    insert(target, [-1, -2])
    insert(source, [-1])
    copy.succeeds()
    source.query("DELETE FROM t WHERE id = -1")
    copy.succeeds()
    assert target.query("SELECT id FROM t WHERE id < 0") == [(-2,)]


@pytest.mark.parametrize("type_", ["int", "bigint"], ids=["packed", "a row for each"])
def test_a_former_key_is_not_taken_for_the_new_key_of_the_users_row(sync, source, target, type_):
    source.query("CREATE TABLE t (id int PRIMARY KEY, code int NOT NULL)")
    source.query("INSERT INTO t VALUES (1, 10), (2, 20)")
    target.query(f"CREATE TABLE t (id {type_} PRIMARY KEY, code int NOT NULL UNIQUE)")
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    target.query("INSERT INTO t VALUES (99, 1)")
    source.query("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (code)")
    source.query("DELETE FROM t WHERE id = 2")
    copy.succeeds()
    assert rows(target, "t", "id, code") == [(1, 10), (99, 1)]


def test_with_the_former_key_gone_rows_are_known_only_if_all_are_ours(sync, source, target):
    for database in (source, target):
        database.query("CREATE TABLE t (id int PRIMARY KEY, code int NOT NULL)")
    source.query("INSERT INTO t VALUES (1, 10), (2, 20)")
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    target.query("INSERT INTO t VALUES (99, 1)")
    for database in (source, target):
        database.query("ALTER TABLE t DROP id, ADD PRIMARY KEY (code)")
    source.query("DELETE FROM t WHERE code = 20")
    assert "it has lost its key (id)" in copy.fails()
    target.query("DELETE FROM t WHERE code = 1")
    copy.succeeds()
    assert rows(target, "t", "code") == [(10,)]


def test_an_empty_table_may_have_partitions_and_triggers(sync, source, target):
    create([source], "id bigint")
    target.query(
        """CREATE TABLE t (n int, note text, id bigint PRIMARY KEY) PARTITION BY RANGE (id);
           CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (5);
           CREATE TABLE high PARTITION OF t DEFAULT;
           CREATE TABLE seen (n int);
           CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN INSERT INTO seen VALUES (NEW.n); RETURN NEW; END';
           CREATE TRIGGER see AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION see()"""
    )
    insert(source, range(10))
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    assert rows(target, "seen") == rows(source, "t", "n::text") and len(rows(target, "low")) == 5
    insert(target, [99])
    source.query("DELETE FROM t WHERE n IN (1, 7)")
    copy.succeeds()
    assert set(notes_by_number(target)) == {*notes_by_number(source), 99}
