"""Rows that break a check never land, and the failure says which they are."""

import os

import pytest

from testbed import azure
from tests.support.project import at, files, put, rows, tables

# `make soak` has a million.
ROWS = int(os.environ.get("DK_CHECKED_ROWS", 30_000))
SCHEMA = [
    {"name": "id", "type": "integer"},
    {"name": "code", "type": "integer", "required": True, "unique": True},
    {"name": "status", "type": "string", "values": ["new", "paid"]},
    {"name": "total", "type": "decimal", "min": 0, "max": 99.5},
]
BREACHES = {
    'required on column "code" is broken by 1 row': "code = NULL",
    'unique on column "code" is broken by 2 rows': "code = 1",
    'values on column "status" is broken by 1 row': "status = 'New'",
    'min on column "total" is broken by 1 row': "total = -0.01",
    'max on column "total" is broken by 1 row': "total = 99.51",
}
FORMATS = ["parquet", "csv", "json", "avro", "delta"]


@pytest.fixture(params=["postgres", *FORMATS, "s3", "s3 delta", "azblob", "gcs"])
def destination(request, bed, target, lake):
    """What an output is made of, and a function that gives all that is stored there."""
    match request.param.split():
        case ["postgres"]:
            state = "SELECT count(*), sum(hashtext(t::text || xmin::text)) FROM t"
            return {"server": target, "table": "t"}, lambda: (tables(target), target.query(state))
        case ["s3", *format_]:
            s3 = request.getfixturevalue("s3")
            place = {"server": s3, "format": "".join(format_) or "parquet"}
            return place, lambda: {key: hash(s3.get(key)) for key in s3.keys()}  # noqa: SIM118
        case ["azblob"]:
            container = azure.container(bed.state)
            return {"server": container}, lambda: container.request(
                "GET", restype="container", comp="list"
            )
        case ["gcs"]:
            bucket = request.getfixturevalue("bucket")
            server = (
                "gcs",
                {"bucket": bucket.name, "endpoint": bucket.endpoint, "anonymous": True},
                {},
            )
            return {"server": server}, lambda: {key: hash(bucket.get(key)) for key in bucket.keys()}  # noqa: SIM118
    place = {"server": lake, "format": request.param}
    return place, lambda: {
        path: path.is_file() and hash(path.read_bytes()) for path in lake.rglob("*")
    }


@pytest.mark.matrix
def test_a_breach_in_the_last_row_leaves_the_destination_as_it_was(sync, source, destination):
    # A view is read in its order, by one connection.
    source.query(
        """CREATE TABLE last (id int, code int, status text, total numeric(5,2));
            CREATE TABLE first (rows int); INSERT INTO first VALUES (9);
            CREATE VIEW t AS SELECT n AS id, n AS code, 'new' AS status, 0::numeric(5,2) AS total
              FROM generate_series(1, (TABLE first)) n UNION ALL TABLE last"""
    )
    place, state = destination

    def copy(**checks):
        return sync(at(source, "t"), at(**place, schema=SCHEMA, checks=checks))

    def set_last(change="id = id"):
        source.query(f"TRUNCATE last; INSERT INTO last VALUES ({ROWS}, {ROWS}, 'paid', 99.5)")
        source.query(f"UPDATE last SET {change}")

    source.query(f"UPDATE first SET rows = {ROWS - 1}")
    set_last()
    assert copy(maxShrink="0%").succeeds()["rows"] == ROWS
    before = state()
    for said, change in BREACHES.items():
        set_last(change)
        error = copy().fails()
        assert said in error and "nothing was written" in error and state() == before, error
    source.query("TRUNCATE last")
    for checks in ({"minRows": ROWS}, {"maxShrink": "0%"}):
        said = f"{next(iter(checks))}: the run has {ROWS - 1} rows, and needs at least {ROWS}"
        assert said in copy(**checks).fails() and state() == before


@pytest.fixture
def people(source):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, email text, age int);
           INSERT INTO t SELECT n, 'person' || n % 9 || '@example.test', n - 6
             FROM generate_series(1, 10) n"""
    )
    return at(source, "t")


def column(name, type_, **checks):
    return {"name": name, "type": type_, **checks}


def test_every_failure_is_counted_and_keys_are_named(sync, people, target, lake):
    schema = [
        column("id", "integer"),
        column("email", "string", unique=True),
        column("age", "integer", min=0),
    ]
    result = sync([people], [at(lake), at(target, "t", schema=schema)]).run()
    assert result["checks"] == {
        "outputs-1": [
            {"check": "unique", "column": "email", "rows": 2, "keys": ["id = 1", "id = 10"]},
            {"check": "min", "column": "age", "rows": 5, "keys": ["id = 1", "id = 2", "id = 3"]},
        ]
    }
    assert (
        'output "outputs-1": check min on column "age" is broken by 5 rows (id = 1; '
        in result["error"]
    )
    assert tables(target) == [] and list(lake.iterdir()) == []


def test_a_warning_lets_the_rows_land(sync, people, target):
    schema, checks = [column("age", "integer", min=0)], {"onFailure": "warn", "minRows": 11}
    result = sync(people, at(target, "t", schema=schema, checks=checks)).succeeds()
    assert [it["check"] for it in result["checks"]["outputs-0"]] == ["min", "minRows"]
    assert "broken by 5 rows (row 1; row 2; row 3; ...)" in result["notes"][0]
    assert len(rows(target, "t")) == 10


@pytest.mark.parametrize("marked", ["input", "output"])
@pytest.mark.parametrize("fault", ["check", "value"])
def test_no_message_quotes_a_pii_value(sync, source, lake, marked, fault):
    source.query(
        """CREATE TABLE t (id int, email text, n numeric(5,2), PRIMARY KEY (id, email));
           INSERT INTO t VALUES (1, 'private@example.test', 'NaN')"""
    )
    checks = {"min": 0} if fault == "check" else {}
    pii, secret = [column("email", "string", pii=True)], {"classification": "internal"}
    ours = (pii if marked == "output" else []) + [column("n", "decimal", **checks)]
    input_ = at(source, "t", schema=pii if marked == "input" else None, **secret)
    copy = sync(input_, at(lake, schema=ours, **secret), columns="all")
    said = "".join(copy.start().communicate())
    assert "email = ***" in said and "private" not in said


def test_unique_compares_values_and_not_their_spelling(sync, source, lake):
    source.query(
        """CREATE TABLE t (n numeric, x float8, note text);
           INSERT INTO t VALUES (1.0, 0, 'a'), (1.00, '-0', 'A'), (NULL, 'NaN', 'a '),
             (NULL, 'NaN', NULL), (10, 1, NULL)"""
    )
    types = {"n": "decimal", "x": "float", "note": "string"}
    schema = [column(name, type_, unique=True) for name, type_ in types.items()]
    found = sync(at(source, "t"), at(lake, schema=schema)).run()["checks"]["outputs-0"]
    assert [(it["column"], it["rows"]) for it in found] == [("n", 2), ("x", 4)]


def test_unique_spans_inputs_and_spills_to_disk(sync, lake, tmp_path):
    for name, ids in (("a", range(150_000)), ("b", [149_999, *range(150_000, 200_000)])):
        put(lake, f"in/{name}/0.csv", "id\n" + "".join(f"{id_}\n" for id_ in ids))
    output = at(lake, "t", prefix="p", schema=[column("id", "integer", unique=True)])
    copy = sync(at(lake, prefix="in"), output)
    assert "broken by 2 rows (id = 149999; id = 149999)" in copy.fails()
    copy.env["TMPDIR"] = str(tmp_path / "missing")
    assert "cannot sort in" in copy.fails() and files(lake / "p") == []


def test_each_table_of_a_glob_is_judged_by_itself(sync, source, target):
    source.query("CREATE TABLE a AS SELECT 1 AS id; CREATE TABLE b AS TABLE a")
    copy = sync(
        at(source, "public.*"), at(target, "*", schema=[column("id", "integer", unique=True)])
    )
    copy.succeeds()
    source.query("INSERT INTO b VALUES (1)")
    assert 'unique on column "id" of table "b"' in copy.fails()


def test_a_destination_that_refuses_first_is_still_a_failed_check(sync, people, target):
    target.query("CREATE TABLE t (email text PRIMARY KEY)")
    copy = sync(people, at(target, "t", schema=[column("email", "string", unique=True)]))
    assert copy.run()["checks"]["outputs-0"][0]["check"] == "unique" and rows(target, "t") == []


def test_max_shrink_compares_with_the_last_success(sync, source, people, target):
    copy = sync(people, at(target, "t", checks={"maxShrink": "25%"}))
    assert "no earlier success" in copy.notes()
    source.query("DELETE FROM t WHERE id > 7")
    for _ in range(2):
        assert "has 7 rows, and needs at least 8" in copy.fails()
    for change, left in (("INSERT INTO t VALUES (8)", 8), ("DELETE FROM t WHERE id > 6", 6)):
        source.query(change)
        assert copy.succeeds()["rows"] == left


def test_an_empty_prefix_has_too_few_rows_unless_only_new_ones_are_read(sync, target, lake):
    output = at(target, "t", schema=[column("id", "integer", min=1)], checks={"minRows": 2})
    assert "has 0 rows" in sync(at(lake), output).fails()
    copy = sync(at(lake), output, incremental=True)
    assert "not judged" in copy.notes()
    put(lake, "p/t/0.csv", "id\n1\n")
    copy.succeeds()
    put(lake, "p/t/1.csv", "id\n2\n0\n")
    assert "(row 2)" in copy.fails()
    put(lake, "p/t/1.csv", "id\n2\n3\n")
    copy.succeeds()
    assert rows(target, "t", "id") == [(1,), (2,), (3,)]
