"""The scripted plugin, behaving as one on CloudQuery's Go SDK does: `python go_sdk.py serve`.

Always:
    It takes one Init, Sync, Read or Close at a time, and never ends a Sync that is dropped.
    It asks its state backend for its versions, and flushes all its keys in one message.
    It binds a table's values by the positions in the first record of a Write.
    It logs a batch that it cannot write, and answers success.

Environment:
    GO_NAME       what it calls itself

Spec, besides that of scripted.py:
    database      a file that holds the written tables. With no `tables`, they are what it syncs.
    lose          the ids whose batches fail
    raw           a `Raw` for each table's name, in the place of `tables`
    lists         false: GetTables fails, as it finds its tables during the sync
    needs_tables  with no tables, Init fails
    cursor_keys   how many more keys it saves with a cursor
    deletes       false: it has no stale delete
"""

import os
import pickle
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC
from pathlib import Path

import grpc
import pyarrow as pa
import scripted
from cloudquery.discovery_v1 import discovery_pb2, discovery_pb2_grpc
from cloudquery.plugin_v3 import arrow, plugin_pb2_grpc
from cloudquery.plugin_v3 import plugin_pb2 as pb
from cloudquery.sdk import schema
from cloudquery.sdk.types import UUIDType

KEY = b"cq:extension:primary_key"


def name_of(announced):
    return announced.metadata[b"cq:table_name"].decode()


@dataclass
class Raw:
    """A table of the given values. A column called `id` is its key."""

    columns: dict
    # The order of the columns, which a spec does not keep.
    order: list = field(default_factory=list)
    required: list = field(default_factory=list)
    # Columns whose text is sent as Latin-1.
    not_utf8: list = field(default_factory=list)
    # A required `_cq_id` is announced, and is `absent` from the rows, or `null` in them.
    cq_id: str | None = None
    incremental: bool = False
    parent: str | None = None
    delete: tuple = ()
    then: str | None = None

    def table(self, name):
        columns = [
            schema.Column(
                it, pa.array(values).type, primary_key=it == "id", not_null=it in self.required
            )
            for it, values in self.columns.items()
        ]
        if self.order:
            columns.sort(key=lambda column: self.order.index(column.name))
        if self.cq_id:
            columns.insert(0, schema.Column("_cq_id", UUIDType(), not_null=True, unique=True))
        return schema.Table(name, columns)

    def records(self, announced, *_):
        columns = {name: pa.array(values) for name, values in self.columns.items()}
        for name in self.not_utf8:
            latin = pa.array([it.encode("latin-1") for it in self.columns[name]])
            columns[name] = pa.Array.from_buffers(pa.string(), len(latin), latin.buffers())
        if self.cq_id == "null":
            nulls = pa.nulls(len(next(iter(columns.values()))), pa.binary(16))
            columns["_cq_id"] = pa.ExtensionArray.from_storage(UUIDType(), nulls)
        sent = pa.schema([it for it in announced if it.name in columns], announced.metadata)
        yield pa.record_batch([columns[name] for name in sent.names], schema=sent)


@dataclass
class Stored(Raw):
    announced: pa.Schema = None

    def table(self, _):
        return schema.Table.from_arrow_schema(self.announced)

    def records(self, announced, *_):
        yield pa.RecordBatch.from_pylist(self.columns, announced)


class State:
    def __init__(self, backend, more_keys):
        limits = [("grpc.max_receive_message_length", 100 << 20)]
        channel = grpc.insecure_channel(backend.connection, limits)
        asked = discovery_pb2_grpc.DiscoveryStub(channel).GetVersions
        if 3 not in asked(discovery_pb2.GetVersions.Request()).versions:
            raise ValueError("please upgrade your state backend plugin")
        self.stub, self.more_keys = plugin_pb2_grpc.PluginStub(channel), more_keys
        columns = [schema.Column("key", pa.string(), primary_key=True)]
        columns.append(schema.Column("value", pa.string()))
        self.schema = schema.Table(backend.table_name, columns).to_arrow_schema()
        table = arrow.schema_to_bytes(self.schema)
        migrate = pb.Write.Request(migrate_table=pb.Write.MessageMigrateTable(table=table))
        self.stub.Write(iter([migrate]))
        records = (
            arrow.new_record_from_bytes(it.record)
            for it in self.stub.Read(pb.Read.Request(table=table))
        )
        self.values = {row["key"]: row["value"] for it in records for row in it.to_pylist()}

    def get_key(self, key):
        return self.values.get(key)

    def set_key(self, key, value):
        self.values[key] = value
        self.values |= {f"{key}/{n:0120}": value for n in range(self.more_keys)}

    def flush(self):
        record = pa.record_batch(
            [list(self.values), list(self.values.values())], schema=self.schema
        )
        insert = pb.Write.MessageInsert(record=arrow.record_to_bytes(record))
        self.stub.Write(iter([pb.Write.Request(insert=insert)]))


class GoPlugin(scripted.Scripted):
    def name(self):
        return os.environ.get("GO_NAME", "go")

    def init(self, spec, no_connection=False):
        super().init(spec, no_connection)
        self.scripts |= {name: Raw(**it) for name, it in self.spec.get("raw", {}).items()}
        if not self.scripts:
            tables = self.load().items()
            self.scripts = {name: Stored(rows, announced=it) for name, (it, rows) in tables}

    def state(self, options):
        if not (options.backend_options and options.backend_options.table_name):
            return super().state(options)
        return State(options.backend_options, self.spec.get("cursor_keys", 0))

    def load(self):
        """By name, each table's schema and its rows."""
        path = Path(self.spec.get("database", ""))
        return pickle.loads(path.read_bytes()) if path.is_file() else {}

    def save(self, tables):
        if path := self.spec.get("database"):
            Path(f"{path}.new").write_bytes(pickle.dumps(tables))
            Path(f"{path}.new").replace(path)


class Servicer(scripted.Servicer):
    lock = threading.Lock()

    @contextmanager
    def in_use(self, context):
        if not self.lock.acquire(blocking=False):
            context.abort(grpc.StatusCode.INTERNAL, "plugin already in use")
        try:
            yield
        except Exception:
            self.lock.release()
            raise
        self.lock.release()

    def Init(self, request, context):
        with self.in_use(context):
            response = super().Init(request, context)
            if self._plugin.spec.get("needs_tables") and not self._plugin.scripts:
                said = "failed to validate tables: tables include a pattern * with no matches"
                context.abort(grpc.StatusCode.INTERNAL, said)
            return response

    def GetTables(self, request, context):
        if not self._plugin.spec.get("lists", True):
            context.abort(grpc.StatusCode.INTERNAL, "tables are only discovered during sync")
        return super().GetTables(request, context)

    def Sync(self, request, context):
        with self.in_use(context):
            yield from super().Sync(request, context)
            if not context.is_active():
                # As when the generator is closed at a `yield`: the lock is kept.
                raise GeneratorExit

    def Read(self, request, context):
        with self.in_use(context):
            wanted = arrow.new_schema_from_bytes(request.table)
            self._plugin.note("read", table=name_of(wanted))
            record = pa.RecordBatch.from_pylist(self._plugin.load()[name_of(wanted)][1], wanted)
            yield pb.Read.Response(record=arrow.record_to_bytes(record))

    def Close(self, request, context):
        with self.in_use(context):
            return super().Close(request, context)

    def Write(self, requests, context):
        tables, first_records = self._plugin.load(), {}

        def applied():
            for request in requests:
                if request.HasField("migrate_table"):
                    announced = arrow.new_schema_from_bytes(request.migrate_table.table)
                    known, rows = tables.get(name_of(announced), (announced, []))
                    added = [it for it in announced if it.name not in known.names]
                    tables[name_of(announced)] = pa.schema([*known, *added], known.metadata), rows
                elif request.HasField("insert"):
                    record = arrow.new_record_from_bytes(request.insert.record)
                    first = first_records.setdefault(name_of(record.schema), record.schema)
                    self.insert(record, first, tables[name_of(first)][1])
                elif request.HasField("delete"):
                    self.delete_stale(request.delete, tables[request.delete.table_name][1], context)
                yield request

        response = super().Write(applied(), context)
        self._plugin.save(tables)
        return response

    def insert(self, record, first, rows):
        keys = [it.name for it in first if (it.metadata or {}).get(KEY) == b"true"]
        values = zip(*(column.to_pylist() for column in record.columns), strict=True)
        new = [dict(zip(first.names, row, strict=False)) for row in values]
        lacks_value = any(
            row.get(it.name) is None for it in first if not it.nullable for row in new
        )
        if lacks_value or any(row.get("id") in self._plugin.spec.get("lose", []) for row in new):
            print("failed to write a batch", file=sys.stderr)
            return
        if keys:
            by_key = {tuple(row[key] for key in keys): row for row in rows + new}
            rows[:] = by_key.values()
        else:
            rows += new

    def delete_stale(self, delete, rows, context):
        if not self._plugin.spec.get("deletes", True):
            context.abort(grpc.StatusCode.INTERNAL, "DeleteStale: not implemented")
        before = delete.sync_time.ToDatetime(UTC)
        rows[:] = [
            row
            for row in rows
            if row["_cq_source_name"] != delete.source_name or row["_cq_sync_time"] >= before
        ]


if __name__ == "__main__":
    scripted.Command(GoPlugin(), Servicer).run(sys.argv[1:])
