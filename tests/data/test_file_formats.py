"""An output of files whose format or columns change between runs."""

import os
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.support.delta import delta_rs
from tests.support.project import at, files

CURSOR = {"cursor": {"column": "id"}}


@pytest.fixture
def folder(lake):
    return lake / "p/t"


@pytest.fixture
def copy(sync, source, lake):
    source.query("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1), (2, 2)")

    def copy(format_, store=lake, output=None, **options):
        input_ = at(source, "t", **(CURSOR if options.get("incremental") else {}))
        return sync(input_, at(store, format=format_, **(output or {})), **options)

    return copy


def read(folder, format_, columns="id"):
    if format_ == "delta":
        return delta_rs(folder, columns)
    return sorted(duckdb.sql(f"SELECT {columns} FROM '{folder}/**/*.{format_}'").fetchall())


@pytest.mark.parametrize(
    "options",
    [{}, {"writeMode": "overwrite"}, {"incremental": True}],
    ids=["full", "overwrite", "cursor"],
)
def test_only_the_last_format_is_left(copy, source, folder, options):
    for id_, format_ in enumerate(["parquet", "delta", "parquet", "csv", "delta", "json"], 3):
        source.query(f"INSERT INTO t VALUES ({id_}, 0)")
        output = {"partitionBy": ["v"]} if id_ == 7 else {}
        assert "also holds" not in copy(format_, output=output, **options).notes()
        expected = [(it,) for it in range(1, id_ + 1)]
        assert read(folder, format_) == expected
        if format_ == "delta":
            assert read(folder, "parquet") == expected and not list(folder.glob("*.csv"))
        else:
            assert [it.suffix for it in folder.iterdir()] == [f".{format_}"]


@pytest.mark.parametrize(("before", "after"), [("parquet", "delta"), ("delta", "parquet")])
def test_a_full_copy_goes_when_a_cursor_comes_with_the_format(copy, folder, before, after):
    copy(before).succeeds()
    assert [copy(after, incremental=True).succeeds()["rows"] for _ in range(2)] == [2, 0]
    assert read(folder, after) == read(folder, "parquet") == [(1,), (2,)]
    assert (folder / "_delta_log").exists() == (after == "delta")


def test_a_delta_table_in_a_bucket_goes_too(copy, s3):
    for format_ in ("delta", "parquet"):
        copy(format_, s3).succeeds()
    assert len(s3.keys()) == 1


def test_a_compacted_delta_table_goes_whole(copy, folder):
    for _ in range(2):
        copy("delta", writeMode="append").succeeds()
    DeltaTable(folder).optimize.compact()
    DeltaTable(folder).create_checkpoint()
    copy("parquet").succeeds()
    assert len(list(folder.iterdir())) == 1 and read(folder, "parquet") == [(1,), (2,)]


def test_a_delta_table_with_rows_that_would_be_lost_stays(copy, folder):
    copy("delta").succeeds()
    before = files(folder)
    assert "is this Transform's Delta table" in copy("parquet", writeMode="append").fails()
    assert files(folder) == before
    write_deltalake(
        folder, pa.table({"id": pa.array([9], "int32")}), mode="append", schema_mode="merge"
    )
    before = files(folder)
    assert "rows of this Transform and of others" in copy("parquet").fails()
    assert files(folder) == before


def test_appended_files_stay_beside_a_new_delta_table(copy, folder):
    copy("csv", writeMode="append").succeeds()
    assert "earlier files beside it" in copy("delta", writeMode="append").notes()
    assert read(folder, "csv") == read(folder, "delta") == [(1,), (2,)]


@pytest.mark.parametrize("format_", ["parquet", "avro", "csv", "json", "delta"])
def test_a_full_sync_that_is_to_fail_shows_the_difference(copy, source, folder, format_):
    source.query("ALTER TABLE t ADD u uuid, ADD s int2, ADD l text[]")
    strict = copy(format_, onSchemaChange="fail")
    changes = {"ADD w int": '"w" is new', "DROP w": '"w" no longer comes'}
    if format_ not in ("csv", "json"):
        changes["ALTER v TYPE text"] = '"v" was'
    for change, said in changes.items():
        strict.succeeds()
        strict.succeeds()
        before = {file: file.read_bytes() for file in files(folder)}
        source.query(f"ALTER TABLE t {change}")
        error = strict.fails()
        assert said in error and "onSchemaChange" in error
        assert {file: file.read_bytes() for file in files(folder)} == before
        copy(format_).succeeds()


@pytest.mark.parametrize("format_", ["parquet", "csv"])
def test_a_full_sync_that_is_to_keep_a_column_does(copy, source, folder, format_):
    package = copy(format_, onSchemaChange="keep")
    package.succeeds()
    source.query("ALTER TABLE t DROP v, ADD w int DEFAULT 5")
    for _ in range(2):
        assert "no longer come, and are null: v" in package.notes()
        assert read(folder, format_, "id, v, w") == [(1, None, 5), (2, None, 5)]


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda it: os.truncate(it, 9)], ids=["gone", "cut"]
)
def test_a_damaged_file_is_made_good(copy, source, folder, damage):
    package = copy("parquet", incremental=True)
    package.succeeds()
    source.query("INSERT INTO t VALUES (3, 3)")
    package.succeeds()
    damage(files(folder)[0])
    assert "copied again" in package.notes()
    assert read(folder, "parquet") == [(1,), (2,), (3,)]


def test_two_formats_in_one_folder_are_refused(sync, source, lake):
    source.query("CREATE TABLE t AS SELECT 1 AS id")
    outputs = [at(lake, format=format_) for format_ in ("parquet", "delta")]
    assert "give them different prefixes" in sync(at(source, "t"), outputs).fails()
    assert not list(lake.iterdir())
