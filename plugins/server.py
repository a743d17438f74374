"""The SDK's `serve` command, with what it lacks: DeleteRecord, and errors kept out of the log."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import grpc
from cloudquery.discovery_v1 import discovery_pb2_grpc
from cloudquery.plugin_v3 import arrow, plugin_pb2, plugin_pb2_grpc
from cloudquery.sdk import message, plugin, schema
from cloudquery.sdk.internal.servers.discovery_v1.discovery import DiscoveryServicer
from cloudquery.sdk.internal.servers.plugin_v3 import PluginServicer
from cloudquery.sdk.serve.plugin import PluginCommand, get_logger

# As in the Go SDK.
MAX_MESSAGE_BYTES = 100 << 20


@dataclass
class WriteDeleteRecord(message.WriteMessage):
    """Delete the rows that satisfy every group of predicates."""

    table_name: str
    where: list[plugin_pb2.PredicatesGroup]


def decode(request: plugin_pb2.Write.Request) -> message.WriteMessage:
    match request.WhichOneof("message"):
        case "migrate_table":
            table = schema.Table.from_arrow_schema(
                arrow.new_schema_from_bytes(request.migrate_table.table)
            )
            return message.WriteMigrateTableMessage(table, request.migrate_table.migrate_force)
        case "insert":
            return message.WriteInsertMessage(arrow.new_record_from_bytes(request.insert.record))
        case "delete":
            stale = request.delete
            return message.WriteDeleteStale(
                stale.table_name, stale.source_name, stale.sync_time.ToDatetime()
            )
        case "delete_record":
            delete = request.delete_record
            return WriteDeleteRecord(delete.table_name, list(delete.where_clause))
        case other:
            raise ValueError(f"unknown write message {other}")


def flattened(tables: list[schema.Table]) -> Iterator[schema.Table]:
    for table in tables:
        yield table
        yield from flattened(table.relations)


class Servicer(PluginServicer):
    @contextmanager
    def answering(self, context: grpc.ServicerContext) -> Iterator[None]:
        """Hand an error to the caller alone: gRPC would log it, and it may quote a password."""
        try:
            yield
        except Exception as error:
            self._logger.error("request failed", error=type(error).__name__)
            context.abort(grpc.StatusCode.INTERNAL, str(error) or type(error).__name__)

    def Init(self, request: Any, context: grpc.ServicerContext) -> Any:
        with self.answering(context):
            return super().Init(request, context)

    def GetTables(self, request: Any, context: grpc.ServicerContext) -> Any:
        with self.answering(context):
            # The SDK's own would copy each table, and lose what a subclass adds to its schema.
            tables = flattened(self._plugin.get_tables(request))
            schemas = [arrow.schema_to_bytes(table.to_arrow_schema()) for table in tables]
            return plugin_pb2.GetTables.Response(tables=schemas)

    def Sync(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        # The SDK breaks off at a table's error if the caller did not ask for errors.
        # The protocol is to drop the message and go on.
        wants_errors, request.withErrorMessages = request.withErrorMessages, True
        with self.answering(context):
            for response in super().Sync(request, context):
                if response.HasField("error"):
                    self._logger.error("table failed", table=response.error.table_name)
                    if not wants_errors:
                        continue
                yield response

    def Read(self, request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
        with self.answering(context):
            yield from super().Read(request, context)

    def Write(self, requests: Iterator[Any], context: grpc.ServicerContext) -> Any:
        with self.answering(context):
            self._plugin.write(map(decode, requests))
        return plugin_pb2.Write.Response()


class Command(PluginCommand):
    def _serve(self, args: Namespace) -> None:
        logger = get_logger(args)
        # Without this option, two plugins given the same port would share its connections.
        options = [("grpc.so_reuseport", 0), ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES)]
        server = grpc.server(ThreadPoolExecutor(10), options=options)
        discovery_pb2_grpc.add_DiscoveryServicer_to_server(DiscoveryServicer([3]), server)
        plugin_pb2_grpc.add_PluginServicer_to_server(Servicer(self._plugin, logger), server)
        server.add_insecure_port(args.address)
        server.start()
        logger.info("serving", address=args.address)
        server.wait_for_termination()


def main(served: plugin.Plugin) -> None:
    Command(served).run(sys.argv[1:])
