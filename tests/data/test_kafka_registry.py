"""Topics behind a real schema registry, with Confluent's client at the other end."""

import importlib
import json
import secrets
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

from testbed.paths import ROOT
from testbed.system import free_port, run, wait_until
from tests.support.guides import Guide
from tests.support.project import at, rows, tables, types
from tests.support.schemas import BY_TOPIC, Field, record

NOON = datetime(2026, 1, 2, 12, 0, 0, 123456, tzinfo=UTC)
TOKEN = UUID(int=7)


@pytest.fixture
def topic(topics):
    return topics.create(partitions=1)


@pytest.fixture
def load(sync, topics, schemas, topic, target):
    def package(schema=None, mode="batch", **connection):
        source = at(topics, topic=topic, schema=schema, connection=schemas.connection | connection)
        return sync(source, at(target, "t"), mode=mode)

    return package


@pytest.fixture
def send(topics, schemas, topic):
    return lambda schema, *values: topics.send(topic, *schemas.avro(topic, schema, *values))


def logical(type_, name, **more):
    return {"type": type_, "logicalType": name, **more}


def defaulted(type_, default):
    return Field(type=type_, default=default)


def test_the_registrys_avro_schema_gives_the_columns(send, load, target):
    columns = {
        "id": ("long", -(2**63), "bigint"),
        "n": ("int", 2**31 - 1, "integer"),
        "ok": ("boolean", True, "boolean"),
        "ratio": ("double", 0.1, "double precision"),
        "endless": ("float", float("-inf"), "real"),
        "name": (["null", "string"], 'é "\\\n', "text"),
        "absent": (["null", "string"], None, "text"),
        "raw": ("bytes", b"\0\xff", "bytea"),
        "kind": ({"type": "enum", "name": "Kind", "symbols": ["A", "B"]}, "B", "text"),
        "price": (
            logical("bytes", "decimal", precision=38, scale=2),
            Decimal("-123456789012345678901234.50"),
            "numeric(38,2)",
        ),
        "day": (logical("int", "date"), date(1, 1, 1), "date"),
        "at": (logical("long", "timestamp-micros"), NOON, "timestamp with time zone"),
        "clock": (logical("long", "time-micros"), NOON.time(), "time without time zone"),
        "token": (logical("string", "uuid"), TOKEN, "uuid"),
        "tags": ({"type": "array", "items": "long"}, [2**63 - 1], "jsonb"),
        "counts": ({"type": "map", "values": "int"}, {"a": 1}, "jsonb"),
        "place": (record("Place", city="string"), {"city": "Oslo"}, "jsonb"),
    }
    schema, values, expected = ({k: it[n] for k, it in columns.items()} for n in range(3))
    send(record(**schema), values)
    load().succeeds()
    assert types(target, "t").items() >= expected.items()
    assert rows(target, "t", ", ".join(columns)) == [tuple(values.values())]


def test_versions_add_drop_rename_and_widen_columns(send, load, target):
    send(record(id="int", old="string", gone="string"), {"id": 1, "old": "a", "gone": "x"})
    renamed = Field(type="string", aliases=["old"])
    second = record(id="long", new=renamed, added=defaulted("int", 5))
    send(second, {"id": 2**40, "new": "b", "added": 6})
    load().succeeds()
    assert rows(target, "t", "id, new, added, gone") == [(1, "a", 5, "x"), (2**40, "b", 6, None)]
    third = record(id="long", new="string", late=defaulted(["null", "string"], None))
    send(third, {"id": 3, "new": "c", "late": "z"})
    load().succeeds()
    assert target.query("SELECT id, late FROM t ORDER BY id") == [
        (1, None),
        (3, "z"),
        (2**40, None),
    ]


def test_a_stream_takes_up_a_new_version(send, load, target):
    send(record(id="int"), {"id": 1})
    with load(mode="streaming").streaming() as process:
        wait_until(lambda: "t" in tables(target) and rows(target, "t", "id"), "the first message")
        send(record(id="int", note=defaulted("string", "")), {"id": 2, "note": "new"})
        wait_until(lambda: len(rows(target, "t", "id")) == 2, "the second message")
        assert target.query("SELECT note FROM t WHERE id = 2") == [("new",)]
    assert process.returncode == 0


def test_declared_columns_choose_among_the_schemas(send, load, target):
    send(
        record(id="int", userName="string", secret="string"),
        {"id": 1, "userName": "a", "secret": "s"},
    )
    load("id integer, user_name string").succeeds()
    assert rows(target, "t", "id, user_name") == [(1, "a")] and "secret" not in types(target, "t")


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    def module(text):
        name = f"p{secrets.token_hex(4)}"
        (tmp_path / f"{name}.proto").write_text(f'syntax = "proto3"; package {name}; {text}')
        run(
            [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--python_out=.", f"{name}.proto"],
            cwd=tmp_path,
        )
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module(f"{name}_pb2")

    return module


def test_protobuf_is_read_by_field_number(topics, schemas, topic, compiled, load, target):
    def send(type_, **values):
        serializer = ProtobufSerializer(type_, schemas.client, BY_TOPIC)
        topics.send(topic, *schemas.encode(serializer, topic, [type_(**values)]))

    fields = """uint64 id = 1; optional int32 maybe = 3; Kind kind = 4; repeated sint64 tags = 5;
                google.protobuf.Timestamp at = 6; bytes raw = 7; enum Kind {NEW = 0; PAID = 1;}"""
    start = 'import "google/protobuf/timestamp.proto"; message Other {bool b = 1;} message Row'
    first = compiled(f"{start} {{ string old = 2; {fields} }}").Row
    send(first, id=2**64 - 1, old="a", maybe=0, kind=1, tags=[-1], at=NOON, raw=b"\xff")
    send(first, id=1)
    load().succeeds()
    assert rows(target, "t", "id, old, maybe, kind, tags, at, raw") == [
        (1, "", None, "NEW", [], None, b""),
        (2**64 - 1, "a", 0, "PAID", [-1], NOON, b"\xff"),
    ]


def test_json_schema_gives_columns_too(topics, schemas, topic, load, target):
    properties = {
        "id": {"type": "integer"},
        "at": {"type": "string", "format": "date-time"},
        "note": {"type": ["null", "string"]},
    }
    schema = json.dumps({"title": "Row", "type": "object", "properties": properties})
    serializer = JSONSerializer(schema, schemas.client, conf=BY_TOPIC)
    values = [{"id": 1, "at": NOON.isoformat(), "note": None}]
    topics.send(topic, *schemas.encode(serializer, topic, values))
    load().succeeds()
    assert rows(target, "t", "id, at, note") == [(1, NOON, None)]


def test_a_framed_message_without_a_registry_names_the_setting(sync, topics, topic, send, target):
    send(record(id="int"), {"id": 1})
    source = at(topics, topic=topic, schema="id integer")
    error = sync(source, at(target, "t")).fails()
    assert "set schema_registry" in error and "skip_invalid" not in error


def test_a_registry_that_is_away_skips_nothing(send, load, target):
    send(record(id="int"), {"id": 1})
    away = {"schema_registry": f"http://127.0.0.1:{free_port()}", "max_retries": 0}
    assert "check the Store's schema_registry" in load(skip_invalid=True, **away).fails()
    assert tables(target) == []


@pytest.mark.parametrize("damage", [lambda it: it[:-1], lambda it: it + b"x"])
def test_a_damaged_message_is_invalid(topics, schemas, topic, load, target, damage):
    good, bad = schemas.avro(topic, record(text="string"), *[{"text": "abc"}] * 2)
    topics.send(topic, good, damage(bad))
    assert "offset 1" in load().fails()
    load(skip_invalid=True).succeeds()
    assert rows(target, "t", "text") == [("abc",)]


def test_rows_are_written_as_avro_that_confluents_client_reads(sync, topics, schemas, source):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, big bigint, price numeric(12, 2), free numeric,
                           day date, at timestamptz, token uuid, raw bytea,
                           tags int[], doc jsonb, gap text)"""
    )
    written = {
        **{
            "id": 1,
            "big": 2**63 - 1,
            "price": Decimal("-0.10"),
            "free": "1.500",
            "day": NOON.date(),
        },
        **{
            "at": NOON,
            "token": TOKEN,
            "raw": b"\xff",
            "tags": [1, None],
            "doc": '{"a": 1}',
            "gap": None,
        },
    }
    source.query(f"INSERT INTO t VALUES ({', '.join(['%s'] * len(written))})", *written.values())
    name = topics.name()
    package = sync(
        at(source, "t"), at(topics, topic=name, connection=schemas.connection), name=name
    )
    package.succeeds()
    source.query("ALTER TABLE t ADD late text DEFAULT 'new'")
    package.succeeds()
    first, second = (schemas.decode(name, message.value()) for message in topics.messages(name))
    assert first.items() >= written.items() and second["late"] == "new"
    assert schemas.client.get_versions(f"{name}-value") == [1, 2]


def test_the_guide(topics, schemas, target, tmp_path):
    topic = topics.create()
    schema = record(id="long", total=logical("bytes", "decimal", precision=12, scale=2))
    orders = ({"id": n, "total": Decimal(f"{n}.50")} for n in range(3))
    topics.send(topic, *schemas.avro(topic, schema, *orders))
    guide = Guide(ROOT / "docs/guides/schema-registry.md", {"shop.orders": topic})
    env = {"KAFKA_BROKERS": topics.broker.address, "SCHEMA_REGISTRY": schemas.url}
    printed = guide.follow(tmp_path, env | {"DATABASE_URL": target.dsn})
    assert "total" in printed
    assert rows(target, "orders", "id, total") == [(n, Decimal(f"{n}.50")) for n in range(3)]
