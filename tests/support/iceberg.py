"""Iceberg tables, as other people's programs read and write them."""

import json
import uuid
from contextlib import contextmanager

import duckdb
import pyarrow as pa
from pyarrow import parquet

from testbed.s3 import CREDENTIALS
from tests.support import delta
from tests.support.faults import fronted


def select(table, columns, snapshot=None):
    """PyIceberg reads the table. DuckDB only works out `columns`."""
    link = duckdb.connect(config={"autoinstall_known_extensions": "false", "threads": 1})
    link.execute("SET TimeZone = 'UTC'")
    link.register("t", table.scan(snapshot_id=snapshot).to_arrow())
    found = link.sql(f"SELECT {columns} FROM t").to_arrow_table()
    return delta.ordered(zip(*(column.to_pylist() for column in found.columns), strict=True))


def by_duckdb(namespace, *queries):
    """The rows of each query, in which {t} stands for the table t."""
    key, secret = CREDENTIALS.values()
    login = f"""CREATE SECRET (TYPE s3, KEY_ID '{key}', SECRET '{secret}', USE_SSL false,
                ENDPOINT '127.0.0.1:{namespace.home.port}', URL_STYLE 'path')"""

    class Scans(dict):
        def __missing__(self, name):
            return f"iceberg_scan('{namespace.table(name).metadata_location}')"

    queries = (query.format_map(Scans()) for query in queries)
    return delta.duckdb(login, *queries, extensions=["httpfs", "avro", "iceberg"])[1:]


def create(namespace, rows, name="t", **properties):
    """By PyIceberg, with the rows in it."""
    namespace.client.create_namespace_if_not_exists(namespace.name)
    table = namespace.client.create_table(
        (namespace.name, name), rows.schema, properties=properties
    )
    if len(rows):
        table.append(rows)
    return table


def operations(table):
    ordered = sorted(table.snapshots(), key=lambda snapshot: snapshot.sequence_number)
    return [snapshot.summary.operation.value for snapshot in ordered]


def live_files(table):
    return {task.file.file_path: task.file for task in table.scan().plan_files()}


def stored_files(namespace, name="t"):
    """All that is under the table's location, but for the catalog's own."""
    root = namespace.table(name).location().removeprefix("s3://")
    selector = pa.fs.FileSelector(root, recursive=True)
    found = (it.path for it in namespace.home.client.get_file_info(selector) if it.is_file)
    return sorted(f"s3://{path}" for path in found if not path.endswith(".json"))


def needed_files(table):
    """All that some snapshot has."""
    manifests = [it for snapshot in table.snapshots() for it in snapshot.manifests(table.io)]
    entries = (entry for it in manifests for entry in it.fetch_manifest_entry(table.io))
    return sorted(
        {snapshot.manifest_list for snapshot in table.snapshots()}
        | {manifest.manifest_path for manifest in manifests}
        | {entry.data_file.file_path for entry in entries}
    )


def add_deletes(table, rows, equality_ids=None, partition=()):
    """Commits a file of deletes, as Flink or Spark would. PyIceberg has no call for it."""
    from pyiceberg import manifest
    from pyiceberg.table import snapshots, update
    from pyiceberg.typedef import Record

    class DeleteManifest(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

    table.refresh()
    unique, id_, parent = uuid.uuid4(), table.metadata.new_snapshot_id(), table.current_snapshot()
    number, path = (
        table.metadata.next_sequence_number(),
        f"{table.location()}/data/{unique}.parquet",
    )
    ids = equality_ids or (2147483546, 2147483545)
    fields = zip(rows.schema, ids, strict=True)
    rows = rows.cast(pa.schema(it.with_metadata({"PARQUET:field_id": str(n)}) for it, n in fields))
    with table.io.new_output(path).create() as sink:
        parquet.write_table(rows, sink)
    kinds = manifest.DataFileContent
    file = manifest.DataFile.from_args(
        content=kinds.EQUALITY_DELETES if equality_ids else kinds.POSITION_DELETES,
        file_path=path,
        file_format=manifest.FileFormat.PARQUET,
        partition=Record(*partition),
        record_count=len(rows),
        file_size_in_bytes=len(table.io.new_input(path)),
        equality_ids=equality_ids,
    )
    output = table.io.new_output(f"{table.location()}/metadata/{unique}-m0.avro")
    with DeleteManifest(table.spec(), table.schema(), output, id_, "null") as writer:
        status = manifest.ManifestEntryStatus.ADDED
        writer.add(manifest.ManifestEntry.from_args(status=status, snapshot_id=id_, data_file=file))
    listed = f"{table.location()}/metadata/snap-{id_}-0-{unique}.avro"
    with manifest.write_manifest_list(
        2, table.io.new_output(listed), id_, parent.snapshot_id, number, "null"
    ) as manifests:
        manifests.add_manifests([writer.to_manifest_file(), *parent.manifests(table.io)])
    snapshot = snapshots.Snapshot(
        snapshot_id=id_,
        parent_snapshot_id=parent.snapshot_id,
        sequence_number=number,
        manifest_list=listed,
        summary=snapshots.Summary(snapshots.Operation.DELETE),
        schema_id=table.schema().schema_id,
    )
    moved = update.SetSnapshotRefUpdate(snapshot_id=id_, ref_name="main", type="branch")
    table.catalog.commit_table(table, (), (update.AddSnapshotUpdate(snapshot=snapshot), moved))
    table.refresh()


@contextmanager
def edited(namespace, edit):
    """The catalog behind a proxy. `edit` changes in place each table that it gives."""

    def handle(request):
        status, headers, body = request.forward()
        if status == 200 and "metadata" in (answer := json.loads(body or "{}")):
            edit(answer)
            return status, {}, json.dumps(answer).encode()
        return status, headers, body

    with fronted(namespace, handle) as proxy:
        yield proxy
