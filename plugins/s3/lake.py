"""The Parquet files under a prefix, as tables."""

import re
from collections import defaultdict
from collections.abc import Iterator
from urllib.parse import unquote

import pyarrow as pa
from cloudquery.sdk.types import JSONType, UUIDType
from pyarrow import compute, fs, parquet

from plugins import base, values

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Arrow's own extension types, as CloudQuery has them.
SDK_TYPES = {"uuid": UUIDType(), "json": JSONType()}


def folder_name(key: str) -> str:
    """`data/users/x.parquet` is in `data_users`; a file at the top is a folder by itself."""
    folder = key.rpartition("/")[0] or key.removesuffix(".parquet")
    return re.sub(r"[^A-Za-z0-9]+", "_", folder).strip("_")


def without_partitions(key: str) -> str:
    *folders, name = key.split("/")
    return "/".join([*(it for it in folders if "=" not in it), name])


def table_name(key: str) -> str:
    return folder_name(without_partitions(key))


class Lake:
    def __init__(self, bucket: fs.FileSystem, prefix: str) -> None:
        self.bucket, self.start = bucket, prefix.rfind("/") + 1
        # Each table's files, oldest first.
        self.tables: dict[str, list[fs.FileInfo]] = defaultdict(list)
        self.passed_over: list[str] = []
        folder = fs.FileSelector(prefix.rpartition("/")[0], allow_not_found=True, recursive=True)
        # pyarrow reads a listed time with two decimals, which some servers send, as none at all.
        found = [
            file if file.mtime_ns else bucket.get_file_info(file.path)
            for file in bucket.get_file_info(folder)
            if file.size and file.path.startswith(prefix)
        ]
        unreadable = []
        for file in sorted(found, key=lambda file: file.mtime_ns):
            parts = file.path[self.start :].split("/")
            if {"_delta_log", ".hoodie"} & set(parts):
                raise ValueError(f"{file.path} is of a Delta or Hudi table, which has deleted rows")
            if any(part[:1] in "_." and "=" not in part for part in parts):
                self.passed_over += [file.path] if file.extension == "parquet" else []
            elif self.is_parquet(file):
                self.tables[table_name(file.path)].append(file)
            elif re.search(r"\.(csv|tsv|jsonl?|ndjson|avro|orc)(\.\w+)?$", file.path, re.I):
                unreadable.append(file.path)
        if unreadable and not self.tables:
            raise ValueError(f"{unreadable[0]} is not Parquet; use the built-in connector")
        self.passed_over += unreadable

    def is_parquet(self, file: fs.FileInfo) -> bool:
        if file.extension == "parquet":
            return True
        with self.bucket.open_input_file(file.path) as content:
            return content.read(4) == b"PAR1"

    def partition(self, file: fs.FileInfo) -> dict[str, str | None]:
        pairs = (it.split("=", 1) for it in file.path[self.start :].split("/")[:-1] if "=" in it)
        return {unquote(key): None if it == NULL_PARTITION else unquote(it) for key, it in pairs}

    def open(self, file: fs.FileInfo, int96: str = "us") -> parquet.ParquetFile:
        """In nanoseconds, an INT96 after 2262 would wrap round."""
        options = {"coerce_int96_timestamp_unit": int96, "arrow_extensions_enabled": True}
        return parquet.ParquetFile(file.path, filesystem=self.bucket, **options)

    def refuse_twins(self, table: str) -> None:
        """A name keeps only ASCII letters and digits, so unrelated folders can share one."""
        keys = (without_partitions(file.path) for file in self.tables[table])
        first, *others = sorted({key.rpartition("/")[0] or key for key in keys})
        if others:
            raise ValueError(
                f"{first} and {others[0]} would both be the table {table!r}; "
                "rename one, give each a prefix of its own, or use the built-in connector"
            )

    def fields(self, table: str) -> list[pa.Field]:
        """Those of all its files, united by name, in the order of the newest."""
        united = pa.schema([])
        for file in reversed(self.tables[table]):
            with base.naming(f"file {file.path}"), self.open(file) as reader:
                own = reader.schema_arrow
                folders = [
                    (key, pa.string()) for key in self.partition(file) if key not in own.names
                ]
                schemas = [united, own, pa.schema(folders)]
                united = pa.unify_schemas(schemas, promote_options="permissive")
        return [
            it.with_type(SDK_TYPES.get(values.extension(it.type) or "", it.type)) for it in united
        ]

    def records(self, file: fs.FileInfo, table: pa.Schema, rows: int) -> Iterator[pa.RecordBatch]:
        with base.naming(f"file {file.path}"), self.open(file) as reader:
            self.refuse_nanoseconds(file, reader)
            folders = self.partition(file)
            for record in reader.iter_batches(rows):
                columns = [column(record, field, folders.get(field.name)) for field in table]
                yield from base.split(pa.record_batch(columns, schema=table))

    def refuse_nanoseconds(self, file: fs.FileInfo, reader: parquet.ParquetFile) -> None:
        for name in (it.path for it in reader.schema if it.physical_type == "INT96"):
            with base.naming(f"column {name!r}"), self.open(file, "ns") as finer:
                coarse, fine = (it.read([name])[0].cast(pa.int64()) for it in (reader, finer))
                # The product wraps round as the finer reading does.
                if not compute.multiply(coarse, 1000).equals(fine):
                    raise ValueError("it has nanoseconds; the built-in connector keeps them")


def column(record: pa.RecordBatch, field: pa.Field, folder: str | None) -> pa.Array:
    with base.naming(f"column {field.name!r}"):
        if field.name not in record.schema.names:
            found = pa.array([folder] * len(record))
        else:
            found = record[field.name]
        if isinstance(field.type, pa.BaseExtensionType):
            storage = getattr(found, "storage", found).cast(field.type.storage_type)
            return pa.ExtensionArray.from_storage(field.type, storage)
        return found.cast(field.type)
