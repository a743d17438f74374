"""`check --from`, and the same advice from a run that fails."""

import json
import re
from dataclasses import replace

import pyarrow as pa
import pytest

from testbed import azure
from testbed.system import free_port
from tests.support import iceberg
from tests.support.faults import intercepted
from tests.support.project import at, put, tables


@pytest.fixture
def check(sync, lake):
    def run(place, env=None, flags=()):
        package = sync(place, at(lake, prefix="out"))
        package.env |= env or {}
        process = package.start("check", "store1", "-ojson", *flags)
        output, errors = process.communicate()
        assert output, errors
        found = [(it["allowed"], it["message"]) for it in json.loads(output)]
        assert process.returncode == all(allowed is False for allowed, _ in found)
        return found, package

    return run


def test_a_database_says_what_its_login_may_do(check, source, stranger):
    def allowed(login):
        return [it for it, _ in check(at(login, "t"))[0]]

    reader = stranger(source)
    source.query("CREATE TABLE t (id int)")
    assert (allowed(source), allowed(reader)) == ([True, True], [False, False])
    source.query(f"GRANT SELECT ON t TO {reader.user}")
    (read, write), _ = check(at(reader, "t"))
    assert read == (True, "may read 1 of 1 tables and views")
    assert write[0] is False and "grant it CREATE on the schema public" in write[1]
    source.query(f"GRANT ALL ON t TO {reader.user}")
    assert allowed(reader) == [True, True] and tables(source) == ["t"]


def test_files_are_tried_and_nothing_is_left(check, bed, s3, tmp_path):
    directory = put(tmp_path, "disk/p/a.csv", "id").parents[1]
    container = azure.container(bed.state)
    for server in (directory, s3, container):
        found, _ = check(at(server), flags=["--prefix", "new/deeper"])
        assert [allowed for allowed, _ in found] == [True, True]
    assert "may list and read" in check(at(directory))[0][0][1]
    assert [path.name for path in directory.rglob("*")] == ["p", "a.csv"]
    assert s3.keys() == []


@pytest.mark.parametrize(
    ("request_", "said"),
    [
        ("POST .*uploads", "cannot write"),
        ("PUT ", "cannot write"),
        ("DELETE .*uploadId", "cannot abort an upload"),
        ("DELETE [^?]*$", "cannot delete"),
        ("GET [^?]*$", "cannot read"),
        ("GET .*list-type", "cannot list"),
    ],
)
def test_each_permission_that_a_run_needs_is_tried(check, s3, request_, said):
    with intercepted(s3, lambda *it: re.match(request_, " ".join(it)) and 403) as proxy:
        (_, (allowed, message)), _ = check(at(proxy))
    assert allowed is False and said in message


def test_a_catalog_is_tried_and_nothing_is_committed(check, catalog):
    location = iceberg.create(catalog, pa.table({"id": [1]})).metadata_location
    assert [allowed for allowed, _ in check(at(catalog))[0]] == [True, True]
    with intercepted(catalog, lambda method, _: method == "POST" and 403) as proxy:
        (read, write), _ = check(at(proxy))
    assert (read[0], write[0]) == (True, False) and "cannot commit to" in write[1]
    assert catalog.table().metadata_location == location


@pytest.mark.parametrize("plugin", [False, True], ids=["built-in", "plugin"])
@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"password": "a-wrong-one"}, "the variable store1_password (spec.secrets.password of"),
        ({"port": None}, "or spec.connection.port of"),
        ({"name": "absent"}, 'change spec.connection.database of Store "store1"'),
    ],
    ids=["password", "port", "database"],
)
def test_a_wrong_login_names_what_to_change(check, source, shared_example, plugin, change, advice):
    login = replace(source, **{key: value or free_port() for key, value in change.items()})
    found, package = check(at(login, "t", plugin=plugin and shared_example("postgres.source")))
    for said in (*(message for _, message in found), package.fails()):
        assert advice in said and "a-wrong-one" not in said


@pytest.mark.parametrize(
    ("connection", "env", "advice"),
    [
        ({}, {"store1_secretAccessKey": "a-wrong-one"}, "variable store1_secretAccessKey"),
        ({}, {"store1_accessKeyId": "a-wrong-one"}, "variable store1_accessKeyId"),
        ({"endpoint": None, "max_retries": 0}, {}, "change spec.connection.endpoint"),
    ],
    ids=["secret", "key", "endpoint"],
)
def test_a_wrong_key_or_endpoint_is_named(check, s3, connection, env, advice):
    if connection:
        connection = connection | {"endpoint": f"http://127.0.0.1:{free_port()}"}
    found, package = check(at(s3, connection=connection), env)
    for said in (*(message for _, message in found), package.fails()):
        assert advice in said and "a-wrong-one" not in said


@pytest.mark.parametrize("plugin", [False, True], ids=["built-in", "plugin"])
def test_a_wrong_bucket_is_named(check, bucket, shared_example, plugin):
    address = plugin and shared_example("s3.source")
    found, package = check(at(bucket, connection={"bucket": "absent"}, plugin=address))
    for said in (found[0][1], package.fails()):
        assert "change spec.connection.bucket" in said


def test_a_destination_plugin_connects_and_writes_nothing(sync, lake, bucket, shared_example):
    package = sync(at(lake), at(bucket, plugin=shared_example("s3.destination")))
    output, _ = package.start("check", "store2").communicate()
    assert output.splitlines()[1].startswith("write: not tried: the plugin connects")
    assert bucket.keys() == []
