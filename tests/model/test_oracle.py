"""The model is worth only as much as what its oracle turns down."""

from contextlib import nullcontext

import pytest

from tests.model import oracle
from tests.model.copies import Part
from tests.model.source import VERSION


def row(id_, rev, value="a"):
    return {"id": id_, "part": 1, "rev": rev, "at": None, "value": value}


def record(place, operation, values, unchanged=None):
    change = {"_dk_lsn": place, "_dk_sequence": 0, "_dk_operation": operation}
    return values | change | {"_dk_unchanged": unchanged, "_dk_committed_at": None}


def part(*rows):
    return Part("t", dict.fromkeys(rows[0], "text"), list(rows))


def verdict(fault):
    return pytest.raises(AssertionError, match=fault) if fault else nullcontext()


NOW, BEFORE, DELETED = row(1, 2), row(1, 1), row(2, 1)
PAST = {oracle.pick(it, VERSION) for it in (NOW, BEFORE, DELETED)}
COPY = [record(1, "truncate", row(None, None)), record(2, "insert", BEFORE)]


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ([NOW], None),
        ([NOW, NOW], "1 extra"),
        ([NOW, DELETED], "1 extra"),
        ([row(1, 2, "b")], "1 missing"),
        ([NOW | {"gone": None}], "wrong columns"),
    ],
)
def test_a_mirror_has_nothing_more_or_less(rows, fault):
    with verdict(fault):
        oracle.mirrors([part(*rows)], part(NOW))


@pytest.mark.parametrize(
    ("rows", "identity", "fault"),
    [
        ([NOW, DELETED], ("id",), None),
        ([NOW, BEFORE, DELETED], VERSION, None),
        ([NOW, BEFORE], ("id",), "1 extra"),
        ([NOW, DELETED, DELETED], ("id",), "1 extra"),
        ([NOW, BEFORE, BEFORE], VERSION, "1 extra"),
        ([NOW, NOW], VERSION, "1 extra"),
        ([NOW, row(3, 1)], VERSION, "1 extra"),
        ([BEFORE], VERSION, "1 missing"),
    ],
)
def test_a_cursor_keeps_only_what_once_was_and_only_once(rows, identity, fault):
    with verdict(fault):
        oracle.mirrors_but_for_deletes([part(*rows)], part(NOW), identity, PAST)


@pytest.mark.parametrize(
    ("records", "fault"),
    [
        ([record(3, "update", NOW), *COPY], None),
        ([*COPY, record(3, "update", row(1, 2, None), '["value"]')], None),
        ([*COPY, record(3, "truncate", NOW), record(4, "insert", NOW)], None),
        (COPY, "1 missing"),
        ([record(1, "insert", NOW)], "start with a copy"),
        ([*COPY, *[record(3, "update", NOW)] * 2], "share the positions"),
        ([*COPY, record(3, "insert", NOW)], "stray insert"),
    ],
)
def test_change_records_fold_to_the_source(records, fault):
    with verdict(fault):
        oracle.folds_to([part(*records)], part(NOW), ("id",))
