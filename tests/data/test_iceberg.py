"""Iceberg tables: what we write, PyIceberg and DuckDB read; what PyIceberg writes, we read."""

import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest
from pyarrow import parquet
from pyiceberg import transforms
from pyiceberg.types import LongType, StringType

from tests.data.test_delta import MODES
from tests.data.test_types import COUNT, SEEDS, assert_same, fill
from tests.support import iceberg
from tests.support.delta import ordered
from tests.support.iceberg import by_duckdb, select
from tests.support.project import at, put, rows, tables, types


@pytest.mark.parametrize(
    ("mode", "partition_by"), list(zip(MODES, [[], ["bucket(2, id)"], ["kind"]], strict=True))
)
def test_both_readers_read_every_snapshot(sync, source, keyed, target, catalog, mode, partition_by):
    copy, history, held = sync(keyed, at(catalog, partitionBy=partition_by), writeMode=mode), {}, []
    for number in range(4):
        source.query(
            f"""DELETE FROM t WHERE id = {number}; INSERT INTO t VALUES ({number + 20}, NULL, 0);
                UPDATE t SET n = n + 1, kind = '' WHERE id % 4 = {number}"""
        )
        if number == 2:
            source.query("ALTER TABLE t ADD added text DEFAULT 'x'")
        copy.succeeds()
        sent = source.query("SELECT id, kind, n FROM t")
        ids = {row[0] for row in sent}
        kept = {"overwrite": [row for row in held if row[0] not in ids], "append": held}
        held = ordered(sent + kept.get(mode, []))
        history[catalog.table().current_snapshot().snapshot_id] = held
    table = catalog.table()
    assert {id_: select(table, "id, kind, n", id_) for id_ in history} == history
    assert by_duckdb(catalog, "SELECT id, kind, n FROM {t}") == [held]
    assert table.current_snapshot().summary["total-records"] == str(len(held))
    assert iceberg.stored_files(catalog) == iceberg.needed_files(table)
    sync(at(catalog), at(target, "t")).succeeds()
    assert rows(target, "t", "id, kind, n") == held


@pytest.mark.matrix
@pytest.mark.parametrize("seed", SEEDS)
def test_every_type_goes_by_way_of_iceberg(sync, source, target, catalog, seed):
    names = fill(source, seed, {})
    copy = sync(at(source, "public.*"), at(catalog))
    copy.succeeds()
    sync(at(catalog), at(target, "*")).succeeds()
    assert_same(source, target, names)
    copy.succeeds()
    for table in map(catalog.table, names):
        assert (len(table.scan().to_arrow()), len(table.snapshots())) == (COUNT, 1)
    queries = (f"SELECT count(*) FROM (SELECT DISTINCT * FROM {{{name}}})" for name in names)
    assert by_duckdb(catalog, *queries) == [[(COUNT,)]] * len(names)


@pytest.mark.parametrize(
    ("entries", "others"),
    [
        (["day(at)", "bucket(4, name)"], ["month(day)", "bucket(price, 3)", "truncate(10, id)"]),
        (["hour(at)", "bucket(3, id)", "truncate(1, name)"], ["years(day)", "bucket(2, at)"]),
    ],
    ids=["day", "hour"],
)
def test_partitions_and_bounds_are_those_that_pyiceberg_works_out(
    sync, source, catalog, entries, others
):
    source.query(
        """CREATE TABLE t AS SELECT n * 7 - 30 AS id, chr(230 + n) || n AS name,
             timestamptz '1969-12-31 20:30+00' + n * interval '7 hours' AS at,
             date '1969-11-30' + n * 20 AS day, (n * 1.27 - 5)::numeric(20,2) AS price
           FROM generate_series(0, 9) n; INSERT INTO t DEFAULT VALUES"""
    )
    for partition_by in (entries, others):
        sync(at(source, "t"), at(catalog, partitionBy=partition_by)).succeeds()
        table = catalog.table()
        assert len(table.spec().fields) == len(partition_by)
        for path, file in iceberg.live_files(table).items():
            held = parquet.read_table(table.io.new_input(path).open()).to_pylist()
            for index, field in enumerate(table.spec().fields):
                column = table.schema().find_field(field.source_id)
                function = field.transform.transform(column.field_type)
                assert {function(row[column.name]) for row in held} == {file.partition[index]}
        for id_, name, at_, day, price in source.query("SELECT * FROM t WHERE id % 3 = 0"):
            wanted = f"id = {id_} AND name = '{name}' AND day = '{day}' AND price = {price}"
            scan = table.scan(row_filter=f"{wanted} AND at = '{at_.isoformat()}'")
            assert (len(scan.to_arrow()), len(list(scan.plan_files()))) == (1, 1)
    assert by_duckdb(catalog, "SELECT count(*), sum(id) FROM {t} WHERE id > 0") == [[(5, 95)]]


@pytest.mark.parametrize(
    ("entry", "said"),
    [("hour(kind)", "the hour of a timestamp"), ("week(id)", "or use year(c), month(c)")],
)
def test_a_partition_that_cannot_be_made_is_named(sync, keyed, catalog, lake, entry, said):
    assert said in sync(keyed, at(catalog, partitionBy=[entry])).fails()
    assert not catalog.client.table_exists((catalog.name, "t"))
    process = sync(keyed, at(lake, format="delta", partitionBy=["bucket(2, id)"])).start()
    assert "only format: iceberg" in "".join(process.communicate())


def test_a_column_keeps_its_id_unless_iceberg_forbids_the_change(sync, source, keyed, catalog):
    def ids():
        return {field.name: field.field_id for field in catalog.table().schema().fields}

    copy = sync(keyed, at(catalog))
    copy.succeeds()
    first, snapshot = ids(), catalog.table().current_snapshot().snapshot_id
    source.query("ALTER TABLE t ALTER id TYPE int8, ALTER n TYPE text, DROP kind")
    copy.succeeds()
    source.query("ALTER TABLE t ADD kind date DEFAULT '2024-02-03'")
    copy.succeeds()
    assert {name for name, id_ in ids().items() if id_ not in first.values()} == {"n", "kind"}
    assert select(catalog.table(), "id, kind, n") == rows(source, "t", "id, kind, n")
    assert select(catalog.table(), "count(kind), sum(n)", snapshot) == [(9, 0)]


def test_an_upsert_goes_by_ids_after_another_tool_has_renamed_and_added(sync, source, catalog):
    source.query("CREATE TABLE t (id int8 PRIMARY KEY, a text); INSERT INTO t VALUES (1, 'new')")
    table = iceberg.create(catalog, pa.table({"id": [1, 2], "a": ["old"] * 2, "b": ["gone"] * 2}))
    table.update_schema().rename_column("a", "was_a").delete_column("b").commit()
    table.update_schema().add_column("b", StringType(), doc="theirs").commit()
    sync(at(source, "t"), at(catalog), writeMode="overwrite").succeeds()
    expected = [(1, "new", "old", None), (2, None, "old", None)]
    assert select(catalog.table(), "id, a, was_a, b") == expected
    assert catalog.table().schema().find_field("b").doc == "theirs"


def test_nested_values_have_ids_of_their_own(sync, lake, catalog):
    counts = pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int16()))
    copy = sync(at(lake, prefix="in"), at(catalog), writeMode="append")
    for point in ({"x": 1.5}, {"x": 2.5, "tags": ["é", None]}):
        put(lake, "in/t/0.parquet", {"counts": counts, "path": [[point]]})
        copy.succeeds()
    paths = [[{"x": 1.5, "tags": None}], [{"x": 2.5, "tags": ["é", None]}]]
    assert select(catalog.table(), "counts, path") == [([("a", 1)], path) for path in paths]
    assert by_duckdb(catalog, "SELECT path FROM {t}") == [[(path,) for path in paths]]


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_table_that_pyiceberg_wrote_and_evolved_is_read(sync, target, catalog, version):
    def part(start):
        ids = range(start, start + 4)
        return pa.table(
            {
                "id": pa.array(ids, pa.int32()),
                "place": [["a b/c", "100%", None][n % 3] for n in ids],
                "at": [datetime(2024, 2, 1 + n % 2, tzinfo=UTC) for n in ids],
                "point": [{"x": n, "y": -n} for n in ids],
            }
        )

    table = iceberg.create(catalog, part(0), **{"format-version": version})
    table.update_spec().add_field("at", transforms.DayTransform()).add_identity("place").commit()
    table.append(part(4))
    table.delete("id = 5")
    with table.update_schema() as change:
        change.update_column("id", LongType()).rename_column("place", "town")
        change.rename_column("point.x", "across").delete_column("point.y")
    table.update_schema().add_column(("point", "y"), StringType()).commit()
    sync(at(catalog), at(target, "t")).succeeds()
    found = rows(target, "t", "id, town, point")
    assert found == select(table, "id, town, point") and len(found) == 7
    assert (1, "100%", {"across": 1, "y": None}) in found


def test_icebergs_own_types_are_read_and_written(sync, source, target, catalog):
    known = uuid.UUID(int=5)
    columns = {
        "id": pa.array([known.bytes], pa.uuid()),
        "clock": [time(1, 2, 3)],
        "day": [date(2024, 2, 3)],
        "price": [Decimal("1.50")],
    }
    iceberg.create(catalog, pa.table(columns))
    source.query(
        f"""CREATE TABLE t (id uuid PRIMARY KEY, clock time, day date, price numeric(3,2));
            INSERT INTO t VALUES ('{known}', '04:05', '2025-01-01', 2)"""
    )
    sync(at(catalog), at(target, "theirs")).succeeds()
    assert rows(target, "theirs") == [(str(known), "01:02:03", "2024-02-03", "1.50")]
    assert types(target, "theirs") == types(source, "t")
    sync(at(source, "t"), at(catalog), writeMode="overwrite").succeeds()
    assert by_duckdb(catalog, "SELECT id, clock, price FROM {t}") == [
        [(str(known), "04:05:00", "2.00")]
    ]


def test_imported_files_are_read_by_the_tables_name_mapping(sync, target, catalog):
    held = pa.table({"id": [1], "a": ["x"]})
    table = iceberg.create(catalog, held.schema.empty_table())
    with table.io.new_output(path := f"{table.location()}/data/old.parquet").create() as sink:
        parquet.write_table(held, sink)
    table.add_files([path])
    table.update_schema().rename_column("a", "b").commit()
    sync(at(catalog), at(target, "t")).succeeds()
    assert rows(target, "t", "id, b") == [(1, "x")]


def test_deletes_by_position_and_by_equality_are_applied_and_outlast_an_upsert(
    sync, source, target, catalog
):
    def part(*ids):
        return pa.table({"id": ids, "kind": [None if n % 5 == 0 else f"k{n % 2}" for n in ids]})

    table = iceberg.create(catalog, part(*range(8)))
    (first,) = iceberg.live_files(table)
    table.append(part(*range(10, 14)))
    iceberg.add_deletes(table, pa.table({"file_path": [first] * 2, "pos": [1, 2]}))
    iceberg.add_deletes(table, pa.table({"id": [3, 11]}), equality_ids=[1])
    iceberg.add_deletes(table, pa.table({"kind": pa.array([None], pa.string())}), equality_ids=[2])
    table.append(part(3, 15))
    expected = ordered((n,) for n in (3, 4, 6, 7, 12, 13, 15))
    sync(at(catalog), at(target, "t")).succeeds()
    assert [rows(target, "t", "id")] == by_duckdb(catalog, "SELECT id FROM {t}") == [expected]

    source.query("CREATE TABLE t (id int8 PRIMARY KEY, kind text); INSERT INTO t VALUES (4, NULL)")
    upsert = sync(at(source, "t"), at(catalog), writeMode="overwrite")
    upsert.succeeds()
    assert by_duckdb(catalog, "SELECT id FROM {t}") == [expected]
    source.query("INSERT INTO t VALUES (12, NULL)")
    upsert.succeeds()
    # No file is left that a delete applies to, so even PyIceberg can read the table again.
    assert select(catalog.table(), "id") == expected


@pytest.mark.parametrize("harm", ["delete", "rollback", "position", "expiry", "drop"])
def test_what_another_tool_takes_away_is_put_back(sync, source, catalog, harm):
    source.query("CREATE TABLE t (id int PRIMARY KEY, n int)")
    copy = sync(at(source, "t", cursor={"column": "n"}), at(catalog), incremental=True)
    for number in (1, 2):
        source.query(f"INSERT INTO t VALUES ({number}, {number})")
        copy.succeeds()
    table = catalog.table()
    if harm == "rollback":
        parent = table.current_snapshot().parent_snapshot_id
        table.manage_snapshots().rollback_to_snapshot(parent).commit()
    elif harm == "position":
        path = min(iceberg.live_files(table))
        iceberg.add_deletes(table, pa.table({"file_path": [path], "pos": [0]}))
    elif harm == "drop":
        catalog.client.drop_table(table.name())
    else:
        table.delete("id = 1")
    if harm == "expiry":
        table.append(table.schema().as_arrow().empty_table())
        table.maintenance.expire_snapshots().older_than(datetime.now(UTC)).commit()
    assert "again" in copy.notes()
    assert select(catalog.table(), "id") == [(1,), (2,)]
    assert copy.succeeds()["rows"] == 0


@pytest.mark.parametrize("is_incremental", [False, True])
@pytest.mark.parametrize("is_added_again", [False, True])
@pytest.mark.parametrize("partition_by", [[], ["kind"]])
def test_a_column_that_another_tool_dropped_is_written_under_its_new_id(
    sync, source, keyed, catalog, is_incremental, is_added_again, partition_by
):
    keyed.spec |= {"cursor": {"column": "id"}} if is_incremental else {}
    copy = sync(keyed, at(catalog, partitionBy=partition_by), incremental=is_incremental)
    copy.succeeds()
    catalog.table().update_schema().delete_column("n").commit()
    if is_added_again:
        catalog.table().update_schema().add_column("n", LongType()).commit()
    copy.succeeds()
    assert select(catalog.table(), "id, n") == ordered(source.query("SELECT id, n FROM t"))


def test_a_failed_first_run_leaves_nothing_to_read_and_a_dry_run_no_table(
    sync, keyed, target, catalog
):
    copy = sync(keyed, at(catalog))
    process = copy.start("run", "--dry-run")
    assert process.communicate() and process.returncode == 0
    assert not catalog.client.table_exists((catalog.name, "t")) and catalog.home.keys() == []
    assert "minRows" in sync(keyed, at(catalog, checks={"minRows": 10})).fails()
    assert iceberg.stored_files(catalog) == []
    assert "has no version" in sync(at(catalog), at(target, "t")).fails() and tables(target) == []
    copy.succeeds()
    assert catalog.table().schema().column_names[-3:] == ["id", "kind", "n"]


def test_retention_expires_snapshots_and_deletes_what_only_they_had(sync, source, keyed, catalog):
    old = set()

    def age(answer):
        for snapshot in answer["metadata"].get("snapshots", []):
            snapshot["timestamp-ms"] -= 10 * 86_400_000 * (snapshot["snapshot-id"] in old)

    with iceberg.edited(catalog, age) as proxy:
        copy = sync(keyed, at(proxy, retention={"days": 7, "enforce": True}))
        for number in range(6):
            if number == 5:
                table = catalog.table()
                ids = [it.snapshot_id for it in table.history()]
                table.manage_snapshots().create_tag(ids[1], "audit").commit()
                old.update(ids[:4])
            source.query(f"UPDATE t SET n = {number}")
            assert copy.notes() == ""
    table = catalog.table()
    assert sorted(select(table, "max(n)", it.snapshot_id) for it in table.snapshots()) == [
        [(number,)] for number in (1, 3, 4, 5)
    ]
    assert iceberg.stored_files(catalog) == iceberg.needed_files(table)


def test_a_table_that_cannot_be_kept_intact_is_named(sync, keyed, target, catalog):
    def newer(answer):
        answer["metadata"]["format-version"] = 3

    iceberg.create(catalog, pa.table({"id": [1]}), **{"format-version": "1"})
    assert "set its property format-version to 2" in sync(keyed, at(catalog)).fails()
    with iceberg.edited(catalog, newer) as proxy:
        assert "format version 3" in sync(at(proxy), at(target, "t")).fails()
