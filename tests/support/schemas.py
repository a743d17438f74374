"""A schema registry, through Confluent's own client."""

import json

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

# Not every registry has the API that the client's default asks.
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


class Field(dict):
    """Stands for a field that has more than a type."""


def record(name="Row", /, **fields):
    described = (it if isinstance(it, Field) else {"type": it} for it in fields.values())
    members = [{"name": field} | it for field, it in zip(fields, described, strict=True)]
    return {"type": "record", "name": name, "fields": members}


class Schemas:
    def __init__(self, url):
        self.url, self.client = url, SchemaRegistryClient({"url": url})
        self.connection = {"schema_registry": url}

    def encode(self, serializer, topic, values, part=MessageField.VALUE):
        return [serializer(value, SerializationContext(topic, part)) for value in values]

    def avro(self, topic, schema, *values, part=MessageField.VALUE):
        serializer = AvroSerializer(self.client, json.dumps(schema), conf=BY_TOPIC)
        return self.encode(serializer, topic, values, part)

    def decode(self, topic, message, part=MessageField.VALUE):
        deserializer = AvroDeserializer(self.client, conf=BY_TOPIC)
        return deserializer(message, SerializationContext(topic, part))
