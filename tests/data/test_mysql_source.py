"""MySQL without its log: snapshots, cursors, logins, and the commands that look at a Store."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import replace
from threading import Event

import pytest
import yaml

from testbed import certificates
from testbed.mysql import execute
from testbed.paths import program
from testbed.system import run
from tests.support.faults import tapped
from tests.support.mysql import LOGICAL, Shop, own_server
from tests.support.outputs import hive
from tests.support.project import at, rows, tables

TOTAL = "SELECT sum(amount) FROM (SELECT amount FROM a UNION ALL SELECT amount FROM b) t"


def said(package, *words):
    process = package.start(*words)
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, output + errors
    return output


@contextmanager
def transfers(mysql, writers=2):
    """Moves amounts between far rows of two tables, whose sum is always zero."""
    done = Event()

    def write(first):
        with closing(mysql.admin.connect()) as link:
            for id_ in range(first, 10**9, writers):
                one, other = 1 + id_ % 1000, 50_000 - id_ % 1000
                execute(
                    link,
                    f"""BEGIN; UPDATE a SET amount = amount + 2 WHERE id = {one};
                        UPDATE a SET amount = amount - 1 WHERE id = {other};
                        INSERT INTO b (amount) VALUES (-1); COMMIT""",
                )
                if done.is_set():
                    return

    with ThreadPoolExecutor(writers) as pool:
        running = [pool.submit(write, first) for first in range(writers)]
        try:
            yield
        finally:
            done.set()
        for writer in running:
            writer.result()


def with_accounts(mysql):
    mysql.query(
        """CREATE TABLE a (id int PRIMARY KEY, amount int, filler char(200) DEFAULT '');
           CREATE TABLE b (id int AUTO_INCREMENT PRIMARY KEY, amount int)"""
    )
    mysql.fill("a", 50_000, "n, 0, ''")
    mysql.query("ANALYZE TABLE a")
    return mysql


@pytest.mark.parametrize("options", [{}, LOGICAL], ids=["full", "replication"])
def test_tables_agree_with_each_other_while_they_are_written(mysql, sync, target, options):
    accounts = with_accounts(mysql)
    package = sync(accounts.at("*"), at(target, "*"), **options)
    with transfers(accounts):
        for _ in range(2):
            package.succeeds()
            assert target.query(TOTAL) == [(0,)]
    package.succeeds()
    for table in "ab":
        assert rows(target, table, "id, amount") == accounts.rows(table, "id, amount")


@pytest.mark.soak
def test_a_copy_on_a_server_that_is_never_idle_takes_a_lock_or_asks_for_it(bed, sync, target):
    with own_server(bed.state) as server:
        mysql = with_accounts(Shop.on(server))
        grants = f"SELECT ON {mysql.admin.name}.*", "REPLICATION SLAVE, REPLICATION CLIENT ON *.*"
        user = server.reader(mysql.admin, *grants)
        package = sync(at(user, "*"), at(target, "*"), **LOGICAL)
        if not server.is_mariadb:
            mysql.query("SET GLOBAL sync_binlog = 1, binlog_group_commit_sync_delay = 100000")
        with transfers(mysql, writers=16):
            # MariaDB knows where each snapshot is, and on MySQL it may be lucky.
            if error := package.run()["error"]:
                mysql.query(error[error.index("GRANT LOCK TABLES") :])
            else:
                mysql.query(f"GRANT LOCK TABLES ON {mysql.admin.name}.* TO {user.user}")
            for flags in (["--reload"], []):
                package.succeeds(package.start("run", "copy", "-ojson", *flags))
                assert target.query(TOTAL) == [(0,)]
        package.succeeds()
        for table in "ab":
            assert rows(target, table, "id, amount") == mysql.rows(table, "id, amount")


@pytest.mark.soak
def test_a_large_table_is_read_by_several_connections(bed, sync, lake):
    with own_server(bed.state, general_log="ON", log_output="TABLE") as server:
        mysql = Shop.on(server)
        mysql.query("CREATE TABLE t (id bigint unsigned PRIMARY KEY, filler char(200))")
        mysql.fill("t", 50_000, "18446744073709551615 - (n - 1) * 1000, ''")
        mysql.query("ANALYZE TABLE t")
        assert sync(mysql.at(), at(lake), concurrency=3).succeeds()["rows"] == 50_000
        assert hive(lake / "p/t", "id") == mysql.rows("t", "id")
        ranges = (
            "SELECT DISTINCT thread_id FROM mysql.general_log WHERE argument LIKE '%`id` BETWEEN%'"
        )
        assert len(mysql.query(f"{ranges} AND thread_id <> CONNECTION_ID()")) == 3


def test_names_globs_views_and_filters(mysql, sync, target):
    mysql.query(
        """CREATE TABLE `odd ``name` (`a ``b` int, `select` varchar(9), day date) ENGINE = MyISAM;
           INSERT INTO `odd ``name` VALUES (1, 'NO', '2026-01-01'), (2, 'no', '2026-01-02'),
               (3, 'NO', '2025-01-01'), (4, 'NO ', '2026-01-01');
           CREATE VIEW v AS SELECT 1 AS one"""
    )
    notes = sync(mysql.at(f"{mysql.admin.name}.*"), at(target, "*")).notes()
    assert tables(target) == ["odd `name", "v"] and "MyISAM table, which has no snapshots" in notes
    chosen = mysql.at(
        "odd*", where="\"select\" = 'NO' AND day >= DATE '2026-01-01' AND \"a `b\" < 9"
    )
    sync(chosen, at(target, "chosen"), name="chosen").succeeds()
    assert rows(target, "chosen") == [("1", "NO", "2026-01-01")]
    assert "other.v" in sync(mysql.at("other.v"), at(target, "v")).fails()


def test_a_query_and_a_window(mysql, sync, target):
    mysql.query(
        """CREATE TABLE t (id int PRIMARY KEY, total decimal(5,2), at timestamp);
           INSERT INTO t VALUES (1, 1.25, '2026-03-01 23:59:59'), (2, 2.5, '2026-03-02'),
                                (3, 3, '2026-03-03')"""
    )
    query = "SELECT count(*) AS n, sum(total) AS total, max(at) AS last, 'é' AS word FROM t;"
    sync(mysql.at("sums", query=query), at(target, "sums"), name="sums").succeeds()
    found = rows(target, "sums", "n, total::text, extract(day FROM last)::int, word")
    assert found == [(3, "6.75", 3, "é")]
    assert "spec.query" in sync(mysql.at("gone", query="DELETE FROM t"), at(target, "g")).fails()
    package = sync(mysql.at(window={"column": "at"}), at(target, "t"))
    manifests = list(yaml.safe_load_all((package.path / "dk.yaml").read_text()))
    manifests[-1]["spec"]["trigger"] = {"policy": "schedule", "schedule": {"cron": "0 0 * * *"}}
    (package.path / "dk.yaml").write_text(yaml.safe_dump_all(manifests))
    package.succeeds(package.start("run", "copy", "-ojson", "--slot", "2026-03-03"))
    assert rows(target, "t", "id") == [(2,)]


def test_hidden_columns_are_not_left_out_in_silence(mysql, sync, target):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 's')")
    user = mysql.server.reader(mysql.admin, f"SELECT (id) ON {mysql.admin.name}.t")
    assert "may read only some of its columns" in sync(at(user, "t"), at(target, "t")).fails()
    sync(at(user, "t"), at(target, "t", schema="id integer")).succeeds()
    assert rows(target, "t") == [("1",)]


def test_with_allow_errors_the_other_tables_arrive(mysql, sync, target):
    mysql.query(
        """CREATE TABLE a (id int PRIMARY KEY, day date); INSERT INTO a VALUES (1, '0000-00-00');
           CREATE TABLE b (id int PRIMARY KEY); INSERT INTO b VALUES (1)"""
    )
    for name, options in (("full", {}), ("log", LOGICAL)):
        package = sync(mysql.at("*"), at(target, f"{name}_.*"), name, allowErrors=True, **options)
        assert "is no date" in json.dumps(package.run())
        assert rows(target, f"{name}_.b") == [("1",)]


@pytest.mark.parametrize("column", ["id", "at"])
def test_a_cursor_sends_each_row_once_though_one_commits_late(mysql, sync, lake, column):
    mysql.query(
        """CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, at datetime DEFAULT now());
           INSERT INTO t () VALUES (), ()"""
    )
    package = sync(mysql.at(cursor={"column": column}), at(lake), incremental=True)
    assert package.succeeds()["rows"] == 2
    with closing(mysql.admin.connect()) as slow:
        execute(slow, "BEGIN; INSERT INTO t () VALUES ()")
        mysql.query("INSERT INTO t () VALUES (), ()")
        assert [package.succeeds()["rows"] for _ in range(2)] == [2, 0]
        execute(slow, "COMMIT")
    assert package.succeeds()["rows"] == 1
    mysql.query("DELETE FROM t WHERE id > 3")
    assert [package.succeeds()["rows"] for _ in range(2)] == [0, 0]
    assert hive(lake / "p/t", "id") == [(id_,) for id_ in range(1, 6)]
    mysql.query("TRUNCATE t; INSERT INTO t (at) VALUES ('2020-01-01')")
    assert "copied again" in package.notes()
    assert hive(lake / "p/t", "id") == [(1,)]


def test_a_cursor_does_not_start_from_a_table_that_is_emptied_as_it_looks(mysql, sync, target):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1000)")
    due = ["TRUNCATE t; INSERT INTO t VALUES (1)"]

    def on_data(data, _):
        if b"INNODB_TRX" in data and due:
            mysql.query(due.pop())

    with tapped(mysql.reader, on_data) as user:
        table = at(user, "t", cursor={"column": "id"}, connection={"ssl_mode": "DISABLED"})
        package = sync(table, at(target, "t"), incremental=True)
        package.succeeds()
        mysql.query("INSERT INTO t VALUES (2)")
        package.succeeds()
    assert not due and rows(target, "t") == [("1",), ("2",)]


def test_check_names_each_missing_grant(mysql, sync, target):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY)")
    user = mysql.server.reader(mysql.admin, f"SELECT ON {mysql.admin.name}.*")
    package = sync(at(user, "t", cursor={"column": "id"}), at(target, "t"), incremental=True)
    assert "GRANT PROCESS" in package.fails()
    assert "GRANT REPLICATION" in sync(at(user, "t"), at(target, "t"), **LOGICAL).fails()
    message = json.loads(said(package, "check", "store1", "-ojson"))[0]["message"]
    for part in message.split("; ")[1:]:
        mysql.query(part[part.index("GRANT") :])
    message = json.loads(said(package, "check", "store1", "-ojson"))[0]["message"]
    assert message == "may read 1 of 1 tables and views; may replicate them"


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"password": "a-wrong-one"}, "spec.secrets.password"),
        ({"name": "absent"}, "connection.database"),
    ],
)
def test_a_failed_login_names_the_setting(mysql, sync, target, change, advice):
    error = sync(at(replace(mysql.reader, **change), "t"), at(target, "t")).fails()
    assert advice in error and "a-wrong-one" not in error


def test_shards_writing_and_another_servers_settings_are_refused(mysql, sync, target, lake):
    for package, problem in (
        (sync(mysql.at(), at(target, "t"), shards=2), "cannot share a snapshot of MySQL"),
        (sync(mysql.at(connection={"sslmode": "require"}), at(lake)), "ssl_mode"),
        (sync(at(lake), mysql.at()), "needs its spec.plugin.destination"),
    ):
        assert problem in "".join(package.start().communicate())


@pytest.mark.soak
def test_tls_modes_mean_what_they_do_to_the_servers_own_client(bed, sync, lake, tmp_path):
    for name in ("ours", "other"):
        (tmp_path / name).mkdir()
        certificates.issue(tmp_path / name, "ca", f"/CN={name}")
    ours, other = tmp_path / "ours", str(tmp_path / "other/ca.crt")
    certificates.issue(ours, "server", "/CN=server", ["127.0.0.1"])
    certificates.issue(ours, "client", "/CN=client")
    files = {
        "ssl_ca": ours / "ca.crt",
        "ssl_cert": ours / "server.crt",
        "ssl_key": ours / "server.key",
    }
    with own_server(bed.state, **files) as server:
        mysql, ca = Shop.on(server), (ours / "ca.crt").read_text()
        mysql.query("CREATE TABLE t (id int)")

        def outcome(**connection):
            """On the wire, whether the table's name shows."""
            sent = []
            with tapped(mysql.reader, lambda data, _: sent.append(data)) as user:
                error = sync(at(user, "t", connection=connection), at(lake)).run()["error"]
            return "refused" if error else "plain" if b"`t`" in b"".join(sent) else "encrypted"

        # The first login is not in the server's cache, and so takes its public key.
        assert outcome(ssl_mode="DISABLED") == "plain"
        for connection, expected in (
            ({}, "encrypted"),
            ({"ssl_mode": "required", "ssl_ca": other}, "encrypted"),
            ({"ssl_ca": other}, "refused"),
            ({"ssl_mode": "VERIFY_CA"}, "refused"),
            ({"ssl_mode": "VERIFY_CA", "ssl_ca": ca, "host": "localhost"}, "encrypted"),
            ({"ssl_mode": "VERIFY_IDENTITY", "ssl_ca": ca, "host": "localhost"}, "refused"),
            ({"ssl_mode": "VERIFY_IDENTITY", "ssl_ca": ca}, "encrypted"),
        ):
            assert outcome(**connection) == expected, connection
        mysql.query(f"ALTER USER {mysql.reader.user} REQUIRE X509")
        identity = {"ssl_cert": str(ours / "client.crt"), "ssl_key": str(ours / "client.key")}
        assert (outcome(), outcome(**identity)) == ("refused", "encrypted")


def test_init_discover_and_preview(mysql, target, tmp_path):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY, note text); INSERT INTO t VALUES (1, 'hello')")
    env = {"MYSQL_PWD": mysql.reader.password, "TO": target.dsn, "XDG_STATE_HOME": str(tmp_path)}

    def dk(*words, **options):
        return run([program("kubectl-dk"), *words], env=env, cwd=tmp_path, **options)

    dk("init", "copy", "--source", mysql.reader.url, "--destination", target.dsn, "--replication")
    assert not [it for it in tmp_path.rglob("*.yaml") if mysql.reader.password in it.read_text()]
    dk("run", "--from", "copy")
    assert rows(target, "t") == [("1", "hello")]
    found = yaml.safe_load(dk("discover", "copy-from", "--from", "copy").stdout)
    assert [column["type"] for column in found["spec"]["schema"]] == ["integer", "string"]
    assert "hello" in dk("preview", "copy-input", "--from", "copy").stdout
    back = ["--source", target.dsn, "--destination", mysql.reader.url]
    assert "can only be a source" in dk("init", "back", *back, check=False).stderr
