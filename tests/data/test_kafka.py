"""The built-in Kafka connector, against a broker and another client."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from testbed import kafka
from testbed.system import free_port, wait_until
from tests.support.cli import problems
from tests.support.project import at, files, rows, tables

NUMBERS = "n integer"


@pytest.fixture
def topic(topics):
    return topics.create()


@pytest.fixture
def load(sync, topics, topic, target):
    def package(schema=NUMBERS, connection=None, **options):
        source = at(topics, topic=topic, schema=schema, connection=connection)
        return sync(source, at(target, "t"), **options)

    return package


def numbers(target):
    return (
        [n for (n,) in target.query("SELECT n FROM t ORDER BY n")] if "t" in tables(target) else []
    )


def test_declared_members_become_columns_and_each_message_is_read_once(topics, topic, load, target):
    package = load("n integer, price decimal, at timestamp, tags json, name string")
    first = b"""{"n": 1, "price": 0.10000000000000000001, "at": "2026-01-02T03:04:05+01:00",
                 "tags": [1], "x": 1}"""
    topics.send(topic, first, key="k", partition=2)
    assert "left out members that no schema declares: x" in package.notes()
    topics.send(topic, {"n": 2, "name": "é"}, None, key=b"\xff", partition=2)
    assert "tombstones" in package.notes() and package.succeeds()["rows"] == 0
    time = datetime(2026, 1, 2, 2, 4, 5, tzinfo=UTC)
    assert rows(target, "t", "n, price, at, tags, name, _partition, _offset, _key") == [
        (1, Decimal("0.10000000000000000001"), time, [1], None, 2, 0, "k"),
        (2, None, None, None, "é", 2, 1, "\\xff"),
    ]
    assert not topics.admin.list_consumer_groups().result().valid


def test_with_no_schema_the_message_is_one_column(topics, topic, load, target):
    topics.send(topic, {"a": {"b": 1}}, [1], None)
    load(schema=None).succeeds()
    assert rows(target, "t", "value") == [(None,), ([1],), ({"a": {"b": 1}},)]


@pytest.mark.parametrize(
    ("message", "problem"),
    [
        (b'{"n": secret', "the message is not JSON"),
        (b"\xff", "not UTF-8"),
        (b"[1]", "not a JSON object"),
        (b'{"n": "secret"}', 'column "n": the value is not a whole number'),
        (b'{"n": 1, "n": 2}', 'has "n" twice'),
    ],
)
def test_a_message_that_does_not_parse_stops_the_run_unless_skipped(
    topics, topic, load, target, message, problem
):
    topics.send(topic, {"n": 1}, message, {"n": 2}, partition=1)
    error = load().fails()
    assert "partition 1, offset 1" in error and problem in error and "secret" not in error
    assert numbers(target) == []
    assert "partition 1, offset 1" in load(connection={"skip_invalid": True}).notes()
    assert numbers(target) == [1, 2]


def test_only_committed_messages_are_read_and_markers_end_no_run_early(topics, topic, load, target):
    package, producer = load(), topics.transactional()

    def send(n):
        producer.begin_transaction()
        producer.produce(topic, json.dumps({"n": n}), partition=0)
        producer.flush()

    for n, end in enumerate([producer.commit_transaction, producer.abort_transaction] * 2):
        send(n)
        end()
    send(4)
    package.succeeds()
    assert numbers(target) == [0, 2]
    producer.commit_transaction()
    wait_until(lambda: len(topics.messages(topic)) == 3, "the commit's marker")
    package.succeeds()
    assert numbers(target) == [0, 2, 4]


def test_messages_that_were_removed_unread_are_named(topics, topic, load, target):
    topics.send(topic, {"n": 0}, partition=0)
    load().succeeds()
    topics.send(topic, *({"n": n} for n in (1, 2, 3)), partition=0)
    for done in topics.admin.delete_records([TopicPartition(topic, 0, 3)]).values():
        done.result()
    assert "partition 0 lost the offsets 1 to 2" in load().fails()
    assert "lost the offsets" in load(connection={"skip_lost": True}).notes()
    assert numbers(target) == [0, 3]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_topic_that_is_made_anew_is_not_read_from_its_middle(topics, topic, load, target, count):
    package = load()
    topics.send(topic, {"n": 0}, {"n": 0}, partition=0)
    package.succeeds()
    topics.admin.delete_topics([topic])[topic].result()
    wait_until(lambda: not topics.partitions(topic), "the topic to go")
    topics.send(topics.create(name=topic), *[{"n": 1}] * count, partition=0)
    assert "made anew" in package.fails()
    package.reset()
    package.succeeds()
    assert numbers(target) == [0, 0, *[1] * count]


def test_a_stream_finds_a_new_partition(topics, topic, load, target):
    with load(mode="streaming").streaming() as process:
        topics.send(topic, {"n": 1})
        wait_until(lambda: numbers(target) == [1], "the first message")
        topics.admin.create_partitions([NewPartitions(topic, 4)])[topic].result()
        wait_until(lambda: len(topics.partitions(topic)) == 4, "the partition")
        topics.send(topic, {"n": 2}, partition=3)
        wait_until(lambda: numbers(target) == [1, 2], "the second message")
    assert process.returncode == 0


def test_files_whose_cursor_is_lost_are_not_written_twice(sync, topics, topic, lake):
    package = sync(at(topics, topic=topic, schema=NUMBERS), at(lake, format="json"))
    topics.send(topic, {"n": 0})
    package.succeeds()
    for file in files(lake / "_datakit"):
        file.unlink()
    assert "no cursor says which" in package.fails()
    lines = [line for file in files(lake / "p") for line in file.read_text().splitlines()]
    assert [json.loads(line)["n"] for line in lines] == [0]


def test_rows_become_messages_keyed_as_javas_clients_would(sync, topics, source):
    source.query(
        """CREATE TABLE one (id int PRIMARY KEY, x numeric, b bytea);
           INSERT INTO one SELECT n, 1.10, 'a' FROM generate_series(1, 30) n;
           CREATE TABLE two (a int, b text, PRIMARY KEY (a, b)); INSERT INTO two VALUES (1, 'x')"""
    )
    one, two = topics.name(), topics.name()
    sync(at(source, "one"), at(topics, topic=one), name=one).succeeds()
    sync(at(source, "two"), at(topics, topic=two), name=two).succeeds()
    assert [message.key() for message in topics.messages(two)] == [b'{"a":1,"b":"x"}']
    found = {message.key(): message for message in topics.messages(one)}
    assert len(found) == 30 and found[b"7"].value().endswith(b'"id":7,"x":1.10,"b":"YQ=="}')
    # The murmur2 of "21" is -973932308, by the test vectors of Kafka's own client.
    assert found[b"21"].partition() == (-973932308 & 0x7FFFFFFF) % 3


def test_a_failed_run_shows_no_message(sync, topics, source):
    source.query("CREATE TABLE t AS SELECT nullif(n, 30000) AS n FROM generate_series(1, 30000) n")
    name, schema = topics.create(), [{"name": "n", "type": "integer", "required": True}]
    assert (
        "required"
        in sync(at(source, "t"), at(topics, topic=name, schema=schema), name=name).fails()
    )
    source.query(
        "CREATE TABLE large AS SELECT string_agg(md5(n::text), '') FROM generate_series(1, 99999) n"
    )
    assert "too large" in sync(at(source, "large"), at(topics, topic=name), name=name).fails()
    assert topics.messages(name) == []


def test_one_topic_goes_to_another_once(sync, topics, topic):
    name = topics.name()
    package = sync(at(topics, topic=topic, schema=NUMBERS), at(topics, topic=name), name=name)
    for n in range(2):
        topics.send(topic, {"n": n}, key="k")
        package.succeeds()
    assert [(it.key(), json.loads(it.value())["n"]) for it in topics.messages(name)] == [
        (b"k", 0),
        (b"k", 1),
    ]


def logins(broker):
    secure = {"brokers": [f"127.0.0.1:{broker.sasl}"], "tls_ca": broker.pem("ca.crt")}
    plain = secure | {"username": kafka.USER, "password": kafka.PASSWORD}
    certificate = {"tls_cert": broker.pem("client.crt"), "tls_key": f"{broker.home}/client.key"}
    return {
        "plain": plain,
        "scram": plain | {"sasl_mechanism": "SCRAM-SHA-512"},
        "certificate": secure | certificate | {"brokers": f"127.0.0.1:{broker.tls}"},
    }


@pytest.mark.parametrize("login", ["plain", "scram", "certificate"])
def test_tls_and_sasl_in_both_directions(sync, topics, topic, login):
    name, connection = topics.name(), logins(topics.broker)[login]
    topics.send(topic, {"n": 1})
    ends = (at(topics, topic=it, connection=connection) for it in (topic, name))
    sync(*ends, name=name).succeeds()
    assert [it["value"] for it in topics.values(name)] == [{"n": 1}]


def test_a_connection_that_fails_says_what_to_change(topics, load):
    good = logins(topics.broker)["scram"] | {"connect_timeout": 3}
    for change, fix in [
        ({"password": "wrong-password"}, "password and sasl_mechanism"),
        ({"tls_ca": topics.broker.pem("client.crt")}, "tls and tls_ca"),
        ({"brokers": f"localhost:{topics.broker.sasl}"}, "tls and tls_ca"),
        ({"brokers": f"127.0.0.1:{free_port()}"}, "brokers"),
    ]:
        error = load(connection=good | change).fails()
        assert fix in error and "wrong-password" not in error and kafka.PASSWORD not in error


def test_preview_discover_and_check(topics, topic, load):
    topics.send(topic, *({"n": n} for n in range(50)))
    for command, shown in [
        (["preview", "inputs-0"], "_offset"),
        (["discover", "store1"], f"topic: {topic}"),
        (["check", "store1"], "read: yes"),
    ]:
        output, errors = load().start(*command).communicate()
        assert shown in output, errors


def test_lint_refuses_what_a_topic_cannot_be(sync, topics, source, lake):
    for inputs, message in [
        (at(topics, "t"), "set spec.topic"),
        (at(topics, topic="t", format="csv"), "json or avro"),
        (at(topics, topic="t", watch={"query": "SELECT 1"}), "is not PostgreSQL"),
    ]:
        assert message in problems(sync(inputs, at(lake)).path)[0]["message"]
