"""Writes files to a bucket: `python -m plugins.s3.destination serve`."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from uuid import uuid4

import pyarrow as pa
from cloudquery.sdk import message

from plugins import base, server
from plugins.s3 import formats
from plugins.s3.bucket import open_bucket

BATCHING = {
    "batch_size": base.COUNT,
    "batch_size_bytes": base.COUNT,
    "batch_timeout": base.DURATION,
}
HAS_UUID = {"pattern": r"\{\{UUID\}\}"}
SPEC = base.closed_object(
    {
        "bucket": base.TEXT,
        "region": base.TEXT,
        "path": {**base.TEXT, "not": {"pattern": r"^/|//|\./"}},
        "format": {"enum": ["parquet", "json", "csv"]},
        "format_spec": {
            "type": ["object", "null"],
            "properties": {
                "skip_header": base.FLAG,
                "delimiter": {"type": "string", "pattern": "^.$"},
                "max_row_group_length": {"type": "integer", "minimum": 0},
            },
            "additionalProperties": False,
        },
        "compression": {"enum": ["", "gzip"]},
        "endpoint": {"type": "string"},
        "use_path_style": base.FLAG,
        "no_rotate": base.FLAG,
        "test_write": base.FLAG,
        "write_empty_objects_for_empty_tables": base.FLAG,
        **BATCHING,
    },
    *("bucket", "region", "path", "format"),
) | {
    # Without a fresh name for each batch, one would overwrite the last.
    "if": {"properties": {"no_rotate": {"const": True}}, "required": ["no_rotate"]},
    "then": {"properties": {"path": {"not": HAS_UUID}, **dict.fromkeys(BATCHING, False)}},
    "else": {"properties": {"path": HAS_UUID}},
}
CLOCK = {"YEAR": "%Y", "MONTH": "%m", "DAY": "%d", "HOUR": "%H", "MINUTE": "%M"}


class Destination(base.SpecPlugin):
    def __init__(self) -> None:
        super().__init__("s3", "destination", SPEC)

    def check_connection(self) -> None:
        self.bucket = open_bucket(self.spec, self.spec.get("use_path_style", False))
        if self.spec.get("test_write", True):
            self.put("TEST_TABLE", "TEST_UUID", b"")

    def write(self, messages: Iterator[message.WriteMessage]) -> None:
        pending: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        empty: dict[str, pa.Schema] = {}
        for item in messages:
            match item:
                case message.WriteMigrateTableMessage():
                    empty[item.table.name] = item.table.to_arrow_schema()
                case message.WriteInsertMessage():
                    name = item.record.schema.metadata[b"cq:table_name"].decode()
                    empty.pop(name, None)
                    pending[name].append(item.record)
                    if self.is_full(pending[name]):
                        self.upload(name, pa.Table.from_batches(pending.pop(name)))
                case _:
                    raise ValueError("files cannot have rows deleted: use write_mode append")
        for name, records in pending.items():
            self.upload(name, pa.Table.from_batches(records))
        if self.spec.get("write_empty_objects_for_empty_tables"):
            for name, schema in empty.items():
                self.upload(name, pa.Table.from_batches([], schema))

    def is_full(self, records: list[pa.RecordBatch]) -> bool:
        return not self.spec.get("no_rotate") and (
            sum(map(len, records)) >= self.spec.get("batch_size", 10_000)
            or sum(r.nbytes for r in records) >= self.spec.get("batch_size_bytes", 50 << 20)
        )

    def upload(self, name: str, table: pa.Table) -> None:
        with base.naming(f"table {name!r}"):
            body = formats.encode(table, self.spec)
        self.put(name, str(uuid4()), body)

    def put(self, table: str, uuid: str, body: bytes) -> None:
        now = datetime.now(UTC)
        extension = self.spec["format"] + (".gz" if self.spec.get("compression") else "")
        values = {part: now.strftime(code) for part, code in CLOCK.items()}
        key = self.spec["path"]
        for name, value in (values | {"UUID": uuid, "FORMAT": extension, "TABLE": table}).items():
            key = key.replace("{{" + name + "}}", value)
        with self.bucket.open_output_stream(key, compression=None) as stream:
            stream.write(body)


if __name__ == "__main__":
    server.main(Destination())
