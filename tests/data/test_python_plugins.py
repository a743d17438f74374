"""The bundled plugins give the right answer for awkward data, or a refusal that names it."""

import json
from datetime import datetime
from uuid import UUID

import pyarrow as pa
import pytest

from tests.support.project import as_parquet, at, rows, tables, types

LONG = "a" * 63


@pytest.fixture
def place(shared_example, bucket):
    """`at`, with the bundled plugin for that role."""

    def make(role, server, *table, **spec):
        module = "s3" if server is bucket else "postgres"
        return at(server, *table, plugin=shared_example(f"{module}.{role}"), **spec)

    return make


@pytest.fixture
def across(sync, place, source, target):
    def make(table="t", login=source, connection=None, **options):
        tables = "*" if "*" in table else table
        reader = place("source", login, table, connection=connection)
        return sync(reader, place("destination", target, tables), **options)

    return make


@pytest.fixture
def load(sync, place, bucket, target):
    def make(files, **options):
        for name, content in files.items():
            bucket.put(f"p/{name}", content if isinstance(content, bytes) else as_parquet(content))
        return sync(place("source", bucket), place("destination", target, "t"), **options)

    return make


def test_rows_that_a_policy_hides_are_refused(across, source, target, stranger):
    reader = stranger(source)
    source.query(f"CREATE TABLE t AS SELECT 1 id; GRANT SELECT ON t TO {reader.user}")
    across(login=reader).succeeds()
    source.query("ALTER TABLE t ENABLE ROW LEVEL SECURITY")
    assert "row-level security" in across(login=reader).fails()
    assert rows(target, "t") == [("1",)]
    across(login=reader, connection={"row_security": True}).succeeds()
    assert rows(target, "t") == []


def test_a_glob_takes_each_row_once_and_notes_what_it_may_not_read(
    across, source, target, stranger
):
    reader = stranger(source)
    source.query(
        f"""CREATE TABLE events (id int) PARTITION BY RANGE (id);
            CREATE TABLE low PARTITION OF events DEFAULT; INSERT INTO events VALUES (1), (2);
            CREATE MATERIALIZED VIEW totals AS SELECT 1 id;
            GRANT SELECT ON ALL TABLES IN SCHEMA public TO {reader.user};
            CREATE TABLE secret (id int)"""
    )
    assert "passed over the table secret" in across("public.*", reader).notes()
    assert tables(target) == ["events", "totals"] and len(rows(target, "events")) == 2


def test_a_child_that_inherits_and_a_column_with_no_grant_are_refused(across, source, stranger):
    reader = stranger(source)
    source.query("CREATE TABLE t (id int, pin int); CREATE TABLE child () INHERITS (t)")
    assert "cloudquery.skipTables" in across("public.*").fails()
    source.query(f"GRANT SELECT (id) ON t TO {reader.user}")
    assert "permission denied for table t" in across(login=reader).fails()


def test_a_key_that_a_parent_shares_with_its_child_is_refused(across, source, target):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, name text); CREATE TABLE child () INHERITS (t);
           INSERT INTO t VALUES (1, 'parent'); INSERT INTO child VALUES (2, 'child')"""
    )
    across().succeeds()
    source.query("INSERT INTO child VALUES (1, 'twin')")
    assert "its key (id) has the same value in rows of child and t" in across().fails()
    assert rows(target, "t") == [("1", "parent"), ("2", "child")]


def test_two_tables_with_one_name_are_refused(across, source, target):
    source.query('CREATE SCHEMA a; CREATE TABLE a.b (id int); CREATE TABLE "a.b" (id int)')
    assert '"a"."b" and "public"."a.b" would both be' in across("*").fails()
    assert tables(target) == []


def test_the_servers_settings_change_no_value(across, source, target):
    source.query(
        """CREATE TABLE t AS SELECT '[2024-02-03,2024-04-05)'::daterange span,
             interval '-1 day -2 hours' wait, 0.1::float8 + 0.2 total, pg_sleep(0)::text nap;
           CREATE VIEW slow AS SELECT span, wait, total FROM t, pg_sleep(1)"""
    )
    settings = "DateStyle='SQL, DMY'", "IntervalStyle=sql_standard", "extra_float_digits=0"
    for setting in (*settings, "statement_timeout=500"):
        source.query(f"ALTER DATABASE {source.name} SET {setting}")
    across("slow").succeeds()
    assert rows(target, "slow") == [
        ("[2024-02-03,2024-04-05)", "-1 days -02:00:00", "0.30000000000000004")
    ]


@pytest.mark.parametrize(
    "value",
    [
        "'infinity'::timestamptz",
        "'0044-03-15 BC'::date",
        "'20231-04-02'::date",
        "'NaN'::numeric(5,2)",
        "'24:00'::time",
        "'{{1,2},{3,4}}'::int[]",
        "'{{a},{b}}'::text[]",
        "'[0:1]={1,2}'::int[]",
    ],
)
def test_a_value_that_it_cannot_carry_is_named(across, source, value):
    source.query(f"CREATE TABLE t AS SELECT 1 id, {value} odd")
    error = across().fails()
    assert 'table "t"' in error and "column 'odd'" in error


def test_large_values_and_wide_rows_are_copied(across, source, target):
    source.query(
        """CREATE TABLE t AS SELECT n, repeat('x', CASE n WHEN 1 THEN 5000000 ELSE 22000 END) body
           FROM generate_series(1, 5000) n"""
    )
    across().succeeds()
    assert rows(target, "t", "sum(length(body))") == rows(source, "t", "sum(length(body))")


def test_long_names(load, target, bucket):
    for _ in range(2):
        load({"t/0.parquet": {f"{LONG}12345678": [1]}}).succeeds()
    assert rows(target, "t") == [("1",)]
    twins = {"t/0.parquet": {f"{LONG}1": [1], f"{LONG}2": [2]}}
    assert "are one to PostgreSQL" in load(twins).fails()


def test_not_null_is_dropped_and_the_users_own_table_is_left_alone(across, source, target):
    source.query("CREATE TABLE t (id int PRIMARY KEY, name text NOT NULL)")
    across().succeeds()
    source.query("ALTER TABLE t ALTER name DROP NOT NULL; INSERT INTO t VALUES (1, NULL)")
    across().succeeds()
    target.query("ALTER TABLE t ALTER id TYPE bigint")
    assert "The built-in connector loads a table as it is" in across().fails()
    assert rows(target, "t") == [("1", None)]


def test_a_lake_is_read_by_name_with_its_folders_and_without_its_scratch(load, target):
    files = {
        "country=NO/old.parquet": {"id": [1], "x": [1234567.891]},
        "country=SE/000000_0": {"x": pa.array([0.5], pa.float32()), "new": ["n"], "id": [2]},
        "_temporary/0/part-0.parquet": {"id": [1]},
    }
    assert "such as p/_temporary/0/part-0.parquet" in load(files).notes()
    assert rows(target, "t", "id, x, new, country") == [
        (1, 1234567.891, None, "NO"),
        (2, 0.5, "n", "SE"),
    ]


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"a.parquet": {"id": [1]}, "b.parquet": {"id": ["x"]}}, "incompatible types"),
        ({"a.parquet": {"id": [2**53 + 1]}, "b.parquet": {"id": [0.5]}}, "column 'id'"),
        ({"a.parquet": b"PAR1 cut short"}, "p/a.parquet"),
        ({"a.csv": b"id\n1\n"}, "p/a.csv is not Parquet"),
        ({"a.parquet": {"id": [1]}, "_delta_log/0.json": b"{}"}, "Delta"),
        ({"a.parquet": {"note": ["a\0"]}}, "table 't': column 'note': a value has a NUL"),
        ({"a.parquet": {"at": pa.array([1], pa.timestamp("ns"))}}, "column 'at'"),
        ({"東京/a.parquet": {"id": [1]}, "大阪/a.parquet": {"id": [2]}}, "p/大阪 and p/東京 would"),
        ({"a-b/a.parquet": {"id": [1]}, "a/b/a.parquet": {"id": [2]}}, "p/a-b and p/a/b would"),
    ],
    ids=["types", "rounding", "damaged", "csv", "delta", "nul", "nanoseconds", "kanji", "dashes"],
)
def test_files_that_would_be_misread_are_refused(load, files, said):
    assert said in load(files).fails()


def test_int96_keeps_far_dates_or_is_refused(load, target):
    def int96(values):
        return {
            "a.parquet": as_parquet(
                {"at": values}, use_deprecated_int96_timestamps=True, store_schema=False
            )
        }

    load(int96([datetime(9999, 12, 31), None])).succeeds()
    assert rows(target, "t") == [("9999-12-31 00:00:00",), (None,)]
    assert "nanoseconds" in load(int96(pa.array([1], pa.timestamp("ns")))).fails()


def test_nested_values_and_uuids_keep_their_meaning(
    sync, place, load, target, bucket, shared_example
):
    columns = {
        "id": pa.array([UUID(int=1).bytes], pa.uuid()),
        "counts": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int32())),
        "point": [{"raw": b"\x00", "x": float("nan")}],
    }
    load({"a.parquet": columns}).succeeds()
    expected = (UUID(int=1), {"a": 1}, {"raw": "AA==", "x": "NaN"})
    assert types(target, "t")["id"] == "uuid" and rows(target, "t", "id, counts, point") == [
        expected
    ]

    written = place("destination", bucket, prefix="out", format="json")
    sync(place("source", bucket), written).succeeds()
    [key] = bucket.keys("out/")
    row = json.loads(bucket.get(key), parse_constant=pytest.fail)
    assert (UUID(row["id"]), row["counts"], row["point"]) == expected


def test_a_cursor_misses_no_file_whatever_its_time(sync, place, bucket, target):
    copy = sync(place("source", bucket), at(target, "t"), incremental=True)
    bucket.put("p/t/0.parquet", as_parquet({"id": [0]}))
    copy.succeeds()
    [cursors] = [name for name in tables(target) if name.startswith("dk_state_")]
    target.query(f"UPDATE {cursors} SET value = '{9 * 10**18}' WHERE key LIKE '%cursor'")
    bucket.put("p/t/1.parquet", as_parquet({"id": [1]}))
    assert [copy.succeeds()["rows"] for _ in range(2)] == [1, 0]

    # As an older version of the plugin left it.
    target.query(f"DELETE FROM {cursors} WHERE key LIKE '%files'")
    assert copy.succeeds()["rows"] == 0
    assert rows(target, "t", "id") == [(0,), (1,)]
