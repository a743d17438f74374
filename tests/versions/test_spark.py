"""Spark reads the Parquet that is written by default, and what Spark writes is read."""

from datetime import time
from decimal import Decimal
from uuid import UUID

import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.data.test_change_examples import BY_DAY, copy_signups
from tests.data.test_partitions import ODD
from tests.data.test_types import COUNT, fill
from tests.support.project import at, files, put, rows, types

# One worker runs them all, and so one Spark.
pytestmark = pytest.mark.xdist_group("spark")


def write(spark, folder, query):
    spark(f"INSERT OVERWRITE DIRECTORY '{folder}' USING parquet {query}")


def use_legacy_calendar(spark, zone, timestamps):
    spark(f"SET TIME ZONE '{zone}'")
    spark(f"SET spark.sql.parquet.outputTimestampType = {timestamps}")
    for kind in ("datetime", "int96"):
        spark(f"SET spark.sql.parquet.{kind}RebaseModeInWrite = LEGACY")


def numbers(column):
    """Dates and timestamps as they are stored, since Python has only the years 1 to 9999."""
    type_ = column.type
    item = type_.value_type if pa.types.is_list(type_) else type_
    if pa.types.is_temporal(item):
        item = pa.int32() if pa.types.is_date(item) else pa.int64()
        column = column.cast(pa.list_(item) if pa.types.is_list(type_) else item)
    return repr(column.to_pylist())


def assert_spark_reads(spark, source, plain, tables):
    """What it reads from each of `tables`, by the source's name, is what the folder `plain` has."""
    again = plain.parent / "again"
    spark("SET spark.sql.parquet.outputTimestampType = TIMESTAMP_MICROS")
    for name, table in tables.items():
        write(spark, again / name, f"SELECT * FROM {table}")
        ours, theirs = (
            parquet.read_table(folder / name, arrow_extensions_enabled=False).sort_by("id")
            for folder in (plain, again)
        )
        assert len(theirs) == COUNT
        for column, type_ in types(source, name).items():
            assert numbers(theirs[column]) == numbers(ours[column]), type_


def test_every_type_of_postgres_passes_through_spark_unchanged(spark, sync, source, lake):
    names = fill(source, 0, {})
    sync(at(source, "public.*"), at(lake)).succeeds()
    assert_spark_reads(spark, source, lake / "p", {it: f"parquet.`{lake}/p/{it}`" for it in names})


def test_spark_sees_what_postgres_has(spark, sync, source, lake):
    values = {
        f"'{UUID(int=1)}'::uuid": str(UUID(int=1)),
        f"ARRAY['{UUID(int=2)}'::uuid, NULL]": f"[{UUID(int=2)}, null]",
        "'23:59:59.999999'::time": "23:59:59.999999",
        "'0001-01-01'::date": "0001-01-01",
        "'1500-06-01 12:00:00.5+02'::timestamptz": "1500-06-01 10:00:00.5",
        "'2024-02-29 01:02:03'::timestamp": "2024-02-29 01:02:03",
        "19.90::numeric(9,2)": "19.90",
        "'{\"a\": 1}'::jsonb": '{"a": 1}',
        "'1 day'::interval": "1 day",
    }
    columns = ", ".join(f"{value} c{index}" for index, value in enumerate(values))
    # Enough rows for the writer to choose its encodings.
    source.query(
        f"""CREATE TABLE t AS SELECT n, md5(n::text)::uuid token, {columns}
            FROM generate_series(1, 3000) n"""
    )
    sync(at(source, "t"), at(lake)).succeeds()
    texts = ", ".join(f"string(c{index})" for index in range(len(values)))
    assert spark(f"SELECT n, token, {texts} FROM parquet.`{lake}/p/t` ORDER BY n") == [
        (*row, *values.values()) for row in source.query("SELECT n, token::text FROM t ORDER BY n")
    ]


def test_spark_reads_the_partitions_of_the_example(spark, bed, target, s3, tmp_path):
    folder = copy_signups(bed, target, s3, tmp_path)
    assert (
        spark(f"SELECT id, email, plan, string(day) FROM parquet.`{folder}` ORDER BY 1") == BY_DAY
    )


def test_partitions_have_the_names_that_spark_gives_them(spark, sync, lake):
    values = [*ODD, *(f"x{chr(code)}" for code in range(1, 128)), None]
    put(lake, "in/t/0.parquet", {"id": range(len(values)), "k": values})
    sync(at(lake, prefix="in"), at(lake, partitionBy=["k"])).succeeds()
    assert spark(f"SELECT id, k FROM parquet.`{lake}/p/t` ORDER BY 1") == list(enumerate(values))
    spark(
        f"""CREATE TABLE theirs USING parquet PARTITIONED BY (k) LOCATION '{lake}/theirs'
            AS SELECT * FROM parquet.`{lake}/in/t`"""
    )
    ours, theirs = ({it.name for it in (lake / path).glob("k=*")} for path in ("p/t", "theirs"))
    assert ours == theirs


def test_spark_opens_the_types_that_only_files_have(spark, sync, lake):
    instant = pa.timestamp("ns", "UTC")
    columns = {
        "fine": pa.array([1], instant),
        "clock": pa.array([time(1, 2, 3)], pa.time64("ns")),
        "big": pa.array([2**64 - 1], pa.uint64()),
        "nested": pa.array([{"at": [1]}], pa.struct({"at": pa.list_(instant)})),
        "map": pa.array([[("a", time(1))]], pa.map_(pa.string(), pa.time32("s"))),
        "nothing": pa.nulls(1),
    }
    put(lake, "in/t/0.parquet", columns)
    sync(at(lake, prefix="in"), at(lake)).succeeds()
    fine = "1970-01-01T00:00:00.000000001Z"
    assert spark(
        f"SELECT fine, clock, string(big), nested.at, map, nothing FROM parquet.`{lake}/p/t`"
    ) == [(fine, "01:02:03", str(2**64 - 1), [fine], {"a": "01:00:00"}, None)]


@pytest.mark.parametrize("is_legacy_layout", [False, True])
def test_every_type_of_spark_is_read(spark, sync, target, lake, is_legacy_layout):
    values = {
        "true": "true",
        "-128Y": "-128",
        "-32768S": "-32768",
        "2147483647": "2147483647",
        "-9223372036854775808L": "-9223372036854775808",
        "float('NaN')": "NaN",
        "0.1D": "0.1",
        "19.90BD": "19.90",
        "CAST(-1234567890.12 AS decimal(18,2))": "-1234567890.12",
        f"CAST('{'9' * 38}' AS decimal(38,0))": "9" * 38,
        "'é語'": "é語",
        "X'00ff'": "\\x00ff",
        "DATE'0001-01-01'": "0001-01-01",
        "TIMESTAMP'9999-12-31 23:59:59.999999'": "9999-12-31 23:59:59.999999",
        "TIMESTAMP_NTZ'1000-01-01 01:02:03'": "1000-01-01 01:02:03",
        "INTERVAL '1-2' YEAR TO MONTH": "1 year 2 mons",
        "INTERVAL '-1 02:03:04.5' DAY TO SECOND": "-26:03:04.5",
        "array(INTERVAL '3' MONTH)": '{"3 mons"}',
        "array(1, NULL)": "{1,NULL}",
        "array(array(1), array())": "[[1], []]",
        "map('a', 1)": '{"a": 1}',
        "named_struct('a', 1, 'b', array('x'))": '{"a": 1, "b": ["x"]}',
    }
    spark(f"SET spark.sql.parquet.writeLegacyFormat = {is_legacy_layout}")
    columns = ", ".join(f"{value} AS c{index}" for index, value in enumerate(values))
    write(spark, lake / "p/t", f"SELECT {columns}")
    sync(at(lake), at(target, "t")).succeeds()
    (found,) = rows(target, "t")
    assert dict(zip(values, found, strict=True)) == values


def test_a_variant_arrives_as_its_two_binary_parts(spark, sync, lake):
    write(spark, lake / "in/t", """SELECT parse_json('{"a": 1}') AS doc""")
    sync(at(lake, prefix="in"), at(lake)).succeeds()
    read = f"CREATE OR REPLACE TEMP VIEW t (doc variant) USING parquet OPTIONS (path '{lake}/p/t')"
    spark("SET spark.sql.parquet.ignoreVariantAnnotation = true")
    spark(read)
    assert spark("SELECT to_json(doc) FROM t") == [('{"a":1}',)]


DAYS = ["0001-01-01", "0100-03-01", "1000-02-28", "1000-03-01", "1582-10-04", "1582-10-15"]
DAYS += ["1850-06-01", "1899-12-31", "1900-01-01", "2024-02-29"]


@pytest.mark.parametrize(
    ("zone", "timestamps"),
    [
        ("UTC", "INT96"),
        ("UTC", "TIMESTAMP_MICROS"),
        ("UTC", "TIMESTAMP_MILLIS"),
        ("America/Los_Angeles", "INT96"),
        ("Asia/Kolkata", "TIMESTAMP_MICROS"),
        ("Europe/Paris", "INT96"),
    ],
)
def test_the_legacy_calendar_is_read_as_spark_reads_it(spark, sync, target, lake, zone, timestamps):
    use_legacy_calendar(spark, zone, timestamps)
    days = ", ".join(f"('{day}')" for day in DAYS)
    write(
        spark,
        lake / "p/t",
        f"""SELECT text, date(text) AS day, timestamp(text || ' 23:59:59.5') AS at,
              to_timestamp_ntz(text) AS naive, array(timestamp(text)) AS list,
              named_struct('day', date(text)) AS nested, map('k', date(text)) AS map
            FROM VALUES {days} days(text)""",
    )
    assert b"org.apache.spark.legacyDateTime" in files(lake / "p/t")[-1].read_bytes()
    sync(at(lake), at(target, "t")).succeeds()
    texts = "day::text, naive::date::text, nested->>'day', map->>'k'"
    assert rows(target, "t", texts) == [(day,) * 4 for day in DAYS]
    seconds = spark(f"SELECT text, unix_micros(at), unix_micros(list[0]) FROM parquet.`{lake}/p/t`")
    assert rows(target, "t", "text, extract(epoch FROM at), extract(epoch FROM list[1])") == [
        (text, Decimal(at_) / 10**6, Decimal(first) / 10**6) for text, at_, first in sorted(seconds)
    ]
