"""Debezium's envelope: from its own engine, by hand, and from our replication."""

import json
import subprocess
from contextlib import contextmanager
from decimal import Decimal

import pytest
from confluent_kafka import Producer

from testbed.kafka import QUICK_START
from testbed.paths import CACHE, ROOT, existing
from tests.support.outputs import TABLES
from tests.support.project import at, rows
from tests.support.replication import large
from tests.support.verify import assert_equal

ENVELOPE = {"envelope": "debezium"}
LOGICAL = {"replication": "logical"}
EVERY_TYPE = {
    "small smallint": "-32768",
    "big bigint": "9223372036854775807",
    "price numeric(12, 2)": "-1234567890.10",
    "free numeric": "12345678901234567890.0123456789012345678900",
    "single real": "0.1",
    "twice double precision": "1e-300",
    "ok boolean": "true",
    "name varchar(20)": "E'é \"\\\\\\n'",
    "raw bytea": "'\\x00ff'",
    "day date": "'1969-12-31'",
    "clock time": "'23:59:59.999999'",
    "local timestamp": "'1900-01-02 03:04:05.678901'",
    "coarse timestamp(3)": "'2026-01-02 03:04:05.678'",
    "at timestamptz": "'2026-01-02 03:04:05.678901+05:30'",
    "token uuid": "gen_random_uuid()",
    "doc jsonb": """'{"a": [1.10, null]}'""",
    "body text": large(1),
}


@contextmanager
def debezium(database):
    """Its embedded engine, with its defaults. Gives the key and the value of each event."""
    jars = existing(CACHE / "debezium", "testbed/setup debezium")
    settings = {
        "name": "test",
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "offset.storage": "org.apache.kafka.connect.storage.MemoryOffsetBackingStore",
        "database.hostname": "127.0.0.1",
        "database.port": database.port,
        "database.user": database.user,
        "database.password": database.password,
        "database.dbname": database.name,
        "plugin.name": "pgoutput",
        "slot.name": database.name,
        "topic.prefix": "shop",
        "table.include.list": "public.wide",
        "publication.autocreate.mode": "filtered",
    }
    argv = ["java", *QUICK_START, "-cp", f"{jars}/*", ROOT / "testbed/debezium/Print.java"]
    argv += [f"{name}={value}" for name, value in settings.items()]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, encoding="utf-8") as child:
        try:
            events = (it.rstrip("\n").split("\t") for it in child.stdout if it.startswith("shop."))
            yield ((key, None if value == "null" else value) for _, key, value in events)
        finally:
            child.kill()


def test_what_debezium_read_from_a_table_becomes_an_equal_table(sync, topics, shop, target):
    topic, values = topics.create(), ", ".join(EVERY_TYPE.values())
    shop.query(
        f"""CREATE TABLE wide (id int PRIMARY KEY, {", ".join(EVERY_TYPE)});
            INSERT INTO wide SELECT n, {values} FROM generate_series(1, 5) n;
            INSERT INTO wide VALUES (6)"""
    )
    mirror = sync(at(topics, topic=topic, connection=ENVELOPE), at(target, "wide"))
    direct = sync(at(shop, "wide"), at(target, "wide"))

    def forward(events, last_id):
        producer = Producer(topics.config)
        for key, value in events:
            producer.produce(topic, value, key)
            if json.loads(key)["payload"]["id"] == last_id:
                break
        assert producer.flush() == 0
        mirror.succeeds()
        assert_equal(direct)

    with debezium(shop) as events:
        forward(events, 6)
        shop.query(
            f"""UPDATE wide SET price = 1 WHERE id = 1; DELETE FROM wide WHERE id = 2;
                UPDATE wide SET id = 30, body = 'moved' WHERE id = 3;
                UPDATE wide SET name = NULL WHERE id = 4;
                INSERT INTO wide SELECT 7, {values}"""
        )
        forward(events, 7)
        shop.query("ALTER TABLE wide ADD late int; INSERT INTO wide (id, late) VALUES (8, 1)")
        forward(events, 8)
    assert target.query("SELECT array_agg(id ORDER BY id) FROM wide") == [([1, 4, 5, 6, 7, 8, 30],)]


def change(op, id_, **row):
    side = "before" if op == "d" else "after"
    return {"id": id_}, {"before": None, "after": None, "op": op, side: {"id": id_, **row}}


def send(topics, topic, *changes):
    for key, value in changes:
        topics.send(topic, value, key=json.dumps(key))


@pytest.mark.parametrize("output", TABLES, indirect=True)
def test_changes_without_schemas_are_applied_to_each_kind_of_table(sync, topics, output):
    output.files_of = topic = topics.create(name=topics.name().replace("-", "_"))
    source = at(topics, topic=topic, schema="id integer, v string", connection=ENVELOPE)
    package = sync(source, output.at())
    send(topics, topic, change("r", 1, v="a"), change("c", 2, v="b"), change("c", 3, v="c"))
    package.succeeds()
    unchanged = change("u", 3, v="__debezium_unavailable_value")
    send(topics, topic, change("u", 1, v="z"), change("d", 2), ({"id": 2}, None), unchanged)
    package.succeeds()
    assert output.rows("id, v") == [(1, "z"), (3, "c")]


def test_history_of_a_topic_needs_a_database(sync, topics, target, lake):
    topic = topics.create()
    send(topics, topic, change("c", 1), change("d", 1))
    source = at(topics, topic=topic, schema="id integer", connection=ENVELOPE)
    assert "only a database" in sync(source, at(lake, format="delta", history="scd2")).fails()
    sync(source, at(target, "t", history="softDelete")).succeeds()
    assert rows(target, "t", "id, _dk_deleted_at IS NOT NULL") == [(1, True)]


def test_a_message_that_is_no_change_is_invalid(sync, topics, target):
    topic = topics.create(partitions=1)
    send(topics, topic, change("c", 1), ({"id": 2}, {"id": 2}))
    source = at(topics, topic=topic, schema="id integer", connection=ENVELOPE)
    assert "offset 1: the message has no op" in sync(source, at(target, "t")).fails()


@pytest.mark.parametrize("format_", ["json", "avro"])
def test_replication_through_a_topic_gives_an_equal_table(
    sync, topics, shop, target, request, format_
):
    schemas = request.getfixturevalue("schemas") if format_ == "avro" else None
    name, connection = topics.name(), ENVELOPE | (schemas.connection if schemas else {})
    topic = at(topics, topic=name, connection=connection)
    shop.query(
        "ALTER TABLE t ADD price numeric(8, 2) DEFAULT 1.5, ADD at timestamptz DEFAULT now()"
    )
    there, back = sync(at(shop, "t"), topic, name=name, **LOGICAL), sync(topic, at(target, "t"))
    for statement in [
        "SELECT",
        f"DELETE FROM t WHERE id = 1; UPDATE t SET email = {large(1)} WHERE id = 2",
        "UPDATE t SET country = 'FI' WHERE id = 2; UPDATE t SET id = 30 WHERE id = 3",
        "INSERT INTO t (id) VALUES (4); TRUNCATE t; INSERT INTO t SELECT generate_series(5, 15)",
    ]:
        shop.query(statement)
        there.succeeds()
        back.succeeds()
        assert rows(target, "t") == rows(shop, "t"), statement
    assert_equal(sync(at(shop, "t"), at(target, "t")))

    def decode(message):
        return schemas.decode(name, message) if schemas else json.loads(message)["payload"]

    messages = [it.value() for it in topics.messages(name)]
    (deleted,) = (
        it
        for it in map(decode, filter(None, messages))
        if it["op"] == "d" and it["before"]["id"] == 1
    )
    assert deleted["after"] is None and None in messages
    assert not schemas or decode(messages[-1])["after"]["price"] == Decimal("1.50")
