"""CSV and JSON as people save them give the clean result, or a message that names the cause."""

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


def encodings(text):
    return {
        "clean": text,
        "bom": "\ufeff" + text,
        "two-boms": "\ufeff\ufeff" + text,
        "utf-16": text.encode("utf-16"),
        "utf-16-be": ("\ufeff" + text).encode("utf-16-be"),
        "crlf": text.replace("\n", "\r\n"),
        "cr": text.replace("\n", "\r"),
        "no-last-line-end": text.rstrip(),
        "empty-lines": "\n" + text.replace("\n", "\n\n"),
        "gzip": gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode()),
        "zstd": zstd(text),
    }


SEMICOLONS = 'id;zip_code;name\n1;00123;Å, b\n2;;""\n'
ANY_CSV = encodings(CSV) | {
    "semicolons": SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "pipes": SEMICOLONS.replace(";", "|"),
    "sep-line": "sep=;\n" + SEMICOLONS,
    "empty-rows": CSV.replace("\n2", "\n,,\n2") + ",,\n",
    "empty-columns": CSV.replace("\n", ",,\n"),
    "spaced": 'id, zip_code, "name"\n1, 00123, "Å, b"\n2, , ""\n',
    "spaced-header": CSV.replace("id,zip_code,name", " id , zip_code,name "),
}
DECLARED_CSV = {
    "title": "Customers, 2024\n\n" + CSV,
    "padded-title": "Customers;;\nExported;today;\n;;\n" + SEMICOLONS,
    "other-case": CSV.replace("id,zip_code,name", "ID,Zip Code,NAME"),
    "whole-float": CSV.replace("\n1,", "\n1.0,"),
}
ANY_JSON = encodings(LINES) | {
    "array": json.dumps(ROWS, indent=2),
    "indented": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "absent-member": LINES.replace('"zip_code": null, ', ""),
}


@pytest.fixture
def reading(sync, lake):
    def make(name, content, schema=None, **connection):
        put(lake, f"p/t/{name}", content)
        return sync(
            at(lake, schema=schema, connection=connection), at(lake, prefix="out", format="json")
        )

    return make


@pytest.fixture
def read(reading, lake):
    def run(*args, **options):
        reading(*args, **options).succeeds()
        found = map(json.loads, files(lake / "out")[0].read_bytes().splitlines())
        return [{key: it for key, it in row.items() if not key.startswith("_cq_")} for row in found]

    return run


@pytest.mark.parametrize("form", ANY_CSV | DECLARED_CSV)
def test_csv_in_any_form(read, form):
    assert read("a.csv", (ANY_CSV | DECLARED_CSV)[form], SCHEMA) == ROWS
    if form in ANY_CSV:
        assert read("a.csv", ANY_CSV[form]) == [row | {"id": str(row["id"])} for row in ROWS]


@pytest.mark.parametrize("form", ANY_JSON)
def test_json_in_any_form(read, form):
    assert read("a.json", ANY_JSON[form]) == read("a.json", ANY_JSON[form], SCHEMA) == ROWS


def test_settings_say_what_cannot_be_told(read):
    content = ("A title\n" + SEMICOLONS.replace(";", "~")).encode("cp1252")
    found = read("a.csv", content, encoding="windows-1252", delimiter="~", skip_rows=1)
    assert [row["name"] for row in found] == ["Å, b", ""]


def test_headers_of_files_are_united_whatever_their_case(read, lake):
    put(lake, "p/t/a.csv", "id,Zip Code\n1,007\n")
    assert read("b.csv", "zip_code;ID\n008;2\n") == [
        {"id": "1", "Zip Code": "007"},
        {"id": "2", "Zip Code": "008"},
    ]


def test_json_numbers_keep_their_digits(reading, lake):
    lines = ['{"a": 9007199254740993, "b": 0.12345678901234567890123, "c": 1, "d": 1}']
    lines += ['{"a": 0.5, "b": 1, "c": "x", "d": 2.5, "late": [1.10]}']
    reading("a.json", "\n".join(lines)).succeeds()
    text = files(lake / "out")[0].read_text()
    assert '"a":9007199254740993,"b":0.12345678901234567890123,"c":"1","d":1.0,"late":null' in text
    assert '"a":0.5,"b":1,"c":"x","d":2.5,"late":[1.10]' in text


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


@pytest.mark.parametrize(("ending", "start"), [("csv", 'a\n"'), ("json", '{"a": "')])
def test_an_endless_value_is_refused_at_the_limit(reading, ending, start):
    content = zstd(start) + zstd("x" * (1 << 20)) * 20_000
    assert "over the limit of 128 MiB" in reading(f"bad.{ending}.zst", content).fails()
