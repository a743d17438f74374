"""What `lint` makes of `where`, `expr`, `mask`, `exclude`, `query` and `history`."""

import pytest

from tests.cli.test_ignored_settings import copy, end, other
from tests.support.cli import problems, write
from tests.support.workloads import transform

KNOWN = [
    {"name": "id", "type": "integer"},
    {"name": "email", "type": "string", "pii": True},
]
HASHED = {"name": "email", "type": "string", "mask": "hash"}
KEY = {"hashKey": "${KEY}"}


def made(text, type_="string", **more):
    return {"schema": [{"name": "made", "type": type_, "expr": text, **more}]}


def lint(tmp_path, input_, output, options, *more):
    source = end("users", "postgres", schema=KNOWN, classification="internal", **input_)
    objects = copy(
        source, end("out", "file", classification="internal", **output), *more, **options
    )
    return problems(write(tmp_path / "dk.yaml", *objects))


@pytest.mark.parametrize(
    ("input_", "output", "options", "field", "said"),
    [
        ({"where": "id > AND 1"}, {}, {}, "where", "at character"),
        ({"where": "id > 1 AND mail = ''"}, {}, {}, "where", "at character 12"),
        ({}, {"where": "id = email"}, {}, "where", "a number"),
        ({}, {"where": "id + 1"}, {}, "where", "a number"),
        ({}, made("lower(id)"), {}, "schema[0].expr", "at character 7"),
        ({}, made("id > 1", "date"), {}, "schema[0].expr", "date"),
        ({}, made("now()", "timestamp"), {}, "schema[0].expr", "changes between runs"),
        ({}, {"schema": [HASHED]}, {}, "schema[0].mask", "hashKey"),
        ({}, {"schema": [HASHED]}, {"hashKey": "plain"}, "cloudquery.hashKey", "${"),
        ({}, {"schema": [HASHED], "where": "email = ''"}, KEY, "where", "is hashed"),
        ({}, {"history": "scd2"}, {}, "history", "can keep history"),
        ({"history": "scd2"}, {}, {}, "history", "move it to the output"),
        ({"query": "SELECT 1"}, {}, {"replication": "logical"}, "query", "no changes"),
        ({}, {"schema": [HASHED], "partitionBy": ["day"]}, KEY, "partitionBy[0]", "no column"),
    ],
)
def test_a_mistake_is_an_error_at_its_field(tmp_path, input_, output, options, field, said):
    found = lint(tmp_path, input_, output, options)
    (error,) = [it for it in found if it["severity"] == "error" and it["field"] == f"spec.{field}"]
    assert said in error["message"]


@pytest.mark.parametrize(
    ("input_", "output", "is_personal"),
    [
        ({}, {}, True),
        ({}, made("lower(email)"), True),
        ({}, made("lower(email)", mask="hash"), False),
        ({}, made("id || ''"), False),
        ({}, {"schema": [HASHED]}, False),
        ({"exclude": ["e*"]}, {}, False),
        ({}, {"exclude": ["email"]}, False),
    ],
)
def test_personal_data_is_followed_until_it_is_hashed_or_left_out(
    tmp_path, input_, output, is_personal
):
    columns = [{"name": it["name"], "type": "string"} for it in output.get("schema", [HASHED])]
    report = other("report", schema=columns, classification="internal")
    found = lint(tmp_path, input_, output, KEY, report, transform("next", ["out"], ["report"]))
    assert any(it["field"].endswith(".pii") for it in found) == is_personal, found


def test_a_schema_that_is_only_referred_to_is_no_contract(tmp_path):
    found = lint(tmp_path, {}, {"schemaRef": "people@^1.0.0"}, {})
    assert any(it["field"] == "spec.schemaRef" and it["severity"] == "warning" for it in found)
