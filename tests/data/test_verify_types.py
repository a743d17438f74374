"""`verify` compares values, whatever types hold them."""

import pyarrow as pa
import pytest

from tests.data import postgres_values
from tests.data.test_types import COUNT, fill
from tests.support.project import at, put
from tests.support.verify import assert_equal, counts, only_table, verify

# The source's type, the type in the user's table, a value, and another.
RETYPED = [
    ("integer", "numeric(12,2)", "100", "10"),
    ("integer", "double precision", "100", "101"),
    ("bigint", "text", "-7", "7"),
    ("numeric(8,3)", "numeric", "1.500", "1.501"),
    ("numeric", "double precision", "0.1", "0.2"),
    ("real", "double precision", "0.1", "0.10001"),
    ("double precision", "numeric", "1e-7", "1e-8"),
    ("double precision", "text", "1e20", "1e21"),
    ("text", "integer", "42", "43"),
    ("text", "uuid", "A" * 32, "B" * 32),
    ("text", "char(9)", "abc", " abc"),
    ("text", "interval", "P1Y2D", "P1Y3D"),
    ("text", "jsonb", '{"b": 1,"a": 2}', '{"b": 2,"a": 1}'),
    ("json", "jsonb", '{"b": 1e1, "a": [ "\\u00e9" ]}', '{"b": 1e1, "a": ["e"]}'),
    ("boolean", "text", "true", "false"),
    ("date", "timestamp", "2026-01-02", "2026-01-03"),
    ("timestamptz", "text", "2026-01-02 03:04:05.6+02", "2026-01-02 03:04:05.6+01"),
    ("uuid", "text", "a" * 32, "b" * 32),
    ("bytea", "text", "\\x00ff", "\\x00fe"),
    ("integer[]", "bigint[]", "{1,NULL}", "{NULL,1}"),
    ("text[]", "text", '{"a,b",NULL}', "{a,b,NULL}"),
    ("integer[]", "jsonb", "{1,2}", "{2,1}"),
]


def test_a_table_of_the_users_may_have_other_types(sync, source, target):
    for number, (ours, theirs, value, _) in enumerate(RETYPED):
        source.query(f"CREATE TABLE t{number} (id int PRIMARY KEY, c {ours})")
        source.query(f"INSERT INTO t{number} VALUES (1, '{value}'), (2, NULL)")
        target.query(f"CREATE TABLE t{number} (id bigint PRIMARY KEY, c {theirs}, mine text)")
    copy = sync(at(source, "public.*"), at(target, "*"))
    copy.succeeds()
    assert_equal(copy)
    for number, (*_, other) in enumerate(RETYPED):
        source.query(f"UPDATE t{number} SET c = '{other}' WHERE id = 1")
    assert list(map(counts, verify(copy)["tables"])) == [(0, 0, 1)] * len(RETYPED)


@pytest.mark.parametrize("kind", ["postgres", "parquet", "csv", "json"])
def test_every_type_is_equal_to_its_copy_and_to_no_other(sync, source, target, lake, kind):
    extra = {} if kind == "parquet" else postgres_values.BEYOND_PARQUET
    names = fill(source, 0, extra)
    output = at(target, "*") if kind == "postgres" else at(lake, format=kind)
    copy = sync(at(source, "public.*"), output)
    copy.succeeds()
    assert_equal(copy)
    source.query("; ".join(f"UPDATE {it} SET id = id + {COUNT}" for it in names))
    source.query("; ".join(f"UPDATE {it} SET id = (id + 1) % {COUNT}" for it in names))
    assert list(map(counts, verify(copy)["tables"])) == [(0, 0, COUNT)] * len(names)


@pytest.mark.parametrize("kind", ["postgres", "parquet", "csv", "json", "avro", "delta"])
def test_nested_values_from_files_are_compared(sync, target, lake, tmp_path, kind):
    def save(last):
        columns = {
            "member": [{"b": 1.5, "a": "é"}, None],
            "lists": [[[1], []], [[2, last]]],
            "words": [["a", None], []],
            "took": pa.array([90_000, -1], pa.duration("s")),
            "at": pa.array([1, 2], pa.timestamp("ms", "Europe/Oslo")),
            "small": pa.array([255, None], pa.uint8()),
        }
        put(tmp_path / "from", "p/t/a.parquet", columns)

    save(3)
    output = at(target, "t") if kind == "postgres" else at(lake, format=kind)
    copy = sync(at(tmp_path / "from"), output)
    copy.succeeds()
    assert_equal(copy)
    save(4)
    assert counts(only_table(copy)) == (1, 1, 0)
