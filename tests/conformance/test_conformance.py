"""Every connector passes the one suite, which `driver.rs` runs."""

import json
from subprocess import PIPE, Popen

import pytest

from testbed import azure
from testbed.paths import program
from testbed.system import run
from tests.support.project import settings

TABLE, FILES = {"table": "conformance"}, {"prefix": "p"}
TYPES = {"id": "integer", "text": "string", "later": "string"}
SCHEMA = [{"name": name, "type": type_} for name, type_ in TYPES.items()]
OF_BUILT_IN = {"replaces_appended", "resumes", "keeps_state"}


@pytest.fixture
def conform(tmp_path):
    def check(server, place, mode, abilities, **addresses):
        type_, connection, secrets = settings(server)
        store = {"name": "s", "connector": type_, "type": type_, "connection": connection | secrets}
        plugins = [
            {"container": role, "role": role, "store": 0, "address": address}
            for role, address in addresses.items()
        ]
        spec = {"format": 1, "transform": "a/b", "runtime": "cloudquery", "stores": [store]}
        spec |= {side: [{"dataset": side, "store": 0, **place}] for side in ("inputs", "outputs")}
        spec["sync"] = {"plugins": plugins, "shards": 1}
        (tmp_path / "run.json").write_text(json.dumps(spec))
        # A table that is appended to has no key to upsert by.
        held_to = abilities | {"replaces"} if mode == "replace" else abilities - {"upserts"}
        held_to = json.dumps(dict.fromkeys(held_to, True))
        run([program("examples/conformance"), tmp_path / "run.json", held_to])

    return check


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize(
    "images", [(), ("source",), ("destination",), ("source", "destination")], ids=str
)
def test_postgres_built_in_and_as_plugins(conform, database, shared_example, images, mode):
    addresses = {role: shared_example(f"postgres.{role}") for role in images}
    abilities = OF_BUILT_IN - ({"resumes"} if images else set())
    conform(database, TABLE, mode, abilities | {"upserts"}, **addresses)


def test_mysql_as_a_source(mysql, database, tmp_path):
    mysql.query("CREATE TABLE conformance (id bigint PRIMARY KEY, text text, later text)")
    stores = [
        {"name": type_, "connector": type_, "type": type_, "connection": connection | secrets}
        for type_, connection, secrets in map(settings, (mysql.reader, database))
    ]
    spec = {"format": 1, "transform": "a/b", "runtime": "cloudquery", "stores": stores}
    for store, side in enumerate(("inputs", "outputs")):
        spec[side] = [{"dataset": side, "store": store, **TABLE}]
    (tmp_path / "run.json").write_text(json.dumps(spec | {"sync": {"plugins": [], "shards": 1}}))
    argv = [program("examples/conformance"), tmp_path / "run.json", "{}"]
    with Popen(argv, stdin=PIPE, stdout=PIPE, text=True) as suite:
        for line in suite.stdout:
            for row in json.loads(line):
                mysql.query("INSERT INTO conformance VALUES (%s, %s, %s)", *row)
            print(file=suite.stdin, flush=True)
    assert suite.returncode == 0 and mysql.rows("conformance")


def of_files(format_):
    """A lake table is read whole each time, and plain files have no key."""
    is_table = format_ in ("delta", "iceberg")
    return OF_BUILT_IN - {"resumes"} | {"upserts"} if is_table else OF_BUILT_IN


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize("format_", ["parquet", "csv", "json", "avro", "delta"])
def test_a_directory_in_each_format(conform, tmp_path, format_, mode):
    conform(tmp_path, FILES | {"format": format_}, mode, of_files(format_))


@pytest.fixture(params=["parquet", "delta"])
def in_cloud(request):
    return FILES | {"format": request.param}, "replace", of_files(request.param)


def test_s3(conform, s3, in_cloud):
    conform(s3, *in_cloud)


@pytest.mark.parametrize("mode", ["replace", "append"])
def test_iceberg(conform, catalog, mode):
    conform(catalog, {"prefix": catalog.name}, mode, of_files("iceberg"))


def test_azure(conform, bed, in_cloud):
    conform(azure.container(bed.state), *in_cloud)


def test_gcs_through_its_xml_api(conform, bucket, in_cloud):
    connection = {"bucket": bucket.name, "endpoint": bucket.endpoint, "anonymous": True}
    conform(("gcs", connection, {}), *in_cloud)


def test_kafka(conform, topics):
    conform(
        topics,
        {"topic": "conformance", "schema": SCHEMA},
        "append",
        OF_BUILT_IN - {"replaces_appended"},
    )


def test_the_s3_plugins(conform, bucket, shared_example):
    addresses = {role: shared_example(f"s3.{role}") for role in ("source", "destination")}
    conform(bucket, FILES, "append", set(), **addresses)


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize("type_", ["other", "mysql"], ids=["trusted", "verified"])
def test_plugins_that_behave_as_the_go_sdks_do(conform, start_go, tmp_path, type_, mode):
    store = (type_, {"database": str(tmp_path / "database")}, {})
    conform(
        store, TABLE, mode, {"upserts", "keeps_state"}, source=start_go(), destination=start_go()
    )
