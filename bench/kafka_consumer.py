"""`kafka_consumer.py BROKERS REGISTRY TOPIC COUNT FILE`: Avro to Parquet, in Python."""

import sys

import pyarrow as pa
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext
from pyarrow import parquet

SCHEMA = pa.schema(
    {
        "id": pa.int64(),
        "customer": pa.int32(),
        "status": pa.string(),
        "email": pa.string(),
        "note": pa.string(),
        "total": pa.decimal128(12, 2),
        "weight": pa.float64(),
        "paid": pa.bool_(),
        "placed_at": pa.timestamp("us", "UTC"),
    }
)


def main(brokers: str, registry: str, topic: str, count: str, file: str) -> None:
    options = {"group.id": "peer", "enable.auto.commit": False, "fetch.queue.backoff.ms": 10}
    consumer, left = Consumer({"bootstrap.servers": brokers, **options}), int(count)
    partitions = consumer.list_topics(topic).topics[topic].partitions
    consumer.assign([TopicPartition(topic, partition, 0) for partition in partitions])
    client, by_topic = (
        SchemaRegistryClient({"url": registry}),
        {"subject.name.strategy.type": "TOPIC"},
    )
    decode, context = (
        AvroDeserializer(client, conf=by_topic),
        SerializationContext(topic, MessageField.VALUE),
    )
    with parquet.ParquetWriter(file, SCHEMA) as writer:
        while left:
            rows = [decode(it.value(), context) for it in consumer.consume(min(left, 50_000), 1)]
            writer.write_table(pa.Table.from_pylist(rows, SCHEMA))
            left -= len(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
