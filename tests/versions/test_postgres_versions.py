"""The oldest and the newest PostgreSQL, as sources and destinations, beside Debian's."""

import pytest

from testbed.postgres import Postgres
from tests.data import postgres_values
from tests.data.test_types import assert_same, fill
from tests.support import delta
from tests.support.project import at, rows, tables, types
from tests.support.replication import replicable, slots

DEBIAN = ""
PAIRS = [("13", "13"), ("18", "18"), ("13", "18"), ("18", "13"), (DEBIAN, "18"), ("13", DEBIAN)]
ACROSS = pytest.mark.parametrize(
    ("source", "target"), PAIRS, indirect=True, ids=lambda version: version or "debian"
)
EACH = pytest.mark.parametrize("source", ["13", "18"], indirect=True)


@pytest.fixture
def source(bed, request, worker_id):
    """On a server of the worker's own, since a new slot waits for every open transaction."""
    database = replicable(Postgres(bed.state, f"replicated-{worker_id}", version=request.param))
    yield database
    for slot in slots(database):
        database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


@pytest.fixture
def target(bed, request):
    return Postgres(bed.state, version=request.param).database()


@EACH
def test_the_list_of_types_is_the_servers(source, request):
    version = int(request.node.callspec.params["source"])
    assert source.query("SHOW server_version")[0][0].startswith(f"{version}.")
    known = source.query(
        """SELECT format_type(oid, -1) FROM pg_type WHERE typnamespace = 'pg_catalog'::regnamespace
           AND typtype IN ('b', 'r', 'm') AND typarray <> 0
           AND typname !~ '^reg' AND typname NOT IN ('aclitem', 'gtsvector')"""
    )
    listed = {name.split("(")[0] for name in postgres_values.types_for(version, version)}
    assert {name for (name,) in known} - listed == {'"bit"'}


@ACROSS
def test_every_type_in_a_full_sync(sync, source, target):
    copy = sync(at(source, "public.*"), at(target, "*"))
    for round_ in range(2):
        names = fill(source, round_, postgres_values.BEYOND_PARQUET, target=target)
        copy.succeeds()
        assert_same(source, target, names)


@ACROSS
def test_every_type_by_way_of_parquet(sync, source, target, lake):
    names = fill(source, 0, {}, target=target)
    sync(at(source, "public.*"), at(lake)).succeeds()
    sync(at(lake), at(target, "*")).succeeds()
    assert_same(source, target, names)


@ACROSS
def test_every_type_by_a_cursor(sync, source, target):
    names = fill(source, 0, postgres_values.BEYOND_PARQUET, target=target)
    for name in names:
        source.query(f"ALTER TABLE {name} ADD at timestamptz DEFAULT now()")
    tables_ = at(source, "public.*", cursor={"column": "at"})
    copy = sync(tables_, at(target, "*"), incremental=True)
    copy.succeeds()
    for name in names:
        source.query(f"UPDATE {name} SET at = now() WHERE id < 10")
    assert [copy.succeeds()["rows"] for _ in range(2)] == [10 * len(names), 0]
    assert_same(source, target, names)


@ACROSS
def test_every_type_through_the_log(sync, source, target):
    names = fill(source, 0, postgres_values.BEYOND_PARQUET, target=target)
    for name in names:
        for column, type_ in types(source, name).items():
            # Replication refuses the one, and the log has the other as SELECT shows it.
            if type_ == "money[]":
                source.query(f"ALTER TABLE {name} DROP {column}")
            if type_ == "xml":
                source.query(f"UPDATE {name} SET {column} = textin(xml_out({column}))::xml")
    copy = sync(at(source, "public.*"), at(target, "*"), replication="logical")
    copy.succeeds()
    for name in names:
        source.query(f"UPDATE {name} SET id = id + 100 WHERE id > 5")
        source.query(f"DELETE FROM {name} WHERE id = 1")
    assert not copy.notes()
    assert_same(source, target, names)


@EACH
def test_common_types_go_through_the_log_into_delta(sync, source, lake):
    """From 14 the log is read in binary when all of its types allow that."""
    source.query("CREATE TABLE t (id int PRIMARY KEY, n numeric(9,2), note text, day date)")
    copy = sync(at(source, "t"), at(lake, format="delta"), replication="logical")
    copy.succeeds()
    source.query("INSERT INTO t SELECT n, n / 4.0, 'é' || n, now() FROM generate_series(1, 5) n")
    source.query("UPDATE t SET note = NULL WHERE id = 1; DELETE FROM t WHERE id = 2")
    copy.succeeds()
    assert delta.delta_rs(lake / "p/t", "id, n, note, day") == rows(source, "t", "id, n, note, day")


@pytest.mark.parametrize(("source", "target"), [("18", "13")], indirect=True)
@pytest.mark.parametrize(
    "value",
    [
        "'infinity'::interval",
        "'Infinity'::numeric",
        "'{[1,3),[5,7)}'::int4multirange",
        "ARRAY['{[1,3)}'::int4multirange]",
        "12000::numeric(5,-3)",
        "0.00123::numeric(3,5)",
    ],
)
def test_what_an_older_server_lacks_keeps_its_value_or_is_named(sync, source, target, value):
    source.query(f"CREATE TABLE t AS SELECT 1 id, {value} odd; ALTER TABLE t ADD PRIMARY KEY (id)")
    if error := sync(at(source, "t"), at(target, "t")).run()["error"]:
        assert 'table "t"' in error and "odd" in error, error
        assert tables(target) == []
        sync(at(source, "t"), at(target, "t", schema="id integer, odd string")).succeeds()
    if "ARRAY" not in value:
        assert rows(target, "t") == rows(source, "t")
