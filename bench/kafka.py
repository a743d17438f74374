"""Avro messages to Parquet, beside a consumer written with Confluent's client and pyarrow."""

import hashlib
import io
import json
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb
import fastavro
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from bench.data import Cost, save_package, take_turns, timed
from bench.results import Results
from testbed import kafka, schema_registry
from testbed.kube import Object
from testbed.paths import ROOT, program
from testbed.state import State
from testbed.system import Argv, environment

MESSAGES, MEMORY_MIB, TOPIC = 1_000_000, 150, "orders"
FIELDS = {
    "id": "long",
    "customer": "int",
    "status": "string",
    "email": "string",
    "note": ["null", "string"],
    "total": {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2},
    "weight": "double",
    "paid": "boolean",
    "placed_at": {"type": "long", "logicalType": "timestamp-micros"},
}


def orders() -> Iterator[dict[str, Any]]:
    for n in range(MESSAGES):
        noise = hashlib.md5(str(n).encode()).hexdigest()
        number = int(noise[:8], 16)
        yield {
            "id": n,
            "customer": number % 100_000,
            "status": ("new", "paid", "sent")[n % 3],
            "email": f"user{number}@example.test",
            "note": f"order {noise}" if n % 5 else None,
            "total": Decimal(number % 1_000_000).scaleb(-2),
            "weight": number / 7,
            "paid": n % 3 > 0,
            "placed_at": datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=n),
        }


def fill(brokers: str, registry: str) -> None:
    fields = [{"name": name, "type": type_} for name, type_ in FIELDS.items()]
    schema = {"type": "record", "name": "Order", "fields": fields}
    client = SchemaRegistryClient({"url": registry})
    frame = b"\0" + client.register_schema(f"{TOPIC}-value", Schema(json.dumps(schema))).to_bytes(4)
    admin = AdminClient({"bootstrap.servers": brokers})
    admin.create_topics([NewTopic(TOPIC, 3)])[TOPIC].result()
    options = {
        "enable.idempotence": True,
        "queue.buffering.max.messages": MESSAGES,
        "linger.ms": 100,
    }
    producer, parsed = (
        Producer({"bootstrap.servers": brokers, **options}),
        fastavro.parse_schema(schema),
    )
    for order in orders():
        body = io.BytesIO()
        fastavro.schemaless_writer(body, parsed, order)
        producer.produce(TOPIC, frame + body.getvalue(), str(order["id"]))
    producer.flush()


def ours(brokers: str, registry: str, folder: Path) -> Argv:
    roles, bus = ["source", "destination"], {"brokers": brokers, "schema_registry": registry}
    sides = {"inputs": [{"dataset": "in"}], "outputs": [{"dataset": "out"}]}
    objects: list[tuple[str, str, Object]] = [
        *(("Connector", it, {"type": it, "capabilities": roles}) for it in ("kafka", "file")),
        ("Store", "in", {"connector": "kafka", "connection": bus}),
        ("Store", "out", {"connector": "file", "connection": {"path": str(folder)}}),
        ("DataSet", "in", {"store": "in", "topic": TOPIC}),
        ("DataSet", "out", {"store": "out", "prefix": "p/", "format": "parquet"}),
        ("Transform", "copy", {"runtime": "cloudquery", **sides}),
    ]
    return [program("kubectl-dk"), "run", "copy", "--from", save_package(folder, objects)]


def measure(state: State, results: Results) -> None:
    brokers, registry = kafka.start(state).address, schema_registry.start(state)
    fill(brokers, registry)
    checksums = set()

    def contender(command: Callable[[Path], Argv]) -> Callable[[], Cost]:
        def run() -> Cost:
            folder = state.directory("parquet")
            cost = timed(
                command(folder), environment({"XDG_STATE_HOME": str(folder)}), folder / "log"
            )
            files = duckdb.read_parquet(f"{folder}/**/*.parquet")
            checksums.update(
                files.aggregate(f"count(*), sum(hash({', '.join(FIELDS)}))").fetchall()
            )
            if len(checksums) > 1 or min(checksums)[0] != MESSAGES:
                raise RuntimeError(f"the copies differ: {checksums}")
            return cost

        return run

    peer = [
        sys.executable,
        str(ROOT / "bench/kafka_consumer.py"),
        brokers,
        registry,
        TOPIC,
        str(MESSAGES),
    ]
    mine, theirs = take_turns(
        {
            "ours": contender(lambda folder: ours(brokers, registry, folder)),
            "peer": contender(lambda folder: [*peer, folder / "orders.parquet"]),
        }
    ).values()
    name = f"{MESSAGES:,} Avro messages to Parquet"
    results.add(
        f"{name}, seconds / confluent-kafka and pyarrow", mine.seconds, theirs.seconds, 1 / 3
    )
    results.add(f"{name}, peak MiB / confluent-kafka and pyarrow", mine.mebibytes, theirs.mebibytes)
    results.add(f"{name}, peak MiB / {MEMORY_MIB}", mine.mebibytes, MEMORY_MIB, 1)
