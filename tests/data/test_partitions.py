"""`partitionBy`."""

import duckdb
import pytest
from pyarrow import dataset

from tests.support import delta
from tests.support.outputs import hive
from tests.support.project import at, files, rows
from tests.support.verify import assert_equal, counts, only_table

ODD = ["a/b", "a=b", "50%", "x y", "é😀", "..", "a:b#c?", "line\nbreak", "A", "a"]


@pytest.mark.parametrize("output", ["parquet", "delta"], indirect=True)
def test_odd_values_and_null_come_back_from_their_folders(sync, shop, target, output):
    for id_, value in enumerate([*ODD, None], 4):
        shop.query("INSERT INTO t VALUES (%s, %s)", id_, value)
    copy = sync(at(shop, "t"), output.at(partitionBy=["country"]))
    copy.succeeds()
    expected = rows(shop, "t", "id, country")
    if output.kind == "parquet":
        folders = {it.name for it in output.folder.iterdir()}
        named = ["a%2Fb", "a%3Db", "50%25", "x y", "é😀", "__HIVE_DEFAULT_PARTITION__"]
        assert folders >= {f"country={it}" for it in named}
        found = dataset.dataset(output.folder, partitioning="hive").to_table().to_pylist()
        assert delta.ordered((it["id"], it["country"]) for it in found) == expected
    assert output.rows("id, country") == expected
    assert_equal(copy)
    sync(at(output.lake, format=output.kind), at(target, "back"), "back").succeeds()
    assert rows(target, "back", "id, country") == expected


@pytest.mark.parametrize("output", ["parquet", "delta"], indirect=True)
def test_only_the_partitions_that_differ_are_written(sync, shop, output):
    shop.query("INSERT INTO t VALUES (4, 'DK')")
    copy = sync(at(shop, "t"), output.at(partitionBy=["country"]))
    copy.succeeds()
    before = output.stamps()
    shop.query("UPDATE t SET email = 'new' WHERE id = 1; DELETE FROM t WHERE id = 2")
    copy.succeeds()
    written = dict(output.stamps().items() - before.items())
    assert {path.split("/")[0] for path in written} == {"country=NO"}
    assert output.rows("id, country, email") == rows(shop, "t", "id, country, email")
    assert output.kind == "delta" or not (output.folder / "country=SE").exists()


@pytest.mark.parametrize("output", ["parquet"], indirect=True)
def test_a_partition_that_was_harmed_is_written_again(sync, shop, output):
    copy = sync(at(shop, "t"), output.at(partitionBy=["country"]))
    copy.succeeds()
    norway, sweden = (output.folder / it for it in sorted(output.stamps()))
    norway.write_bytes(sweden.read_bytes())
    sweden.unlink()
    assert counts(only_table(copy)) == (2, 0, 1)
    copy.succeeds()
    assert_equal(copy)


@pytest.mark.parametrize("output", ["parquet", "delta"], indirect=True)
@pytest.mark.parametrize("options", [{}, {"incremental": True}])
def test_old_rows_follow_an_edit(sync, shop, output, options):
    cursor = {"cursor": {"column": "rev"}} if options else {}
    for by in ([], ["country"], ["country", "id"], []):
        copy = sync(at(shop, "t", **cursor), output.at(partitionBy=by), **options)
        copy.succeeds()
        shop.query("INSERT INTO t SELECT max(id) + 1, 'NO' FROM t")
        copy.succeeds()
        assert output.rows("id, country") == rows(shop, "t", "id, country")
        assert output.kind == "delta" or {it.count("=") for it in output.stamps()} == {len(by)}


def test_text_files_in_a_bucket_are_laid_out_by_a_computed_day(sync, source, s3, tmp_path):
    source.query(
        "CREATE TABLE t AS SELECT id, to_timestamp(id * 40000) AS at FROM generate_series(0, 99) id"
    )
    schema = [
        {"name": "id", "type": "integer"},
        {"name": "day", "type": "date", "expr": "date(at)"},
    ]
    copy = sync(at(source, "t"), at(s3, format="csv", schema=schema, partitionBy=["day"]))
    copy.succeeds()
    source.query("DELETE FROM t WHERE id < 50")
    copy.succeeds()
    folder = delta.download(s3, "p/t", tmp_path)
    found = duckdb.sql(f"SELECT id, day FROM read_csv('{folder}/*/*.csv')").fetchall()
    assert delta.ordered(found) == rows(source, "t", "id, (at AT TIME ZONE 'UTC')::date")
    assert_equal(copy)


@pytest.mark.parametrize(
    ("statement", "said"),
    [
        ("UPDATE t SET country = '' WHERE id = 2", "nullif"),
        ("ALTER TABLE t ALTER country TYPE float8 USING id", "expr"),
        ("INSERT INTO t SELECT n, n FROM generate_series(4, 50010) n", "limit"),
    ],
)
def test_what_cannot_name_a_folder_is_refused_and_nothing_is_lost(
    sync, shop, lake, statement, said
):
    copy = sync(at(shop, "t"), at(lake, partitionBy=["country"]))
    copy.succeeds()
    before = files(lake), hive(lake / "p/t", "id, country")
    shop.query(statement)
    assert said in copy.fails()
    assert (files(lake), hive(lake / "p/t", "id, country")) == before
