"""Logical replication, when more than rows change between two runs."""

import json
from contextlib import suppress
from dataclasses import replace

import psycopg
import pytest
from pyarrow import compute, parquet

from testbed.system import wait_until
from tests.data.test_replication import LOGICAL, server, source
from tests.support import delta
from tests.support.project import at, files, rows
from tests.support.replication import own_server, replicable, slots

__all__ = ["server", "source"]

MOODS = """CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN feeling AS mood;
    CREATE TYPE span AS RANGE (subtype = mood); CREATE TYPE pair AS (a mood, b int)"""
RENAME = "ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'"
BY_N = "CREATE UNIQUE INDEX by_n ON t (n); ALTER TABLE t REPLICA IDENTITY USING INDEX by_n"
BY_KEY = "ALTER TABLE t REPLICA IDENTITY DEFAULT; DROP INDEX by_n"


def catch_up(source, target, table):
    def probe():
        with suppress(psycopg.errors.UndefinedTable):
            return rows(target, table) == rows(source, table)

    wait_until(probe, table, timeout=60)


@pytest.mark.parametrize(
    ("type_", "value"),
    [
        ("mood", "sad"),
        ("mood[]", "{sad}"),
        ("feeling", "sad"),
        ("span", "[sad,ok]"),
        ("pair[]", '{"(sad,1)"}'),
    ],
)
def test_a_renamed_label_reaches_old_rows(sync, source, target, type_, value):
    source.query(f"{MOODS}; ALTER TABLE t ADD m {type_} DEFAULT '{value}'")
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    source.query(RENAME)
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t") and "blue" in rows(target, "t")[0][-1]
    assert copy.succeeds()["rows"] == 0


def test_records_stay_in_order_when_their_cursors_move_to_another_store(sync, source, target, lake):
    sync(at(source, "t"), at(lake), **LOGICAL).succeeds()
    # As failovers leave them: ahead of the server's log.
    (file,) = files(lake / "p/t")
    records = parquet.read_table(file)
    ahead = compute.add(records["_dk_lsn"], 2**40)
    parquet.write_table(
        records.set_column(records.column_names.index("_dk_lsn"), "_dk_lsn", ahead), file
    )
    sync(at(source, "t"), [at(lake), at(target, "t")], **LOGICAL).succeeds()
    (newer,) = set(files(lake / "p/t")) - {file}
    assert min(parquet.read_table(newer)["_dk_lsn"].to_pylist()) > max(ahead.to_pylist())


DETOURS = {
    "another identity": [BY_N, "DELETE FROM t WHERE id = 1", BY_KEY],
    "a key moved under another identity": [BY_N, "UPDATE t SET id = 7 WHERE id = 1", BY_KEY],
    "another primary key": [
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (n)",
        "DELETE FROM t WHERE id = 1",
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id)",
    ],
    "a key that came twice": [
        "ALTER TABLE t REPLICA IDENTITY FULL, DROP CONSTRAINT t_pkey",
        "INSERT INTO t VALUES (1, 9); DELETE FROM t WHERE n = 9",
        "ALTER TABLE t ADD PRIMARY KEY (id), REPLICA IDENTITY DEFAULT",
    ],
    "unlogged": [
        "ALTER PUBLICATION {name} DROP TABLE t; ALTER TABLE t SET UNLOGGED",
        "DELETE FROM t WHERE id = 1",
        "ALTER TABLE t SET LOGGED; ALTER PUBLICATION {name} ADD TABLE t",
    ],
    "no deletes published": [
        "ALTER PUBLICATION {name} SET (publish = 'insert')",
        "DELETE FROM t WHERE id = 1",
        "ALTER PUBLICATION {name} SET (publish = 'insert, update, delete, truncate')",
    ],
    "no publication": ["DROP PUBLICATION {name}", "DELETE FROM t WHERE id = 1"],
    "another label": [
        RENAME,
        "UPDATE t SET n = 5 WHERE id = 1",
        "ALTER TYPE mood RENAME VALUE 'blue' TO 'sad'",
    ],
}


@pytest.mark.parametrize("detour", DETOURS)
def test_a_change_that_was_undone_still_shows(sync, source, target, detour):
    source.query(f"{MOODS}; ALTER TABLE t ADD m mood DEFAULT 'sad'")
    source.query("CREATE TABLE other (id int PRIMARY KEY)")
    copy = sync(at(source, "public.*"), at(target, "*"), **LOGICAL)
    copy.succeeds()
    (slot,) = slots(source)
    for step in ["INSERT INTO other VALUES (1)", *DETOURS[detour], "INSERT INTO other VALUES (2)"]:
        source.query(step.format(name=slot.name))
    assert "copied again" in copy.notes()
    assert all(rows(target, name) == rows(source, name) for name in ("t", "other"))
    assert copy.succeeds()["rows"] == 0


def test_a_full_identity_needs_no_new_copy(sync, source, target):
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    source.query("ALTER TABLE t REPLICA IDENTITY FULL; DELETE FROM t WHERE id = 1")
    source.query("ALTER TABLE t REPLICA IDENTITY DEFAULT")
    source.query("VACUUM FULL t")
    assert copy.succeeds()["rows"] == 1 and rows(target, "t") == rows(source, "t")


@pytest.mark.soak
def test_a_stream_notices_labels_and_identities(sync, source, target):
    source.query(f"{MOODS}; ALTER TABLE t ADD m mood[] DEFAULT '{{sad}}'")
    with sync(at(source, "t"), at(target, "t"), mode="streaming", **LOGICAL).streaming() as process:
        for change in ("SELECT", RENAME, "; ".join(DETOURS["another identity"])):
            source.query(change)
            catch_up(source, target, "t")
    assert process.returncode == 0


def test_a_table_whose_updates_the_publication_blocks_is_let_go(sync, source, target):
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    source.query("ALTER TABLE t DROP CONSTRAINT t_pkey")
    assert "has no key" in copy.fails()
    source.query("UPDATE t SET n = 0; ALTER TABLE t ADD PRIMARY KEY (id)")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")


def in_files(lake):
    found = [json.loads(it) for file in files(lake / "p") for it in file.read_text().splitlines()]
    return sorted(found, key=lambda record: (record["_dk_lsn"], record["_dk_sequence"]))


def in_table(target):
    query = "SELECT to_json(t) FROM t ORDER BY _dk_lsn, _dk_sequence"
    return [record for (record,) in target.query(query)]


def brief(records):
    return [f"{it['_dk_operation']} {it['id'] or ''}".strip() for it in records]


PENDING = "UPDATE t SET n = 20, body = 'new' WHERE id = 2; DELETE FROM t WHERE id = 1"
FIRST = ["truncate", "insert 1", "insert 2", "insert 3"]
MIGRATIONS = [
    "ALTER TABLE t ADD extra int NOT NULL DEFAULT 5",
    "ALTER TABLE t ALTER n SET DEFAULT 0",
    "ALTER TABLE t DROP body",
    "ALTER TABLE t RENAME body TO text",
    "ALTER TABLE t ALTER n TYPE bigint",
    "ALTER TABLE t ALTER n TYPE text",
    "CREATE TABLE u (LIKE t INCLUDING ALL); INSERT INTO u TABLE t; DROP TABLE t; "
    "ALTER TABLE u RENAME TO t",
]


@pytest.mark.parametrize("migration", MIGRATIONS)
def test_pending_records_come_before_a_new_copy(sync, source, target, lake, migration):
    outputs = [at(target, "t"), at(lake, format="json"), at(lake, prefix="d/", format="delta")]
    copy = sync(at(source, "t"), outputs, writeMode="append", **LOGICAL)
    copy.succeeds()
    source.query(PENDING)
    source.query(migration)
    copy.succeeds()
    source.query("DELETE FROM t WHERE id = 3")
    copy.succeeds()
    for records in (in_table(target), in_files(lake)):
        assert brief(records[:7]) == [*FIRST, "update 2", "delete 1", "truncate"]
        assert sorted(brief(records[7:])) == ["delete 3", "insert 2", "insert 3"]
        assert (str(records[4]["n"]), records[4]["body"]) == ("20", "new")
    assert len(delta.delta_rs(lake / "d/t", "id")) == 10


def test_only_outputs_that_keep_records_get_those_from_before_a_copy(sync, source, target, lake):
    copy = sync(at(source, "t"), [at(target, "t"), at(lake, format="json")], **LOGICAL)
    copy.succeeds()
    source.query(PENDING)
    source.query("ALTER TABLE t DROP body, ALTER n TYPE bool USING n > 2")
    source.query("UPDATE t SET n = false WHERE id = 3")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")
    assert [it["n"] for it in in_files(lake) if it["_dk_operation"] == "update"] == [20, False]


def test_a_topic_gets_pending_records_first(sync, source, topics):
    topic = topics.name()
    copy = sync(at(source, "t"), at(topics, topic=topic), name=topic, **LOGICAL)
    copy.succeeds()
    source.query(f"{PENDING}; {MIGRATIONS[0]}")
    copy.succeeds()
    of_two = [json.loads(it.value()) for it in topics.messages(topic) if it.key() == b"2"]
    assert brief(of_two) == ["insert 2", "update 2", "insert 2"]


def test_a_reload_keeps_pending_records(sync, source, lake):
    copy = sync(at(source, "t"), at(lake, format="json"), **LOGICAL)
    copy.succeeds()
    source.query(PENDING)
    copy.succeeds(copy.start("run", copy.name, "-ojson", "--reload"))
    assert brief(in_files(lake))[:7] == [*FIRST, "update 2", "delete 1", "truncate"]


def test_a_dropped_partitions_pending_records_come(sync, source, lake):
    source.query(
        """CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id);
           CREATE TABLE one PARTITION OF p FOR VALUES IN (1);
           CREATE TABLE rest PARTITION OF p DEFAULT"""
    )
    copy = sync(at(source, "p"), at(lake, format="json"), **LOGICAL)
    copy.succeeds()
    source.query("INSERT INTO p VALUES (1)")
    source.query("DROP TABLE one")
    copy.succeeds()
    assert brief(in_files(lake)) == ["truncate", "insert 1", "truncate"]


def test_pending_records_that_may_be_of_a_renamed_column_are_refused(sync, source, lake):
    def package(column, **options):
        output = at(lake, format="json", schema=f"id integer, {column} string")
        return sync(at(source, "t"), output, **LOGICAL, **options)

    package("body").succeeds()
    source.query(PENDING)
    source.query("ALTER TABLE t RENAME body TO text")
    assert 'have "body", which may be its old name' in package("text").fails()
    package("text", columns="all").succeeds()
    assert in_files(lake)[4]["body"] == "new"


def test_pending_records_of_a_dropped_publication_are_not_passed_over(sync, source, lake):
    copy = sync(at(source, "t"), at(lake, format="json"), **LOGICAL)
    copy.succeeds()
    source.query(f"DROP PUBLICATION {slots(source)[0].name}")
    source.query(PENDING)
    assert "their publication has been dropped" in copy.fails()
    assert brief(in_files(lake)) == FIRST


def test_a_lost_slot_is_said_to_leave_a_gap_in_the_records(sync, source, lake):
    copy = sync(at(source, "t"), at(lake, format="json"), **LOGICAL)
    copy.succeeds()
    source.query("SELECT pg_drop_replication_slot(%s)", slots(source)[0].name)
    assert "may lack some changes" in copy.notes()
    assert brief(in_files(lake)) == FIRST * 2


@pytest.mark.parametrize("is_reset", [False, True], ids=["at once", "after a reset"])
def test_records_stay_in_order_when_the_log_goes_back(bed, sync, source, lake, is_reset):
    other = replicable(own_server(bed.state, "behind"))
    other.query("CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL, body text)")
    ends = [(it.query("SELECT pg_current_wal_lsn() - '0/0'")[0][0], it) for it in (source, other)]
    behind, ahead = (database for _, database in sorted(ends, key=lambda end: end[0]))
    ahead.query("CREATE TABLE noise AS SELECT generate_series(1, 20000)")
    for database, id_ in ((ahead, 7), (behind, 8)):
        database.query("TRUNCATE t")
        copy = sync(at(database, "t"), at(lake, format="json"), **LOGICAL)
        copy.succeeds()
        database.query(f"INSERT INTO t VALUES ({id_}, 0)")
        copy.succeeds()
        if is_reset:
            copy.reset()
    assert brief(in_files(lake)) == ["truncate", "insert 7", "truncate", "insert 8"]


TOO_LARGE = "UPDATE t SET body = repeat(repeat('x', 1024), 129 * 1024) WHERE id = 3"


@pytest.mark.parametrize("when", ["copy", "log"])
def test_with_allow_errors_a_table_that_cannot_be_read_stops_no_other(sync, source, target, when):
    source.query("CREATE TABLE other (id int PRIMARY KEY)")
    copy = sync(at(source, "public.*"), at(target, "*"), allowErrors=True, **LOGICAL)
    copy.succeeds()
    before = rows(target, "t")
    source.query(f"{PENDING}; {TOO_LARGE}; INSERT INTO other VALUES (1)")
    if when == "copy":
        source.query("ALTER TABLE t ALTER n SET DEFAULT 1")
    assert 'table "t"' in copy.notes()
    assert rows(target, "other") == [("1",)] and rows(target, "t") == before
    source.query("UPDATE t SET body = NULL WHERE id = 3")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")


@pytest.mark.parametrize(
    "trouble",
    [TOO_LARGE, "ALTER TABLE t DROP CONSTRAINT t_pkey"],
    ids=["cannot be decoded", "cannot be followed"],
)
def test_allow_errors_does_not_pass_over_records_that_are_kept(sync, source, lake, trouble):
    ends = at(source, "public.*"), at(lake, format="json")
    source.query("CREATE TABLE other (id int PRIMARY KEY)")
    copy = sync(*ends, allowErrors=True, **LOGICAL)
    copy.succeeds()
    source.query(trouble)
    assert "would lose its change records" in copy.fails()
    assert "t is no longer followed" in sync(*ends, skipTables=["t"], **LOGICAL).notes()


def test_with_allow_errors_anothers_table_stops_no_other(sync, server, source, target):
    admin = replace(server.admin, name=source.name)
    admin.query(
        f"CREATE TABLE theirs (id int PRIMARY KEY); GRANT SELECT ON theirs TO {source.user}"
    )
    notes = sync(at(source, "public.*"), at(target, "*"), allowErrors=True, **LOGICAL).notes()
    assert 'table "theirs": cannot publish' in notes and rows(target, "t") == rows(source, "t")
