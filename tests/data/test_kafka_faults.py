"""Kafka to PostgreSQL while the runner is killed: each committed message once, and no other."""

import json
import random
import threading

import pytest

from testbed.system import wait_until
from tests.data.test_kafka import NUMBERS, numbers
from tests.data.test_types import SEEDS
from tests.support.project import at


def produce(r, producer, topic, done, committed):
    sent = 0
    while not done.wait(0.02):
        batch = range(sent, sent := sent + r.choice([1, 10, 300]))
        producer.begin_transaction()
        for n in batch:
            producer.produce(topic, json.dumps({"n": n}), partition=r.randrange(3))
        producer.flush()
        if r.random() < 0.3:
            producer.abort_transaction()
        else:
            producer.commit_transaction()
            committed += batch


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_each_committed_message_arrives_exactly_once(sync, topics, target, seed):
    r, topic, done, committed = random.Random(seed), topics.create(), threading.Event(), []
    stream, batch = (
        sync(at(topics, topic=topic, schema=NUMBERS), at(target, "t"), mode=mode)
        for mode in ("streaming", "batch")
    )
    arguments = (random.Random(seed), topics.transactional(), topic, done, committed)
    writer = threading.Thread(target=produce, args=arguments)
    writer.start()
    try:
        for _ in range(10):
            before = len(numbers(target))
            with stream.streaming() as process:
                wait_until(lambda: len(numbers(target)) > before, "more rows")  # noqa: B023
                # As a pod that is thought dead would, a second run reads the same messages.
                rival = batch.start()
                done.wait(r.random() / 2)
                process.kill(), rival.kill()
                rival.communicate()
    finally:
        done.set()
        writer.join()
    wait_until(lambda: len(topics.messages(topic)) == len(committed), "the last marker")
    batch.succeeds()
    assert len(committed) > 100 and numbers(target) == committed
