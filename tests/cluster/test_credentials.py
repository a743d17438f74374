"""Credentials reach the database unchanged, and nothing else."""

import base64
import json
import secrets

import pytest

from testbed import examples
from testbed.chart import KINDS
from testbed.system import wait_until
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.transform import Transform
from tests.support.workloads import table, transform, warehouse

PYTHON, DBT = "example.test/python:1", "example.test/user-stats:1"
BODY = base64.encodebytes(bytes(range(150, 256))).decode()
PEM = f"-----BEGIN TEST KEY-----\n{BODY}-----END TEST KEY-----\n"
AWKWARD_INSIDE = ['a"b', "a'b", "a\\b", "x: y #z", "p@ss/w:rd%41", "${HOME}", "$(PATH)", PEM]
AWKWARD_ALONE = ["007", "true"]
PASSWORDS = AWKWARD_INSIDE + AWKWARD_ALONE

LOG_IN = """
import os, psycopg
for name, dsn in sorted(os.environ.items()):
    if name.startswith("DK_STORE_DSN_"):
        print(*psycopg.connect(dsn).execute("SELECT current_user").fetchone())
"""


def logging_in(name, reads, writes, **spec):
    """Prints who it is in each of its Stores."""
    spec = {
        "runtime": "generic-python",
        "image": PYTHON,
        "command": ["python", "-c", LOG_IN],
    } | spec
    return transform(name, reads, writes, **spec)


def apply_stores(namespace, databases):
    """A Store and a DataSet for each, all with the same `${PG_PASSWORD}`. Gives their names."""
    names = [f"db{index}" for index in range(len(databases))]
    objects = []
    for name, database in zip(names, databases, strict=True):
        objects += [*warehouse(namespace.cluster, name, database), table(name, name)]
    namespace.apply(*objects)
    return names


@pytest.mark.parametrize("runtime", ["generic-go", "generic-python"])
def test_awkward_passwords_log_in_from_a_users_image(namespace, postgres, runtime):
    databases = [postgres.database(password) for password in PASSWORDS]
    names = apply_stores(namespace, databases)
    namespace.apply(logging_in("client", names[1:], names[:1], runtime=runtime))
    client = Transform(namespace, "client")
    assert client.log(client.run()).split() == [database.user for database in databases]


def test_awkward_passwords_log_in_from_plugins(namespace, postgres):
    databases = [postgres.database(password) for password in PASSWORDS]
    names = apply_stores(namespace, databases)
    for name, database in zip(names[:5], databases, strict=False):
        database.query(f"CREATE TABLE {name} AS SELECT current_user::text AS origin")
    namespace.apply(transform("copy", names[:5], names[5:]))
    Transform(namespace, "copy").run()
    for source, name, destination in zip(databases[:5], names[5:], databases[5:], strict=True):
        assert destination.query(f"SELECT origin FROM {name}") == [(source.user,)]


@pytest.mark.matrix
# A pod has one profile and dbt is slow to start, so what can share a password does.
@pytest.mark.parametrize(
    "password", ["{{ 1 }}" + "".join(AWKWARD_INSIDE), *AWKWARD_ALONE], ids=["text", *AWKWARD_ALONE]
)
def test_awkward_passwords_log_in_from_dbt(namespace, postgres, password):
    names = apply_stores(namespace, [postgres.database(password)])
    spec = {"runtime": "dbt", "image": DBT, "command": ["dbt", "debug", "--connection"]}
    namespace.apply(transform("dbt", [], names, **spec))
    dbt = Transform(namespace, "dbt")
    assert "OK connection ok" in dbt.log(dbt.run())


def test_a_password_shows_nowhere_even_when_a_plugin_quotes_it(
    cluster, operator, namespace, postgres
):
    marker = secrets.token_hex(8)
    database = postgres.database(f"p@ss/{marker}'")
    # libpq answers an unclosed bracket by quoting the whole URL.
    url = "postgresql://someone:${PG_PASSWORD}@[unclosed/quoted-back"
    provider = workloads.POSTGRES["spec"]["provider"]
    namespace.apply(
        *warehouse(cluster, "db", database),
        *workloads.copy_numbers(database),
        datakit("Store", "bad", connector=provider, connection={"connection_string": url}),
        workloads.login("bad", database),
        table("unreachable", "bad"),
        transform("quoted", ["unreachable"], ["copied"]),
        *workloads.scripted("api", url=url, fail="init"),
        workloads.login("api", database),
        table("failing", "api"),
        transform("stream", ["failing"], ["copied"], mode="streaming"),
        transform("dbt", ["numbers"], ["copied"], **workloads.shell("false") | {"runtime": "dbt"}),
    )
    copy, quoted, dbt = (Transform(namespace, name) for name in ("copy", "quoted", "dbt"))
    requests = [one.request() for one in (copy, quoted, dbt)]
    copy.succeeded(request=requests[0])
    failure = quoted.ended(request=requests[1])
    assert "quoted-back" in failure["message"]
    assert "quoted-back" in quoted.log(failure)
    assert dbt.ended(request=requests[2])["phase"] == "Failed"
    stream = Transform(namespace, "stream")
    stream.wait_printed(*stream.children("pods"), "quoted-back")
    wait_until(lambda: "quoted-back" in json.dumps(namespace.items("events")), "the event")

    plurals = (*KINDS, "jobs", "deployments", "pods", "events")
    places = {plural: json.dumps(namespace.items(plural)) for plural in plurals}
    for pod in namespace.items("pods"):
        for container in pod["spec"]["initContainers"] + pod["spec"]["containers"]:
            name = pod["metadata"]["name"], container["name"]
            places["/".join(name)] = namespace.log(*name)
    places["operator"] = operator.log()
    places["metrics"] = "".join(map(operator.metrics, operator.pods()))
    assert "quoted-back" in places["operator"]
    assert namespace.name in places["metrics"]
    assert [place for place, text in places.items() if marker in text] == []


def test_a_variable_of_the_transform_wins_over_the_stores_secret(cluster, namespace, database):
    own = {"name": "PG_PASSWORD", "valueFrom": {"secretRef": {"name": "own", "key": "it"}}}
    namespace.apply(
        workloads.POSTGRES,
        workloads.postgres_store(cluster, "db", database),
        workloads.login("db", database, "not-the-password"),
        examples.secret("own", {"it": database.password}),
        *workloads.copy_numbers(database, env=[own]),
        logging_in("client", [], ["copied"], env=[own]),
    )
    copy, client = Transform(namespace, "copy"), Transform(namespace, "client")
    request = copy.request()
    assert client.log(client.run()).split() == [database.user]
    copy.succeeded(request=request)


@pytest.mark.parametrize("kind", ["distroless", "glibc", "musl"])
def test_an_image_with_no_shell_gets_its_connection_string_encoded(namespace, postgres, kind):
    database = postgres.database("ab/cd+ef==")
    names = apply_stores(namespace, [database])
    image = f"example.test/env-{kind}:1"
    env = [{"name": "URL", "value": "jdbc:$(DK_STORE_DSN_DB0)"}]
    namespace.apply(logging_in("client", [], names, image=image, command=["/env"], env=env))
    client = Transform(namespace, "client")
    found = dict(line.split("=", 1) for line in client.log(client.run()).splitlines())
    assert f"//{database.user}:ab%2Fcd%2Bef%3D%3D@" in found["DK_STORE_DSN_DB0"]
    assert found["URL"] == "jdbc:" + found["DK_STORE_DSN_DB0"]


@pytest.mark.exclusive
def test_without_file_key_ref_or_a_command_only_what_changes_the_url_is_refused(
    redeploy, namespace, postgres
):
    redeploy({"fileKeyRef": False})
    plain, awkward = postgres.database("Passw0rd!"), postgres.database("p@ss/w:rd")
    names = apply_stores(namespace, [plain, awkward])
    own = {"image": "example.test/env-glibc:1", "command": []}
    namespace.apply(
        logging_in("plain", [], names[:1], **own), logging_in("awkward", [], names[1:], **own)
    )
    works, refused = Transform(namespace, "plain"), Transform(namespace, "awkward")
    request = refused.request()
    run = works.run()
    assert f"//{plain.user}:Passw0rd!@" in works.log(run)
    assert "fileKeyRef" not in json.dumps(works.pod(run)["spec"])

    message = refused.ended(request=request)["message"]
    assert "${PG_PASSWORD} needs percent-encoding" in message
    assert "set spec.command" in message
    assert awkward.password not in message

    namespace.apply(logging_in("awkward", [], names[1:]))
    assert refused.log(refused.run()).split() == [awkward.user]
