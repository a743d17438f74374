"""The header of a CSV file, and the columns that an output wants of it."""

import json

import pytest

from tests.support.project import at, files, put


@pytest.fixture
def reading(sync, lake):
    def make(content, schema=None, output=None):
        put(lake, "p/t/a.csv", content)
        source = at(lake, schema=schema)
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


def test_a_name_that_comes_twice_blocks_nothing_unless_it_is_wanted(read, reading):
    content = "id,note,note\n1,a,b\n"
    assert read(content, output="id integer") == [{"id": 1}]
    assert '"note" twice' in reading(content, output="id integer, note string").fails()


def test_an_input_and_its_output_may_spell_a_name_differently(read):
    assert read("Id,x\n1,2\n", "ID integer", output="id integer") == [{"id": 1}]
