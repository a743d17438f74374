"""Files as a destination, and other people's files as a source."""

import io
import os
import random
import re

import duckdb
import fastavro
import polars
import pyarrow as pa
import pytest

from testbed import azure
from testbed.s3 import CREDENTIALS
from tests.support.project import as_parquet, at, files, put, rows, tables, types

THOUSAND = "CREATE TABLE t AS SELECT n AS id FROM generate_series(1, 1000) n"


def ids(lake):
    return sorted(id_ for (id_,) in duckdb.sql(f"SELECT id FROM '{lake}/p/t/*.parquet'").fetchall())


def test_a_full_sync_replaces_its_own_files_and_no_others(sync, source, lake):
    source.query(THOUSAND)
    sync(at(source, "t"), at(lake, format="csv")).succeeds()
    for _ in range(2):
        sync(at(source, "t"), at(lake)).succeeds()
        assert len(ids(lake)) == 1000 and len(files(lake)) == 1
    put(lake, "p/t/theirs.parquet", {"id": [0]})
    sync(at(source, "t"), at(lake), name="other").succeeds()
    source.query("TRUNCATE t")
    assert "does not replace: 2" in sync(at(source, "t"), at(lake)).notes()
    assert ids(lake) == list(range(1001))


def test_append_adds_a_file_for_each_run_that_has_rows(sync, source, lake):
    source.query(THOUSAND)
    copy = sync(at(source, "t"), at(lake), writeMode="append")
    for change in ("SELECT", "SELECT", "TRUNCATE t"):
        source.query(change)
        copy.succeeds()
    assert len(ids(lake)) == 2000 and len(files(lake)) == 2


@pytest.fixture(params=["s3", "azblob", "gcs"])
def cloud(request, bed):
    """A server, and a way to fetch the one file of a table. GCS's XML API is that of S3."""
    if request.param == "s3":
        folder = request.getfixturevalue("s3")
        return folder, lambda: folder.get(*folder.keys())
    if request.param == "gcs":
        bucket = request.getfixturevalue("bucket")
        settings = {"bucket": bucket.name, "endpoint": bucket.endpoint, "anonymous": True}
        return ("gcs", settings, {}), lambda: bucket.get(*bucket.keys())
    container = azure.container(bed.state)

    def fetch():
        listing = container.request("GET", restype="container", comp="list").decode()
        (name,) = re.findall("<Name>(.*?)</Name>", listing)
        return container.request("GET", f"/{name}")

    return container, fetch


def test_each_cloud_there_and_back_in_several_parts(sync, source, target, cloud):
    server, fetch = cloud
    source.query(
        """CREATE TABLE t AS SELECT n AS id, repeat(md5(n::text), 100) AS body
           FROM generate_series(1, 4000) n"""
    )
    place = at(server, connection={"compression": "none"})
    for change in ("SELECT", "DELETE FROM t WHERE id > 3500"):
        source.query(change)
        sync(at(source, "t"), place).succeeds()
    assert polars.read_parquet(fetch()).select("id", "body").rows() == source.query("TABLE t")
    sync(place, at(target, "t")).succeeds()
    assert rows(target, "t") == rows(source, "t")


def test_a_refusal_says_what_to_check_and_leaks_nothing(sync, source, s3):
    source.query(THOUSAND)
    error = sync(at(source, "t"), at(s3, connection={"secretAccessKey": "wrong/secret"})).fails()
    assert "check the Store's credentials" in error and "wrong/secret" not in error
    assert (
        "check the Store's bucket"
        in sync(at(s3, connection={"bucket": "none"}), at(source, "u")).fails()
    )


def test_with_no_keys_the_environment_gives_the_identity(sync, source, s3):
    source.query(THOUSAND)
    store = ("s3", {"bucket": "lake", "path": s3.path, "endpoint": s3.endpoint}, {})
    copy = sync(at(source, "t"), at(store))
    assert "there are no credentials" in copy.fails()
    copy.env |= CREDENTIALS
    copy.succeeds()
    assert len(s3.keys("p/t")) == 1


def test_what_is_not_data_is_passed_over_and_noted(sync, target, lake):
    for name in (
        "_temporary/0/part-0.parquet",
        ".part-0.parquet",
        "t/_old/0.parquet",
        "../p2/0.parquet",
    ):
        put(lake, f"p/{name}", {"id": [0]})
    put(lake, "p/part-0.parquet", {"id": [1]})
    put(lake, "p/000000_0", {"id": [2]})
    put(lake, "p/_SUCCESS", "")
    put(lake, "p/README.md", "words")
    notes = sync(at(lake, format="parquet"), at(target, "t")).notes()
    assert rows(target, "t", "id") == [(1,), (2,)]
    assert "README.md: it is not Parquet" in notes and "and 2 more: a name in its path" in notes


def test_a_delta_table_is_not_misread(sync, target, lake):
    put(lake, "p/t/0.parquet", {"id": [1]})
    put(lake, "p/t/_delta_log/0.json", "{}")
    error = sync(at(lake), at(target, "t")).fails()
    assert "Delta" in error and "has no version" in error


def test_folders_become_columns(sync, target, lake):
    for id_, folder in enumerate(
        ["country=NO/year=2024", "country=a%2Fb/year=2025", "country=__HIVE_DEFAULT_PARTITION__"]
    ):
        put(lake, f"p/{folder}/part-0.parquet", {"id": [id_]})
    sync(at(lake, schema="year integer"), at(target, "t")).succeeds()
    assert rows(target, "t", "id, country, year") == [
        (0, "NO", 2024),
        (1, "a/b", 2025),
        (2, None, None),
    ]


def test_files_are_united_by_name_and_widened(sync, target, lake):
    put(
        lake,
        "p/t/old.parquet",
        {"id": pa.array([1], pa.int32()), "x": [1234567.891], "s": [{"a": 1}]},
    )
    new = {
        "X": pa.array([0.5], pa.float32()),
        "added": ["a"],
        "id": [5_000_000_000],
        "s": [{"b": "b"}],
    }
    os.utime(put(lake, "p/t/new.parquet", new), (2e9, 2e9))
    sync(at(lake), at(target, "t")).succeeds()
    assert rows(target, "t", "id, x, added, s") == [
        (1, 1234567.891, None, {"a": 1, "b": None}),
        (5_000_000_000, 0.5, "a", {"a": None, "b": "b"}),
    ]


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        ({"v": [1]}, {"v": ["a"]}, "no type holds both"),
        ({"v": [0.5]}, {"v": [2**53 + 1]}, "a float cannot hold this integer"),
        ({"v": [1]}, {"w": [1]}, "no column in common"),
    ],
)
def test_files_that_cannot_be_united_are_named(sync, target, lake, first, second, said):
    put(lake, "p/t/a.parquet", first)
    put(lake, "p/t/b.parquet", second)
    error = sync(at(lake), at(target, "t")).fails()
    assert said in error and "b.parquet" in error


def test_a_table_or_one_file_may_be_named(sync, target, lake):
    put(lake, "p/a/0.parquet", {"id": [1]})
    put(lake, "p/b/0.parquet", b"PAR1 broken")
    sync(at(lake, "a", prefix="p"), at(target, "*")).succeeds()
    sync(at(lake, prefix="p/a/0.parquet"), at(target, "one")).succeeds()
    assert rows(target, "a") == rows(target, "one") == [("1",)]
    assert "has no tables" in sync(at(lake, prefix="none"), at(target, "a")).notes()
    assert rows(target, "a") == [("1",)]


@pytest.mark.parametrize("format_", ["parquet", "avro", "csv", "json"])
def test_a_table_that_is_emptied_is_emptied_downstream(sync, source, target, lake, format_):
    source.query(THOUSAND)
    place = at(lake, format=format_, schema="id integer")
    for change, count in (("SELECT", 1000), ("TRUNCATE t", 0)):
        source.query(change)
        sync(at(source, "t"), place).succeeds()
        sync(place, at(target, "t")).succeeds()
        assert len(rows(target, "t")) == count


def test_tables_that_are_gathered_make_one_file(sync, lake):
    for id_, name in enumerate("abc"):
        put(lake, f"in/{name}/0.parquet", {"id": [id_]})
    sync(at(lake, prefix="in"), at(lake, "t", prefix="p")).succeeds()
    assert ids(lake) == [0, 1, 2] and len(files(lake / "p")) == 1


def test_a_directory_that_is_not_there_is_not_empty(sync, target, lake):
    assert "check the Store's path" in sync(at(lake / "unmounted"), at(target, "t")).fails()


def test_an_output_under_its_input_is_refused(sync, lake):
    put(lake, "p/t/0.parquet", {"id": [1]})
    assert "under the input's prefix" in sync(at(lake), at(lake, prefix="p/out")).fails()


@pytest.mark.parametrize("into", ["postgres", "files"])
def test_a_cursor_misses_no_file_whatever_its_time(sync, target, lake, into):
    output = at(target, "t") if into == "postgres" else at(lake, prefix="out")
    copy = sync(at(lake), output, incremental=True)
    for id_, (name, time) in enumerate([("m", 2000), ("a", 2000), ("z", 1000)]):
        os.utime(put(lake, f"p/t/{name}.parquet", {"id": [id_]}), (time, time))
        assert [copy.succeeds()["rows"] for _ in range(2)] == [1, 0]
    read = f"SELECT id FROM '{lake}/out/t/*.parquet' ORDER BY id"
    found = rows(target, "t", "id") if into == "postgres" else duckdb.sql(read).fetchall()
    assert found == [(0,), (1,), (2,)]
    put(lake, "p/t/m.parquet", {"id": [0, 9]})
    assert "m.parquet has changed since it was read" in copy.fails()


def test_a_changed_file_is_upserted_where_there_is_a_key(sync, target, lake):
    target.query("CREATE TABLE t (id int PRIMARY KEY, v text)")
    copy = sync(at(lake), at(target, "t"), incremental=True)
    for value in ("old", "newer"):
        put(lake, "p/t/0.parquet", {"id": [1], "v": [value]})
        copy.succeeds()
    assert rows(target, "t") == [("1", "newer")]


def test_rows_whose_cursor_was_lost_are_not_there_twice(sync, lake):
    copy = sync(at(lake, prefix="in"), at(lake), incremental=True)
    put(lake, "in/t/0.parquet", {"id": [0]})
    copy.succeeds()
    (cursor,) = files(lake / "_datakit")
    saved = cursor.read_bytes()
    for id_ in (1, 2):
        cursor.write_bytes(saved)
        put(lake, f"in/t/{id_}.parquet", {"id": [id_]})
        copy.succeeds()
    assert ids(lake) == [0, 1, 2]


def as_avro(count):
    fields = [
        {"name": "id", "type": "long"},
        {"name": "kind", "type": {"type": "enum", "name": "k", "symbols": ["a"]}},
    ]
    fields += [
        {"name": "either", "type": ["null", "long", "string"]},
        {"name": "map", "type": {"type": "map", "values": "int"}},
    ]
    records = (
        {"id": n, "kind": "a", "either": [None, 1, "x"][n % 3], "map": {"k": n}}
        for n in range(count)
    )
    sink = io.BytesIO()
    fastavro.writer(
        sink, {"type": "record", "name": "r", "fields": fields}, records, "deflate", 500
    )
    return sink.getvalue()


def test_other_writers_avro(sync, target, lake):
    put(lake, "p/t/0.avro", as_avro(3))
    sync(at(lake), at(target, "t")).succeeds()
    assert rows(target, "t", "id, kind, either, map") == [
        (0, "a", None, {"k": 0}),
        (1, "a", 1, {"k": 1}),
        (2, "a", "x", {"k": 2}),
    ]
    assert types(target, "t")["map"] == "jsonb"


@pytest.mark.parametrize("ending", ["parquet", "avro"])
def test_a_damaged_file_is_named(sync, target, lake, ending):
    columns = {"id": range(300), "list": [[str(n)] for n in range(300)]}
    whole = as_avro(300) if ending == "avro" else as_parquet(columns, write_page_checksum=True)
    copy, chance = sync(at(lake), at(target, "t")), random.Random(1)
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        put(lake, f"p/t/bad.{ending}", whole[:length])
        assert f"bad.{ending}" in copy.fails()
    assert tables(target) == []
    # Not every byte has a checksum, so some of these succeed. None may crash, or fail unnamed.
    copy = sync(at(lake), at(lake, prefix="out", format="json"))
    for _ in range(40):
        damaged = bytearray(whole)
        damaged[chance.randrange(len(whole))] ^= 1 << chance.randrange(8)
        put(lake, f"p/t/bad.{ending}", bytes(damaged))
        result = copy.run()
        assert f"bad.{ending}" in result["error"] if result["error"] else result["rows"] == 300
