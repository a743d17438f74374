"""Whether a copy is what a first run would make now, but for what its kind of sync may keep."""

import json
from collections import Counter
from dataclasses import replace

from tests.model.source import VERSION

CHANGE_COLUMNS = {"_dk_lsn", "_dk_sequence", "_dk_operation", "_dk_unchanged", "_dk_committed_at"}


def pick(row, names):
    return tuple(row[name] for name in names)


def same_columns(parts, types):
    for part in parts:
        found = {name: it for name, it in part.types.items() if name not in CHANGE_COLUMNS}
        wrong = {
            name: f"{found.get(name, 'absent')}, not {types.get(name, 'absent')}"
            for name in sorted({*found, *types})
            if found.get(name) != types.get(name)
        }
        assert not wrong, f"wrong columns in {part.name}: {wrong}"


def same_rows(found, expected):
    def counted(rows):
        return Counter(tuple(sorted(row.items())) for row in rows)

    def shown(rows):
        lines = (", ".join(f"{name}={value!s:.32}" for name, value in row) for row in rows)
        return "".join(f"\n    {line}" for line in list(lines)[:4])

    missing = list((counted(expected) - counted(found)).elements())
    extra = list((counted(found) - counted(expected)).elements())
    assert not missing and not extra, (
        f"wrong rows, of {len(expected)}\n  {len(missing)} missing{shown(missing)}"
        f"\n  {len(extra)} extra{shown(extra)}"
    )


def plain_rows(parts, source):
    for part in parts:
        assert not CHANGE_COLUMNS & set(part.types), f"{part.name} has change records"
    same_columns(parts, source.types)
    return [row for part in parts for row in part.rows]


def mirrors(parts, source):
    same_rows(plain_rows(parts, source), source.rows)


def as_its_past_allows(part, source):
    """A table with history keeps a column that has gone, and a type wider than the new one.

    Gives both with the source's columns. Where a value is kept as text, it only has to be there.
    """
    kept = {name for name, type_ in source.types.items() if part.types.get(name, type_) != type_}
    texts = {name for name in kept if any(isinstance(row[name], str) for row in part.rows)}
    types = {
        name: it if name in kept else part.types.get(name) for name, it in source.types.items()
    }

    def narrowed(rows):
        return [
            {it: row[it] is None if it in texts else row.get(it) for it in types} for row in rows
        ]

    return [replace(part, types=types, rows=narrowed(part.rows))], replace(
        source, rows=narrowed(source.rows)
    )


def mirrors_but_for_deletes(parts, source, identity, past, unchosen=()):
    """A row may stay, once, if the source has none with its `identity` and it is in `past`.

    That is the key in a table, and the whole version in plain files, which are only added to.
    The source also has the `unchosen` rows, which a filter leaves out.
    """
    present = {pick(row, identity) for row in (*source.rows, *unchosen)}
    kept, rows = set(), []
    for row in plain_rows(parts, source):
        if pick(row, VERSION) in past and pick(row, identity) not in present | kept:
            kept.add(pick(row, identity))
        else:
            rows.append(row)
    same_rows(rows, source.rows)


def folds_to(parts, source, key, is_filtered=False):
    """The change records, applied in their order, give the source's rows.

    The log does not say whether a row met a filter before it changed, so then a key may be unknown.
    """
    for part in parts:
        assert set(part.types) >= CHANGE_COLUMNS, f"{part.name} has rows that are no change records"
    records = [(pick(it, ("_dk_lsn", "_dk_sequence")), it, p) for p in parts for it in p.rows]
    repeated = [it for it, times in Counter(place for place, *_ in records).items() if times > 1]
    assert not repeated, f"change records share the positions {repeated[:4]}"
    records.sort(key=lambda it: it[0])
    copies = [at for at, (_, it, _) in enumerate(records) if it["_dk_operation"] == "truncate"]
    assert copies, "the change records do not start with a copy"
    # What came before is the past, which keeps the columns that it had.
    records = records[copies[-1] + 1 :]
    same_columns([part for *_, part in records], source.types)
    rows, deleted = {}, {}
    for _, record, _ in records:
        operation, at = record["_dk_operation"], pick(record, key)
        is_due = at not in rows if operation == "insert" else at in rows or is_filtered
        assert is_due, f"a stray {operation} of the key {at}"
        if operation == "delete":
            deleted = rows.pop(at, deleted)
            continue
        unchanged = json.loads(record["_dk_unchanged"] or "[]")
        before = rows.get(at, deleted)
        rows[at] = {name: (before if name in unchanged else record)[name] for name in source.types}
    same_rows(list(rows.values()), source.rows)
