"""Which files of a folder are a table's data, and what a later run makes of them."""

import io
import json
import os

import fastavro
import pytest

from tests.support.faults import intercepted
from tests.support.project import at, put, rows, tables

USERS = "id integer, email string"


@pytest.fixture
def arrives(lake):
    """Puts files into the table's folder, each newer than the last."""
    times = iter(range(1000, 2000))

    def add(name, content):
        path, time = put(lake, f"p/t/{name}", content), next(times)
        os.utime(path, (time, time))
        return path

    return add


@pytest.fixture
def keyed(target):
    target.query("CREATE TABLE t (id bigint PRIMARY KEY, email text)")
    return target


def test_only_the_files_that_a_databricks_job_committed_are_copied(sync, target, lake):
    def part(job, id_):
        name = f"part-0000{id_}-tid-{job}-5f2c-{id_}-1-c000.snappy.parquet"
        put(lake, f"p/t/_started_{job}", "")
        return put(lake, f"p/t/{name}", {"id": [id_]}).name

    replaced, kept, _of_failed_task = part(100, 1), part(111, 2), part(111, 3)
    part(222, 4)
    put(lake, "p/t/_committed_100", json.dumps({"added": [replaced], "removed": []}))
    put(lake, "p/t/_committed_111", json.dumps({"added": [kept], "removed": [replaced]}))
    assert "and 2 more: the markers" in sync(at(lake), at(target, "t")).notes()
    assert rows(target, "t", "id") == [(2,)]


@pytest.mark.parametrize(("prefix", "table"), [("p", "t"), ("p/t", "data"), ("p/t/data", None)])
def test_an_iceberg_table_is_refused_from_any_depth(sync, target, lake, prefix, table):
    put(lake, "p/t/data/0.parquet", {"id": [1]})
    put(lake, "p/t/metadata/00001-5f2c.metadata.json", '{"format-version": 2}')
    put(lake, "p/plain/0.parquet", {"id": [1]})
    assert "Iceberg" in sync(at(lake, table, prefix=prefix), at(target, "t")).fails()
    sync(at(lake, "plain", prefix="p"), at(target, "plain")).succeeds()
    assert tables(target) == ["plain"]


@pytest.mark.parametrize("prefix", ["exports/oders", "exports/oders/2024"])
def test_an_empty_prefix_is_noted_with_the_folders_beside_it(sync, target, lake, prefix):
    for name in ("orders", "users"):
        put(lake, f"exports/{name}/0.csv", "id\n1\n")
    notes = sync(at(lake, prefix=prefix), at(target, "t")).notes()
    assert f"{prefix} is empty" in notes and "has the folders orders, users" in notes


def test_a_part_with_no_usual_ending_is_read_in_the_format_that_is_set(sync, target, lake):
    put(lake, "p/t/part-00000-1a.c000", "id\n1\n")
    put(lake, "p/t/part-00000-1a.c000.sha256", "9f86d081\n")
    assert "sha256: it is not CSV" in sync(at(lake, format="csv"), at(target, "t")).notes()
    assert rows(target, "t") == [("1",)]


def test_avro_with_xz_is_read_and_a_record_within_itself_is_named(sync, target, lake):
    def write(field, record, codec):
        sink = io.BytesIO()
        fastavro.writer(
            sink, {"type": "record", "name": "Node", "fields": [field]}, [record], codec
        )
        put(lake, "p/t/0.avro", sink.getvalue())

    copy = sync(at(lake), at(target, "t"))
    write({"name": "id", "type": "long"}, {"id": 1}, "xz")
    copy.succeeds()
    assert rows(target, "t") == [("1",)]
    write({"name": "next", "type": ["null", "Node"]}, {"next": None}, "null")
    assert '0.avro: its record "Node" contains itself' in copy.fails()


def test_types_that_differ_in_an_unwanted_column_block_nothing(sync, target, lake):
    put(lake, "p/t/a.parquet", {"userId": [1], "v": [1]})
    put(lake, "p/t/b.parquet", {"user_id": [2], "v": ["a"]})
    sync(at(lake), at(target, "t", schema="user_id integer")).succeeds()
    assert rows(target, "t") == [("1",), ("2",)]


def test_a_schema_may_declare_the_file_of_each_row(sync, target, lake, arrives):
    paths = [arrives("a.csv", "id,file\n1,x\n"), arrives("b.parquet", {"id": [2]})]
    sync(at(lake), at(target, "t", schema="id integer, _file string")).succeeds()
    assert rows(target, "t", "id, _file") == [(1, str(paths[0])), (2, str(paths[1]))]


@pytest.mark.parametrize("later", [("b.csv", "id\n2\n"), ("b.json", '{"id": 2}')])
def test_a_declared_column_that_a_file_lacks(sync, target, lake, arrives, later):
    arrives("a.csv", "id,email\n1,a@example.test\n")
    path = arrives(*later)
    notes = sync(at(lake), at(target, "t", schema=USERS)).notes()
    assert f'"email" is missing from {path}' in notes
    assert rows(target, "t") == [("1", "a@example.test"), ("2", None)]
    required = [
        {"name": "id", "type": "integer"},
        {"name": "email", "type": "string", "required": True},
    ]
    error = sync(at(lake), at(target, "u", schema=required)).fails()
    assert f'{path} has no column "email", which is required' in error


@pytest.mark.parametrize("in_one_run", [False, True])
def test_a_column_that_is_lacking_replaces_no_value(sync, keyed, lake, arrives, in_one_run):
    copy = sync(at(lake, schema=USERS), at(keyed, "t"), incremental=True)
    arrives("a.csv", "id,email\n1,a@example.test\n")
    if not in_one_run:
        copy.succeeds()
    before = rows(keyed, "t", "id, email")
    path = arrives("b.csv", "id,mail_address\n1,b@example.test\n")
    assert f'{path} has no column "email"' in copy.fails()
    assert rows(keyed, "t", "id, email") == before
    arrives("b.csv", "id\n2\n")
    copy.succeeds()
    assert rows(keyed, "t", "id, email") == [(1, "a@example.test"), (2, None)]


def test_a_key_that_is_sent_again_is_one_row_for_unique(sync, keyed, lake, arrives):
    schema = [
        {"name": "id", "type": "integer", "unique": True},
        {"name": "email", "type": "string", "unique": True},
    ]
    copy = sync(at(lake), at(keyed, "t", schema=schema), incremental=True)
    arrives("a.csv", "id,email\n1,old\n2,same\n")
    arrives("b.csv", "id,email\n1,new\n2,same\n")
    copy.succeeds()
    assert rows(keyed, "t", "id, email") == [(1, "new"), (2, "same")]
    arrives("c.csv", "id,email\n3,shared\n")
    arrives("d.csv", "id,email\n4,shared\n")
    error = copy.fails()
    assert "(id = 3; id = 4), in " in error and "c.csv" in error and "d.csv" in error


def test_files_that_were_read_are_not_fetched_again(sync, target, s3):
    fetched = []

    def on_request(method, path):
        fetched.extend([path.rpartition("/")[2]] if ".json" in path else [])

    for n in range(5):
        s3.put(f"p/t/{n}.json", json.dumps({"id": n, "early": 0.5}).encode())
    with intercepted(s3, on_request) as proxy:
        copy = sync(at(proxy), at(target, "t"), incremental=True)
        copy.succeeds()
        fetched.clear()
        s3.put("p/t/new.json", b'{"id": 5, "early": 1}')
        assert copy.succeeds()["rows"] == 1 and set(fetched) == {"new.json"}
    assert rows(target, "t", "id, early") == [*((n, 0.5) for n in range(5)), (5, 1.0)]


@pytest.mark.parametrize("status", [403, 404, 500])
def test_one_file_that_may_not_be_read_does_not_look_absent(sync, target, s3, status):
    with intercepted(s3, lambda method, _: method == "HEAD" and status) as proxy:
        result = sync(
            at(proxy, prefix="p/a.csv", connection={"max_retries": 0}), at(target, "t")
        ).run()
    assert "cannot read" in result["error"] if status != 404 else result["phase"] == "Succeeded"


def test_a_directory_that_moves_goes_on_where_it_was(sync, target, tmp_path):
    places = [tmp_path / name for name in ("first", "second", "first")]
    for id_, place in enumerate(places):
        if id_:
            places[id_ - 1].rename(place)
        put(place, f"p/t/{id_}.csv", f"id\n{id_}\n")
        copy = sync(at(place), at(target, "t"), incremental=True)
        assert [copy.succeeds()["rows"] for _ in range(2)] == [1, 0]
    assert rows(target, "t") == [("0",), ("1",), ("2",)]


def test_old_files_are_read_again_with_new_settings(sync, target, lake, arrives):
    arrives("a.csv", "id,v\n1,NULL\n")
    for connection, value in [({}, "NULL"), ({"null_values": ["NULL"]}, None)]:
        sync(at(lake, connection=connection), at(target, "t"), incremental=True).succeeds()
        assert rows(target, "t") == [("1", value)]


def test_rows_of_a_file_that_has_gone_are_not_dropped_for_a_new_copy(sync, target, lake, arrives):
    def copy(schema):
        return sync(at(lake), at(target, "t", schema=schema), incremental=True)

    first = arrives("a.csv", "id,v,w\n1,a,b\n")
    arrives("b.csv", "id,v,w\n2,c,d\n")
    copy("id integer").succeeds()
    copy("id integer, v string").succeeds()
    assert rows(target, "t") == [("1", "a"), ("2", "c")]
    first.unlink()
    copy("id integer, v string").succeeds()
    copy("id integer, v string, w string").run()
    assert rows(target, "t", "id, v") == [(1, "a"), (2, "c")]


def test_a_reset_adds_the_files_of_a_folder_that_has_none_of_the_old(sync, target, lake, arrives):
    copy = sync(at(lake), at(target, "t"), incremental=True)
    first = arrives("a.csv", "id\n1\n")
    copy.succeeds()
    first.unlink()
    arrives("b.csv", "id\n2\n")
    copy.reset()
    copy.succeeds()
    assert rows(target, "t") == [("1",), ("2",)]
