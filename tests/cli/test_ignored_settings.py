"""What a sync would pass over in silence is an error in `lint`, and stops a run."""

import pytest

from tests.support.cli import problems, refusal, write
from tests.support.objects import datakit
from tests.support.workloads import connector, plugins, transform

CONNECTIONS = {
    "postgres": {"host": "127.0.0.1", "port": 1},
    "file": {"path": "lake"},
    "s3": {"bucket": "b", "endpoint": "http://127.0.0.1:1"},
    "kafka": {"brokers": "127.0.0.1:1"},
}
PLACES = {"postgres": {"table": "t"}, "kafka": {"topic": "t"}}


def columns(*names, **origins):
    named = [{"name": name, "type": "string"} for name in names]
    return named + [{"name": name, "type": "string", "from": it} for name, it in origins.items()]


def end(name, type_, connection=None, plugin=False, **spec):
    """A Connector, a Store and a DataSet, all of one name."""
    connection = CONNECTIONS[type_] | (connection or {})
    return [
        connector(name, type_, plugins(type_) if plugin else None),
        datakit("Store", name, connector=name, connection=connection),
        datakit("DataSet", name, store=name, **PLACES.get(type_, {"prefix": "p"}) | spec),
    ]


def other(name, **spec):
    return datakit("DataSet", name, store="users", table=name, **spec)


def copy(source=None, target=None, *more, **options):
    sync = transform("copy", ["users"], ["out"], cloudquery=options)
    return [*(source or end("users", "postgres")), *(target or end("out", "file")), sync, *more]


def drawn(origin, *more, declared=("id", "email")):
    source = end("users", "postgres", schema=columns(*declared))
    return copy(source, end("out", "file", schema=columns(email=origin)), *more)


def from_a_plugin_too(**options):
    both = transform("copy", ["api", "users"], ["out"], cloudquery=options)
    return [*copy()[:-1], *end("api", "postgres", plugin=True), both]


def written_by_a_plugin(connection):
    _, *rest = end("users", "postgres", connection)
    return [connector("users", "postgres", {"destination": "example.test/plugin:1"}), *rest]


SOURCE, DESTINATION = "cloudquery.sourceSpec", "cloudquery.destinationSpec"
REFUSED = [
    (copy(sourceSpec={"where": "id > 1"}), f"{SOURCE}.where", "DataSet's where"),
    (from_a_plugin_too(sourceSpec={"where": "id > 1"}), f"{SOURCE}.where", "DataSet's where"),
    (
        copy(written_by_a_plugin({"where": "id > 1", "any": 1})),
        "connection.where",
        "DataSet's where",
    ),
    (copy(destinationSpec={"encoding": "latin1"}), f"{DESTINATION}.encoding", "files are read"),
    (copy(sourceSpec={"tables": ["a"]}), f"{SOURCE}.tables", "the DataSet's table"),
    (copy(sourceSpec={"database": "other"}), f"{SOURCE}.database", "only from a Store"),
    (copy(sourceSpec={"schema": "other"}), f"{SOURCE}.schema", "only from a Store"),
    (copy(sourceSpec={"compression": "gzip"}), f"{SOURCE}.compression", "remove it"),
    (copy(destinationSpec={"compresion": "gzip"}), f"{DESTINATION}.compresion", '"compression"?'),
    (copy(destinationSpec={"path": "${HOME}"}), f"{DESTINATION}.path", "only in a Store"),
    (
        copy(destinationSpec={"format_spec": {"delimeter": ";"}}),
        f"{DESTINATION}.format_spec.delimeter",
        '"format_spec.delimiter"?',
    ),
    (copy(end("users", "postgres", {"sslMode": "require"})), "connection.sslMode", '"sslmode"?'),
    (copy(None, end("out", "file", {"path": 2024.10})), "connection.path", "in quotes"),
    (copy(None, end("out", "s3", {"acl": "private"})), "connection.acl", "connectionSchema"),
    (
        copy(None, end("out", "s3", {"server_side_encryption_configuration": {"kms": "k"}})),
        "connection.server_side_encryption_configuration.kms",
        "does not read this key",
    ),
    (copy(end("users", "kafka", {"group_id": "g"})), "connection.group_id", "kafka connector"),
    (drawn("users.mail"), "schema[0].from", 'no field "mail"; did you mean "email"?'),
    (drawn("user.mail"), "schema[0].from", "would be filled from users.email"),
    (drawn("crm.mail", other("crm")), "schema[0].from", "not from crm.mail"),
    (
        drawn(
            "crm.mail",
            other("crm", schema=columns("mail", "email")),
            transform("earlier", ["crm"], ["users"]),
            declared=(),
        ),
        "schema[0].from",
        "such as users.mail",
    ),
    (copy(end("users", "postgres", table="${SCHEMA}.t")), "table", "taken literally"),
    (copy(None, end("out", "postgres", table="t_{{YEAR}}")), "table", "taken literally"),
    (copy(end("users", "kafka", topic="${ENV}-t")), "topic", "taken literally"),
    (copy(skipTables=["${SECRET}"]), "cloudquery.skipTables[0]", "taken literally"),
    (copy(None, end("out", "file", prefix="${ENV}/p")), "prefix", "taken literally"),
    (copy(None, end("out", "file", prefix="p/{{YEAR}}")), "prefix", "only where a plugin writes"),
    (copy(end("users", "s3", plugin=True, prefix="{{YEAR}}")), "prefix", "where a plugin writes"),
    *(
        (copy(end("users", "file", prefix=prefix)), "prefix", "no glob")
        for prefix in ("logs/*.csv", "day-?", "{a,b}/c", "202[0-9]")
    ),
]


@pytest.mark.parametrize(("objects", "field", "said"), REFUSED, ids=[it[1] for it in REFUSED])
def test_it_is_an_error_at_its_field_and_nothing_runs(tmp_path, objects, field, said):
    package = write(tmp_path / "dk.yaml", *objects)
    (error,) = [it for it in problems(package) if it["severity"] == "error"]
    assert error["field"] == f"spec.{field}" and said in error["message"]
    assert said in refusal("run", "--from", package, "copy", cwd=tmp_path)


@pytest.mark.parametrize(
    ("source", "fields"),
    [(end("users", "postgres"), []), (end("users", "postgres", plugin=True), ["spec.verify"])],
)
def test_a_schedule_of_verify_is_flagged_where_nothing_can_be_compared(tmp_path, source, fields):
    *objects, sync = copy(source)
    sync["spec"]["verify"] = {"schedule": {"cron": "@weekly"}}
    found = problems(write(tmp_path / "dk.yaml", *objects, sync), "--strict")
    assert [it["field"] for it in found if "verify" in it["field"]] == fields
