"""Shared prefixes, fixed files, renamed Transforms, and packages of one name."""

import io
import json

import pytest
import yaml
from pyarrow import parquet

from tests.support.cli import dk, problems, write
from tests.support.objects import datakit
from tests.support.project import at, files, rows, tables

NAMES = ["users", "users_old", "orders"]


def in_bucket(bucket):
    contents = map(bucket.get, bucket.keys())
    return [parquet.read_table(io.BytesIO(it))["id"].to_pylist() for it in contents]


@pytest.fixture
def report(sync, source, target, bucket, shared_example):
    """Three tables into one prefix, and from there into three tables."""

    def make(images, schema=None):
        for number, name in enumerate(NAMES):
            source.query(f"CREATE TABLE {name} AS SELECT {number} id, 'x' only_{name}")
        package = sync(
            [at(source, f"public.{name}") for name in NAMES],
            [at(bucket, schema=schema) for _ in NAMES],
            name="export",
        )
        objects = list(yaml.safe_load_all((package.path / "dk.yaml").read_text()))
        back = sync.store("back", at(target), "destination", package.env, [])
        back += [
            datakit("DataSet", f"t{n}", store="back", **at(target, f"t{n}", schema=schema).spec)
            for n in range(3)
        ]
        sides = {
            "inputs": [{"dataset": f"outputs-{n}"} for n in range(3)],
            "outputs": [{"dataset": f"t{n}"} for n in range(3)],
        }
        back.append(datakit("Transform", "load", runtime="cloudquery", **sides))
        if images:
            [lake] = [it for it in objects if it["spec"].get("type") == "s3"]
            lake["spec"]["plugin"] = dict.fromkeys(["source", "destination"], "example.test/s3:1")
            for role in lake["spec"]["plugin"]:
                package.flags += ["--plugin", f"store2:{role}={shared_example(f's3.{role}')}"]
        write(package.path / "dk.yaml", *objects, *back)
        return package, objects + back

    return make


@pytest.mark.parametrize("schema", [None, "id integer"], ids=["undeclared", "declared"])
@pytest.mark.parametrize("images", [False, True], ids=["built-in", "plugins"])
def test_each_dataset_of_a_shared_prefix_is_what_its_producer_writes(
    report, target, images, schema
):
    output, errors = report(images, schema)[0].start().communicate()
    assert [run["phase"] for run in json.loads(output)] == ["Succeeded"] * 2, output + errors
    assert [rows(target, f"t{n}", "id") for n in range(3)] == [[(0,)], [(1,)], [(2,)]]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (None, "no Transform writes it"),
        ({"runtime": "generic-go", "image": "a:1"}, "its producer does not say which tables"),
        ({"cloudquery": {"skipDependentTables": False}}, "does not say which tables"),
        ({"inputs": [{"dataset": "inputs-0"}]}, 'its tables may be those of "outputs-1" too'),
    ],
)
def test_a_share_that_cannot_be_known_is_not_ready(report, change, said):
    package, objects = report(images=False)
    [export] = [it for it in objects if it["metadata"]["name"] == "export"]
    export["spec"] |= change or {}
    write(package.path / "dk.yaml", *(it for it in objects if change or it is not export))
    [message] = [it["message"] for it in problems(package.path) if it["severity"] == "error"]
    assert said in message and "set its spec.table" in message


def test_a_second_name_for_a_prefix_is_read_unless_tables_would_be_mixed(
    sync, source, target, lake
):
    source.query("CREATE TABLE a AS SELECT 1 id")
    export, load = sync(at(source, "*"), at(lake), name="export"), sync(at(lake), at(target, "t"))
    objects = list(yaml.safe_load_all((load.path / "dk.yaml").read_text()))
    written = datakit("DataSet", "written", store="store1", prefix="p")
    job = {
        "runtime": "generic-go",
        "image": "a:1",
        "inputs": [],
        "outputs": [{"dataset": "written"}],
    }
    write(load.path / "dk.yaml", *objects, written, datakit("Transform", "job", **job))
    export.succeeds()
    load.succeeds(load.start("run", "copy", "-ojson"))
    source.query("CREATE TABLE b AS SELECT 2 id")
    export.succeeds()
    assert "holds the tables a, b" in load.fails(load.start("run", "copy", "-ojson"))
    assert rows(target, "t", "id") == [(1,)]


@pytest.mark.parametrize("images", [False, True], ids=["built-in", "plugins"])
def test_no_rotate_is_one_fixed_file_a_table(sync, source, bucket, shared_example, images):
    plugin = shared_example("s3.destination") if images else None
    copy = sync(at(source, "t"), at(bucket, connection={"no_rotate": True}, plugin=plugin))
    source.query("CREATE TABLE t AS SELECT 1 id")
    copy.succeeds()
    keys = bucket.keys()
    for change, expected in (("UPDATE t SET id = 2", [2]), ("DELETE FROM t", [])):
        source.query(change)
        copy.succeeds()
        assert (bucket.keys(), in_bucket(bucket)) == (keys, [expected])


def test_no_rotate_never_replaces_rows_that_are_not_sent_again(
    sync, lake, bucket, target, shared_example
):
    def copy(**connection):
        connection |= {"no_rotate": True}
        place = at(bucket, connection=connection, plugin=shared_example("s3.destination"))
        return sync(at(lake), [place, at(target, "t")], incremental=True)

    for id_ in range(2):
        (lake / "p").mkdir(exist_ok=True)
        (lake / f"p/{id_}.json").write_text(json.dumps({"id": id_}))
        copy().succeeds()
    assert sorted(in_bucket(bucket)) == [[0], [1]]
    assert "remove no_rotate" in copy(path="{{TABLE}}.parquet").fails()


@pytest.mark.parametrize("old_name", ["old", "default/old"])
def test_a_renamed_transform_keeps_its_rows_and_files(sync, source, target, lake, old_name):
    source.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2)")
    route = at(source, "t"), [at(target, "t"), at(lake)]
    sync(*route, name="old").succeeds()
    before = files(lake)
    source.query("DELETE FROM t WHERE id = 1")
    sync(*route, name="new", sourceName=old_name).succeeds()
    assert rows(target, "t", "id, _cq_source_name") == [(2, "default/old")]
    assert files(lake) == before


def test_a_renamed_transform_keeps_its_cursors(sync, target, lake):
    (lake / "p").mkdir()
    (lake / "p/0.json").write_text('{"id": 1}')
    route = at(lake), at(target, "t")
    sync(*route, name="old", incremental=True).succeeds()
    assert sync(*route, name="new", incremental=True, sourceName="old").succeeds()["rows"] == 0
    assert len(tables(target)) == 2


@pytest.mark.parametrize(
    "flags", [[], ["--source", "in", "--destination", "out"]], ids=["example", "copy"]
)
def test_two_packages_of_one_name_share_no_connector(tmp_path, flags):
    def connector(team):
        dk("init", "shop", "--directory", tmp_path / team, *flags)
        [path] = (tmp_path / team / "connector").iterdir()
        found = yaml.safe_load(path.read_text())
        return {found["metadata"]["name"], found["spec"]["provider"]}

    assert not connector("first") & connector("second")
