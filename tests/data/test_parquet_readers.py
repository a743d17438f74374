"""Parquet's footers: types that every reader opens, and the calendar that Spark says it used."""

import json
from datetime import UTC, date, datetime, time
from uuid import UUID

import duckdb
import polars
import pyarrow as pa
import pytest
from pyarrow import parquet

from tests.support.project import as_parquet, at, files, put, rows, types

TOKEN = UUID("0123abcd-0000-4000-8000-00000000ffff")
TABLE = f"""CREATE TABLE t AS SELECT 1 id, '{TOKEN}'::uuid token, '12:00:00.5'::time opens,
    ARRAY['{TOKEN}'::uuid, NULL] tokens, ARRAY['24:00'::time] closes"""
NATIVE = {"format_spec": {"native_types": True}}


def refused_by_spark(file):
    """The columns for which Spark would refuse the whole file."""
    kinds = {column.path: str(column.logical_type) for column in parquet.read_metadata(file).schema}
    return [
        path.split(".")[0]
        for path, kind in kinds.items()
        if kind.startswith(("UUID", "Time(")) or "nanoseconds" in kind
    ]


def test_uuids_and_times_are_text_to_others_and_keep_their_types_for_us(sync, source, target, lake):
    source.query(TABLE)
    sync(at(source, "t"), at(lake)).succeeds()
    (file,) = files(lake / "p/t")
    assert refused_by_spark(file) == []
    names = ["token", "opens", "tokens", "closes"]
    expected = [(str(TOKEN), "12:00:00.500", [str(TOKEN), None], ["24:00:00"])]
    assert duckdb.read_parquet(str(file)).select(*names).fetchall() == expected
    assert polars.read_parquet(file).select(names).rows() == expected
    by_pyarrow = parquet.read_table(file, columns=names).to_pylist()
    assert [tuple(row.values()) for row in by_pyarrow] == expected
    sync(at(lake), at(target, "t")).succeeds()
    assert (types(target, "t"), rows(target, "t")) == (types(source, "t"), rows(source, "t"))


def test_nanoseconds_and_nested_values_come_back_as_they_were(sync, lake):
    instant, extremes = pa.timestamp("ns", "UTC"), [2**63 - 1, 1 - 2**63, None]
    tokens = pa.array([TOKEN.bytes, None, TOKEN.bytes], pa.uuid())
    table = pa.table(
        {
            "instant": pa.array(extremes, instant),
            "naive": pa.array(extremes, pa.timestamp("ns")),
            "clock": pa.array([1, 86_399_999_999_999, None], pa.time64("ns")),
            "struct": pa.StructArray.from_arrays(
                [tokens, pa.array([[1], None, []], pa.list_(instant))], ["token", "times"]
            ),
            "map": pa.array([[(time(1), 1)], [], None], pa.map_(pa.time64("us"), instant)),
        }
    )
    put(lake, "in/t/0.parquet", table)
    sync(at(lake, prefix="in"), at(lake)).succeeds()
    assert refused_by_spark(*files(lake / "p/t")) == []
    sync(at(lake), at(lake, prefix="out", connection=NATIVE), name="back").succeeds()
    back = parquet.read_table(lake / "out/t")
    for name in table.column_names:
        assert back[name].type == table[name].type and back[name].equals(table[name]), name


def test_a_folder_of_both_kinds_of_file_is_one_table(sync, source, target, lake):
    source.query(TABLE)
    sync(at(source, "t"), at(lake, connection=NATIVE), name="native").succeeds()
    assert refused_by_spark(*files(lake / "p/t")) == ["token", "opens", "tokens", "closes"]
    sync(at(source, "t"), at(lake), name="text").succeeds()
    sync(at(lake), at(target, "t")).succeeds()
    assert (types(target, "t"), rows(target, "t")) == (types(source, "t"), rows(source, "t") * 2)


@pytest.mark.parametrize(("mode", "kinds"), [("append", [4, 4]), ("overwrite-delete-stale", [0])])
def test_appended_files_keep_the_types_of_those_before_them(sync, source, lake, mode, kinds):
    source.query(TABLE)
    sync(at(source, "t"), at(lake, connection=NATIVE), writeMode=mode).succeeds()
    sync(at(source, "t"), at(lake), writeMode=mode).succeeds()
    assert [len(refused_by_spark(file)) for file in files(lake / "p/t")] == kinds


def by_spark(columns, version, *flags, zone=None, int96=False):
    footer = {"version": version} | dict.fromkeys(flags, "") | ({"timeZone": zone} if zone else {})
    table = pa.table(columns)
    table = table.replace_schema_metadata({f"org.apache.spark.{k}": v for k, v in footer.items()})
    return as_parquet(table, use_deprecated_int96_timestamps=int96)


# 0001-01-01 in the Julian calendar, which is two days before that of the Gregorian.
FIRST_DAY = -719_164
FIRST_MIDNIGHT = FIRST_DAY * 86_400 * 10**6
INSTANT = pa.timestamp("us", "UTC")
RIGHT, AS_STORED = "0001-01-01", "0001-12-30 BC"


@pytest.mark.parametrize(
    ("footer", "int96", "day", "timestamp"),
    [
        (["4.1.1", "legacyDateTime"], False, RIGHT, RIGHT),
        (["4.1.1", "legacyDateTime"], True, RIGHT, AS_STORED),
        (["4.1.1", "legacyINT96"], True, AS_STORED, RIGHT),
        (["4.1.1", "legacyINT96"], False, AS_STORED, AS_STORED),
        (["4.1.1"], True, AS_STORED, AS_STORED),
        (["3.0.3"], True, AS_STORED, RIGHT),
        (["2.4.8"], True, RIGHT, RIGHT),
    ],
)
def test_the_footer_says_which_calendar(sync, target, lake, footer, int96, day, timestamp):
    columns = {
        "day": pa.array([FIRST_DAY], pa.date32()),
        "at": pa.array([FIRST_MIDNIGHT], INSTANT),
        "days": pa.array([[None, FIRST_DAY]], pa.list_(pa.date32())),
        "pair": pa.array(
            [(FIRST_MIDNIGHT, FIRST_DAY)], pa.struct({"at": INSTANT, "day": pa.date32()})
        ),
        "recent": [date(1582, 10, 15)],
    }
    put(lake, "p/t/0.parquet", by_spark(columns, *footer, int96=int96))
    sync(at(lake), at(target, "t")).succeeds()
    days = "day::text, days[2]::text, pair->>'day', recent::text"
    assert rows(target, "t", days) == [(day, day, day, "1582-10-15")]
    instants = "at::date::text, (pair->>'at')::timestamp::date::text"
    assert rows(target, "t", instants) == [(timestamp, timestamp)]


def test_a_legacy_timestamp_is_read_in_its_zone_or_refused(sync, target, lake):
    def load(zone, instant):
        columns = {"id": [1], "at": pa.array([instant], INSTANT)}
        put(lake, "p/t/0.parquet", by_spark(columns, "4.1.1", "legacyDateTime", zone=zone))
        return sync(at(lake), at(target, "t"))

    load("America/Los_Angeles", FIRST_MIDNIGHT + 8 * 3600 * 10**6).succeeds()
    assert rows(target, "t", "at AT TIME ZONE 'America/Los_Angeles'") == [(datetime(1, 1, 1),)]
    load("Europe/Oslo", 0).succeeds()
    error = load("Europe/Oslo", FIRST_MIDNIGHT).fails()
    assert all(it in error for it in ("0.parquet", 'column "at"', "Europe/Oslo", "CORRECTED"))
    assert rows(target, "t", "at") == [(datetime(1970, 1, 1, tzinfo=UTC),)]


def test_sparks_schema_says_which_numbers_are_intervals(sync, target, lake):
    kinds = {
        "months": "interval year to month",
        "spans": {"type": "array", "elementType": "interval day to second"},
        "n": "long",
    }
    schema = {"type": "struct", "fields": [{"name": k, "type": v} for k, v in kinds.items()]}
    table = pa.table({"months": pa.array([14], pa.int32()), "spans": [[1_500_000]], "n": [14]})
    footer = {"org.apache.spark.sql.parquet.row.metadata": json.dumps(schema)}
    put(lake, "p/t/0.parquet", table.replace_schema_metadata(footer))
    sync(at(lake), at(target, "t")).succeeds()
    assert rows(target, "t") == [("1 year 2 mons", "{00:00:01.5}", "14")]
