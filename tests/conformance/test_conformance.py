"""Every connector passes the one suite, which `driver.rs` runs."""

import json

import pytest

from testbed import azure
from testbed.paths import program
from testbed.system import run
from tests.support.project import settings

TABLE, FILES = {"table": "conformance"}, {"prefix": "p"}
SCHEMA = [{"name": "id", "type": "integer"}, {"name": "text", "type": "string"}]


@pytest.fixture
def conform(tmp_path):
    def check(server, place, mode="replace", **addresses):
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
        run([program("examples/conformance"), tmp_path / "run.json", mode])

    return check


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize(
    "images", [(), ("source",), ("destination",), ("source", "destination")], ids=str
)
def test_postgres_built_in_and_as_plugins(conform, database, shared_example, images, mode):
    conform(database, TABLE, mode, **{role: shared_example(f"postgres.{role}") for role in images})


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize("format_", ["parquet", "csv", "json", "avro", "delta"])
def test_a_directory_in_each_format(conform, tmp_path, format_, mode):
    conform(tmp_path, FILES | {"format": format_}, mode)


@pytest.fixture(params=["parquet", "delta"])
def in_cloud(request):
    return FILES | {"format": request.param}


def test_s3(conform, s3, in_cloud):
    conform(s3, in_cloud)


def test_azure(conform, bed, in_cloud):
    conform(azure.container(bed.state), in_cloud)


def test_gcs_through_its_xml_api(conform, bucket, in_cloud):
    connection = {"bucket": bucket.name, "endpoint": bucket.endpoint, "anonymous": True}
    conform(("gcs", connection, {}), in_cloud)


def test_kafka(conform, topics):
    conform(topics, {"topic": "conformance", "schema": SCHEMA}, "append")


def test_the_s3_plugins(conform, bucket, shared_example):
    addresses = {role: shared_example(f"s3.{role}") for role in ("source", "destination")}
    conform(bucket, FILES, "append", **addresses)


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize("type_", ["other", "mysql"], ids=["trusted", "verified"])
def test_plugins_that_behave_as_the_go_sdks_do(conform, start_go, tmp_path, type_, mode):
    store = (type_, {"database": str(tmp_path / "database")}, {})
    conform(store, TABLE, mode, source=start_go(), destination=start_go())
