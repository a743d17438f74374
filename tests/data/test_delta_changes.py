"""A Delta table on its second day: other columns, other writers, and damage."""

import json
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest
from deltalake import DeltaTable, Field, write_deltalake

from tests.support import delta
from tests.support.delta import delta_rs, version
from tests.support.project import at, put

KINDS = {"full": {}, "cursor": {"incremental": True}}


@pytest.fixture
def folder(lake):
    return lake / "p/t"


@pytest.fixture
def copy(sync, source, lake):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, v int8, at timestamp DEFAULT '2024-02-03');
           INSERT INTO t VALUES (1, 10), (2, 20)"""
    )

    def copy(table="t", **options):
        cursor = {"cursor": {"column": "id"}} if options.get("incremental") else {}
        return sync(
            at(source, table, **cursor), at(lake, "t", prefix="p", format="delta"), **options
        )

    return copy


def columns(folder):
    fields = json.loads(DeltaTable(folder).schema().to_json())["fields"]
    return {it["name"]: it["type"] for it in fields if not it["name"].startswith("_cq_")}


def append(folder, **values):
    rows = pa.table({"id": pa.array([9], "int32")} | {name: [it] for name, it in values.items()})
    write_deltalake(folder, rows, mode="append", schema_mode="merge")


@pytest.mark.parametrize("kind", KINDS)
def test_columns_follow_the_source(copy, source, folder, kind):
    package, midnight = copy(**KINDS[kind]), datetime(2024, 2, 3, tzinfo=UTC)
    package.succeeds()
    for change, name, type_, values in (
        ("ALTER v TYPE int4", "v", "integer", [10, 20]),
        ("ALTER v TYPE text", "v", "string", ["10", "20"]),
        ("ALTER v TYPE date USING '2024-02-03'", "v", "date", [date(2024, 2, 3)] * 2),
        (
            "ALTER at TYPE timestamptz USING at AT TIME ZONE 'UTC'",
            "at",
            "timestamp",
            [midnight] * 2,
        ),
        ("DROP v, ADD w text DEFAULT 'x'", "w", "string", ["x", "x"]),
        ("ADD v int", "v", "integer", [None, None]),
    ):
        source.query(f"ALTER TABLE t {change}")
        package.succeeds()
        assert columns(folder)[name] == type_ and ("v" in columns(folder)) == (name != "w")
        assert delta_rs(folder, f'id, "{name}"') == list(enumerate(values, 1))
    before = version(folder)
    assert package.succeeds()["notes"] == [] and version(folder) == before
    assert delta.duckdb(f"SELECT id, w FROM delta_scan('{folder}')") == [[(1, "x"), (2, "x")]]


def test_rows_that_stay_lose_a_column_too(copy, source, folder):
    package = copy(writeMode="overwrite")
    package.succeeds()
    source.query("DELETE FROM t WHERE id = 1; ALTER TABLE t DROP v")
    package.succeeds()
    source.query("ALTER TABLE t ADD v int8 DEFAULT 5")
    package.succeeds()
    assert delta_rs(folder, "id, v") == [(1, None), (2, 5)]


@pytest.mark.parametrize("forced", [{}, {"migrateMode": "forced"}], ids=["safe", "forced"])
def test_appended_rows_keep_their_columns_and_are_never_dropped(copy, source, folder, forced):
    package = copy(writeMode="append", **forced)
    package.succeeds()
    source.query("DELETE FROM t WHERE id = 1; ALTER TABLE t DROP at, ALTER v TYPE text")
    assert "no longer come: at" in package.notes()
    expected = [("10", True), ("20", False), ("20", True)]
    assert delta_rs(folder, 'v, "at" IS NOT NULL') == expected
    source.query("ALTER TABLE t ALTER v TYPE date USING '2024-02-03'")
    assert "rows that this run does not replace" in package.fails()
    assert delta_rs(folder, 'v, "at" IS NOT NULL') == expected


@pytest.mark.parametrize("other", ["transform", "engine", "maker"])
def test_a_column_that_others_write_is_emptied_of_our_values_only(copy, source, folder, other):
    if other == "maker":
        append(folder, v=90)
    copy().succeeds()
    if other == "transform":
        source.query("CREATE TABLE u (id int PRIMARY KEY, v int8); INSERT INTO u VALUES (9, 90)")
        copy("u", name="other").succeeds()
    if other == "engine":
        append(folder, v=90)
        DeltaTable(folder).optimize.compact()
    source.query("DELETE FROM t WHERE id = 1; ALTER TABLE t DROP v, DROP at")
    copy(writeMode="overwrite").succeeds()
    assert delta_rs(folder, "id, v") == [(1, None), (2, None), (9, 90)]
    assert list(columns(folder)) == ["id", "v"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_that_somebody_added_keeps_its_values(copy, source, folder, kind):
    package = copy(**KINDS[kind])
    package.succeeds()
    DeltaTable(folder).alter.add_columns(Field("note", "string"))
    DeltaTable(folder).update({"note": "'theirs'"}, predicate="id = 1")
    source.query(
        "ALTER TABLE t DROP at; UPDATE t SET v = 11 WHERE id = 1; INSERT INTO t VALUES (3)"
    )
    for _ in range(2):
        package.succeeds()
        assert delta_rs(folder, "id, v, note") == [
            (1, 11, "theirs"),
            (2, 20, None),
            (3, None, None),
        ]


def test_keep_loses_no_column_and_no_value(copy, source, folder):
    package = copy(onSchemaChange="keep")
    package.succeeds()
    source.query("ALTER TABLE t DROP v; INSERT INTO t VALUES (3)")
    package.succeeds()
    assert delta_rs(folder, "id, v") == [(1, 10), (2, 20), (3, None)]
    source.query("ALTER TABLE t ALTER at DROP DEFAULT, ALTER at TYPE int USING 1")
    assert "migrateMode: forced" in package.fails()


def test_a_new_key_keeps_both_rows(copy, source, folder):
    package = copy(incremental=True)
    package.succeeds()
    source.query("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, v)")
    source.query("INSERT INTO t VALUES (2, 21)")
    package.succeeds()
    assert delta_rs(folder, "id, v") == [(1, 10), (2, 20), (2, 21)]


def test_a_users_columns_are_matched_however_they_are_spelled(sync, lake, folder):
    write_deltalake(folder, pa.schema({"user_name": pa.string()}).empty_table())
    put(lake, "in/t/0.csv", "User Name\nann\n")
    sync(at(lake, prefix="in"), at(lake, format="delta")).succeeds()
    assert list(columns(folder)) == ["user_name"] and delta_rs(folder, "user_name") == [("ann",)]


def lose_commit(folder):
    """As a writer with no put-if-absent can."""
    path = folder / f"_delta_log/{version(folder):020}.json"
    path.write_text(json.dumps({"commitInfo": {"operation": "WRITE"}}))


def lose_compacted_file(folder):
    append(folder)
    DeltaTable(folder).optimize.compact()
    for file in delta.data_files(folder):
        file.unlink()


DAMAGE = {
    "deleted file": lambda folder: [file.unlink() for file in delta.data_files(folder)],
    "overwritten file": lambda folder: [file.write_text("x") for file in delta.data_files(folder)],
    "deleted compacted file": lose_compacted_file,
    "update": lambda folder: DeltaTable(folder).update({"v": "0"}, predicate="id = 1"),
    "delete": lambda folder: DeltaTable(folder).delete("id = 1"),
    "restore": lambda folder: DeltaTable(folder).restore(0),
    "lost commit": lose_commit,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_made_good(copy, source, folder, kind, damage):
    package = copy(**KINDS[kind])
    package.succeeds()
    source.query("INSERT INTO t VALUES (3, 30)")
    package.succeeds()
    DAMAGE[damage](folder)
    package.succeeds()
    assert delta_rs(folder, "id, v") == [(1, 10), (2, 20), (3, 30)]
    before = version(folder)
    assert package.succeeds()["notes"] == [] and version(folder) == before


def test_compaction_and_others_own_edits_are_no_damage(copy, source, folder):
    package = copy(incremental=True)
    package.succeeds()
    append(folder, v=1)
    DeltaTable(folder).update({"v": "2"}, predicate="id = 9")
    DeltaTable(folder).optimize.compact()
    source.query("INSERT INTO t VALUES (3, 30)")
    result = package.succeeds()
    assert (result["rows"], result["notes"]) == (1, [])


def test_rows_are_counted(sync, source, lake):
    source.query("CREATE TABLE t (id int PRIMARY KEY, n serial); INSERT INTO t VALUES (1), (2)")
    input_ = at(source, "t", cursor={"column": "n"})
    package = sync(input_, at(lake, format="delta"), incremental=True)

    def counts():
        (table,) = package.succeeds()["tables"]
        return [table[it] for it in ("inserted", "updated", "deleted")]

    assert counts() == [2, 0, 0]
    source.query("UPDATE t SET n = DEFAULT WHERE id = 1; INSERT INTO t VALUES (3), (4)")
    assert counts() == [2, 1, 0]


def test_a_file_that_lacks_a_column_erases_no_value(sync, source, lake, folder):
    source.query("CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, 'a')")
    sync(at(source, "t"), at(lake, prefix="in")).succeeds()
    output = at(lake, format="delta", schema="id integer, v string")
    package = sync(at(lake, prefix="in"), output, incremental=True)
    package.succeeds()
    source.query("ALTER TABLE t DROP v")
    sync(at(source, "t"), at(lake, prefix="in")).succeeds()
    assert 'column "v" is missing from file' in package.fails()
    assert delta_rs(folder, "id, v") == [(1, "a")]


def test_a_file_that_lacks_a_column_replaces_no_value(sync, source, lake, tmp_path):
    source.query("CREATE TABLE t (id int PRIMARY KEY, email text); INSERT INTO t VALUES (1, 'a')")
    inbox = tmp_path / "inbox"
    inbox.mkdir()
    files = at(inbox, schema="id integer, email string")
    package = sync(files, at(lake, format="delta"), incremental=True)
    sync(at(source, "t"), at(inbox), name="first").succeeds()
    package.succeeds()
    sync(at(source, "t"), at(inbox, schema="id integer"), name="first").succeeds()
    assert 'column "email" is missing' in package.notes()
    assert delta.delta_rs(lake / "p/t", "id, email") == [(1, "a")]
