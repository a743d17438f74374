"""Values arrive unchanged, or the run fails naming the table, the column and the row."""

import json
import os
import random
import uuid
from datetime import datetime
from decimal import Decimal

import duckdb
import fastavro
import polars
import psycopg
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.data import postgres_values
from tests.support.project import as_parquet, at, files, put, rows, tables, types

SEEDS = range(int(os.environ.get("DK_DATA_SEEDS", 2)))
COUNT = 24


def major(database):
    return int(database.query("SHOW server_version_num")[0][0]) // 10_000


def fill(database, seed, extra, key="PRIMARY KEY", target=None):
    """With a `target`, only what its version has too."""
    versions = sorted(major(it) for it in (database, target or database))
    known = postgres_values.types_for(*versions)
    columns = postgres_values.columns(random.Random(seed), COUNT, extra, known)
    # A row must fit in a page, so each table has a part of the columns.
    names = []
    for start in range(0, len(columns), 60):
        part, name = list(enumerate(columns))[start : start + 60], f"t{start}"
        definitions = ", ".join(f"c{index} {type_}" for index, (type_, _) in part)
        database.query(
            f"DROP TABLE IF EXISTS {name}; CREATE TABLE {name} (id int {key}, {definitions})"
        )
        with (
            psycopg.connect(database.dsn) as link,
            link.cursor().copy(f"COPY {name} FROM STDIN") as copy,
        ):
            for row in zip(range(COUNT), *(values for _, (_, values) in part), strict=True):
                copy.write_row(row)
        names.append(name)
    return names


def assert_same(source, target, names):
    for name in names:
        assert types(target, name) == types(source, name)
        ours, theirs = (zip(*rows(it, name), strict=True) for it in (target, source))
        for type_, found, wanted in zip(types(source, name).values(), ours, theirs, strict=True):
            assert found == wanted, type_


@pytest.mark.parametrize("key", ["PRIMARY KEY", ""], ids=["keyed", "keyless"])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_type_goes_straight_across(sync, source, target, seed, key):
    copy = sync(at(source, "public.*"), at(target, "*"))
    for round_ in range(2):
        names = fill(source, f"{seed} {round_}", postgres_values.BEYOND_PARQUET, key)
        copy.succeeds()
        assert_same(source, target, names)
    versions = [rows(target, name, "xmin::text") for name in names]
    copy.succeeds()
    assert [rows(target, name, "xmin::text") for name in names] == versions


@pytest.mark.parametrize("seed", SEEDS)
def test_every_type_goes_by_way_of_parquet(sync, source, target, lake, seed):
    names = fill(source, seed, {})
    sync(at(source, "public.*"), at(lake)).succeeds()
    sync(at(lake), at(target, "*")).succeeds()
    assert_same(source, target, names)
    for file in files(lake):
        assert len(duckdb.read_parquet(str(file)).to_arrow_table()) == COUNT
        assert polars.read_parquet(file).height == COUNT


def test_the_list_of_types_is_the_servers(source):
    known = source.query(
        """SELECT format_type(oid, -1) FROM pg_type WHERE typnamespace = 'pg_catalog'::regnamespace
           AND typtype IN ('b', 'r', 'm') AND typarray <> 0
           AND typname !~ '^reg' AND typname NOT IN ('aclitem', 'gtsvector')"""
    )
    listed = {name.split("(")[0] for name in postgres_values.TYPES}
    assert {name for (name,) in known} - listed == {'"bit"'}


def test_types_of_ones_own_arrive_as_their_base_or_as_text(sync, source, target):
    source.query(
        """CREATE DOMAIN count AS int CHECK (VALUE > 0); CREATE DOMAIN small AS count;
           CREATE DOMAIN code AS varchar(3); CREATE DOMAIN list AS int[];
           CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a int, b text);
           CREATE TABLE t (a small, b code, c small[], d list, e mood, f pair, g regclass,
              h list[]);
           INSERT INTO t VALUES (1, 'abc', '{1,2}', '{3}', 'ok', '(,)', 'pg_class', '{"{1}"}')"""
    )
    sync(at(source, "t"), at(target, "t")).succeeds()
    assert rows(target, "t") == rows(source, "t")
    expected = [
        "integer",
        "character varying(3)",
        "integer[]",
        "integer[]",
        *["text"] * 3,
        "text[]",
    ]
    assert list(types(target, "t").values()) == expected


def test_the_servers_settings_change_no_value(sync, source, target):
    source.query(
        """CREATE TABLE t (a daterange, b interval, c tstzrange, d point, e date[]);
           INSERT INTO t VALUES ('[2024-02-03,2024-04-05)', '-1 day +2 hours',
             '[2024-02-03 04:05:06+00,)', '(0.1234567890123456,1)', '{{2024-02-03}}')"""
    )
    expected = rows(source, "t")
    odd = ["DateStyle = 'SQL, DMY'", "IntervalStyle = sql_standard", "TimeZone = 'Asia/Kolkata'"]
    for setting in [*odd, "extra_float_digits = -5", "standard_conforming_strings = off"]:
        source.query(f"ALTER DATABASE {source.name} SET {setting}")
    target.query(f"ALTER DATABASE {target.name} SET DateStyle = 'German, MDY'")
    sync(at(source, "t"), at(target, "t")).succeeds()
    target.query(f"ALTER DATABASE {target.name} RESET ALL")
    assert rows(target, "t") == expected


FAR = """CREATE TABLE t (id int PRIMARY KEY, d date, ts timestamptz, n numeric(10,2), tm time);
    INSERT INTO t VALUES (1, 'infinity', '-infinity', 1, '24:00'),
      (2, '0044-03-15 BC', '20231-04-02 00:00+00', 'NaN', '00:00')"""


def test_a_value_that_a_format_cannot_hold_is_named_unless_it_is_left_out(sync, source, lake):
    source.query(FAR)
    error = sync(at(source, "t"), at(lake)).fails()
    assert 'table "t": column "n", in the row with id = 2: Parquet cannot hold NaN' in error
    assert (
        'column "d", in the row with id = 1'
        in sync(at(source, "t"), at(lake, format="avro")).fails()
    )
    assert files(lake) == []
    for schema in ("id integer, d date", "id integer, d date, n string"):
        assert "t.d has infinity" in sync(at(source, "t"), at(lake, schema=schema)).notes()
    read = duckdb.sql(f"SELECT d::text, n FROM '{lake}/p/t/*.parquet' ORDER BY id").fetchall()
    assert read == [("infinity", "1.00"), ("0044-03-15 (BC)", "NaN")]


@pytest.mark.parametrize("format_", ["csv", "json"])
def test_far_values_survive_text_files(sync, source, target, lake, format_):
    source.query(FAR)
    schema = "id integer, d date, ts timestamptz, n decimal(10,2), tm time"
    sync(at(source, "t"), at(lake, format=format_, schema=schema)).succeeds()
    sync(at(lake), at(target, "t", schema=schema)).succeeds()
    assert rows(target, "t") == rows(source, "t")


@pytest.mark.parametrize("format_", ["parquet", "avro", "csv", "json"])
def test_one_contract_holds_there_and_back(sync, source, target, lake, format_):
    source.query(
        """CREATE TABLE t (id uuid PRIMARY KEY, doc jsonb, price numeric, span interval, ip inet,
             at timestamptz, naive timestamp, raw bytea, flag bool, x float8, note text, day date);
           INSERT INTO t VALUES (gen_random_uuid(), '{"a": [1, "é"]}', 19.90, '1 mon 2 days 3 s',
             '10.0.0.1', now(), now(), '\\x00ff', true, 'NaN', E'a,"b"\\r\\nc', '2024-02-03');
           INSERT INTO t (id, note, raw) VALUES (gen_random_uuid(), '', ''),
              (gen_random_uuid(), NULL, NULL)"""
    )
    schema = (
        "id uuid, doc jsonb, price decimal, span interval, ip inet, at timestamp, naive timestamp, "
        "raw binary, flag boolean, x float, note string, day date"
    )
    sync(at(source, "t"), at(lake, format=format_, schema=schema)).succeeds()
    sync(at(lake, format=format_), at(target, "t", schema=schema)).succeeds()
    assert (rows(target, "t"), types(target, "t")) == (rows(source, "t"), types(source, "t"))


@pytest.mark.parametrize(
    ("format_", "compression"),
    [
        *[("parquet", name) for name in ("snappy", "zstd", "gzip", "none")],
        *[(name, how) for name in ("csv", "json") for how in ("none", "gzip", "zstd")],
        *[("avro", name) for name in ("gzip", "none")],
    ],
)
def test_other_readers_read_what_is_written(sync, source, target, lake, format_, compression):
    source.query(
        """CREATE TABLE t AS SELECT n AS id, 'é,"' || n AS name, (n / 4.0)::numeric(9,2) AS price,
             ARRAY[n, NULL] AS list FROM generate_series(1, 9000) n"""
    )
    place = at(lake, format=format_, connection={"compression": compression})
    sync(at(source, "t"), place).succeeds()
    (file,) = files(lake)
    expected = source.query("SELECT id, name, price::float8 FROM t")
    if format_ == "avro":
        with file.open("rb") as stream:
            read = [(it["id"], it["name"], float(it["price"])) for it in fastavro.reader(stream)]
        assert read == expected
    else:
        assert duckdb.sql(f"SELECT id, name, price::float8 FROM '{file}'").fetchall() == expected
        reader = getattr(polars, f"read_{format_.replace('json', 'ndjson')}")
        assert reader(file).select("id", "name", polars.col("price").cast(float)).rows() == expected
    sync(at(lake), at(target, "t")).succeeds()
    assert target.query("SELECT id::int, name, price::float8 FROM t") == expected


@pytest.mark.parametrize("version", [None, "v1.0"])
def test_ascending_columns_are_packed_and_keep_their_extremes(sync, source, lake, version):
    source.query(
        """CREATE TABLE t AS SELECT n::int8 AS id, n FROM generate_series(1, 3000) n;
           INSERT INTO t VALUES (9223372036854775807, 2147483647), (NULL, NULL),
             (-9223372036854775808, -2147483648), (9223372036854775807, 2147483647)"""
    )
    sync(at(source, "t"), at(lake, connection={"format_spec": {"version": version}})).succeeds()
    (file,), expected = files(lake), source.query("TABLE t")
    encodings = parquet.read_metadata(file).row_group(0).column(2).encodings
    assert ("DELTA_BINARY_PACKED" in encodings) == (version is None)
    assert duckdb.sql(f"SELECT id, n FROM '{file}'").fetchall() == expected
    assert polars.read_parquet(file).select("id", "n").rows() == expected


def test_columns_that_start_narrow_are_packed_and_keep_their_extremes(sync, source, lake):
    source.query(
        """CREATE TABLE t (a int, b int8, c numeric(9,2), d numeric(18,2), e numeric(19,2));
           INSERT INTO t SELECT v, v, v / 100.0, v / 100.0, v / 100.0
             FROM generate_series(1, 3000) n,
             LATERAL (SELECT CASE WHEN n % 9 > 0 THEN hashint4(n) % 1000000 END AS v) random;
           INSERT INTO t SELECT 2147483647 * s + least(s, 0), 9223372036854775807 * s + least(s, 0),
             9999999.99 * s, 9999999999999999.99 * s, s FROM unnest(ARRAY[1, -1, 1, 0]) s"""
    )
    sync(at(source, "t"), at(lake)).succeeds()
    (file,), expected = files(lake), source.query("TABLE t")
    group = parquet.read_metadata(file).row_group(0)
    is_packed = ["DELTA_BINARY_PACKED" in group.column(index).encodings for index in range(2, 7)]
    assert is_packed == [True, True, True, True, False]
    assert duckdb.sql(f"SELECT a, b, c, d, e FROM '{file}'").fetchall() == expected
    assert polars.read_parquet(file).select(*"abcde").rows() == expected
    assert [tuple(row.values())[2:] for row in parquet.read_table(file).to_pylist()] == expected


def test_a_declared_precision_makes_a_bare_numeric_a_decimal_or_fails(sync, source, lake):
    source.query("CREATE TABLE t (id int PRIMARY KEY, n numeric); INSERT INTO t VALUES (1, 19.9)")
    copy = sync(at(source, "t"), at(lake, schema="id integer, n decimal(10,2)"), writeMode="append")
    copy.succeeds()
    assert parquet.read_table(files(lake)[0])["n"].to_pylist() == [Decimal("19.90")]
    source.query("INSERT INTO t VALUES (2, 0.001)")
    assert 'table "t": column "n", in the row with id = 2' in copy.fails()


def test_other_writers_parquet_types(sync, target, lake):
    known = uuid.uuid4()
    (lake / "p/t").mkdir(parents=True)
    duckdb.sql(
        f"""COPY (SELECT '{known}'::uuid AS id, MAP {{'a': 1}} AS map,
           {{'raw': '\\x00'::blob}} AS struct,
              INTERVAL '14 months 3 days 4.5 seconds' AS span, 18446744073709551615::ubigint AS big,
              [[1], [2, NULL]] AS lists, {{'x': 'nan'::double}} AS nan, 200::utinyint AS tiny,
              '{{"a": 1}}'::json AS doc, NULL AS nothing) TO '{lake}/p/t/0.parquet'"""
    )
    sync(at(lake), at(target, "t")).succeeds()
    assert types(target, "t")["id"] == "uuid"
    assert rows(target, "t") == [
        (
            *(str(known), '{"a": 1}', '{"raw": "AA=="}', "1 year 2 mons 3 days 00:00:04.5"),
            *("18446744073709551615", "[[1], [2, null]]", '{"x": "NaN"}', "200", '{"a": 1}', None),
        )
    ]
    sync(at(lake), at(lake, prefix="out", format="json")).succeeds()
    row = json.loads(files(lake / "out")[0].read_text(), parse_constant=pytest.fail)
    assert (row["map"], row["struct"], row["nan"]) == ({"a": 1}, {"raw": "AA=="}, {"x": "NaN"})


def test_int96_keeps_far_dates_and_nanoseconds(sync, target, lake):
    far = [datetime(9999, 12, 31), datetime(1, 1, 1)]
    columns = {
        "far": far,
        "nested": [[far[0]], []],
        "fine": pa.array([1, 1000], pa.timestamp("ns")),
    }
    put(
        lake,
        "p/t/0.parquet",
        as_parquet(columns, use_deprecated_int96_timestamps=True, store_schema=False),
    )
    assert 'column "fine": PostgreSQL keeps microseconds' in sync(at(lake), at(target, "t")).fails()
    sync(at(lake), at(target, "t", schema="far timestamp, nested array, fine string")).succeeds()
    assert rows(target, "t") == [
        ("0001-01-01 00:00:00", "{}", "1970-01-01T00:00:00.000001"),
        ("9999-12-31 00:00:00", '{"9999-12-31 00:00:00"}', "1970-01-01T00:00:00.000000001"),
    ]


@pytest.mark.parametrize(
    "value", ["a\0b", ["a\0b"], {"inner": "a\0b"}], ids=["text", "list", "struct"]
)
def test_nul_is_named(sync, target, lake, value):
    put(lake, "p/t/0.parquet", {"id": [1], "note": [value]})
    assert 'table "t": column "note"' in sync(at(lake), at(target, "t")).fails()
    assert tables(target) == []


def test_large_values_and_wide_rows_are_copied(sync, source, target, lake):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, body text);
           INSERT INTO t SELECT n, repeat(md5(n::text), 690) FROM generate_series(1, 5000) n;
           INSERT INTO t VALUES (0, repeat('x', 5000000))"""
    )
    sync(at(source, "t"), at(lake, connection={"compression": "none"})).succeeds()
    sync(at(lake), at(target, "t")).succeeds()
    assert rows(target, "t", "id, md5(body)") == rows(source, "t", "id, md5(body)")


def test_a_value_over_the_limit_is_named(sync, source, lake):
    source.query("CREATE TABLE t (id int PRIMARY KEY, body text)")
    source.query("INSERT INTO t VALUES (7, repeat('x', 129 << 20))")
    error = sync(at(source, "t"), at(lake)).fails()
    assert 'column "body", in the row with id = 7: the value is over the limit of 128 MiB' in error
