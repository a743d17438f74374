"""The rules for rows hold for topics, plugins and streams too, and when a run is killed."""

import math
from contextlib import suppress

import duckdb
import psycopg
import pytest
from deltalake.exceptions import TableNotFoundError
from pyiceberg.exceptions import NoSuchTableError

from testbed.system import wait_until
from tests.data.test_dry_run import dry_run
from tests.data.test_faults import Trap
from tests.data.test_filters import NORWAY, move
from tests.data.test_history import versions
from tests.data.test_masks import HASHED, ID, digest, masked
from tests.support import delta
from tests.support.faults import intercepted
from tests.support.outputs import TABLES, hive
from tests.support.project import at, put, rows
from tests.support.verify import assert_equal

__all__ = ["masked"]

PEOPLE = "id integer, country string, email string"


@pytest.mark.parametrize("output", TABLES, indirect=True)
def test_a_message_that_fails_the_filter_deletes_the_row_with_its_key(masked, topics, output):
    # SeaweedFS takes no hyphen in a table's name.
    topic = topics.create(1, topics.name().replace("-", "_"))
    output.files_of = topic
    input_ = at(topics, topic=topic, schema=PEOPLE, primaryKey=["id"], where=NORWAY)
    copy = masked(input_, output.at(schema=[ID, HASHED]), incremental=True)
    topics.send(topic, *({"id": id_, "country": "NO", "email": "a"} for id_ in (1, 2, 3, 3)))
    copy.succeeds()
    topics.send(topic, {"id": 1, "country": "SE"}, {"id": 2, "country": "NO", "email": "b"})
    assert dry_run(copy)["rows"] == 2
    copy.succeeds()
    assert output.rows("id, email") == [(2, digest("b")), (3, digest("a"))]


def test_a_topic_gets_only_chosen_and_hashed_rows_and_none_from_a_dry_run(masked, shop, topics):
    topic = topics.create(1)
    copy = masked(at(shop, "t", where="id = 1"), at(topics, topic=topic, schema=[ID, HASHED]))
    assert dry_run(copy)["rows"] == 1
    copy.succeeds()
    assert [(it["id"], it["email"]) for it in topics.values(topic)] == [
        (1, digest("a@example.test"))
    ]


def test_a_later_file_takes_a_row_out_and_a_dry_run_leaves_it_unread(sync, target, lake):
    put(lake, "p/t/a.csv", "id,country,email\n1,NO,a\n2,NO,b\n")
    copy = sync(
        at(lake, schema=PEOPLE, primaryKey=["id"], where=NORWAY), at(target, "t"), incremental=True
    )
    copy.succeeds()
    put(lake, "p/t/b.csv", "id,country,email\n1,SE,a\n")
    dry_run(copy)
    assert rows(target, "t", "id") == [(1,), (2,)]
    copy.succeeds()
    assert rows(target, "t", "id") == [(2,)]


def test_rules_hold_between_plugins(masked, shop, target, shared_example):
    source = at(shop, "t", where=NORWAY, exclude=["rev"], plugin=shared_example("postgres.source"))
    destination = at(
        target, "t", schema=[ID, HASHED], plugin=shared_example("postgres.destination")
    )
    copy = masked(source, destination)
    copy.succeeds()
    assert rows(target, "t", "id, email") == [(1, digest("a@example.test")), (3, None)]
    assert "built-in destinations" in copy.fails(copy.start("run", "copy", "--dry-run", "-ojson"))


@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("options", [{"replication": "logical"}, {"resyncInterval": "1s"}])
def test_a_stream_keeps_versions(sync, shop, output, options):
    input_ = at(shop, "t", where="country <> 'XX'")
    copy = sync(input_, output.at(history="scd2"), mode="streaming", **options)

    def has(expected):
        # An Iceberg table has no columns until its first commit.
        absent = (psycopg.errors.UndefinedTable, TableNotFoundError, NoSuchTableError)
        with suppress(*absent, duckdb.BinderException):
            return versions(output) == expected

    with copy.streaming():
        wait_until(lambda: has({1: ["NO"], 2: ["SE"], 3: ["NO"]}), "the copy", timeout=60)
        move(shop, 1, "DK")
        move(shop, 2, "XX")
        wait_until(
            lambda: has({1: ["NO", "DK"], 2: ["SE", None], 3: ["NO"]}), "changes", timeout=60
        )


@pytest.mark.parametrize("options", [{}, {"incremental": True}])
def test_partitions_are_right_after_a_kill(sync, shop, s3, tmp_path, options):
    input_ = at(shop, "t", **({"cursor": {"column": "rev"}} if options else {}))
    trap = Trap(math.inf, None)
    with intercepted(s3, lambda method, _: None if method == "GET" else trap()) as near:
        copy = sync(input_, at(near, partitionBy=["country"]), **options)
        for point in range(0, 14, 2):
            shop.query(f"INSERT INTO t VALUES (1{point}0, 'NO'), (1{point}1, 'c{point}')")
            trap.left, trap.process = point, None
            trap.run(copy)
            trap.left = math.inf
            copy.succeeds()
        assert_equal(copy)
    assert hive(delta.download(s3, "p/t", tmp_path), "id, country") == rows(
        shop, "t", "id, country"
    )
