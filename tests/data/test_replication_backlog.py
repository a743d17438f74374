"""A backlog that is merged a part at a time gives what one merge at the end would."""

import random

import pytest

from tests.data.test_types import SEEDS
from tests.support.project import at, rows
from tests.support.replication import large, own_server, replicable

# More than one part.
MANY = 40_000
COLUMNS = "id, k, n, tags, body"
TOUCH_ALL = "UPDATE t SET n = n + 1"
# By a key of one column, a part is split before it is sent.
BOTH_KEYS = pytest.mark.parametrize("key", ["k, id", "id"])


@pytest.fixture
def key():
    return "k, id"


@pytest.fixture
def source(bed, key):
    database = replicable(own_server(bed.state))
    database.query(
        f"""CREATE TABLE t (id int, k text, n int NOT NULL, tags int[], body text,
              PRIMARY KEY ({key}));
            INSERT INTO t SELECT n, n % 3, n, ARRAY[n] FROM generate_series(1, {MANY}) n"""
    )
    return database


@pytest.fixture
def copy(sync, source, target):
    schema = [
        {"name": "id", "type": "integer"},
        {"name": "n", "type": "integer", "min": -MANY * 2},
    ]
    output = at(target, "t", schema=schema)
    project = sync(at(source, "t"), output, replication="logical", columns="all")
    project.succeeds()
    yield project
    project.reset()


def catches_up(copy, source, target):
    assert not copy.notes()
    return rows(target, "t", COLUMNS) == rows(source, "t", COLUMNS)


def statements_that_wrote(target):
    """Of the last run, if it touched every row."""
    return target.query("SELECT count(DISTINCT cmin::text) FROM t")[0][0]


@BOTH_KEYS
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_random_changes_that_span_parts(copy, source, target, seed):
    r = random.Random(seed)
    source.query(TOUCH_ALL)
    for step in range(12):
        which, low = f"id % 5 = {r.randrange(5)}", r.randrange(MANY)
        changes = [
            f"DELETE FROM t WHERE {which}",
            f"UPDATE t SET n = n + 1, tags = tags || n WHERE {which}",
            f"UPDATE t SET k = k || '{low}', id = id + {MANY << step} WHERE {which}",
            f"""INSERT INTO t SELECT n, n % 3, -n FROM generate_series({low}, {MANY}) n
                ON CONFLICT DO NOTHING""",
        ]
        source.query(r.choice(changes))
    assert catches_up(copy, source, target)


def test_it_is_merged_in_parts_and_keeps_what_is_the_users(copy, source, target):
    target.query("ALTER TABLE t ADD own int; UPDATE t SET own = id; DELETE FROM t WHERE id = 7")
    source.query(TOUCH_ALL)
    assert catches_up(copy, source, target) and statements_that_wrote(target) == 2
    assert target.query("SELECT id FROM t WHERE own IS DISTINCT FROM id") == [(7,)]
    before = rows(target, "t", "id, xmin::text")
    source.query("UPDATE t SET n = n")
    assert catches_up(copy, source, target) and rows(target, "t", "id, xmin::text") == before


@pytest.mark.parametrize(
    ("type_", "of"),
    [
        ("uuid", "md5({}::text)::uuid"),
        ("varchar(9)", "'é' || {}"),
        ("timestamptz(3)", "to_timestamp({} / 1000.0)"),
    ],
)
def test_a_new_row_takes_over_the_one_that_has_its_key(sync, bed, target, type_, of):
    source = replicable(own_server(bed.state))
    source.query(f"CREATE TABLE t (id {type_} PRIMARY KEY, n int)")
    copy = sync(at(source, "t"), at(target, "t"), replication="logical")
    copy.succeeds()
    target.query(
        f"""ALTER TABLE t ADD own int DEFAULT 0;
            INSERT INTO t (id, n, own) VALUES ({of.format(2 * MANY)}, 0, 1)"""
    )
    source.query(
        f"""INSERT INTO t SELECT {of.format("n")}, n FROM generate_series(1, {2 * MANY}) n;
            DELETE FROM t WHERE n <= {MANY} AND n % 4 > 0"""
    )
    assert not copy.notes()
    copy.reset()
    assert rows(target, "t", "id, n") == rows(source, "t", "id, n")
    assert target.query("SELECT n, own FROM t WHERE own <> 0") == [(2 * MANY, 1)]
    stamps = "SELECT count(_cq_sync_time) FROM t GROUP BY _cq_sync_time, _cq_source_name"
    assert target.query(stamps) == source.query("SELECT count(*) FROM t")


@pytest.mark.matrix
@BOTH_KEYS
@pytest.mark.parametrize(
    "then",
    [
        "TRUNCATE t; INSERT INTO t VALUES (1, 'a', 1)",
        f"TRUNCATE t; INSERT INTO t SELECT n, 'a', n FROM generate_series(1, {MANY}) n",
        f"UPDATE t SET k = 'moved' WHERE id = 1; {TOUCH_ALL}",
    ],
)
def test_a_truncate_or_an_unsent_value_may_follow_a_part(copy, source, target, then):
    source.query(f"UPDATE t SET body = {large(1)} WHERE id = 1")
    source.query(f"UPDATE t SET n = 0 WHERE id > 1; {then}")
    assert catches_up(copy, source, target)


@pytest.mark.parametrize("constraint", ["UNIQUE (n)", "CHECK (n > 0)"])
def test_a_constraint_sees_only_the_last_version_of_a_row(copy, source, target, constraint):
    target.query(f"ALTER TABLE t ADD {constraint}")
    source.query(f"UPDATE t SET n = 0; UPDATE t SET n = id + {MANY}")
    assert catches_up(copy, source, target) and statements_that_wrote(target) == 1


def test_a_failure_after_a_part_leaves_the_table_as_it_was(copy, source, target):
    before = rows(target, "t")
    source.query(f"{TOUCH_ALL}; INSERT INTO t VALUES (0, 'a', {-MANY * 3})")
    assert 'min on column "n"' in copy.fails()
    assert rows(target, "t") == before


@BOTH_KEYS
def test_a_part_that_the_server_refuses_fails_the_run(copy, source, target):
    target.query("ALTER TABLE t ADD own int NOT NULL DEFAULT 0")
    target.query("ALTER TABLE t ALTER own SET DEFAULT nullif(0, 0)")
    before = rows(target, "t")
    source.query(f"{TOUCH_ALL}; INSERT INTO t VALUES (0, 'a', 0); {TOUCH_ALL}; {TOUCH_ALL}")
    error = copy.fails()
    assert 'table "t"' in error and '"own"' in error
    assert rows(target, "t") == before
