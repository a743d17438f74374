"""Messages in envelopes and with other spellings, and a broker that stops answering."""

import os
import signal
from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition

from testbed import kafka
from testbed.system import wait_until
from tests.support.project import at, rows, tables
from tests.support.topics import Topics

UNCOMMITTED = {"isolation.level": "read_uncommitted"}
CHANGE = {"before": None, "after": {"id": 7}, "op": "c", "source": {}, "ts_ms": 1}


@pytest.fixture
def topic(topics):
    return topics.create(partitions=1)


@pytest.fixture
def load(sync, topics, topic, target):
    def package(schema, **connection):
        return sync(at(topics, topic=topic, schema=schema, connection=connection), at(target, "t"))

    return package


def enveloped(payload):
    return {"schema": {"type": "struct"}, "payload": payload}


def test_connects_envelope_is_unwrapped_and_names_are_matched(topics, topic, load, target):
    messages = [enveloped({"id": 7, "userName": "a"}), enveloped(None), {"ID": 8, "User Name": "b"}]
    topics.send(topic, *messages, {"id": 9, "op": "x", "after": 1})
    load("id integer, user_name string").succeeds()
    assert rows(target, "t", "id, user_name") == [(7, "a"), (8, "b"), (9, None)]


@pytest.mark.parametrize("message", [{"other": 1}, {}, enveloped({"other": 1})])
def test_a_message_with_no_declared_member_is_an_error(topics, topic, load, target, message):
    topics.send(topic, {"id": 1}, message)
    assert "offset 1: the message has none of the declared members" in load("id integer").fails()
    load("id integer", skip_invalid=True).succeeds()
    assert rows(target, "t", "id") == [(1,)]


@pytest.mark.parametrize("message", [CHANGE, enveloped(CHANGE)])
def test_debeziums_envelope_is_refused_unless_it_is_declared(topics, topic, load, target, message):
    topics.send(topic, message)
    error = load("id integer, op string", skip_invalid=True).fails()
    assert "set envelope: debezium" in error and tables(target) == []
    load("op string, before json, after json").succeeds()
    assert rows(target, "t", "op, after") == [("c", {"id": 7})]


def test_a_topic_is_copied_again_only_while_it_has_every_message(topics, topic, load, target):
    producer = topics.transactional()
    for id_ in (1, 2):
        producer.begin_transaction()
        producer.produce(topic, f'{{"id": {id_}, "v": 5, "w": 6}}')
        producer.commit_transaction()
    wait_until(lambda: len(topics.messages(topic)) == 2, "the commits' markers")
    load("id integer").succeeds()
    load("id integer, v integer").succeeds()
    assert rows(target, "t", "id, v") == [(1, 5), (2, 5)]
    for done in topics.admin.delete_records([TopicPartition(topic, 0, 1)]).values():
        done.result()
    load("id integer, v integer, w integer").run()
    assert rows(target, "t", "id, v") == [(1, 5), (2, 5)]


@pytest.mark.soak
def test_a_broker_that_goes_silent_ends_a_source_and_a_destination(sync, bed, source, target):
    broker = kafka.start(bed.state)
    server, topics = bed.state.process(broker.name), Topics(broker)
    incoming, outgoing = topics.create(), topics.create()
    topics.send(incoming, {"id": 1})
    source.query("CREATE TABLE t AS SELECT n AS id FROM generate_series(1, 3000000) n")
    stream = sync(
        at(topics, topic=incoming, schema="id integer"), at(target, "t"), mode="streaming"
    )
    export = sync(at(source, "t"), at(topics, topic=outgoing), name="export")

    def has_begun():
        with closing(Consumer(topics.config | {"group.id": "test", **UNCOMMITTED})) as consumer:
            return consumer.get_watermark_offsets(TopicPartition(outgoing, 0))[1] > 0

    try:
        with stream.streaming() as process:
            wait_until(lambda: "t" in tables(target), "the first message")
            exporting = export.start()
            wait_until(has_begun, "the first rows")
            os.kill(server.pid, signal.SIGSTOP)
            assert "Kafka has not acknowledged" in export.fails(exporting)
            wait_until(lambda: "Kafka at" in stream.log(), "the stream's error")
            os.kill(server.pid, signal.SIGCONT)
            assert process.poll() != 0
    finally:
        server.stop(signal.SIGKILL)


def test_headers_are_a_column_and_go_on_to_another_topic(sync, topics, topic, load, target):
    headers = [("trace", b"a"), ("hop", b"1"), ("hop", b"2"), ("raw", b"\xff"), ("none", None)]
    topics.send(topic, {"id": 1}, headers=headers, key=b"\0\xff")
    topics.send(topic, {"id": 2})
    load("id integer").succeeds()
    expected = {"trace": "a", "hop": ["1", "2"], "raw": "\\xff", "none": None}
    assert rows(target, "t", "id, _headers") == [(1, expected), (2, None)]
    name = topics.create(partitions=1)
    sync(at(topics, topic=topic, schema="id integer"), at(topics, topic=name), name=name).succeeds()
    first = topics.messages(name)[0]
    assert (first.key(), sorted(first.headers(), key=str)) == (b"\0\xff", sorted(headers, key=str))


@pytest.mark.parametrize("schema", ["id integer, v string", "id integer, v json", None])
def test_a_nul_for_postgres_is_skipped_and_counted(topics, topic, load, target, schema):
    topics.send(topic, {"id": 1, "v": "a\0b"}, {"id": 2, "v": "\\u0000"})
    assert "offset" in load(schema).fails()
    assert "messages that do not parse: 1;" in load(schema, skip_invalid=True).notes()
    assert rows(target, "t", "_offset") == [(1,)]


def test_an_aborted_transaction_before_an_open_one_holds_up_no_run(topics, topic, load, target):
    topics.send(topic, {"id": 1})
    first, second = topics.transactional(), topics.transactional()
    for producer in (first, second):
        producer.begin_transaction()
        producer.produce(topic, '{"id": 2}')
        producer.flush()
    first.abort_transaction()
    load("id integer").succeeds()
    assert rows(target, "t", "id") == [(1,)]
    second.commit_transaction()
    wait_until(lambda: len(topics.messages(topic)) == 2, "the commit's marker")
    load("id integer").succeeds()
    assert rows(target, "t", "id") == [(1,), (2,)]
