"""`where`: a row lands while it meets the condition, however its changes are found."""

from dataclasses import replace

import pytest

from tests.support.faults import recorded
from tests.support.outputs import TABLES
from tests.support.project import at, put, rows
from tests.support.replication import large
from tests.support.verify import assert_equal

NORWAY = "country = 'NO'"
BY_REV = {"cursor": {"column": "rev"}}
# What the input and the Transform have for each.
SYNCS = {
    "full": ({}, {}),
    "cursor": (BY_REV, {"incremental": True}),
    "replication": ({}, {"replication": "logical"}),
}


def move(shop, id_, country):
    shop.query("UPDATE t SET country = %s, rev = DEFAULT WHERE id = %s", country, id_)


@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("kind", SYNCS)
def test_rows_enter_and_leave_as_they_change_and_as_the_condition_does(sync, shop, output, kind):
    reading, options = SYNCS[kind]

    def run(on_input=None, on_output=None):
        input_ = at(shop, "t", where=on_input, **reading)
        copy = sync(input_, output.at(where=on_output), **options)
        copy.succeeds()
        assert_equal(copy)
        return output.ids()

    assert run(NORWAY) == [1, 3]
    move(shop, 1, None)
    move(shop, 2, "NO")
    assert run(NORWAY) == [2, 3]
    assert run("country IS DISTINCT FROM 'SE'", "id <> 3") == [1, 2]
    assert run() == [1, 2, 3]


@pytest.mark.parametrize("output", ["parquet"], indirect=True)
def test_change_records_say_nothing_of_a_row_that_was_not_chosen(sync, shop, output):
    copy = sync(at(shop, "t", where=NORWAY), output.at(), replication="logical")
    copy.succeeds()
    shop.query("INSERT INTO t VALUES (4, 'SE', 'd@example.test')")
    move(shop, 1, "DK")
    copy.succeeds()
    assert output.rows("_dk_operation, id, country, _dk_committed_at IS NOT NULL") == [
        ("delete", 1, None, True),
        ("insert", 1, "NO", True),
        ("insert", 3, "NO", True),
        ("truncate", None, None, True),
    ]
    assert_equal(copy)


@pytest.mark.parametrize("output", TABLES, indirect=True)
def test_a_row_that_enters_has_the_large_value_that_the_log_left_out(sync, shop, output):
    shop.query(f"UPDATE t SET email = {large(1)} WHERE id = 2")
    copy = sync(at(shop, "t", where=NORWAY), output.at(), replication="logical")
    copy.succeeds()
    move(shop, 2, "NO")
    assert "REPLICA IDENTITY FULL" in copy.notes()
    assert (2, 9600) in output.rows("id, length(email)")
    assert_equal(copy)


@pytest.mark.parametrize("kind", SYNCS)
def test_two_transforms_share_a_table_and_a_row_moves_between_them(sync, shop, target, kind):
    reading, options = SYNCS[kind]
    copies = [
        sync(
            at(shop, "t", where=f"country = '{it}'", **reading),
            at(target, "t"),
            it.lower(),
            **options,
        )
        for it in ("NO", "SE")
    ]
    for change in [(3, "NO"), (1, "SE"), (2, "NO")]:
        move(shop, *change)
        for copy in copies:
            copy.succeeds()
        assert rows(target, "t") == rows(shop, "t")


def test_the_server_is_sent_only_what_it_judges_alike(sync, shop, target):
    shop.query("""ALTER TABLE t ALTER country TYPE text COLLATE "und-x-icu" """)
    shop.query("INSERT INTO t VALUES (4, 'it''s; --', ''), (5, 'a', '')")
    where = "id BETWEEN 2 AND 5 AND country > 'Z' AND country IN ('it''s; --', 'NO', 'a')"
    sent = []
    with recorded(shop, sent) as proxy:
        sync(at(replace(shop, port=proxy.port), "t", where=where), at(target, "t")).succeeds()
    assert rows(target, "t", "id") == [(4,), (5,)]
    assert b'"id" >= ' in b"".join(sent) and b"'Z'" not in b"".join(sent)


def test_files_are_filtered_and_a_row_can_name_its_file(sync, target, lake):
    put(lake, "p/t/a.csv", "id,price\n1,9.5\n2,10.5\n")
    put(lake, "p/t/b.csv", "id,price\n3,11\n")
    input_ = at(lake, schema="id integer, price decimal, _file string", where="price > 10")
    sync(input_, at(target, "t")).succeeds()
    assert rows(target, "t", "id, right(_file, 5)") == [(2, "a.csv"), (3, "b.csv")]


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ("id > 0 AND contry = 'NO'", "at character 12"),
        ("country = 47", "text is needed"),
        ("10 / (id - 2) > 0", "divides by zero"),
    ],
)
def test_a_condition_that_cannot_be_judged_fails_the_run_and_changes_nothing(
    sync, shop, target, where, said
):
    sync(at(shop, "t"), at(target, "t")).succeeds()
    error = sync(at(shop, "t", where=where), at(target, "t")).fails()
    assert said in error and "where" in error
    assert rows(target, "t") == rows(shop, "t")
