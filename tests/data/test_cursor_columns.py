"""With a cursor, a run reads each new row once, and no other."""

import random
from contextlib import ExitStack

import duckdb
import psycopg
import pytest

from tests.support import delta
from tests.support.cli import problems
from tests.support.project import at, files, rows

BY_TIME = {"column": "at"}


@pytest.fixture
def events(source):
    source.query("CREATE TABLE events (id serial PRIMARY KEY, at timestamptz DEFAULT now(), n int)")

    def add(*numbers, at="DEFAULT"):
        source.query(
            f"INSERT INTO events (at, n) VALUES {','.join(f'({at}, {n})' for n in numbers)}"
        )

    return add


@pytest.fixture
def copy(sync, source, lake):
    """To files, which show a row that comes twice."""
    return lambda **cursor: sync(at(source, "events", cursor=cursor), at(lake), incremental=True)


def landed(lake):
    return [n for (n,) in duckdb.sql(f"SELECT n FROM '{lake}/p/*/*.parquet' ORDER BY n").fetchall()]


def test_rows_that_share_the_value_or_have_none_come_once(events, copy, lake):
    package = copy(**BY_TIME)
    for n, time in enumerate(["'2020-01-01'", "'2020-01-01'", "NULL", "'2020-01-01'", "NULL"]):
        events(n, at=time)
        assert [package.succeeds()["rows"] for _ in range(2)] == [1, 0]
    assert landed(lake) == [0, 1, 2, 3, 4]


def test_a_lookback_finds_older_values_and_repeats_nothing(events, copy, lake):
    package = copy(column="at", lookback="5m")
    events(1, at="'2020-01-01 12:00'")
    package.succeeds()
    events(2, at="'2020-01-01 11:56'")
    assert [package.succeeds()["rows"] for _ in range(2)] == [1, 0]
    assert landed(lake) == [1, 2]


def test_a_value_in_the_future_hides_no_row(events, copy, lake):
    package = copy(**BY_TIME)
    for n, time in enumerate(["DEFAULT", "'infinity'", "'9999-01-01'", "DEFAULT", "DEFAULT"]):
        events(n, at=time)
        package.succeeds()
    assert landed(lake) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("column", ["at", "id"])
@pytest.mark.parametrize("seed", range(2))
def test_transactions_that_commit_late_lose_no_row(events, copy, source, lake, column, seed):
    r, package, numbers = random.Random(seed), copy(column=column), iter(range(1000))
    events(next(numbers))
    with ExitStack() as stack:
        links = [stack.enter_context(psycopg.connect(source.dsn)) for _ in range(3)]
        for _ in range(14):
            for link in r.choices(links, k=3):
                insert = f"INSERT INTO events (n) VALUES ({next(numbers)})"
                link.execute(r.choice([insert, "SELECT 1", f"SAVEPOINT s; {insert}; RELEASE s"]))
                r.choice([link.commit, link.rollback, *[lambda: None] * 3])()
            events(next(numbers))
            package.succeeds()
    package.succeeds()
    assert landed(lake) == [n for (n,) in source.query("SELECT n FROM events ORDER BY n")]


def test_updates_are_upserted_into_a_table_and_into_delta(events, sync, source, target, lake):
    outputs = [at(target, "events"), at(lake, format="delta")]
    package = sync(at(source, "events", cursor=BY_TIME), outputs, incremental=True)
    events(1, 2, 3)
    package.succeeds()
    source.query("UPDATE events SET n = 20, at = now() WHERE n = 2")
    assert [it["rows"] for it in package.succeeds()["outputs"]] == [1, 1]
    assert rows(target, "events") == rows(source, "events")
    assert delta.delta_rs(lake / "p/events", "id, n") == [(1, 1), (2, 20), (3, 3)]


def test_files_whose_cursor_was_not_saved_are_replaced(events, copy, lake):
    package = copy(**BY_TIME)
    events(1)
    package.succeeds()
    (state,) = files(lake / "_datakit")
    before = state.read_bytes()
    events(2)
    package.succeeds()
    state.write_bytes(before)
    events(3)
    package.succeeds()
    assert landed(lake) == [1, 2, 3]


def test_of_runs_at_once_each_row_is_appended_by_one(events, sync, source, target):
    options = {"incremental": True, "writeMode": "append"}
    package = sync(at(source, "events", cursor=BY_TIME), at(target, "events"), **options)
    for start in (0, 3000):
        events(*range(start, start + 3000))
        for process in [package.start() for _ in range(3)]:
            package.succeeds(process)
    assert target.query("SELECT count(*), count(DISTINCT n) FROM events") == [(6000, 6000)]


def test_a_view_needs_a_key_at_the_destination(events, sync, source, target, lake):
    source.query("CREATE VIEW v AS TABLE events")
    target.query("CREATE TABLE v (id int PRIMARY KEY, at timestamptz, n int)")
    keyed, keyless = (
        sync(at(source, "v", cursor=BY_TIME), end, incremental=True)
        for end in (at(target, "v"), at(lake))
    )
    events(1)
    keyed.succeeds(), keyless.succeeds()
    events(2)
    keyed.succeeds()
    assert rows(target, "v") == rows(source, "v")
    assert "would be there twice" in keyless.fails()


def test_a_table_that_is_made_anew_is_read_whole(events, sync, source, target):
    package = sync(at(source, "events", cursor={"column": "id"}), at(target, "t"), incremental=True)
    events(1, 2, 3)
    package.succeeds()
    source.query("DROP TABLE events; CREATE TABLE events AS SELECT 1 AS id, 10 AS n")
    assert "is copied again" in package.notes()
    assert target.query("SELECT n FROM t WHERE id = 1") == [(10,)]


def test_reset_reads_everything_again(events, sync, source, target):
    package = sync(at(source, "events", cursor=BY_TIME), at(target, "events"), incremental=True)
    events(1, 2)
    package.succeeds()
    assert "dropped the cursors" in package.reset() and "no cursors" in package.reset()
    assert package.succeeds()["rows"] == 2


@pytest.mark.parametrize(
    ("cursor", "message"),
    [
        ({"column": "gone"}, 'spec.cursor.column: there is no column "gone"'),
        ({"column": "name"}, "name a timestamp, a date or a whole number"),
        ({"column": "id", "lookback": "1m"}, 'spec.cursor.lookback: "id" is not a time'),
    ],
)
def test_a_column_that_cannot_be_a_cursor_is_named(source, copy, cursor, message):
    source.query("CREATE TABLE events (id int, name text)")
    assert message in copy(**cursor).fails()


def test_lint_says_when_a_cursor_is_not_used(sync, source, lake):
    (found,) = problems(sync(at(source, "events", cursor=BY_TIME), at(lake)).path)
    assert "set incremental: true" in found["message"]
