"""`init --source`, and `run`, `discover` and `preview` with `--from`."""

import json
import os
import pty
import re
import select
import sys

import duckdb
import pytest
import yaml

from testbed.s3 import CREDENTIALS
from tests.support.cli import dk, problems, refusal, write
from tests.support.faults import Gate, tapped
from tests.support.objects import datakit
from tests.support.project import at, files, put, rows
from tests.support.workloads import catalog, job

USERS = """CREATE TABLE users (id int PRIMARY KEY, email text, price numeric);
    INSERT INTO users SELECT n, 'u' || n || '@example.test', 1.50 FROM generate_series(1, 30) n"""


def text_of(package):
    return "".join(file.read_text() for file in files(package))


@pytest.mark.parametrize("exported", ["DATABASE_URL", "PGPASSWORD", None])
def test_two_commands_go_from_a_url_to_parquet(postgres, tmp_path, exported):
    database = postgres.database("p@ss/w?rd ${X}")
    database.query(USERS)
    values = {"DATABASE_URL": database.dsn, "PGPASSWORD": database.password}
    env = {exported: values[exported]} if exported else {}
    made = dk(
        "init", "shop", "--source", database.dsn, "--destination", "lake", cwd=tmp_path, env=env
    )
    assert "ss%2Fw" not in text_of(tmp_path / "shop") + made.stderr and "ss/w" not in text_of(
        tmp_path / "shop"
    )
    assert problems(tmp_path / "shop", "--strict") == []
    if not exported:
        assert "Export PGPASSWORD" in made.stderr
        assert "export PGPASSWORD" in refusal("run", "--from", tmp_path / "shop")
        env = {"PGPASSWORD": database.password}
    assert "shop: copied 30 rows" in dk("run", "--from", tmp_path / "shop", env=env).stdout
    assert len(duckdb.read_parquet(f"{tmp_path}/lake/users/*.parquet")) == 30


def test_init_between_a_bucket_and_databases(postgres, database, s3, tmp_path):
    database.query(f"{USERS}; CREATE TABLE other (id int)")
    bucket, second, third = (
        f"s3://{s3.root}/raw?endpoint={s3.endpoint}",
        postgres.database(),
        postgres.database(),
    )
    steps = [
        (
            database.dsn,
            bucket,
            ["--table", "public.u*", "--format", "avro"],
            {"PGPASSWORD": database.password},
        ),
        (bucket, second.dsn, [], {"PGPASSWORD": second.password}),
        (
            second.dsn,
            third.dsn,
            [],
            {"PGPASSWORD": second.password, "DESTINATION_PGPASSWORD": third.password},
        ),
    ]
    for index, (source, destination, flags, passwords) in enumerate(steps):
        ends = ["--source", source, "--destination", destination]
        dk("init", f"step{index}", *ends, *flags, cwd=tmp_path, env=CREDENTIALS)
        assert not any(
            it in text_of(tmp_path) for it in [*passwords.values(), *CREDENTIALS.values()]
        )
        dk("run", "--from", tmp_path / f"step{index}", env=CREDENTIALS | passwords)
    assert [key.split("/")[1] for key in s3.keys("raw")] == ["users"]
    assert rows(third, "users") == rows(database, "users")


@pytest.mark.parametrize(
    ("source", "said"),
    [
        ("oracle://u:hunter2@h/d", "oracle:// is not supported"),
        ("mysql://u:hunter2@h/d?charset=x", "a parameter is not one of ssl_mode"),
        ("postgresql://u:hunter2@h/d?sslmdoe=require", '"sslmdoe" is not supported'),
        ("postgresql://u:hunter2?x@h/d", "percent-encode"),
        ("host=h password=hunter2", "postgresql:// URL"),
        ("", "is its variable exported"),
        (".", "within the source"),
    ],
)
def test_init_refuses_what_it_cannot_copy(tmp_path, source, said):
    error = refusal("init", "x", "--source", source, "--destination", "out", cwd=tmp_path)
    assert said in error and "hunter2" not in error and files(tmp_path) == []


@pytest.fixture
def chain(tmp_path):
    """Syncs from prefix to prefix, whose names are against their order."""
    objects = [
        datakit("Connector", "file", type="file", capabilities=["source", "destination"]),
        datakit("Store", "disk", connector="file", connection={"path": "${ROOT}"}),
        *(
            datakit("DataSet", name, store="disk", prefix=name)
            for name in ("a", "b", "c", "d", "e")
        ),
    ]
    for name, source, to, spec in (
        ("z", "a", "b", {}),
        ("y", "b", "c", {}),
        ("stream", "a", "d", {"mode": "streaming"}),
    ):
        ends = {"inputs": [{"dataset": source}], "outputs": [{"dataset": to}]}
        objects.append(datakit("Transform", name, runtime="cloudquery", **ends, **spec))
    objects.append(job("own", inputs=[{"dataset": "c"}], outputs=[{"dataset": "e"}]))
    path = write(tmp_path / "dk.yaml", *objects)

    def run(*words):
        done = dk("run", "--from", path, *words, "-ojson", env={"ROOT": str(tmp_path)}, check=False)
        return done.returncode, [(it["name"], it["phase"]) for it in json.loads(done.stdout)]

    return run


def test_every_batch_sync_runs_after_those_that_it_reads(chain, tmp_path):
    put(tmp_path, "a/t/0.parquet", {"id": [1]})
    others = [("own", "Skipped"), ("stream", "Skipped")]
    assert chain() == (0, [("z", "Succeeded"), ("y", "Succeeded"), *others])
    assert len(files(tmp_path / "c/t")) == 1
    put(tmp_path, "a/t/1.parquet", b"damaged")
    assert chain() == (1, [("z", "Failed"), ("y", "Skipped"), *others])
    assert chain("y") == (0, [("y", "Succeeded")])
    assert chain("own") == (1, [("own", "Failed")])
    assert 'did you mean "stream"' in refusal("run", "--from", tmp_path / "dk.yaml", "straem")


def test_a_program_gets_the_variables_of_its_pod(tmp_path):
    objects = catalog("postgres")
    objects[1]["spec"]["secrets"] = {"username": "u", "password": "${PW}"}
    env = [{"name": "A", "value": "$(DK_STORE_TYPE_DB) $$(A) $5"}]
    env += [{"name": "TOKEN", "valueFrom": {"secretKeyRef": {"name": "s", "key": "k"}}}]
    path = write(tmp_path / "dk.yaml", *objects, job(runtime="dbt", env=env))
    script = """import json, os, pathlib
profile = pathlib.Path(os.environ["DBT_PROFILES_DIR"], "profiles.yml").read_text()
print(json.dumps({**os.environ, "profile": profile}))
exit(3)"""
    words = ["run", "--from", path, "job", "--", sys.executable, "-c", script]
    assert "TOKEN comes from a Secret" in refusal(*words, env={"PW": "x"})
    done = dk(*words, env={"PW": "x", "DB_PW": "a/$(b)", "TOKEN": "t"}, check=False)
    found = json.loads(done.stdout)
    assert done.returncode == 3 and found["DK_RUN_ID"].startswith("job-")
    assert found["DK_STORE_DSN_DB"] == "postgresql://u:a%2F%24%28b%29@db.example.test"
    assert json.loads(found["DK_INPUTS"]) == [{"dataset": "raw", "store": "db", "table": "raw"}]
    assert found["A"] == "postgres $(A) $5" and "db.example.test" in found["profile"]
    assert not os.access(found["DBT_PROFILES_DIR"], os.F_OK)


def test_an_image_needs_a_plugin_to_stand_in(sync, database, tmp_path, shared_example):
    database.query(USERS)
    copy = sync(at(database, "users", plugin=shared_example("postgres.source")), at(tmp_path))
    assert copy.succeeds()["outputs"] == [{"dataset": "outputs-0", "rows": 30}]
    copy.flags = []
    assert "give --plugin store1=ADDRESS" in copy.fails()


def test_a_long_run_shows_progress_on_a_terminal(sync, database, tmp_path):
    database.query(f"{USERS}; CREATE TABLE zebras (id int)")
    near, far = pty.openpty()
    with tapped(database, gate := Gate(b'ONLY "public"."zebras"')) as held:
        copy = sync(at(held, "public.*"), at(tmp_path), concurrency=1)
        copy.env["TERM"] = "xterm"
        process, shown = copy.start(stderr=far), b""
        os.close(far)
        with gate:
            while not re.search(rb"copy: (\[[#-]+\] \d+%, )?30 rows, [^\r]* rows/s", shown):
                assert select.select([near], [], [], 20)[0], shown
                shown += os.read(near, 1000)
        copy.succeeds(process)


def output_of(package, *words):
    process = package.start(*words)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output


def test_what_discover_prints_is_a_contract_that_holds(sync, database, tmp_path):
    database.query(USERS)
    copy = sync(at(database, "users"), at(tmp_path))
    copy.succeeds()
    table, folder = (
        yaml.safe_load(output_of(copy, "discover", *words))["spec"]
        for words in (["store1"], ["store2", "--prefix", "p/"])
    )
    assert (table["table"], folder["prefix"], folder["table"]) == ("public.users", "p/", "users")
    assert [column["type"] for column in table["schema"]] == ["integer", "string", "decimal"]
    assert folder["schema"] == table["schema"]
    back = sync(at(tmp_path, "users", prefix="p/"), at(database, "back", schema=table["schema"]))
    assert back.succeeds()["rows"] == 30


@pytest.mark.parametrize("dataset", ["inputs-0", "outputs-0"])
def test_preview_masks_pii_unless_asked(sync, database, tmp_path, dataset):
    database.query(USERS)
    schema = [{"name": "id", "type": "integer"}, {"name": "email", "type": "string", "pii": True}]
    marked = {"schema": schema, "classification": "internal"}
    copy = sync(at(database, "users", **marked), at(tmp_path, format="csv", **marked))
    copy.succeeds()
    lines = output_of(copy, "preview", dataset).splitlines()
    assert [line.split()[:2] for line in lines] == [
        ["id", "email"],
        *([str(n), "***"] for n in range(1, 11)),
    ]
    (table,) = json.loads(output_of(copy, "preview", dataset, "--show-pii", "--rows=1", "-ojson"))
    assert [row[:2] for row in table["rows"]] == [["1", "u1@example.test"]]


def test_lint_knows_the_keys_and_formats_of_built_in_connectors(sync, database, tmp_path):
    copy = sync(at(database, "t", connection={"sslmdoe": "require"}), at(tmp_path))
    (found,) = problems(copy.path)
    assert (found["severity"], found["field"]) == ("error", "spec.connection.sslmdoe")
    assert 'did you mean "sslmode"' in found["message"]
    assert (
        '"orc"' in problems(sync(at(database, "t"), at(tmp_path, format="orc")).path)[0]["message"]
    )
