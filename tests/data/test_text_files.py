"""CSV or JSON that cannot be read gives a message that names the cause, and no output."""

import gzip
import json

import pyarrow as pa
import pytest

from tests.support.project import at, files, put

SCHEMA = "id integer, zip_code string, name string"
CSV = 'id,zip_code,name\n1,00123,"Å, b"\n2,,""\n'
ROWS = [{"id": 1, "zip_code": "00123", "name": "Å, b"}, {"id": 2, "zip_code": None, "name": ""}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def zstd(text):
    return pa.compress(text.encode(), "zstd", asbytes=True)


@pytest.fixture
def reading(sync, lake):
    def make(name, content, schema=None):
        put(lake, f"p/t/{name}", content)
        return sync(at(lake, schema=schema), at(lake, prefix="out", format="json"))

    return make


REFUSALS = {
    "title": ("csv", "Customers\n" + CSV, None, "skip_rows to 1"),
    "padded-title": ("csv", "Customers,,\n" + CSV, None, "skip_rows to 1"),
    "title-of-two": ("csv", "Exported,today\n" + CSV, None, "line 2 has 3 fields"),
    "no-header": ("csv", CSV.partition("\n")[2], SCHEMA, "none of the declared columns"),
    "code-page": (
        "csv",
        CSV.encode("cp1252"),
        None,
        'line 2, column "name": the text is not UTF-8',
    ),
    "utf-32": ("csv", CSV.encode("utf-32"), None, "UTF-32"),
    "unmarked-utf-16-le": ("csv", CSV.encode("utf-16-le"), None, "no byte-order mark; save"),
    "unmarked-utf-16-be": ("json", LINES.encode("utf-16-be"), None, "no byte-order mark; save"),
    "short-row": ("csv", CSV + "3,1", None, "line 4 has 2 fields"),
    "long-row": ("csv", CSV + "3,1,a,b\n", None, "line 4 has 4 fields"),
    "open-quote": ("csv", CSV + '3,1,"a', None, "line 4 is never closed"),
    "stray-quote": ("csv", CSV + '3,1,"a"b\n', None, "line 4: text follows a closing quote"),
    "second-header": ("csv", CSV + CSV, None, "line 4 repeats the header"),
    "name-twice": ("csv", "a,a\n1,2\n", None, '"a" twice'),
    "decimal-comma": ("csv", "a;b\n1,500;2\n", "a decimal", 'line 2, column "a"'),
    "ambiguous-date": ("csv", "a\n01/02/2024\n", "a date", 'line 2, column "a"'),
    "spreadsheet": ("csv", b"PK\3\4rest", None, "spreadsheet"),
    "cut-gzip": ("csv.gz", gzip.compress(CSV.encode())[:-6], None, "end of file"),
    "cut-zstd": ("json.zst", zstd(LINES)[:-4], None, "incomplete"),
    "cut-utf-16": ("csv", CSV.encode("utf-16")[:-1], None, "cut short"),
    "cut-object": ("json", LINES[:-2], None, "line 2: it is never closed"),
    "cut-array": ("json", json.dumps(ROWS)[:-1], None, "array is never closed"),
    "not-json": ("json", LINES + '{"id": NaN}', None, "line 3 is not JSON"),
    "not-objects": ("json", "[1]", None, "must be a JSON object"),
    "member-twice": ("json", '{"a": 1, "a": 2}', None, '"a" twice'),
    "deep": ("json", '{"a":' + "[" * 100_000, None, "nested over 64 deep"),
    "wide-csv": ("csv", ",".join(map(str, range(100_000))), None, "over 1600 columns"),
    "wide-json": ("json", json.dumps(dict.fromkeys(range(2000))), None, "over 1600 columns"),
}


@pytest.mark.parametrize("form", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(reading, lake, form):
    ending, content, schema, cause = REFUSALS[form]
    error = reading(f"bad.{ending}", content, schema).fails()
    assert f"bad.{ending}" in error and cause in error
    assert files(lake / "out") == []
