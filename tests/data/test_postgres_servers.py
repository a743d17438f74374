"""Servers as people have them: behind PgBouncer, a standby, and with TLS."""

from dataclasses import replace

import pytest

from testbed import certificates
from testbed.postgres import Postgres, pooled, start
from testbed.system import run, wait_until
from tests.data.test_postgres_source import LARGE
from tests.support.cli import dk, write
from tests.support.faults import tapped
from tests.support.objects import datakit
from tests.support.project import at, rows


@pytest.mark.parametrize("size", [1, 4])
def test_pgbouncer_at_both_ends(bed, sync, source, target, size):
    source.query(LARGE.format("t"))
    near, far = (pooled(bed.state, database, size) for database in (source, target))
    copy = sync(at(near, "t"), at(far, "t"), concurrency=3)
    for _ in range(3):
        source.query("UPDATE t SET amount = amount + 1 WHERE id < 10")
        copy.succeeds()
        assert rows(target, "t") == rows(source, "t")
    for database in (near, far):
        assert database.query("SHOW row_security") == [("on",)]
        assert database.query("SELECT name FROM pg_prepared_statements") == []


def test_a_standbys_conflict_is_retried_and_then_explained(bed, sync, target):
    primary = Postgres(bed.state, "primary")
    source = primary.database()
    source.query(LARGE.format("t"))
    port, _ = start(bed.state, {"max_standby_streaming_delay": 0}, standby_of=primary.admin)
    standby, conflicts = replace(source, port=port), []

    def conflict(data, is_request):
        if is_request and b'FROM ONLY "public"."t"' in data and conflicts and conflicts.pop():
            source.query(
                "BEGIN; LOCK TABLE t; UPDATE t SET amount = amount + 1 WHERE id = 1; COMMIT"
            )
            ((position,),) = source.query("SELECT pg_current_wal_lsn()")
            replayed = "SELECT 1 WHERE pg_last_wal_replay_lsn() >= %s::pg_lsn"
            wait_until(lambda: standby.query(replayed, position), "the standby")

    sync(at(standby, "t"), at(target, "t")).succeeds()
    with tapped(standby, conflict) as near:
        copy = sync(at(near, "t"), at(target, "t"), concurrency=1)
        conflicts += [True]
        copy.succeeds()
        expected = rows(source, "t")
        assert not conflicts and rows(target, "t") == expected
        conflicts += [True] * 3
        assert "hot_standby_feedback" in copy.fails()
        assert rows(target, "t") == expected
    both = {"host": "127.0.0.1,127.0.0.1", "port": f"{port},{source.port}"}
    url = f"postgresql:///{source.name}?host={both['host']}&port={both['port']}"
    connection = {"connection_string": url, "target_session_attrs": "read-write"}
    sync(at(target, "t"), at(source, "back", connection=connection)).succeeds()


@pytest.mark.matrix
@pytest.mark.parametrize("kind", ["signed", "self-signed"])
def test_sslmode_means_what_it_means_to_libpq(bed, sync, target, tmp_path, kind):
    (other := tmp_path / "other").mkdir()
    for directory in (tmp_path, other):
        certificates.issue(directory, "ca", "/CN=127.0.0.1")
    certificates.issue(tmp_path, "server", "/CN=db", ["127.0.0.1"])
    name = "server" if kind == "signed" else "ca"
    settings = {
        "ssl": "on",
        "ssl_cert_file": tmp_path / f"{name}.crt",
        "ssl_key_file": tmp_path / f"{name}.key",
    }
    source = Postgres(bed.state, kind, settings).database()
    source.query("CREATE VIEW t AS SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
    for mode in ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"):
        for root in (None, tmp_path / "ca.crt", other / "ca.crt"):
            for host in ("127.0.0.1", "localhost"):
                given = {"host": host, "sslmode": mode} | (
                    {"sslrootcert": str(root)} if root else {}
                )
                url = source.dsn.replace("sslmode=disable", "&".join(map("=".join, given.items())))
                libpq = run(
                    ["psql", "-XAtc", "TABLE t", url], check=False, env={"HOME": str(other)}
                )
                result = sync(at(source, "t", connection=given), at(target, "t")).run()
                ours = None if result["error"] else rows(target, "t", "ssl")[0][0]
                assert ours == {"t\n": True, "f\n": False, "": None}[libpq.stdout], (given, result)

    # `seed` connects in the same way.
    source.query("CREATE TABLE seeded (id int, ssl bool)")
    source.query(
        """CREATE FUNCTION is_encrypted() RETURNS bool RETURN (TABLE t);
           ALTER TABLE seeded ALTER ssl SET DEFAULT is_encrypted()"""
    )
    seed = {"seed": {"inline": [{"id": 1}]}}
    file = write(
        tmp_path / "seed.yaml", datakit("DataSet", "a", store="s", table="seeded", dev=seed)
    )
    dk("seed", file, "--dsn", source.dsn.replace("sslmode=disable", "sslmode=prefer"))
    assert source.query("SELECT ssl FROM seeded") == [(True,)]


def test_require_refuses_a_server_without_tls(sync, source, target):
    error = sync(at(source, "t", connection={"sslmode": "require"}), at(target, "t")).fails()
    assert "does not support TLS" in error
