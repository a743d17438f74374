"""`window`: each slot copies and replaces its own range of time."""

import random
from datetime import date, timedelta

import pytest
import yaml

from tests.support.cli import problems
from tests.support.outputs import KINDS
from tests.support.project import at, files, put, rows
from tests.support.verify import assert_equal

OSLO = {"cron": "@daily", "timezone": "Europe/Oslo"}
COLUMNS = "id, amount"
every_output = pytest.mark.parametrize("output", KINDS, indirect=True)


def scheduled(package, schedule=OSLO):
    path = package.path / "dk.yaml"
    *others, transform = yaml.safe_load_all(path.read_text())
    transform["spec"]["trigger"] = {"policy": "schedule", "schedule": schedule}
    path.write_text(yaml.safe_dump_all([*others, transform]))
    return package


def run(package, slot):
    return package.start("run", package.name, "-ojson", "--slot", str(slot))


@pytest.fixture
def orders(source):
    """One for each hour of the 30 days from 15 March, of which the 29th has 23."""
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, amount int, placed_at timestamptz, day date);
           INSERT INTO t SELECT n, 1, at, (at AT TIME ZONE 'Europe/Oslo')::date
           FROM generate_series(0, 30 * 24 - 2) n,
             LATERAL (SELECT timestamptz '2026-03-15 00:00+01' + n * interval '1 hour') a (at)"""
    )
    return source


def windowed(sync, source, written, **window):
    return scheduled(sync(at(source, "t", window={"column": "placed_at"} | window), written))


@pytest.mark.matrix
@every_output
@pytest.mark.parametrize("window", [{}, {"lookback": "36h"}, {"column": "day"}])
def test_thirty_days_run_twice_and_out_of_order_equal_one_copy(sync, orders, output, window):
    package = windowed(sync, orders, output.at(), **window)
    slots = [date(2026, 3, 16) + timedelta(days) for days in range(30)] * 2
    random.Random(1).shuffle(slots)
    counts = {slot.isoformat(): package.succeeds(run(package, slot))["rows"] for slot in slots}
    if "lookback" not in window:
        assert counts.pop("2026-03-30") == 23 and set(counts.values()) == {24}
    assert output.rows(COLUMNS) == rows(orders, "t", COLUMNS)
    assert_equal(package)


@every_output
@pytest.mark.parametrize("has_key", [True, False])
def test_a_slot_replaces_its_range_and_no_other(sync, orders, output, has_key):
    if not has_key:
        orders.query("ALTER TABLE t DROP CONSTRAINT t_pkey")
    package = windowed(sync, orders, output.at())
    for slot in ("2026-03-16", "2026-03-17", "2026-03-18"):
        package.succeeds(run(package, slot))
    orders.query("UPDATE t SET amount = 2; DELETE FROM t WHERE id IN (0, 24, 47, 48)")
    package.succeeds(run(package, "2026-03-17T00:00:00+01:00"))
    others = [(id_, 1) for id_ in [*range(24), *range(48, 72)]]
    assert sorted(output.rows(COLUMNS)) == sorted(others + [(id_, 2) for id_ in range(25, 47)])
    orders.query("TRUNCATE t")
    package.succeeds(run(package, "2026-03-17"))
    assert sorted(output.rows(COLUMNS)) == others


def test_the_users_own_rows_in_the_range_stay(sync, orders, target):
    target.query(
        """CREATE TABLE t (id int PRIMARY KEY, amount int, "Placed_At" timestamptz, day date);
           INSERT INTO t VALUES (-1, 0, '2026-03-15 12:00+00')"""
    )
    package = windowed(sync, orders, at(target, "t"))
    for slot in ("2026-03-16", "2026-03-17"):
        package.succeeds(run(package, slot))
    orders.query("DELETE FROM t WHERE id IN (1, 30)")
    package.succeeds(run(package, "2026-03-16"))
    assert sorted(rows(target, "t", "id")) == [(id_,) for id_ in range(-1, 48) if id_ != 1]


@pytest.mark.parametrize("output", ["parquet"], indirect=True)
def test_partitions_are_replaced_by_range_too(sync, orders, output):
    package = windowed(sync, orders, output.at(partitionBy=["amount"]), lookback="1d")
    package.succeeds(run(package, "2026-03-17"))
    orders.query("UPDATE t SET amount = 2")
    package.succeeds(run(package, "2026-03-18"))
    assert sorted(output.rows(COLUMNS)) == [(id_, 1 if id_ < 24 else 2) for id_ in range(72)]


def test_files_that_would_be_replaced_only_in_part_are_refused(sync, orders, lake):
    sync(at(orders, "t"), at(lake)).succeeds()
    package = windowed(sync, orders, at(lake))
    assert "was written with no window" in package.fails(run(package, "2026-03-16"))
    (whole,) = files(lake)
    whole.unlink()
    package.succeeds(run(package, "2026-03-16"))
    hourly = scheduled(package, OSLO | {"cron": "@hourly"})
    assert "is of another schedule" in hourly.fails(run(hourly, "2026-03-15T12:00"))
    assert len(files(lake)) == 1


def test_a_source_of_files_has_windows_too(sync, lake, target):
    put(lake, "p/t/a.csv", "id,day\n1,2026-03-14\n2,2026-03-15\n3,2026-03-16\n4,\n")
    read = at(lake, schema="id integer, day date", window={"column": "day"})
    package = scheduled(sync(read, at(target, "t")))
    package.succeeds(run(package, "2026-03-16"))
    assert rows(target, "t", "id") == [(2,)]


def test_mistakes_name_their_fix(sync, orders, target):
    def said(package):
        return " ".join(problem["message"] for problem in problems(package.path))

    read, written = at(orders, "t", window={"column": "placed_at"}), at(target, "t")
    assert "it is taken from a schedule" in said(sync(read, written))
    assert "remove the Transform's cloudquery.writeMode" in said(
        scheduled(sync(read, written, writeMode="append"))
    )
    assert "needs the column" in said(scheduled(sync(read, at(target, "t", schema="id integer"))))
    package = windowed(sync, orders, written, column="amount")
    assert "name a timestamp or a date" in package.fails()
    _, errors = run(package, "2026-03-16T12:00").communicate(timeout=60)
    assert "the nearest are 2026-03-15T23:00:00Z and 2026-03-16T23:00:00Z" in errors
    package = scheduled(sync(at(orders, "t"), written))
    assert "give an input spec.window" in package.fails(run(package, "2026-03-16"))
