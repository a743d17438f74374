"""Which rows and columns land where."""

import json

import duckdb
import pytest

SHOP = """
    CREATE SCHEMA sales; CREATE SCHEMA "Reporting";
    CREATE TABLE users (id int PRIMARY KEY, email text, ssn text);
    CREATE TABLE sales.orders (id int PRIMARY KEY, total numeric(8, 2));
    INSERT INTO users SELECT n, n || '@example.test', 'secret' FROM generate_series(1, 50) n;
    INSERT INTO sales.orders SELECT n, n / 4.0 FROM generate_series(1, 70) n
"""


def column(name, kind, origin=None):
    return {"name": name, "type": kind} | ({"from": origin} if origin else {})


def test_tables_go_to_their_own_prefixes_and_come_back(
    pods, database, warehouse, bucket, lake, tmp_path
):
    database.query(SHOP)
    inputs = [warehouse.data("public.users"), warehouse.data("sales.orders")]
    outputs = [lake.data(prefix="data/users/"), lake.data(prefix="orders", format="json")]
    report = pods.sync(inputs, outputs).succeeds()
    assert [rows for rows, _ in report["outputs"]] == [50, 70]
    (parquet,) = bucket.download("data/users/users/copy-1-", tmp_path)
    found = duckdb.sql(f"SELECT id, email, ssn FROM '{parquet}' ORDER BY id").fetchall()
    assert found == database.query("SELECT * FROM users ORDER BY id")
    (orders,) = bucket.keys("orders/sales.orders/copy-1-")
    assert orders.endswith(".json") and len(bucket.get(orders).splitlines()) == 70

    back = [lake.data(prefix="data/users/")], [warehouse.data("Reporting.people")]
    pods.sync(*back, transform="team/back").succeeds()
    landed = 'SELECT _cq_source_name, count(*) FROM "Reporting".people GROUP BY 1'
    assert database.query(landed) == [("team/back", 50)]


def test_an_empty_prefix_changes_nothing(pods, lake, warehouse):
    report = pods.sync([lake.data(prefix="none/")], [warehouse.data("t")]).succeeds()
    assert report["outputs"] == [[0, None]] and "has no tables" in report["notes"][0]


def test_a_contract_renames_casts_and_leaves_out(pods, database, warehouse):
    database.query(SHOP)
    declared = [column("person", "bigint", "users.id"), column("email", "string")]
    outputs = [warehouse.data("sales.people", schema=declared)]
    report = pods.sync([warehouse.data("public.users")], outputs).succeeds()
    assert report["notes"] == ["people/people: left out ssn"]
    columns = """SELECT column_name::text, data_type::text FROM information_schema.columns
        WHERE table_name = 'people' ORDER BY ordinal_position OFFSET 2"""
    assert database.query(columns) == [("person", "bigint"), ("email", "text")]
    assert database.query("SELECT email FROM sales.people WHERE person = 7") == [
        ("7@example.test",)
    ]


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        (column("age", "integer"), 'column "age" is missing'),
        (column("name", "integer"), "cannot be integer without loss"),
    ],
)
def test_a_broken_contract_fails_before_any_output_is_written(pods, scripted, declared, message):
    source, sink = scripted("api", tables={"a": {}, "b": {}}), scripted("sink")
    outputs = [sink.data("a"), sink.data("b", schema=[declared])]
    error = pods.sync([source.data("a"), source.data("b")], outputs).fails()
    assert 'table "b" breaks the contract of output "b"' in error and message in error
    assert sink.journal() == []


def test_a_missing_table_is_named_with_those_that_exist(pods, scripted):
    error = pods.copy(scripted("api", tables={"users": {}}), scripted("sink"), "usres").fails()
    assert 'no table that matches "usres" (it has users)' in error


def test_several_sources_and_destinations_read_each_source_once(pods, scripted):
    first = scripted("first", tables={"users": {"rows": 2}, "unused": {}})
    second = scripted("second", tables={"orders": {"rows": 5}})
    left, right = scripted("left"), scripted("right")
    outputs = [left.data("people"), left.data("orders"), right.data("users", sources=[0])]
    report = pods.sync([first.data("users"), second.data("orders")], outputs).succeeds()
    assert [rows for rows, _ in report["outputs"]] == [2, 5, 2]
    assert [call["tables"] for call in first.journal("sync")] == [["users"]]
    assert len(second.journal("sync")) == 1
    assert (sorted(left.ids()), right.ids()) == ([0, 0, 1, 1, 2, 3, 4], [0, 1])
    assert [entry["table"] for entry in left.journal("stale")] == ["people", "orders"]


def test_a_hundred_prefixes_share_one_plugin_and_one_report(pods, scripted, lake, bucket):
    names = [f"t{n:03}" for n in range(100)]
    source = scripted("api", tables={name: {"rows": 1} for name in names})
    outputs = [lake.data(prefix=f"p/{name}") for name in names]
    run = pods.sync(list(map(source.data, names)), outputs)
    assert run.succeeds()["rows"] == 100
    assert (run.directory / "report").stat().st_size <= 12288 // 4
    assert [key.split("/")[1:3] for key in bucket.keys("p/")] == [[name, name] for name in names]
    assert [call["tables"] for call in source.journal("sync")] == [[name] for name in names]


def test_globs_skips_and_children(pods, scripted):
    tables = {"aws_a": {}, "aws_b": {}, "child": {"parent": "aws_a"}, "gcp": {}}
    source, sink = scripted("api", tables=tables), scripted("sink")
    options = {"skipTables": ["*_b"], "skipDependentTables": False}
    pods.sync([source.data("aws_*")], [sink.data("*")], options=options).succeeds()
    assert [entry["table"] for entry in sink.journal("insert")] == ["aws_a", "child"]


def test_tuning_reaches_the_plugins_and_is_checked_against_their_schemas(pods, scripted, warehouse):
    source, sink = scripted("api", tables={"users": {}}), scripted("sink")
    options = {"concurrency": 4, "sourceSpec": {"scheduler": "shuffle"}}
    pods.copy(source, sink, options=options | {"destinationSpec": {"batch_size": 9}}).succeeds()
    assert (
        source.journal("init")[0]["spec"].items()
        >= {"concurrency": 4, "scheduler": "shuffle"}.items()
    )
    assert sink.journal("init")[0]["spec"]["batch_size"] == 9

    error = pods.copy(source, warehouse, options={"destinationSpec": {"bach_size": 9}}).fails()
    assert "container destination-db does not accept its spec" in error and "bach_size" in error


def test_discovered_tables_pass_their_own_contracts(pods, scripted, database, warehouse):
    database.query(SHOP)
    api, sink = scripted("api", tables={"things": {"rich": True}}), scripted("sink")
    for store, expected in ((warehouse, ["public.users", "sales.orders"]), (api, ["things"])):
        run = pods.run(["discover"], [store.data("*")], [])
        run.succeeds()
        tables = list(map(json.loads, run.output.splitlines()))
        assert [table["table"] for table in tables] == expected
        assert tables[0]["columns"][0] == column("id", "integer")
        inputs = [store.data(table["table"]) for table in tables]
        outputs = [sink.data(table["table"], schema=table["columns"]) for table in tables]
        assert "notes" not in pods.sync(inputs, outputs).succeeds()
