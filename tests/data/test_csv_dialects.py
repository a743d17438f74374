"""CSV from spreadsheets and database dumps: its quotes, nulls, numbers and dates."""

import gzip
import json

import pytest

from tests.support.project import at, files, put


@pytest.fixture
def reading(sync, lake):
    def make(content, schema=None, name="a.csv", output=None, **connection):
        put(lake, f"p/t/{name}", content)
        source = at(lake, schema=schema, connection=connection)
        return sync(source, at(lake, prefix="out", format="json", schema=output))

    return make


@pytest.fixture
def read(reading, lake):
    def run(*args, **options):
        reading(*args, **options).succeeds()
        lines = files(lake / "out")[0].read_text().splitlines()
        found = (json.loads(line, parse_float=str) for line in lines)
        return [{key: it for key, it in row.items() if not key.startswith("_cq_")} for row in found]

    return run


def column(values, delimiter=";"):
    return f"id{delimiter}v\n" + "".join(f'{n}{delimiter}"{it}"\n' for n, it in enumerate(values))


@pytest.mark.parametrize(
    ("type_", "values", "settings", "expected"),
    [
        ("decimal", ["1234,50", "1.234", "-1 000,5"], {}, ["1234.50", 1234, "-1000.5"]),
        ("float", ["1,234.5", "1,000"], {}, ["1234.5", "1000.0"]),
        ("integer", ["1.234", "1.000"], {}, [1234, 1000]),
        ("decimal", ["1,234"], {"decimal_separator": ","}, ["1.234"]),
        ("decimal", ["1.234"], {}, ["1.234"]),
        ("date", ["01.02.2024", "15.03.2024"], {}, ["2024-02-01", "2024-03-15"]),
        ("date", ["1/2/2024", "3/15/2024"], {}, ["2024-01-02", "2024-03-15"]),
        ("date", ["15 Mar 2024", "March 1, 2024"], {}, ["2024-03-15", "2024-03-01"]),
        ("date", ["01/02/24"], {"date_format": "%d/%m/%y"}, ["2024-02-01"]),
        ("timestamp", ["3/15/2024 1:05 PM"], {}, ["2024-03-15T13:05:00"]),
        ("integer", ["NULL", "7"], {"null_values": ["NULL"]}, [None, 7]),
    ],
)
def test_a_column_with_one_reading_is_read(read, type_, values, settings, expected):
    assert [row["v"] for row in read(column(values), f"v {type_}", **settings)] == expected


@pytest.mark.parametrize(
    ("type_", "values", "said"),
    [
        ("decimal", ["1,234"], "decimal_separator"),
        ("integer", ["1.000"], "decimal_separator"),
        ("decimal", ["1,5", "1.5"], "decimal comma"),
        ("date", ["01/02/2024"], "date_format"),
        ("date", ["15.03.24"], "date_format"),
        ("date", ["13/01/2024", "01/13/2024"], "the month does"),
        ("integer", ["N/A"], "null_values"),
    ],
)
def test_any_other_is_refused_with_what_would_settle_it(reading, type_, values, said):
    error = reading(column(values), f"v {type_}").fails()
    assert "a.csv" in error and 'column "v"' in error and said in error


def test_the_whole_file_decides_and_not_its_first_rows(read, reading):
    found = read(column(["01/02/2024"] * 9000 + ["13/02/2024"]), "v date")
    assert {row["v"] for row in found} == {"2024-02-01", "2024-02-13"}
    assert "decimal_separator" in reading(column(["1.234"] * 9000 + ["1,5"]), "v decimal").fails()


def test_two_delimiters_that_fit_are_not_guessed_between(reading, read):
    content = "item;price, EUR\nnail;1,50\n"
    assert "spec.connection.delimiter" in reading(content).fails()
    expected = [{"item": "nail", "price, EUR": "1,50"}]
    assert read(content, delimiter=";") == read(content, "item string") == expected


@pytest.mark.parametrize(
    ("cells", "settings", "expected"),
    [
        (['"Untitled', "plain", '12"'], {}, None),
        (['"Blue" is a colour'], {}, None),
        (['"a"'], {"quote": "none"}, None),
        (['"two\nlines"', '"a ""b"""', '""'], {}, ["two\nlines", 'a "b"', ""]),
        (["'a\tb'", '"'], {"quote": "'"}, ["a\tb", '"']),
        (['"a \\"b\\" \\\\ C:\\d"'], {"escape": "\\"}, ['a "b" \\ C:\\d']),
        (
            ["\\N", "\\\\N", "a\\tb\\nc"],
            {"quote": "none", "escape": "\\", "null_values": "\\N"},
            [None, "\\N", "a\tb\nc"],
        ),
    ],
)
def test_quotes_between_tabs(read, cells, settings, expected):
    content = "id\tv\n" + "".join(f"1\t{cell}\n" for cell in cells)
    assert [row["v"] for row in read(content, name="a.tsv", **settings)] == (expected or cells)


@pytest.mark.parametrize(("cell", "said"), [('"a\\"b"', "escape"), ('"a" b', "quote to none")])
def test_a_stray_quote_names_the_setting(reading, cell, said):
    assert said in reading(f"id,v\n1,{cell}\n").fails()


def test_with_no_header_the_inputs_schema_names_the_columns(read, reading):
    spec = {"format_spec": {"skip_header": True}}
    assert read("1,007\n", "id integer, zip string", **spec) == [{"id": 1, "zip": "007"}]
    assert read("1,007\n", "column_1 integer", **spec) == [{"column_1": 1, "column_2": "007"}]
    assert "the input's schema" in reading("1,007,x\n", "id integer, zip string", **spec).fails()


def test_a_name_that_comes_twice_blocks_nothing_unless_it_is_wanted(read, reading):
    content = "id,note,note\n1,a,b\n"
    assert read(content, output="id integer") == [{"id": 1}]
    assert '"note" twice' in reading(content, output="id integer, note string").fails()


def test_an_input_and_its_output_may_spell_a_name_differently(read):
    assert read("Id,x\n1,2\n", "ID integer", output="id integer") == [{"id": 1}]


@pytest.mark.parametrize(
    ("encoding", "name"), [("utf-16le", "一"), ("utf-16be", "一"), ("sjis", "名")]
)
def test_an_encoding_that_is_set_is_obeyed(read, encoding, name):
    assert read(f"{name},b\n1,2\n".encode(encoding), encoding=encoding) == [{name: "1", "b": "2"}]


def test_an_encoding_that_is_set_is_obeyed_where_utf_8_would_do(read):
    assert read("a\né\n".encode(), encoding="windows-1252") == [{"a": "Ã©"}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16le", "utf-16be"])
def test_a_byte_order_mark_may_agree_with_the_encoding(read, encoding):
    assert read("\ufeffa\né\n".encode(encoding), encoding=encoding) == [{"a": "é"}]


@pytest.mark.parametrize(
    ("content", "encoding", "cause"),
    [
        ("a\né\n".encode("utf-8-sig"), "windows-1252", "byte-order mark says UTF-8"),
        ("\ufeffa\né\n".encode("utf-16be"), "utf-16le", "byte-order mark says UTF-16BE"),
        (b"a\n\x81\n", "sjis", "is not Shift_JIS"),
    ],
    ids=["mark", "byte-order", "bytes"],
)
def test_a_file_that_contradicts_the_encoding_is_refused(reading, content, encoding, cause):
    error = reading(content, encoding=encoding).fails()
    assert "a.csv" in error and cause in error and "spec.connection.encoding" in error


def test_an_object_of_endless_members_is_refused_at_the_limit_on_columns(reading):
    content = gzip.compress(b"{") + gzip.compress(b'"a":1,' * 100_000) * 300
    assert "over 1600 columns" in reading(content, name="a.json.gz").fails()
