"""Arrow tables as the bytes of a Parquet, JSON Lines or CSV file."""

import gzip
import json
from typing import Any

import pyarrow as pa
from pyarrow import csv, parquet

from plugins import values
from plugins.base import Spec, naming


def as_json(table: pa.Table, index: int) -> list[Any]:
    field = table.field(index)
    with naming(f"column {field.name!r}"):
        return [values.jsonable(value, field.type) for value in values.to_python(table[index])]


def as_text(table: pa.Table, index: int, for_csv: bool) -> pa.Array | None:
    """A column as strings, if readers of the file would not know its type."""
    kind = table.field(index).type
    is_bytes = "binary" in str(kind) and not pa.types.is_nested(kind)
    if values.extension(kind) in ("uuid", "json") or (for_csv and is_bytes):
        return pa.array(as_json(table, index), pa.string())
    if for_csv and pa.types.is_nested(kind):
        texts = [None if item is None else json.dumps(item) for item in as_json(table, index)]
        return pa.array(texts, pa.string())
    return None


def encode(table: pa.Table, spec: Spec) -> bytes:
    options = spec.get("format_spec", {})
    for index, name in enumerate(table.column_names):
        if (text := as_text(table, index, spec["format"] == "csv")) is not None:
            table = table.set_column(index, name, text)
    sink = pa.BufferOutputStream()
    match spec["format"]:
        case "parquet":
            parquet.write_table(table, sink, options.get("max_row_group_length") or None)
        case "csv":
            layout = csv.WriteOptions(
                include_header=not options.get("skip_header"),
                delimiter=options.get("delimiter", ","),
            )
            csv.write_csv(table, sink, layout)
        case "json":
            for row in zip(*(as_json(table, it) for it in range(table.num_columns)), strict=True):
                members = dict(zip(table.column_names, row, strict=True))
                sink.write(json.dumps(members).encode() + b"\n")
    body = sink.getvalue().to_pybytes()
    return gzip.compress(body) if spec.get("compression") else body
