"""A view can show what its table's contract leaves out, so none is copied in silence."""

import pytest

from tests.support.cli import dk
from tests.support.project import at, tables

VIEWS = ["contacts", "frozen"]


@pytest.fixture(autouse=True)
def users(source):
    source.query(
        """CREATE TABLE users (id int PRIMARY KEY, email text); INSERT INTO users VALUES (1, 'a');
           CREATE VIEW contacts AS SELECT email FROM users;
           CREATE MATERIALIZED VIEW frozen AS SELECT email FROM users"""
    )


def copied(target):
    return [name for name in tables(target) if not name.startswith("dk_")]


@pytest.mark.parametrize("skips", [False, True])
def test_under_a_glob_the_notes_name_each_view(sync, source, target, skips):
    notes = sync(at(source, "public.*"), at(target, "*"), skipViews=skips).notes()
    assert "views contacts, frozen" in notes
    assert copied(target) == (["users"] if skips else [*VIEWS, "users"])


def test_a_view_that_is_named_is_copied_with_no_note(sync, source, target):
    assert "view" not in sync(at(source, "contacts"), at(target, "*"), skipViews=True).notes()
    assert copied(target) == ["contacts"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [([], ["users"]), (["--views"], [*VIEWS, "users"]), (["--table=contacts"], ["contacts"])],
)
def test_init_copies_no_view_unless_it_is_asked(source, tmp_path, flags, expected):
    options = {"cwd": tmp_path, "env": {"URL": source.dsn, "XDG_STATE_HOME": str(tmp_path)}}
    dk("init", "shop", "--source", source.dsn, "--destination", "lake", *flags, **options)
    dk("lint", "--strict", "shop", **options)
    dk("run", "--from", "shop", **options)
    assert sorted(it.parent.name for it in tmp_path.glob("lake/[!_]*/*.parquet")) == expected
