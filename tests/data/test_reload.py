"""`run --reload`, and the counts that a run gives for each table."""

import pytest

from tests.support.cli import dk
from tests.support.project import at, put, rows


@pytest.fixture
def source(database):
    for name in "abc":
        database.query(f"CREATE TABLE {name} (id serial PRIMARY KEY, word text)")
        database.query(f"INSERT INTO {name} (word) VALUES ('x'), ('y'), ('z')")
    return database


def test_only_the_named_tables_are_copied_again(sync, source, target):
    copy = sync(at(source, "public.*", cursor={"column": "id"}), at(target, "*"), incremental=True)
    copy.succeeds()

    def reloaded(*flags):
        for name in "abc":
            target.query(f"UPDATE {name} SET word = 'damaged' WHERE id = 1")
        copy.succeeds(copy.start("run", "copy", "-ojson", *flags))
        return "".join(name for name in "abc" if rows(target, name) == rows(source, name))

    assert reloaded("--reload", "b") == "b"
    assert reloaded("--reload", "public.a", "--reload", "c") == "ac"
    assert reloaded() == ""
    assert reloaded("--reload") == "abc"
    source.query("DELETE FROM a WHERE id = 2")
    counted = copy.succeeds(copy.start("run", "copy", "-ojson", "--reload", "a"))["tables"]
    assert [it["deleted"] for it in counted if it["table"] == "a"] == [1]
    assert "nope" in copy.fails(copy.start("run", "copy", "-ojson", "--reload", "nope"))


def test_a_run_says_what_it_did_to_each_table(sync, source, target):
    copy = sync(at(source, "public.*"), at(target, "*"))
    counts = {"dataset": "outputs-0", "inserted": 3, "updated": 0, "deleted": 0}
    assert copy.succeeds()["tables"] == [counts | {"table": name} for name in "abc"]
    source.query("UPDATE b SET word = 'new' WHERE id = 1; DELETE FROM b WHERE id > 1")
    said = copy.start("run", "copy").communicate()[0]
    assert said.splitlines()[1:] == ["  b: 0 inserted, 1 updated, 2 deleted"]


def test_the_command_in_an_error_can_be_pasted(sync, lake, tmp_path):
    copy = sync(at(tmp_path / "from"), at(lake), incremental=True, writeMode="append")
    first = put(tmp_path / "from", "p/t/1.csv", "id\n1\n")
    put(tmp_path / "from", "p/t/2.csv", "id\n2\n")
    copy.succeeds()
    first.unlink()
    copy.reset()
    command = copy.fails().partition("run: kubectl dk ")[2]
    assert command == f"run --from {copy.path} copy -n default --reload"
    assert "copied 1 row" in dk(*command.split(), env=copy.env).stdout
