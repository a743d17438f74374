"""What the plugins share: a spec checked against its schema, and table selection."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from cloudquery.sdk import plugin, schema
from cloudquery.sdk.plugin.plugin import Options
from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

Spec = dict[str, Any]

TEXT = {"type": "string", "minLength": 1}
COUNT = {"type": "integer", "minimum": 1}
FLAG = {"type": "boolean"}
DURATION = {"type": "string", "pattern": r"^([0-9]+(\.[0-9]+)?(ns|us|ms|s|m|h))+$"}

MAX_RECORD_BYTES = 16 << 20


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Say in which table, column or file a value could not be taken as it is."""
    try:
        yield
    except (ValueError, TypeError, OverflowError, OSError, pa.ArrowException) as error:
        raise ValueError(f"{what}: {error}") from error


def split(record: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Halve a record until each part fits in a message."""
    if record.nbytes <= MAX_RECORD_BYTES or len(record) == 1:
        yield record
        return
    yield from split(record.slice(0, len(record) // 2))
    yield from split(record.slice(len(record) // 2))


class AnnotatedTable(schema.Table):
    """A table with metadata of the runner's, such as `datakit:note`. Other drivers ignore it."""

    def __init__(self, name: str, columns: list[schema.Column], **options: Any) -> None:
        super().__init__(name, columns, **options)
        self.annotations: dict[str, str] = {}

    def to_arrow_schema(self) -> pa.Schema:
        plain = super().to_arrow_schema()
        ours = {f"datakit:{key}".encode(): text.encode() for key, text in self.annotations.items()}
        return plain.with_metadata(plain.metadata | ours)


def closed_object(properties: Spec, *required: str) -> Spec:
    """A JSON Schema that refuses keys it does not list."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "type": "object",
        "properties": properties,
        "required": list(required),
        "additionalProperties": False,
    }


class SpecPlugin(plugin.Plugin):
    """A plugin whose `spec` has passed its JSON Schema."""

    def __init__(self, name: str, kind: str, spec_schema: Spec) -> None:
        options = Options(team="example", kind=kind, json_schema=json.dumps(spec_schema))
        super().__init__(name, "v0.1.0", options)
        self.validator = Draft202012Validator(spec_schema)
        self.spec: Spec = {}

    def init(self, spec: bytes, no_connection: bool = False) -> None:
        if no_connection:
            return
        parsed = json.loads(spec)
        if error := best_match(self.validator.iter_errors(parsed)):
            raise ValueError(f"invalid spec at {error.json_path}: {error.message}")
        self.spec = {key: value for key, value in parsed.items() if value is not None}
        self.check_connection()

    def check_connection(self) -> None:
        """Raise if the store cannot be reached, so that a bad spec fails before any data moves."""
        raise NotImplementedError

    def close(self) -> None:
        self.spec = {}


def select(
    tables: list[schema.Table], options: plugin.TableOptions | plugin.SyncOptions
) -> list[schema.Table]:
    """The tables that a request asks for. A pattern that matches nothing is an error."""
    return schema.filter_dfs(tables, options.tables, options.skip_tables)
