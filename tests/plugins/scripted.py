"""A source and destination that does what its spec says: `python scripted.py serve`.

It needs only CloudQuery's Python SDK, so this one file makes an image.
`go_sdk.py` makes it behave as a plugin on the Go SDK does.

Environment:
    SCRIPTED_LISTEN_DELAY   seconds to wait before listening
    SCRIPTED_CRASH          if set, exit 1 at once
    SCRIPTED_SPEC           JSON merged over every spec, for a Store whose dialect builds the spec

Spec (other keys are ignored, but `batch_size` must be a number):
    tables        a `Script` for each table's name
    journal       a file that gets a JSON line for each call and each message written
    fail          init, sync, write or close: fail there, quoting the spec; die: exit while writing
    write_pause   seconds to sleep after each message written
    lockstep      a destination's journal: send each message only once it has the one before
    holds_rows    save each cursor, and never send its rows
    checkpoints   send cursors in the stream, and not to the backend
"""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import grpc
import pyarrow as pa
from cloudquery.discovery_v1 import discovery_pb2_grpc
from cloudquery.plugin_v3 import arrow, plugin_pb2_grpc
from cloudquery.plugin_v3 import plugin_pb2 as pb
from cloudquery.sdk import message, plugin, schema
from cloudquery.sdk.internal.servers.discovery_v1.discovery import DiscoveryServicer
from cloudquery.sdk.internal.servers.plugin_v3 import PluginServicer
from cloudquery.sdk.plugin.plugin import Options
from cloudquery.sdk.serve.plugin import PluginCommand
from cloudquery.sdk.stateclient.stateclient import StateClientBuilder
from cloudquery.sdk.types import JSONType, UUIDType

SPEC_SCHEMA = {"type": "object", "properties": {"batch_size": {"type": "integer"}}}
POINT = pa.struct([("x", pa.float64()), ("tags", pa.list_(pa.string()))])
RICH_COLUMNS = {
    "flag": (pa.bool_(), True),
    "big": (pa.uint64(), 2**64 - 1),
    "price": (pa.decimal128(10, 2), Decimal("12.50")),
    "raw": (pa.binary(), b"\x00\xff"),
    "day": (pa.date32(), date(2026, 3, 8)),
    "at": (pa.timestamp("us", "UTC"), datetime(2026, 3, 8, 1, 2, 3, 456789, UTC)),
    "uid": (UUIDType(), bytes(range(16))),
    "doc": (JSONType(), b'{"a": [1]}'),
    "uids": (pa.list_(UUIDType()), [bytes(16), None]),
    "point": (POINT, {"x": 0.1, "tags": ["é", None]}),
    "path": (pa.list_(POINT), [{"x": None, "tags": []}]),
    "counts": (pa.map_(pa.string(), pa.int32()), [("a", 1), ("b", None)]),
}


@dataclass
class Script:
    """A table of `id` (the key), `name` and `email`."""

    rows: int = 3
    first: int = 0
    batch: int = 1000
    # Text that each name starts with, and how many times it is repeated.
    name: str = "n"
    repeat: int = 1
    # Add RICH_COLUMNS, null in every odd row.
    rich: bool = False
    incremental: bool = False
    parent: str | None = None
    # After the rows: the ids to delete, and then `error`, `die` or `hang`.
    delete: list[int] = field(default_factory=list)
    then: str | None = None

    def table(self, name):
        columns = [
            schema.Column("id", pa.int64(), primary_key=True, not_null=True),
            schema.Column("name", pa.string()),
            schema.Column("email", pa.string(), unique=True),
        ]
        if self.rich:
            columns += [schema.Column(name, kind) for name, (kind, _) in RICH_COLUMNS.items()]
        parent = self.parent and schema.Table(self.parent, [])
        return schema.Table(name, columns, parent=parent, is_incremental=self.incremental)

    def records(self, announced, cursor, shard):
        ids = range(int(cursor or self.first), self.first + self.rows)[shard[0] :: shard[1]]
        for start in range(0, len(ids), self.batch):
            yield self.record(announced, ids[start : start + self.batch])

    def record(self, announced, ids):
        names = [f"{self.name * self.repeat}{n}" for n in ids]
        columns = [pa.array(ids), pa.array(names), pa.array([f"{n}@example.test" for n in ids])]
        for kind, value in RICH_COLUMNS.values() if self.rich else ():
            storage = pa.list_(pa.binary(16)) if kind == pa.list_(UUIDType()) else kind
            columns.append(pa.array([None if n % 2 else value for n in ids], storage).cast(kind))
        return pa.record_batch(columns, schema=announced)


class Scripted(plugin.Plugin):
    def __init__(self):
        super().__init__("scripted", "v0.1.0", Options(json_schema=json.dumps(SPEC_SCHEMA)))
        self.spec, self.shard = {}, (0, 1)

    def note(self, event, **details):
        if path := self.spec.get("journal"):
            with Path(path).open("a") as journal:
                journal.write(json.dumps({"event": event, **details}, default=repr) + "\n")

    def complaint(self):
        """The spec, in the ways that drivers quote a connection string."""
        return f"cannot use {json.dumps(self.spec)}, or {self.spec!r}, or " + " ".join(
            unquote(str(value)) for value in self.spec.values()
        )

    def init(self, spec, no_connection=False):
        self.spec = json.loads(spec) | json.loads(os.environ.get("SCRIPTED_SPEC", "{}"))
        self.scripts = {name: Script(**it) for name, it in self.spec.get("tables", {}).items()}
        self.note("init", spec=self.spec)

    def get_tables(self, options):
        tables = [script.table(name) for name, script in self.scripts.items()]
        return schema.filter_dfs(tables, options.tables, options.skip_tables)

    def state(self, options):
        return StateClientBuilder.build(backend_options=options.backend_options)

    def sync(self, options):
        self.note("sync", tables=list(options.tables))
        state = self.state(options)
        for table in self.get_tables(options):
            script, announced = self.scripts[table.name], table.to_arrow_schema()
            yield message.SyncMigrateTableMessage(announced)
            end = script.incremental and script.first + script.rows
            cursor = script.incremental and state.get_key(table.name)
            records = script.records(announced, cursor, self.shard)
            for record in () if self.spec.get("holds_rows") else records:
                yield message.SyncInsertMessage(record)
                self.note("sent", rows=len(record))
            if script.incremental and self.spec.get("checkpoints"):
                yield message.SyncCheckpointMessage(state.table.record([(table.name, str(end))]))
            elif script.incremental:
                state.set_key(table.name, str(end))
                state.flush()
                self.note("saved")
            if script.then == "error":
                yield message.SyncErrorMessage(table.name, self.complaint())
            elif script.then == "die":
                os._exit(1)

    def write(self, messages):
        for _ in messages:
            if self.spec.get("fail") == "die":
                os._exit(1)
            time.sleep(self.spec.get("write_pause", 0))

    def close(self):
        self.note("close")


def describe_field(column):
    children = [column.type.field(index) for index in range(column.type.num_fields)]
    metadata = {key.decode(): value.decode() for key, value in (column.metadata or {}).items()}
    described = {"name": column.name, "type": str(column.type), "nullable": column.nullable}
    return described | {"metadata": metadata, "children": list(map(describe_field, children))}


def describe_schema(announced):
    metadata = {key.decode(): value.decode() for key, value in announced.metadata.items()}
    fields = list(map(describe_field, announced))
    return {"table": metadata["cq:table_name"], "metadata": metadata, "fields": fields}


def describe_write(request):
    kind = request.WhichOneof("message")
    body = getattr(request, kind)
    if kind == "migrate_table":
        announced = arrow.new_schema_from_bytes(body.table)
        return "migrate", describe_schema(announced) | {"force": body.migrate_force}
    if kind == "insert":
        record = arrow.new_record_from_bytes(body.record)
        record.validate(full=True)
        rows = record.to_pylist() if record.nbytes < 100_000 else []
        return "insert", describe_schema(record.schema) | {"count": len(record), "rows": rows}
    if kind == "delete":
        before = body.sync_time.ToDatetime(UTC)
        return "stale", {"table": body.table_name, "source": body.source_name, "before": before}
    where = [
        [
            group.grouping_type,
            *([it.column, arrow.new_record_from_bytes(it.record).to_pylist()] for it in tests),
        ]
        for group in body.where_clause
        if (tests := group.predicates)
    ]
    relations = [[it.table_name, it.parent_table] for it in body.table_relations]
    return "delete", {"table": body.table_name, "where": where, "relations": relations}


def delete_record(name, scripts):
    records = [pa.record_batch({"id": [n]}) for n in scripts[name].delete]
    tests = [pb.Predicate(column="id", record=arrow.record_to_bytes(it)) for it in records]
    children = [child for child, script in scripts.items() if script.parent == name]
    return pb.Sync.MessageDeleteRecord(
        table_name=name,
        where_clause=[pb.PredicatesGroup(grouping_type="OR", predicates=tests)],
        table_relations=[pb.TableRelation(table_name=it, parent_table=name) for it in children],
    )


class Servicer(PluginServicer):
    """Adds what the SDK lacks: shards, DeleteRecord, and errors that stay out of its own log."""

    def fail_if(self, step, context):
        if self._plugin.spec.get("fail") == step:
            context.abort(grpc.StatusCode.INTERNAL, self._plugin.complaint())

    def Init(self, request, context):
        response = super().Init(request, context)
        self.fail_if("init", context)
        return response

    def Sync(self, request, context):
        self.fail_if("sync", context)
        self._plugin.shard = (max(request.shard.num - 1, 0), request.shard.total or 1)
        scripts = self._plugin.scripts
        chosen = {table.name: scripts[table.name] for table in self._plugin.get_tables(request)}
        deletes = [delete_record(name, scripts) for name in chosen if chosen[name].delete]
        responses = chain(
            super().Sync(request, context), (pb.Sync.Response(delete_record=it) for it in deletes)
        )
        for sent, response in enumerate(responses, 1):
            yield response
            while self.is_ahead(sent) and context.is_active():
                time.sleep(0.005)
        while any(script.then == "hang" for script in chosen.values()) and context.is_active():
            time.sleep(0.05)

    def is_ahead(self, sent):
        if not (path := self._plugin.spec.get("lockstep")):
            return False
        lines = Path(path).read_text().splitlines() if Path(path).exists() else []
        return sum('"table"' in line for line in lines) < sent

    def Write(self, requests, context):
        def journalled():
            for request in requests:
                if self._plugin.spec.get("journal"):
                    event, details = describe_write(request)
                    self._plugin.note(event, **details)
                if not request.HasField("delete_record"):
                    yield request

        response = super().Write(journalled(), context)
        self.fail_if("write", context)
        return response

    def Close(self, request, context):
        self.fail_if("close", context)
        return super().Close(request, context)


class Command(PluginCommand):
    def __init__(self, served, servicer=Servicer):
        super().__init__(served)
        self.servicer = servicer

    def _serve(self, args):
        if os.environ.get("SCRIPTED_CRASH"):
            sys.exit("crashing, as scripted")
        time.sleep(float(os.environ.get("SCRIPTED_LISTEN_DELAY", "0")))
        server = grpc.server(ThreadPoolExecutor(10))
        discovery_pb2_grpc.add_DiscoveryServicer_to_server(DiscoveryServicer([3]), server)
        plugin_pb2_grpc.add_PluginServicer_to_server(self.servicer(self._plugin), server)
        server.add_insecure_port(args.address)
        server.start()
        server.wait_for_termination()


if __name__ == "__main__":
    Command(Scripted()).run(sys.argv[1:])
