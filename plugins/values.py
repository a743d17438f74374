"""Arrow values as JSON, with nothing changed on the way."""

import base64
import math
from datetime import date, time
from typing import Any
from uuid import UUID

import pyarrow as pa


def extension(kind: pa.DataType) -> str | None:
    """`uuid` or `json`, in CloudQuery's spelling or in Arrow's."""
    is_extension = isinstance(kind, pa.BaseExtensionType)
    return kind.extension_name.removeprefix("arrow.") if is_extension else None


def is_list(kind: pa.DataType) -> bool:
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(kind) for test in tests)


def in_microseconds(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Python can hold, with instants in UTC."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_time64(kind):
        return pa.time64("us")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(in_microseconds(field.type)) for field in kind])
    if pa.types.is_map(kind):
        return pa.map_(in_microseconds(kind.key_type), in_microseconds(kind.item_type))
    if is_list(kind) and (item := in_microseconds(kind.value_type)) != kind.value_type:
        return pa.list_(item)
    return kind


def to_python(column: pa.Array | pa.ChunkedArray) -> list[Any]:
    kind = in_microseconds(column.type)
    return (column if kind == column.type else column.cast(kind)).to_pylist()


def jsonable(value: Any, kind: pa.DataType) -> Any:
    """A map is an object, bytes are base64, and a float that JSON has no number for is a string."""
    if value is None:
        return None
    if extension(kind) == "uuid":
        return str(value if isinstance(value, UUID) else UUID(bytes=value))
    if extension(kind) == "json":
        return value.decode() if isinstance(value, bytes) else value
    if pa.types.is_map(kind):
        members = {str(jsonable(key, kind.key_type)): item for key, item in value}
        if len(members) < len(value):
            raise ValueError("a map has a key twice, and JSON would keep one")
        return {key: jsonable(item, kind.item_type) for key, item in members.items()}
    if pa.types.is_struct(kind):
        return {field.name: jsonable(value[field.name], field.type) for field in kind}
    if is_list(kind):
        return [jsonable(item, kind.value_type) for item in value]
    match value:
        case float() if not math.isfinite(value):
            return {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}[str(value)]
        case bool() | int() | float() | str():
            return value
        case bytes():
            return base64.b64encode(value).decode()
        case date() | time():
            return value.isoformat()
    return str(value)
