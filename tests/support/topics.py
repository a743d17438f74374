"""Topics, as another client of Kafka writes and reads them."""

import json
import secrets
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from testbed.system import PATIENCE, wait_until

QUIET = {"log_level": 0}


def encode(value):
    return value if isinstance(value, bytes | None) else json.dumps(value).encode()


class Topics:
    def __init__(self, broker):
        self.broker, self.config = broker, {"bootstrap.servers": broker.address} | QUIET
        self.admin = AdminClient(self.config)

    def name(self):
        return f"topic-{secrets.token_hex(4)}"

    def create(self, partitions=3, name=None):
        name = name or self.name()
        self.admin.create_topics([NewTopic(name, partitions)])[name].result()
        wait_until(lambda: len(self.partitions(name)) == partitions, name)
        return name

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=PATIENCE).topics.get(topic)
        return found.partitions if found else {}

    def send(self, topic, *values, **options):
        producer, errors = Producer(self.config | {"enable.idempotence": True}), []
        for value in values:
            producer.produce(
                topic, encode(value), on_delivery=lambda error, _: errors.append(error), **options
            )
        assert producer.flush(PATIENCE) == 0 and not any(errors)

    def transactional(self):
        producer = Producer(self.config | {"transactional.id": secrets.token_hex(4)})
        producer.init_transactions(PATIENCE)
        return producer

    def messages(self, topic):
        """Those that are committed, in order within each partition."""
        options = {"group.id": "test", "enable.partition.eof": True, "enable.auto.commit": False}
        left, found = set(self.partitions(topic)), []
        with closing(Consumer(self.config | options | {"fetch.wait.max.ms": 20})) as consumer:
            consumer.assign([TopicPartition(topic, partition, -2) for partition in left])
            while left:
                message = consumer.poll(PATIENCE)
                if not message.error():
                    found.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    left.discard(message.partition())
        return found

    def values(self, topic):
        return [json.loads(message.value()) for message in self.messages(topic)]
