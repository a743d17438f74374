"""Logical replication: what the log says, at each kind of destination."""

import json
import re
import secrets
from contextlib import suppress

import psycopg
import pytest

from testbed.certificates import issue
from testbed.postgres import Postgres
from testbed.system import wait_until
from tests.data import postgres_values
from tests.data.test_types import SEEDS, assert_same, fill
from tests.support import delta
from tests.support.faults import recorded
from tests.support.project import at, files, rows, types
from tests.support.replication import large, own_server, replicable, slots

LOGICAL = {"replication": "logical"}
BINARY = (
    "boolean|bytea|name|smallint|integer|bigint|real|double precision|numeric|text|bpchar"
    "|character( varying)?|jsonb?|uuid|date|time without time zone|timestamp with(out)? time zone"
)


@pytest.fixture
def server(bed):
    return own_server(bed.state)


@pytest.fixture
def source(server):
    database = replicable(server)
    database.query("CREATE TABLE t (id int PRIMARY KEY, n int NOT NULL, body text)")
    database.query(f"INSERT INTO t VALUES (1, 1, {large(1)}), (2, 2, {large(2)}), (3, 3, NULL)")
    yield database
    for slot in slots(database):
        with suppress(psycopg.Error):
            database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


@pytest.fixture
def copy(sync, source, target, lake):
    """The table `t`, to a table and to Delta."""
    return sync(at(source, "t"), [at(target, "t"), at(lake, format="delta")], **LOGICAL)


@pytest.fixture
def is_level(source, target, lake):
    def compare(columns="id, n, body"):
        expected = rows(source, "t", columns)
        assert rows(target, "t", columns) == expected == delta.delta_rs(lake / "p/t", columns)
        return True

    return compare


CHANGES = {
    "plain": """INSERT INTO t VALUES (4, 4, 'x'); UPDATE t SET n = 0 WHERE id = 3;
        DELETE FROM t WHERE id = 1""",
    "untouched large values": "UPDATE t SET n = n + 1; UPDATE t SET n = n + 1",
    "a moved key": "UPDATE t SET id = 10 WHERE id = 1",
    "keys that trade places": """UPDATE t SET id = 9 WHERE id = 1; UPDATE t SET id = 1 WHERE id = 2;
        UPDATE t SET n = 7 WHERE id = 9; UPDATE t SET id = 2 WHERE id = 9""",
    "a large value that is new, then moved": f"""UPDATE t SET body = {large(5)} WHERE id = 1;
        UPDATE t SET n = 5 WHERE id = 1; UPDATE t SET id = 8 WHERE id = 1; UPDATE t SET n = 6""",
    "null for a large value": "UPDATE t SET body = NULL WHERE id = 1; UPDATE t SET n = 0",
    "a key that is used again": f"""DELETE FROM t WHERE id = 1;
        INSERT INTO t VALUES (1, 9, {large(9)}); UPDATE t SET n = 0""",
    "truncate": "INSERT INTO t VALUES (5, 5); TRUNCATE t",
    "truncate and fill": f"TRUNCATE t; INSERT INTO t VALUES (2, 0, {large(7)}); UPDATE t SET n = 1",
}


@pytest.mark.matrix
@pytest.mark.parametrize("identity", ["DEFAULT", "FULL"])
@pytest.mark.parametrize("change", CHANGES)
def test_each_change_is_applied_and_may_come_twice(
    copy, source, target, is_level, change, identity
):
    source.query(f"ALTER TABLE t REPLICA IDENTITY {identity}")
    assert copy.succeeds()["rows"] == 6 and is_level()
    ((state,),) = target.query("SELECT tablename FROM pg_tables WHERE tablename ~ 'state_default'")
    ((position,),) = target.query(f"SELECT value FROM {state} WHERE key = 'replication'")
    (slot,) = slots(source)
    source.query("SELECT pg_copy_logical_replication_slot(%s, %s)", slot.name, f"{slot.name}_old")
    source.query(CHANGES[change])
    assert not copy.notes() and is_level()
    # As if the rows had been committed, and neither the cursor nor the slot had moved.
    target.query(f"UPDATE {state} SET value = %s WHERE key = 'replication'", position)
    source.query("SELECT pg_drop_replication_slot(%s)", slot.name)
    source.query("SELECT pg_copy_logical_replication_slot(%s, %s)", f"{slot.name}_old", slot.name)
    again = copy.succeeds()
    assert again["rows"] or change == "truncate"
    assert not again["notes"] and is_level()
    assert copy.succeeds()["rows"] == 0


def fill_without(source, seed, is_left_out):
    source.query("DROP TABLE t")
    names = fill(source, seed, postgres_values.BEYOND_PARQUET)
    for name in names:
        for column, type_ in types(source, name).items():
            if is_left_out(type_):
                source.query(f"ALTER TABLE {name} DROP {column}")
    return names


@pytest.mark.parametrize("seed", SEEDS)
def test_every_type_comes_through_the_copy_and_through_the_log(sync, source, target, seed):
    names = fill_without(source, seed, lambda type_: type_ == "money[]")
    for name in names:
        for column, type_ in types(source, name).items():
            # The log has XML as SELECT shows it, without a declaration that says nothing.
            if type_ == "xml":
                source.query(f"UPDATE {name} SET {column} = textin(xml_out({column}))::xml")
    source.query(f"ALTER USER {source.user} SET DateStyle = 'SQL, DMY'")
    source.query(f"ALTER USER {source.user} SET bytea_output = escape")
    copy = sync(at(source, "public.*"), at(target, "*"), **LOGICAL)
    copy.succeeds()
    for name in names:
        source.query(f"UPDATE {name} SET id = id + 100 WHERE id > 5")
    assert not copy.notes()
    source.query(f"ALTER USER {source.user} RESET ALL")
    assert_same(source, target, names)


@pytest.mark.parametrize("seed", SEEDS)
def test_tables_of_common_types_come_through_the_log_in_binary(sync, source, target, seed):
    names = fill_without(
        source, seed, lambda it: not re.fullmatch(BINARY, re.sub(r"\(.*\)", "", it))
    )
    source.query("CREATE DOMAIN code AS varchar(3); ALTER TABLE t0 ADD own code DEFAULT 'abc'")
    copy = sync(at(source, "public.*"), at(target, "*"), **LOGICAL)
    copy.succeeds()
    for name in names:
        source.query(f"UPDATE {name} SET id = id + 100")
    requests = []
    with recorded(source, requests) as near:
        assert not sync(at(near, "public.*"), at(target, "*"), **LOGICAL).notes()
    assert b"binary 'true'" in b"".join(requests)
    assert all(rows(target, name) == rows(source, name) for name in names)


def test_plain_files_get_change_records(sync, source, lake):
    copy = sync(at(source, "t"), at(lake, format="json"), **LOGICAL)
    copy.succeeds()
    source.query("UPDATE t SET id = 10 WHERE id = 1; UPDATE t SET n = 0 WHERE id = 3; TRUNCATE t")
    copy.succeeds(), copy.succeeds()
    records = [json.loads(it) for file in files(lake / "p") for it in file.read_text().splitlines()]
    records.sort(key=lambda record: (record["_dk_lsn"], record["_dk_sequence"]))
    assert [(it["_dk_operation"], it["id"], it["_dk_unchanged"]) for it in records] == [
        ("truncate", None, None),
        *(("insert", id_, None) for id_ in (1, 2, 3)),
        ("delete", 1, None),
        ("insert", 10, '["body"]'),
        ("update", 3, None),
        ("truncate", None, None),
    ]


def test_kafka_gets_change_records_by_key_and_keeps_the_position(sync, source, topics):
    topic = topics.name()
    copy = sync(at(source, "t"), at(topics, topic=topic), name=topic, **LOGICAL)
    copy.succeeds()
    source.query("DELETE FROM t WHERE id = 2")
    assert [copy.succeeds()["rows"] for _ in range(2)] == [1, 0]
    by_key = {}
    for message in topics.messages(topic):
        by_key.setdefault(message.key(), []).append(json.loads(message.value())["_dk_operation"])
    inserted = ["insert"]
    assert by_key == {
        b"{}": ["truncate"] * 3,
        b"1": inserted,
        b"2": ["insert", "delete"],
        b"3": inserted,
    }


def test_a_contract_renames_and_checks_only_values_that_are_there(sync, source, target):
    schema = [
        {"name": "key", "type": "integer", "from": "inputs-0.id"},
        {"name": "text", "type": "string", "from": "inputs-0.body", "required": True},
    ]
    source.query("DELETE FROM t WHERE id = 3")
    copy = sync(at(source, "t"), at(target, "u", schema=schema), **LOGICAL)
    copy.succeeds()
    source.query("UPDATE t SET id = 5 WHERE id = 1; DELETE FROM t WHERE id = 2")
    copy.succeeds()
    assert rows(target, "u") == rows(source, "t", "id::text, body")
    source.query("INSERT INTO t VALUES (6, 6)")
    assert 'required on column "text"' in copy.fails()


def test_a_table_of_the_users_keeps_its_own_rows_and_types(sync, source, target):
    target.query("CREATE TABLE t (id bigint PRIMARY KEY, n numeric UNIQUE, body varchar)")
    target.query("INSERT INTO t VALUES (100, 100)")
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    for change in ("SELECT", "UPDATE t SET n = 3 - n, id = id + 10", "TRUNCATE t"):
        source.query(change)
        copy.succeeds()
        assert rows(target, "t") == sorted([*rows(source, "t"), ("100", "100", None)], key=repr)


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE t ADD extra int DEFAULT 5",
        "ALTER TABLE t ALTER n TYPE int USING n * 2",
        "UPDATE t SET n = 8; ALTER TABLE t ALTER n TYPE bigint; UPDATE t SET n = 1e10",
    ],
)
def test_a_changed_column_means_a_new_copy_of_that_table_alone(sync, source, target, change):
    source.query("CREATE TABLE other (id int PRIMARY KEY); INSERT INTO other VALUES (1), (2)")
    copy = sync(at(source, "public.*"), at(target, "*"), **LOGICAL)
    copy.succeeds()
    source.query(f"INSERT INTO other VALUES (3); {change}; INSERT INTO t VALUES (9, 9)")
    result = copy.succeeds()
    assert result["rows"] == 5 and "t is copied again" in result["notes"][0]
    assert all(rows(target, name) == rows(source, name) for name in ("t", "other"))


def test_partitions_are_one_table(sync, source, target):
    source.query(
        """CREATE TABLE p (id int PRIMARY KEY, x text) PARTITION BY RANGE (id);
           CREATE TABLE low PARTITION OF p FOR VALUES FROM (0) TO (10);
           CREATE TABLE high (x text, id int NOT NULL); INSERT INTO high VALUES ('h', 15);
           INSERT INTO p VALUES (1, 'a'), (2, 'b')"""
    )
    copy = sync(at(source, "p"), at(target, "p"), **LOGICAL)
    attach = "ALTER TABLE p ATTACH PARTITION high FOR VALUES FROM (10) TO (20)"
    for change in (
        "SELECT",
        attach,
        "UPDATE p SET id = 11 WHERE id = 1",
        "TRUNCATE low",
        "DROP TABLE high",
    ):
        source.query(change)
        copy.succeeds()
        assert rows(target, "p") == rows(source, "p"), change


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("TABLE u (id int)", "has no key as its replica identity"),
        ("TABLE u (id int PRIMARY KEY DEFERRABLE)", "not deferrable"),
        ("TABLE u (id int PRIMARY KEY); ALTER TABLE u REPLICA IDENTITY NOTHING", "has no key"),
        ("UNLOGGED TABLE u (id int PRIMARY KEY)", "is unlogged"),
        ("TABLE u (id int PRIMARY KEY, g int GENERATED ALWAYS AS (id) STORED)", "generated"),
        ("VIEW u AS SELECT id FROM t", "only a table has changes"),
    ],
)
def test_what_cannot_be_followed_is_refused_before_it_is_published(
    sync, source, target, table, message
):
    source.query(f"CREATE {table}")
    assert message in sync(at(source, "u"), at(target, "u"), **LOGICAL).fails()
    assert source.query("TABLE pg_publication") == slots(source) == []
    source.query("UPDATE u SET id = id")


def test_a_unique_index_may_be_the_identity(sync, source, target):
    source.query(
        "CREATE UNIQUE INDEX by_n ON t (n); ALTER TABLE t REPLICA IDENTITY USING INDEX by_n"
    )
    copy = sync(at(source, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    source.query("UPDATE t SET id = id + 10; DELETE FROM t WHERE n = 1; UPDATE t SET n = n + 10")
    copy.succeeds()
    assert rows(target, "t") == rows(source, "t")


def test_missing_rights_are_named_and_an_administrator_may_publish(sync, server, source, target):
    name = f"user_{secrets.token_hex(4)}"
    server.admin.query(f"CREATE USER {name} PASSWORD 'a-password'")
    source.query(f"GRANT SELECT ON t TO {name}")
    login = {"username": name, "password": "a-password"}
    copy = sync(at(source, "t", connection=login), at(target, "t"), **LOGICAL)
    assert "the user needs REPLICATION" in copy.fails()
    server.admin.query(f"ALTER USER {name} REPLICATION")
    source.query(copy.fails().partition("have an administrator run ")[2].partition(":")[0])
    assert copy.succeeds()["rows"] == 3


def test_wal_level_is_named(bed, sync, target):
    source = Postgres(bed.state, "not-logical", {"wal_level": "replica"}).database()
    assert "set it to logical" in sync(at(source, "t"), at(target, "t"), **LOGICAL).fails()


def test_the_replication_connection_is_encrypted_and_bound(bed, sync, target, tmp_path):
    issue(tmp_path, "ca", "/CN=ca")
    issue(tmp_path, "server", "/CN=server", ["127.0.0.1"])
    pair = {"ssl_cert_file": tmp_path / "server.crt", "ssl_key_file": tmp_path / "server.key"}
    source = replicable(Postgres(bed.state, "encrypted-log", {"ssl": "on"} | pair))
    source.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)")
    strict = {"sslmode": "verify-full", "channel_binding": "require"}
    strict["sslrootcert"] = str(tmp_path / "ca.crt")
    assert (
        sync(at(source, "t", connection=strict), at(target, "t"), **LOGICAL).succeeds()["rows"] == 1
    )


@pytest.mark.parametrize(
    ("loss", "note"),
    [
        ("pg_drop_replication_slot(%s)", "the replication slot is gone"),
        ("pg_replication_slot_advance(%s, pg_current_wal_lsn())", "past the saved position"),
    ],
)
def test_a_lost_slot_means_a_new_copy(copy, source, is_level, loss, note):
    copy.succeeds()
    source.query(CHANGES["plain"])
    source.query(f"SELECT {loss}", slots(source)[0].name)
    assert note in copy.notes() and is_level()


def test_a_destination_that_lacks_the_copy_gets_another(copy, source, target, is_level):
    copy.succeeds()
    target.query("DROP TABLE t")
    source.query(CHANGES["plain"])
    assert "t is copied again" in copy.notes() and is_level()


def test_a_reset_drops_the_slot_and_the_next_run_copies(copy, source, is_level):
    copy.succeeds()
    source.query(CHANGES["plain"])
    assert "dropped the slot" in copy.reset()
    assert source.query("TABLE pg_publication") == slots(source) == []
    copy.succeeds()
    assert is_level()


def test_a_new_output_gets_a_copy(sync, copy, source, target, is_level):
    sync(at(source, "t"), at(target, "t"), **LOGICAL).succeeds()
    assert "is copied again" in copy.notes() and is_level()


def test_a_first_run_that_fails_leaves_no_slot(sync, source, target):
    target.query("CREATE VIEW t AS SELECT 1 AS id")
    assert "it is a view" in sync(at(source, "t"), at(target, "t"), **LOGICAL).fails()
    assert slots(source) == []


def test_a_stream_follows_new_columns_and_tables_and_keeps_an_idle_slot_moving(
    sync, server, source, target
):
    def catches_up(table):
        def probe():
            with suppress(psycopg.errors.UndefinedTable):
                return rows(target, table) == rows(source, table)

        wait_until(probe, table)

    copy = sync(at(source, "public.*"), at(target, "*"), mode="streaming", **LOGICAL)
    with copy.streaming() as process:
        catches_up("t")
        for change in (CHANGES["plain"], "ALTER TABLE t ADD x int DEFAULT 1", "UPDATE t SET x = 2"):
            source.query(change)
            catches_up("t")
        source.query("CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)")
        catches_up("u")
        server.database().query("CREATE TABLE noise AS SELECT generate_series(1, 100000)")
        wait_until(lambda: [it.lag < 1 << 20 for it in slots(source)] == [True], "the slot to move")
    assert process.returncode == 0
