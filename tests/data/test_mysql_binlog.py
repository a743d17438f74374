"""What a MySQL server's log may hold, and what may become of that log."""

import re
import time
from contextlib import closing
from dataclasses import dataclass, replace

import duckdb
import pytest

from testbed.mysql import VERSION, execute
from testbed.system import wait_until
from tests.model.world import Address
from tests.support.faults import tapped
from tests.support.mysql import LOGICAL, Shop, copied_again, own_server
from tests.support.outputs import hive
from tests.support.project import Package, at, rows, tables

TABLE = """CREATE TABLE t (id int PRIMARY KEY, name varchar(20), size enum('s', 'm'));
           INSERT INTO t VALUES (1, 'a', 's'), (2, 'b', 'm')"""
IS_MARIADB = VERSION == "mariadb"


@dataclass
class Mirror:
    mysql: Shop
    package: Package
    target: object

    def after(self, statements="DO 0", columns="id, name, size"):
        """Why the run that follows them copied the table again, if it did."""
        self.mysql.query(statements)
        notes = copied_again(self.package.succeeds())
        assert rows(self.target, "t", columns) == self.mysql.rows("t", columns)
        return "".join(notes)


@pytest.fixture
def mirror_of(sync, target):
    def make(mysql, definition=TABLE, columns="id, name, size", reader=None):
        package = sync(at(reader or mysql.reader, "t"), at(target, "t"), **LOGICAL)
        mirror = Mirror(mysql, package, target)
        mirror.after(definition, columns)
        return mirror

    return make


FOLLOWED = {
    "rows": """INSERT INTO t VALUES (3, 'c', NULL); UPDATE t SET name = 'z' WHERE id = 1;
        UPDATE t SET id = id + 10 ORDER BY id DESC; DELETE FROM t WHERE id = 12;
        REPLACE INTO t VALUES (11, 'r', 'm')""",
    "truncate": "INSERT INTO t VALUES (3, 'c', 1); TRUNCATE t; INSERT INTO t VALUES (4, 'd', 1)",
    "savepoint": """BEGIN; INSERT INTO t VALUES (3, 'c', 's'); SAVEPOINT p; DELETE FROM t;
        ROLLBACK TO p; INSERT INTO t VALUES (4, 'd', 's'); COMMIT""",
    "xa": """XA START '{db}'; DELETE FROM t; XA END '{db}'; XA PREPARE '{db}'; XA ROLLBACK '{db}';
        XA START '{db}'; DELETE FROM t WHERE id = 1; XA END '{db}'; XA PREPARE '{db}';
        XA COMMIT '{db}'; XA START '{db}'; UPDATE t SET name = 'x'; XA END '{db}';
        XA COMMIT '{db}' ONE PHASE""",
    "rotation": "DELETE FROM t WHERE id = 1; FLUSH LOGS; FLUSH LOGS; UPDATE t SET name = 'x'",
    "other statements": """CREATE INDEX i ON t (name); ALTER TABLE t ADD KEY j (size), DROP KEY i;
        CREATE TABLE IF NOT EXISTS t (id int); ANALYZE TABLE t; OPTIMIZE TABLE t;
        CREATE TABLE u LIKE t; ALTER TABLE u ADD t int; CREATE VIEW v AS SELECT id FROM t;
        CREATE PROCEDURE p() TRUNCATE t; UPDATE t SET name = 'x'""",
    "hidden index columns": (
        "CREATE UNIQUE INDEX i ON t (name) USING HASH"
        if IS_MARIADB
        else "CREATE INDEX i ON t ((id + 1))"
    )
    + "; UPDATE t SET size = 's'",
}
if not IS_MARIADB:
    FOLLOWED["compression"] = """SET binlog_transaction_compression = ON; BEGIN;
        UPDATE t SET name = REPEAT('x', 20); INSERT INTO t SELECT id + 2, name, 1 FROM t; COMMIT"""


@pytest.mark.parametrize("case", FOLLOWED)
def test_it_goes_on_with_no_new_copy(mysql, mirror_of, case):
    mirror = mirror_of(mysql)
    assert not mirror.after(FOLLOWED[case].replace("{db}", mysql.admin.name))
    assert mirror.package.succeeds()["rows"] == 0


COPIED = {
    "labels in another order": "ALTER TABLE t MODIFY size enum('m', 's'); UPDATE t SET name = 'x'",
    "a column dropped and added": "ALTER TABLE t DROP size; ALTER TABLE t ADD size enum('s', 'm')",
    "a swap": """CREATE TABLE _t_gho LIKE t; INSERT INTO _t_gho VALUES (7, 'g', 's');
        RENAME TABLE t TO _t_del, _t_gho TO t; INSERT INTO t VALUES (8, 'h', 'm')""",
    "an unlogged migration": """SET sql_log_bin = 0; ALTER TABLE t MODIFY name varchar(20) FIRST;
        SET sql_log_bin = 1; UPDATE t SET name = 'x'""",
    "a statement": "SET binlog_format = STATEMENT; UPDATE t SET name = 'x'",
    "a minimal image": "SET binlog_row_image = MINIMAL; UPDATE t SET name = 'x'",
}


@pytest.mark.matrix
@pytest.mark.parametrize("case", COPIED)
def test_what_the_log_lacks_comes_by_a_new_copy(mysql, mirror_of, case):
    mirror = mirror_of(mysql)
    assert mirror.after(COPIED[case])
    assert not mirror.after("INSERT INTO t (id, name, size) VALUES (9, 'i', 'm')")


@pytest.mark.soak
def test_rows_that_stay_in_the_log_though_they_were_rolled_back(bed, mirror_of):
    """A write to a table with no transactions keeps MariaDB from cutting them out."""
    lenient = {} if IS_MARIADB else {"gtid_mode": "OFF", "enforce_gtid_consistency": "OFF"}
    with own_server(bed.state, **lenient) as server:
        why = mirror_of(Shop.on(server)).after(
            """CREATE TABLE plain (id int) ENGINE = MyISAM; BEGIN; DELETE FROM t WHERE id = 1;
               SAVEPOINT p; DELETE FROM t; INSERT INTO plain VALUES (1); ROLLBACK TO p; COMMIT"""
        )
    assert "rolled back" in why or not IS_MARIADB


def test_an_xa_transaction_that_is_prepared_across_runs(mysql, mirror_of):
    mirror, xid = mirror_of(mysql), f"'{mysql.admin.name}'"
    for end, is_copied in (("ROLLBACK", False), ("COMMIT", True)):
        with closing(mysql.admin.connect()) as link:
            execute(
                link, f"XA START {xid}; DELETE FROM t WHERE id = 1; XA END {xid}; XA PREPARE {xid}"
            )
            assert not mirror.after()
            execute(link, f"XA {end} {xid}")
        assert bool(mirror.after()) == is_copied


def test_cascades_are_followed_by_a_copy_and_other_writes_to_the_parent_are_not(mysql, mirror_of):
    definition = """CREATE TABLE top (note text, id int PRIMARY KEY);
        CREATE TABLE middle (id int PRIMARY KEY, FOREIGN KEY (id) REFERENCES top (id)
                             ON DELETE CASCADE ON UPDATE CASCADE);
        CREATE TABLE t (id int PRIMARY KEY, up int, FOREIGN KEY (up) REFERENCES middle (id)
                        ON DELETE SET NULL ON UPDATE CASCADE);
        INSERT INTO top VALUES ('', 1), ('', 2); INSERT INTO middle VALUES (1), (2);
        INSERT INTO t VALUES (1, 1), (2, 2)"""
    mirror = mirror_of(mysql, definition, "id, up")
    assert not mirror.after("UPDATE top SET note = 'x'; INSERT INTO top VALUES ('', 3)", "id, up")
    for statement in ("DELETE FROM top WHERE id = 1", "UPDATE top SET id = 7 WHERE id = 2"):
        assert "may have cascaded" in mirror.after(statement, "id, up")


def test_a_foreign_key_that_comes_just_before_the_copy_counts(mysql, sync, target):
    mysql.query(f"{TABLE}; CREATE TABLE top (id int PRIMARY KEY); INSERT INTO top VALUES (1), (2)")
    due = ["ALTER TABLE t ADD FOREIGN KEY (id) REFERENCES top (id) ON DELETE CASCADE"]

    def on_data(data, _):
        if b"UNIX_TIMESTAMP" in data and due:
            mysql.query(due.pop())

    with tapped(mysql.reader, on_data) as user:
        table = at(user, "t", connection={"ssl_mode": "DISABLED"})
        with sync(table, at(target, "t"), mode="streaming", **LOGICAL).streaming():
            wait_until(lambda: "t" in tables(target), "the copy")
            mysql.query("DELETE FROM top WHERE id = 1")
            wait_until(lambda: rows(target, "t", "id") == [(2,)], "the cascade")
    assert not due


def test_a_key_that_changes_only_its_case_or_has_padding(mysql, mirror_of):
    definition = """CREATE TABLE t (name varchar(9), code binary(3), PRIMARY KEY (name, code));
        INSERT INTO t VALUES ('ann', 'a'), ('bo', 'b')"""
    mirror = mirror_of(mysql, definition, "name, code")
    changes = "UPDATE t SET name = 'Ann' WHERE name = 'ann'; DELETE FROM t WHERE name = 'bo'"
    assert not mirror.after(changes, "name, code")


def test_change_records_from_both_sides_of_a_migration_come_before_the_new_copy(mysql, sync, lake):
    mysql.query(TABLE)
    package = sync(mysql.at(), at(lake), **LOGICAL)
    package.succeeds()
    mysql.query(
        """UPDATE t SET name = 'before' WHERE id = 1; ALTER TABLE t DROP size, ADD age int FIRST;
           UPDATE t SET name = 'after', age = 5 WHERE id = 1; DELETE FROM t WHERE id = 2"""
    )
    package.succeeds()
    source = f"read_parquet('{lake}/p/t/*.parquet', union_by_name = true)"
    query = (
        f"SELECT _dk_operation, id, name, size, age FROM {source} ORDER BY _dk_lsn, _dk_sequence"
    )
    assert duckdb.sql(query).fetchall()[3:] == [
        ("update", 1, "before", "s", None),
        ("update", 1, "after", None, 5),
        ("delete", 2, None, None, None),
        ("truncate", None, None, None, None),
        ("insert", 1, "after", None, 5),
    ]


def test_tables_that_cannot_be_followed_say_why(mysql, sync, target):
    mysql.query("CREATE TABLE a (id int); CREATE TABLE b (id int PRIMARY KEY) ENGINE = MyISAM")
    for table, problem in (("a", "it has no primary key"), ("b", "only InnoDB")):
        assert problem in sync(mysql.at(table), at(target, table), **LOGICAL).fails()


def test_a_stream_follows_rows_migrations_and_new_tables(mysql, sync, target):
    mysql.query(TABLE)
    package = sync(mysql.at("*"), at(target, "*"), mode="streaming", **LOGICAL)

    def has(table, expected):
        wait_until(
            lambda: table in tables(target) and rows(target, table) == expected, str(expected)
        )

    with package.streaming():
        has("t", [("1", "a", "s"), ("2", "b", "m")])
        mysql.query("DELETE FROM t WHERE id = 1")
        has("t", [("2", "b", "m")])
        mysql.query("ALTER TABLE t ADD age int DEFAULT 4")
        has("t", [("2", "b", "m", "4")])
        mysql.query("CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)")
        has("u", [("1",)])


@pytest.mark.soak
def test_a_stream_says_how_far_behind_it_is(mysql, sync, lake):
    mysql.query(TABLE)
    package = sync(mysql.at(), at(lake), mode="streaming", **LOGICAL)
    with package.streaming():
        wait_until(lambda: re.search(r"so far: .*, 0s behind the source", package.log()), "its lag")
    assert hive(lake / "p/t", "max(id)") == [(2,)]


@pytest.mark.soak
@pytest.mark.parametrize("gtids", [True] if IS_MARIADB else [True, False], ids=str)
def test_a_purged_or_reset_log_means_a_new_copy(bed, mirror_of, gtids):
    with own_server(bed.state, **({} if gtids else {"gtid_mode": "OFF"})) as server:
        mirror = mirror_of(Shop.on(server))

        def purge():
            # A file stays until its transactions are on disk, and its readers have gone.
            def is_purged():
                *older, (last, *_) = server.admin.query("SHOW BINARY LOGS")
                server.admin.query(f"FLUSH ENGINE LOGS; PURGE BINARY LOGS TO '{last}'")
                return not older

            wait_until(is_purged, "the old files to go")

        assert not mirror.after("UPDATE t SET name = 'x'; FLUSH LOGS; DELETE FROM t WHERE id = 1")
        purge()
        assert not mirror.after("UPDATE t SET name = 'y'")
        mirror.mysql.query("UPDATE t SET name = 'z'; FLUSH LOGS")
        purge()
        assert "purged" in mirror.after()
        is_old = IS_MARIADB or VERSION == "8.0"
        for changes in (9, 10):
            # The second log has the first one's name, and grows past its position.
            time.sleep(1.1)
            server.admin.query("RESET MASTER" if is_old else "RESET BINARY LOGS AND GTIDS")
            assert "another one" in mirror.after(
                "UPDATE t SET name = SUBSTR(RAND(), 1, 9);" * changes
            )


@pytest.mark.soak
def test_it_goes_on_after_the_server_has_crashed(bed, mirror_of):
    with own_server(bed.state, sync_binlog=1, innodb_flush_log_at_trx_commit=1) as server:
        mirror = mirror_of(Shop.on(server))
        mirror.mysql.query("DELETE FROM t WHERE id = 1")
        server.restart()
        assert not mirror.after("UPDATE t SET name = 'x'")


@pytest.mark.soak
def test_a_failover_goes_on_unless_the_replica_lacks_what_was_read(bed, mirror_of):
    with own_server(bed.state) as first, own_server(bed.state) as second:
        mysql, address = Shop.on(first), Address(first.admin.port)
        with tapped(address, lambda *_: None) as proxy:
            mirror = mirror_of(mysql, reader=replace(mysql.reader, port=proxy.port))

            def fail_over(server):
                address.port = server.admin.port
                mysql.admin = replace(server.admin, name=mysql.admin.name)

            second.admin.query("FLUSH LOCAL LOGS")
            mysql.query("DELETE FROM t WHERE id = 1")
            assert not mirror.after()
            mysql.query("INSERT INTO t VALUES (3, 'c', 's')")
            second.follow(first)
            fail_over(second)
            assert not mirror.after()
            assert not mirror.after("UPDATE t SET name = 'x'")
            fail_over(first)
            assert "another one" in mirror.after("INSERT INTO t VALUES (4, 'd', 's')")


@pytest.mark.soak
def test_a_servers_own_ways_of_logging(bed, mirror_of):
    with own_server(bed.state, binlog_checksum="NONE") as server:
        mirror = mirror_of(mysql := Shop.on(server))
        if IS_MARIADB:
            server.admin.query("SET GLOBAL log_bin_compress = ON, log_bin_compress_min_len = 10")
            assert not mirror.after(
                "TRUNCATE /* compressed */ t; INSERT INTO t VALUES (1, 'abcdefghi', 's')"
            )
        elif VERSION != "8.0":
            assert not mirror.after("SET gtid_next = 'AUTOMATIC:batch'; UPDATE t SET name = 'x'")
        assert not mirror.after("SET GLOBAL binlog_checksum = CRC32; UPDATE t SET name = 'y'")
        mysql.query("SET GLOBAL binlog_format = MIXED, binlog_row_image = MINIMAL")
        error = mirror.package.fails()
        for statement in re.findall(r"SET \w+ \w+ = '\w*'", error):
            mysql.query(statement)
        assert not mirror.after("UPDATE t SET name = 'z'")
