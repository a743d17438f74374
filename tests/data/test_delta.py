"""Delta tables: what we write, delta-rs and DuckDB read; what delta-rs writes, we read."""

import json
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.data.test_types import COUNT, SEEDS, assert_same, fill
from tests.support import delta
from tests.support.delta import delta_rs, ordered, version
from tests.support.project import at, files, put, rows, tables, types

MODES = ["overwrite-delete-stale", "overwrite", "append"]


@pytest.fixture
def folder(lake):
    return lake / "p/t"


def table(lake, **spec):
    return at(lake, format="delta", **spec)


@pytest.mark.matrix
@pytest.mark.parametrize("partition_by", [[], ["kind"]], ids=["whole", "partitioned"])
@pytest.mark.parametrize("mode", MODES)
def test_both_readers_read_every_version_across_a_checkpoint(
    sync, source, keyed, target, lake, folder, mode, partition_by
):
    copy, history, held = sync(keyed, table(lake, partitionBy=partition_by), writeMode=mode), [], []
    for number in range(13):
        source.query(
            f"""DELETE FROM t WHERE id = {number}; INSERT INTO t VALUES ({number + 20}, NULL, 0);
                UPDATE t SET n = n + 1, kind = 'z' WHERE id % 4 = {number % 4}"""
        )
        if number == 6:
            source.query("ALTER TABLE t ADD added text DEFAULT 'x'")
        copy.succeeds()
        sent = source.query("SELECT id, kind, n FROM t")
        ids = {row[0] for row in sent}
        kept = {"overwrite": [row for row in held if row[0] not in ids], "append": held}
        history.append(held := ordered(sent + kept.get(mode, [])))
    assert (folder / f"_delta_log/{10:020}.checkpoint.parquet").exists()
    assert [delta_rs(folder, "id, kind, n", number) for number in range(13)] == history
    query = "SELECT id, kind, n FROM delta_scan('{}', version = {})"
    assert delta.duckdb(*(query.format(folder, number) for number in range(13))) == history

    for number in range(10):
        (folder / f"_delta_log/{number:020}.json").unlink()
    added = delta_rs(folder, "id, added")
    assert delta_rs(folder, "id, kind, n") == held and (32, "x") in added
    assert delta.duckdb(f"SELECT id, added FROM delta_scan('{folder}')") == [added]
    sync(at(lake), at(target, "t")).succeeds()
    assert rows(target, "t", "id, kind, n") == held


@pytest.mark.parametrize("seed", SEEDS)
def test_every_type_goes_by_way_of_delta(sync, source, target, lake, seed):
    names = fill(source, seed, {})
    copy = sync(at(source, "public.*"), table(lake))
    copy.succeeds()
    sync(table(lake), at(target, "*")).succeeds()
    assert_same(source, target, names)
    copy.succeeds()
    for name in names:
        read = pa.table(DeltaTable(lake / "p" / name).scan())
        assert (len(read), version(lake / "p" / name)) == (COUNT, 0)
    query = "SELECT count(*) FROM (SELECT DISTINCT * FROM delta_scan('{}/p/{}'))"
    assert delta.duckdb(*(query.format(lake, name) for name in names)) == [[(COUNT,)]] * len(names)


def test_types_that_delta_lacks_are_readable_and_come_back(sync, target, lake, folder):
    known = uuid.uuid4()
    columns = {
        "id": pa.array([known.bytes], pa.uuid()),
        "big": pa.array([2**64 - 1], pa.uint64()),
        "clock": pa.array([1], pa.time64("us")),
        "at": pa.array([1000], pa.timestamp("ns", "UTC")),
        "counts": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.uint8())),
        "path": [[{"x": 1.5, "tags": ["é", None]}]],
    }
    put(lake, "in/t/0.parquet", columns)
    copy = sync(at(lake, prefix="in"), table(lake), writeMode="overwrite")
    copy.succeeds()
    at_ = datetime(1970, 1, 1, 0, 0, 0, 1, UTC)
    assert delta_rs(folder, ", ".join(f'"{name}"' for name in columns)) == [
        (str(known), Decimal(2**64 - 1), "00:00:00.000001", at_, [("a", 1)], columns["path"][0])
    ]
    assert delta.entry(folder, 0)[1] == {"protocol": {"minReaderVersion": 1, "minWriterVersion": 1}}
    for place, name in ((table(lake), "back"), (at(lake, prefix="in"), "straight")):
        sync(
            place, at(target, name, schema="id uuid, big integer, clock time, counts object")
        ).succeeds()
    assert (rows(target, "back"), types(target, "back")) == (
        rows(target, "straight"),
        types(target, "straight"),
    )
    put(lake, "in/t/0.parquet", columns | {"at": pa.array([1001], pa.timestamp("ns", "UTC"))})
    assert 'column "at": the table cannot hold nanoseconds' in copy.fails()


def test_a_timestamp_with_no_zone_raises_the_protocol_when_it_comes(sync, source, lake, folder):
    write_deltalake(folder, pa.table({"id": pa.array([1], pa.int32())}))
    source.query("CREATE TABLE t AS SELECT 2 AS id, timestamp '2024-02-03 04:05' AS at")
    sync(at(source, "t"), table(lake)).succeeds()
    protocol = DeltaTable(folder).protocol()
    assert (protocol.min_reader_version, protocol.reader_features) == (3, ["timestampNtz"])
    assert set(protocol.writer_features) == {"appendOnly", "invariants", "timestampNtz"}
    assert delta_rs(folder, 'id, "at"') == [(1, None), (2, datetime(2024, 2, 3, 4, 5))]


@pytest.mark.parametrize("mode", MODES[:2])
def test_unchanged_rows_make_no_version_and_leave_no_file(sync, source, keyed, lake, folder, mode):
    copy = sync(keyed, table(lake), writeMode=mode)
    copy.succeeds()
    before = files(lake)
    source.query("UPDATE t SET n = n WHERE id < 5")
    copy.succeeds()
    assert files(lake) == before
    source.query("UPDATE t SET kind = CASE id WHEN 1 THEN 'c' ELSE 'b' END WHERE id < 3")
    copy.succeeds()
    assert version(folder) == 1


def test_an_upsert_rewrites_only_the_files_that_have_its_keys(sync, source, keyed, lake, folder):
    copy = sync(keyed, table(lake, partitionBy=["kind"]), writeMode="overwrite")
    copy.succeeds()
    source.query("DELETE FROM t WHERE id <> 3; UPDATE t SET kind = 'moved'")
    copy.succeeds()
    removed = [it["remove"]["partitionValues"] for it in delta.entry(folder, 1) if "remove" in it]
    found = dict(delta_rs(folder, "id, kind"))
    assert removed == [{"kind": "a"}] and len(found) == 9 and found[3] == "moved"


def test_an_upsert_larger_than_memory_is_exact(sync, source, lake, folder):
    source.query(
        """CREATE TABLE t (id text PRIMARY KEY, n int, day int);
           INSERT INTO t SELECT md5(n::text), n, n % 70 FROM generate_series(1, 120000) n"""
    )
    copy = sync(at(source, "t"), table(lake, partitionBy=["day"]), writeMode="overwrite")
    copy.succeeds()
    assert len(delta.data_files(folder)) == 70
    source.query("DELETE FROM t WHERE n % 3 = 0; UPDATE t SET n = -n")
    copy.succeeds()
    expected = sum(n if n % 3 == 0 else -n for n in range(1, 120001))
    assert delta_rs(folder, "count(*), count(DISTINCT id), sum(n)") == [(120000, 120000, expected)]


def test_an_empty_table_is_made_and_an_emptied_one_stays(sync, source, keyed, lake, folder):
    copy = sync(keyed, table(lake))
    for change, count in (("TRUNCATE t", 0), ("INSERT INTO t VALUES (1)", 1), ("TRUNCATE t", 0)):
        source.query(change)
        copy.succeeds()
        assert len(delta_rs(folder, "id")) == count


def test_partition_values_survive_whatever_they_hold(sync, source, target, lake, folder):
    source.query('CREATE TABLE t (id int PRIMARY KEY, "a=b" text, day date, flag bool, n int2)')
    for id_, text in enumerate(["a/b", "a_b", "..", "50% é+", "__HIVE_DEFAULT_PARTITION__", None]):
        source.query("INSERT INTO t VALUES (%s, %s, '2024-02-03', true, -1)", id_, text)
    copy, columns = (
        sync(at(source, "t"), table(lake, partitionBy=["a=b", "day", "flag", "n"])),
        'id, "a=b", flag, n',
    )
    copy.succeeds()
    sync(table(lake), at(target, "t")).succeeds()
    assert (rows(target, "t"), types(target, "t")) == (rows(source, "t"), types(source, "t"))
    assert delta_rs(folder, columns) == rows(source, "t", columns)
    assert delta.duckdb(f"SELECT {columns} FROM delta_scan('{folder}')") == [
        rows(source, "t", columns)
    ]
    before = files(lake)
    for change, said in (
        ("\"a=b\" = ''", "empty text"),
        ("\"a=b\" = 'a', day = 'infinity'", "years 1 to 9999"),
    ):
        source.query(f"UPDATE t SET {change}")
        assert said in copy.fails()
    assert 'no column "dya"' in sync(at(source, "t"), table(lake, partitionBy=["dya"])).fails()
    assert files(lake) == before


def test_wider_types_and_new_partitions_keep_every_row(sync, source, keyed, lake, folder):
    sync(keyed, table(lake), writeMode="append").succeeds()
    source.query(
        "TRUNCATE t; ALTER TABLE t ALTER n TYPE int8; INSERT INTO t VALUES (10, 'a', 1e15)"
    )
    sync(keyed, table(lake), writeMode="append").succeeds()
    sync(keyed, table(lake, partitionBy=["kind"]), writeMode="overwrite").succeeds()
    assert DeltaTable(folder).metadata().partition_columns == ["kind"]
    assert delta.duckdb(f"SELECT count(kind), max(n) FROM delta_scan('{folder}')") == [
        [(10, 10**15)]
    ]
    assert delta_rs(folder, "count(kind), max(n)") == [(10, 10**15)]


def test_another_type_needs_no_rows_to_keep(sync, source, keyed, lake, folder):
    sync(keyed, table(lake)).succeeds()
    source.query("ALTER TABLE t ALTER n TYPE date USING '2024-02-03'; DELETE FROM t WHERE id > 1")
    forced = {"migrateMode": "forced"}
    assert "does not replace" in sync(keyed, table(lake), writeMode="overwrite", **forced).fails()
    keep = {"onSchemaChange": "keep"}
    assert 'column "n" is "integer" in the table' in sync(keyed, table(lake), **keep).fails()
    sync(keyed, table(lake), **keep, **forced).succeeds()
    assert delta_rs(folder, "id, n") == [(1, date(2024, 2, 3))]


def test_two_tables_with_one_key_are_refused(sync, source, keyed, lake):
    source.query("CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u VALUES (4, 'x', 1)")
    sync(at(source, "public.*"), table(lake, prefix="in")).succeeds()
    copy = sync(at(lake, prefix="in"), at(lake, "t", prefix="p", format="delta"))
    assert "in the row with id = 4: two incoming rows have this key" in copy.fails()
    assert files(lake / "p") == []


@pytest.mark.parametrize("prefix", ["p", "p/t"])
def test_a_table_that_delta_rs_wrote_updated_and_compacted_is_read(
    sync, target, lake, folder, prefix
):
    def part(start):
        ids = range(start, start + 5)
        return pa.table(
            {
                "id": ids,
                "tiny": pa.array(ids, pa.int8()),
                "place": [["a b/c", "100%", None][n % 3] for n in ids],
                "at": [datetime(2024, 2, 3, n % 2, 0, 0, 5, UTC) for n in ids],
                "price": [Decimal(n) / 4 + Decimal("100.00") for n in ids],
                "tags": [[str(n)] for n in ids],
            }
        )

    copy, columns = (
        sync(at(lake, prefix=prefix), at(target, "t")),
        'id, tiny, place, "at", price, tags',
    )
    for start in range(0, 30, 5):
        write_deltalake(folder, part(start), mode="append", partition_by=["place", "at"])
    for step in (
        lambda it: it.update({"tiny": "tiny + 50"}, predicate="id % 2 = 0"),
        lambda it: it.delete("id < 3"),
        lambda it: it.create_checkpoint(),
        lambda it: it.optimize.compact(),
        lambda it: write_deltalake(
            it, part(40).append_column("more", [[1] * 5]), mode="append", schema_mode="merge"
        ),
        lambda it: it.vacuum(0, dry_run=False, enforce_retention_duration=False),
    ):
        step(DeltaTable(folder))
        copy.succeeds()
        found = rows(target, "t", columns.replace('"at"', "extract(epoch FROM at)::float8"))
        assert found == ordered(
            (*row[:3], row[3].timestamp(), *row[4:]) for row in delta_rs(folder, columns)
        )
    assert target.query("SELECT count(*), count(more) FROM t") == [(32, 5)]


def test_own_rows_are_replaced_after_another_tool_has_mixed_them_with_others(
    sync, source, keyed, lake, folder
):
    copy = sync(keyed, table(lake))
    copy.succeeds()
    theirs = pa.table({"id": pa.array([10, 11], pa.int32()), "kind": ["theirs"] * 2})
    write_deltalake(folder, theirs, mode="append", schema_mode="merge")
    assert DeltaTable(folder).optimize.compact()["numFilesRemoved"] == 2
    assert "also holds rows" in copy.notes() and version(folder) == 2
    source.query("DELETE FROM t WHERE id > 1; INSERT INTO t VALUES (10, 'ours')")
    copy.succeeds()
    assert delta_rs(folder, "id, kind") == [(1, "b"), (10, "ours"), (11, "theirs")]


def test_a_name_with_a_space_turns_column_mapping_on(sync, source, keyed, target, lake, folder):
    copy = sync(keyed, table(lake, partitionBy=["kind"]), writeMode="append")
    copy.succeeds()
    source.query('ALTER TABLE t ADD "net (EUR)" int DEFAULT 5; DELETE FROM t WHERE id > 1')
    copy.succeeds()
    assert DeltaTable(folder).metadata().configuration["delta.columnMapping.mode"] == "name"
    columns = 'count(kind), sum(id), sum("net (EUR)")'
    assert delta.duckdb(f"SELECT {columns} FROM delta_scan('{folder}')") == [[(10, 46, 5)]]
    sync(table(lake), at(target, "t")).succeeds()
    assert delta_rs(folder, columns) == rows(target, "t", columns) == [(10, 46, 5)]


def test_a_table_that_has_such_a_name_without_mapping_stays_so(sync, source, lake, folder):
    write_deltalake(folder, pa.table({"a b": [1]}))
    source.query('CREATE TABLE t AS SELECT 2::int8 AS "a b"')
    sync(at(source, "t"), table(lake)).succeeds()
    assert delta_rs(folder, '"a b"') == [(1,), (2,)]
    assert DeltaTable(folder).protocol().min_reader_version == 1


def test_a_void_column_is_null(sync, keyed, target, lake, folder):
    write_deltalake(folder, pa.table({"id": [100]}))
    schema = json.loads(changed(folder, "metaData")["metaData"]["schemaString"])
    schema["fields"].append({"name": "none", "type": "void", "nullable": True, "metadata": {}})
    delta.commit(folder, changed(folder, "metaData", schemaString=json.dumps(schema)))
    sync(keyed, table(lake)).succeeds()
    sync(table(lake), at(target, "t")).succeeds()
    assert rows(target, "t", "count(id), count(none)") == [(10, 0)]


def test_statistics_let_delta_rs_skip_files(sync, source, lake, folder):
    source.query("CREATE TABLE t (n int, price numeric(9,2), at timestamptz, name text)")
    for n in range(3):
        source.query(
            f"TRUNCATE t; INSERT INTO t VALUES ({n}, -{n}.5, '2024-01-0{n + 1} 0:0:0.0001Z', NULL)"
        )
        sync(at(source, "t"), table(lake), writeMode="append").succeeds()
    stats = pa.table(DeltaTable(folder).get_add_actions(flatten=True)).sort_by("min.n").to_pydict()
    assert (stats["max.price"][2], stats["null_count.name"]) == (Decimal("-2.50"), [1] * 3)
    latest = f"SELECT n FROM delta_scan('{folder}') WHERE \"at\" = '2024-01-02 00:00:00.0001Z'"
    assert delta.duckdb(latest) == [[(1,)]]


def test_a_commit_that_another_writer_overwrote_is_made_up_for(sync, source, lake, folder):
    source.query("CREATE TABLE t (id int PRIMARY KEY)")
    copy = sync(at(source, "t", cursor={"column": "id"}), table(lake), incremental=True)
    for id_ in (1, 2):
        source.query(f"INSERT INTO t VALUES ({id_})")
        copy.succeeds()
    # As Spark does on S3, where by default it does not ask whether the version is taken.
    (folder / f"_delta_log/{1:020}.json").unlink()
    write_deltalake(
        folder, pa.table({"id": pa.array([7], pa.int32())}), mode="append", schema_mode="merge"
    )
    assert "again" in copy.notes() and delta_rs(folder, "id") == [(1,), (2,), (7,)]


def features(reader=(), writer=()):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": reader, "writerFeatures": [*reader, *writer]}}


def changed(folder, kind, **fields):
    (action,) = (it[kind] for it in delta.entry(folder, 0) if kind in it)
    return {kind: action | fields}


VARIANT = {
    "type": "struct",
    "fields": [{"name": "id", "type": "variant", "nullable": True, "metadata": {}}],
}
UNREADABLE = {
    "newFeature": lambda it: [features(["newFeature"])],
    "reader version 4": lambda it: [{"protocol": {"minReaderVersion": 4, "minWriterVersion": 2}}],
    "another bucket": lambda it: [changed(it, "add", path="s3://elsewhere/0.parquet")],
    "type variant": lambda it: [
        features(["variantType"]),
        changed(it, "metaData", schemaString=json.dumps(VARIANT)),
    ],
}


@pytest.mark.parametrize("feature", UNREADABLE)
def test_a_feature_that_is_not_supported_is_named(sync, keyed, target, lake, folder, feature):
    write_deltalake(folder, pa.table({"id": [1]}))
    delta.commit(folder, *UNREADABLE[feature](folder))
    before = files(lake)
    assert feature in sync(at(lake), at(target, "t")).fails()
    assert feature in sync(keyed, table(lake)).fails()
    assert tables(target) == [] and files(lake) == before


@pytest.mark.parametrize(
    "feature", ["checkConstraints", "changeDataFeed", "appendOnly", "rowTracking"]
)
def test_a_rule_that_binds_writers_is_named_and_the_table_is_still_read(
    sync, keyed, target, lake, folder, feature
):
    key = {"changeDataFeed": "delta.enableChangeDataFeed", "appendOnly": "delta.appendOnly"}
    configuration = {key[feature]: "true"} if feature in key else None
    write_deltalake(folder, pa.table({"id": [1]}), configuration=configuration)
    if feature == "checkConstraints":
        DeltaTable(folder).alter.add_constraint({"small": "id < 5"})
    if feature == "rowTracking":
        delta.commit(folder, features(["deletionVectors"], [feature]))
    before = files(lake)
    assert feature in sync(keyed, table(lake)).fails() and files(lake) == before
    assert sync(at(lake), at(target, "t")).succeeds()["rows"] == 1


def test_a_tables_own_columns_keep_their_rules(sync, source, keyed, lake, folder):
    schema = pa.schema([pa.field("ID", pa.int8()), pa.field("kind", pa.string(), nullable=False)])
    write_deltalake(folder, schema.empty_table())
    copy = sync(keyed, table(lake, schema="id integer, kind string"))
    source.query("ALTER TABLE t ALTER id TYPE int2; UPDATE t SET kind = NULL WHERE id = 2")
    assert 'column "kind", in the row with id = 2: the table does not allow null' in copy.fails()
    source.query("UPDATE t SET kind = 'a', id = id + 120")
    assert 'column "id"' in copy.fails()
    source.query("DELETE FROM t WHERE id > 121")
    copy.succeeds()
    assert delta_rs(folder, '"ID", kind') == [(121, "a")]


@pytest.mark.parametrize("damage", ["gap", "cut", "empty", "no file", "other file"])
def test_a_damaged_table_is_named(sync, source, keyed, target, lake, folder, damage):
    for _ in range(3):
        sync(keyed, table(lake), writeMode="append").succeeds()
        source.query("DELETE FROM t WHERE id = (SELECT max(id) FROM t)")
    log, (first, second, _) = folder / f"_delta_log/{1:020}.json", delta.data_files(folder)
    path = first if "file" in damage else log
    content = {"cut": log.read_bytes()[:-20], "empty": b"", "other file": second.read_bytes()}
    path.write_bytes(content[damage]) if damage in content else path.unlink()
    assert path.name in sync(at(lake), at(target, "t")).fails()


def test_its_files_are_never_read_as_plain_ones(sync, keyed, target, lake, folder):
    sync(keyed, table(lake)).succeeds()
    assert "set format: delta" in sync(at(lake, format="parquet"), at(target, "t")).fails()
    (folder / f"_delta_log/{0:020}.json").unlink()
    assert "has no log" in sync(at(lake), at(target, "t")).notes() and tables(target) == []
