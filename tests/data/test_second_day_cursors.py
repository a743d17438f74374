"""After a change to the source, the manifests or the output, a cursor's copy is still true."""

import shutil
from dataclasses import replace

import duckdb
import psycopg
import pytest

from testbed.postgres import start
from tests.support import delta
from tests.support.project import at, files, rows, tables, types
from tests.support.replication import own_server

BY_ID = {"column": "id"}


class Copy:
    """The table `t`, by its id, into one kind of output."""

    def __init__(self, sync, source, target, lake, kind):
        self.sync, self.source, self.target, self.kind = sync, source, target, kind
        self.folder = lake / "p/t"
        self.place = at(target, "t") if kind == "postgres" else at(lake, format=kind)

    def package(self, **options):
        return self.sync(
            at(self.source, "t", cursor=BY_ID), self.place, incremental=True, **options
        )

    def rows(self, columns):
        if self.kind == "postgres":
            return rows(self.target, "t", columns)
        if self.kind == "delta":
            return delta.delta_rs(self.folder, columns)
        found = duckdb.sql(f"SELECT {columns} FROM '{self.folder}/*.parquet'")
        return delta.ordered(found.fetchall())

    def columns(self):
        if self.kind == "postgres":
            return set(types(self.target, "t"))
        if self.kind == "delta":
            names = [it.name for it in delta.DeltaTable(self.folder).schema().fields]
        else:
            names = duckdb.sql(f"FROM read_parquet('{self.folder}/*', union_by_name=1)").columns
        return {name for name in names if not name.startswith("_cq_")}

    def is_true(self):
        names = list(types(self.source, "t"))
        columns = ", ".join(names)
        return self.columns() == set(names) and self.rows(columns) == rows(
            self.source, "t", columns
        )


@pytest.fixture
def table(source):
    source.query("CREATE TABLE t (id serial PRIMARY KEY, v int)")
    source.query("INSERT INTO t (v) SELECT generate_series(1, 20)")


@pytest.fixture
def into(sync, source, target, lake):
    return lambda kind: Copy(sync, source, target, lake, kind)


@pytest.fixture(params=["postgres", "parquet", "delta"])
def copy(request, into):
    return into(request.param)


def test_migrations_reach_old_rows(table, copy, source):
    package = copy.package()
    package.succeeds()
    for migration in [
        "ADD tier text DEFAULT 'free'",
        "RENAME v TO w",
        "ALTER id TYPE bigint",
        "ALTER w TYPE text USING 'n' || w",
        "ALTER w TYPE text USING upper(w)",
        "DROP tier, ADD tier text DEFAULT 'paid'",
        "DROP tier",
    ]:
        source.query(f"ALTER TABLE t {migration}; INSERT INTO t DEFAULT VALUES")
        assert "t is copied again" in package.notes(), migration
        assert copy.is_true(), migration
    assert package.succeeds()["rows"] == 0


def test_forced_keeps_every_row(table, copy, source):
    copy.package().succeeds()
    source.query("ALTER TABLE t ALTER v TYPE text; INSERT INTO t (v) VALUES ('x')")
    copy.package(migrateMode="forced").succeeds()
    assert copy.is_true()


def test_an_output_that_is_dropped_gets_every_row(table, copy, source, target):
    package = copy.package()
    package.succeeds()
    target.query("DROP TABLE t") if copy.kind == "postgres" else shutil.rmtree(copy.folder)
    source.query("INSERT INTO t (v) VALUES (0)")
    assert "has been dropped" in package.notes()
    assert copy.is_true()


@pytest.mark.parametrize("damage", ["TRUNCATE t", "ALTER TABLE t DROP v"])
def test_a_damaged_table_is_made_whole(table, into, target, damage):
    copy = into("postgres")
    copy.package().succeeds()
    target.query(damage)
    copy.package().succeeds()
    assert copy.is_true()


def test_a_file_that_is_lost_is_made_good(table, into, source):
    copy = into("parquet")
    copy.package().succeeds()
    source.query("INSERT INTO t (v) VALUES (0)")
    copy.package().succeeds()
    files(copy.folder)[0].unlink()
    copy.package().succeeds()
    assert copy.is_true()


def test_an_output_that_is_added_gets_every_row(table, into, sync, source):
    first, second = into("postgres"), into("parquet")
    first.package().succeeds()
    source.query("INSERT INTO t (v) VALUES (0)")
    both = sync(at(source, "t", cursor=BY_ID), [first.place, second.place], incremental=True)
    assert "is a new output" in both.notes()
    assert first.is_true() and second.is_true()


def test_a_partition_that_was_loaded_earlier_comes(copy, source):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
           CREATE TABLE recent PARTITION OF t FOR VALUES FROM (100) TO (200);
           CREATE TABLE old (LIKE t); INSERT INTO old VALUES (1, 1);
           INSERT INTO t VALUES (100, 2)"""
    )
    package = copy.package()
    package.succeeds()
    source.query("CREATE TABLE next PARTITION OF t FOR VALUES FROM (200) TO (300)")
    source.query("INSERT INTO t VALUES (200, 3)")
    assert package.succeeds()["rows"] == 1
    source.query("ALTER TABLE t ATTACH PARTITION old FOR VALUES FROM (0) TO (100)")
    package.succeeds()
    assert copy.is_true()


def test_vacuum_full_copies_nothing_and_a_restarted_sequence_loses_nothing(table, into, source):
    copy = into("parquet")
    package = copy.package()
    package.succeeds()
    source.query("VACUUM FULL t")
    assert package.succeeds()["rows"] == 0
    source.query("TRUNCATE t RESTART IDENTITY; INSERT INTO t (v) VALUES (7)")
    package.succeeds()
    assert copy.is_true()


@pytest.mark.matrix
@pytest.mark.parametrize("mode", ["overwrite-delete-stale", "append"])
def test_reset_doubles_nothing(table, copy, source, mode):
    package = copy.package(writeMode=mode)
    package.succeeds()
    source.query("INSERT INTO t (v) VALUES (0)")
    package.reset()
    for _ in range(2):
        package.succeeds()
        assert copy.is_true()
        source.query("INSERT INTO t (v) VALUES (0)")


def test_history_is_dropped_only_by_a_reload(table, copy, source):
    package = copy.package(writeMode="append", migrateMode="forced")
    package.succeeds()
    source.query("DELETE FROM t WHERE id = 1; ALTER TABLE t ALTER id TYPE bigint")
    assert "copy -n default --reload" in package.fails() and len(copy.rows("id")) == 20
    package.succeeds(package.start("run", "copy", "-ojson", "--reload"))
    assert copy.is_true()


def test_history_keeps_its_columns_and_says_so(table, into, source):
    copy = into("postgres")
    package = copy.package(writeMode="append")
    package.succeeds()
    source.query("ALTER TABLE t DROP v; INSERT INTO t DEFAULT VALUES")
    for _ in range(2):
        assert 'no longer gets the column "v"; it keeps the past' in package.notes()
    assert copy.target.query("SELECT count(*), count(v) FROM t") == [(21, 20)]


def test_a_full_sync_in_between_doubles_nothing(table, copy, sync, source):
    for package in [copy.package(), sync(at(source, "t"), copy.place)] * 2:
        source.query("INSERT INTO t (v) VALUES (0)")
        package.succeeds()
        assert copy.is_true()


def test_keep_and_fail(table, into, source):
    copy = into("postgres")
    copy.package().succeeds()
    source.query("ALTER TABLE t DROP v")
    assert 'no longer gets the column "v"' in copy.package(onSchemaChange="fail").fails()
    copy.package(onSchemaChange="keep").succeeds()
    assert len(copy.rows("v")) == len(set(copy.rows("v"))) == 20
    copy.package().succeeds()
    assert copy.is_true()


def test_a_cached_sequence_loses_no_row(table, copy, source):
    source.query("ALTER SEQUENCE t_id_seq CACHE 20")
    package = copy.package()
    with psycopg.connect(source.dsn) as a, psycopg.connect(source.dsn) as b:
        for session in (a, b, a, b, a):
            session.execute("INSERT INTO t (v) VALUES (0)")
            session.commit()
            assert "CACHE 1" in package.notes()
    assert copy.is_true()


def test_the_hour_that_comes_twice_is_not_lost(sync, source, lake):
    source.query("CREATE TABLE t (at timestamp)")
    package = sync(at(source, "t", cursor={"column": "at"}), at(lake), incremental=True)
    for time in ["02:30", "02:59", "02:59:59", "02:00", "02:30"]:
        source.query(f"INSERT INTO t VALUES ('2025-10-26 {time}')")
        assert package.succeeds()["rows"] == 1


def test_a_longer_key_holds_both_rows(table, copy, source):
    source.query("ALTER TABLE t ADD version int NOT NULL DEFAULT 1, ADD n serial")
    package = copy.sync(at(source, "t", cursor={"column": "n"}), copy.place, incremental=True)
    package.succeeds()
    source.query("ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (id, version)")
    for version in (2, 3):
        source.query(f"INSERT INTO t (id, version) VALUES (1, {version})")
        package.succeeds()
        assert copy.is_true()


def test_a_shorter_key_of_the_users_overwrites_no_row(sync, source, target):
    source.query("CREATE TABLE t (id int, version int, n serial, PRIMARY KEY (id, version))")
    target.query("CREATE TABLE t (id int PRIMARY KEY, version int, n int)")
    package = sync(at(source, "t", cursor={"column": "n"}), at(target, "t"), incremental=True)
    source.query("INSERT INTO t VALUES (1, 1)")
    package.succeeds()
    source.query("INSERT INTO t VALUES (1, 2)")
    assert "t_pkey" in package.fails()
    assert rows(target, "t", "id, version") == [(1, 1)]


def test_a_standby_that_lacked_rows_takes_over(bed, sync, target, lake):
    primary = own_server(bed.state, "failing-over")
    source = primary.database()
    source.query("CREATE TABLE t (id int PRIMARY KEY, v int)")
    source.query("INSERT INTO t SELECT generate_series(1, 50), 1")
    port, _ = start(bed.state, standby_of=primary.admin)
    standby = replace(primary.admin, port=port)
    assert standby.query("SELECT pg_promote()") == [(True,)]
    source.query("INSERT INTO t SELECT generate_series(51, 100), 1")
    Copy(sync, source, target, lake, "postgres").package().succeeds()
    after = Copy(sync, replace(source, port=port), target, lake, "postgres")
    for start_at in range(51, 151, 10):
        after.source.query(f"INSERT INTO t SELECT generate_series({start_at}, {start_at + 9}), 2")
    assert "the server is another one" in after.package().notes()
    assert after.is_true()


def test_an_input_that_goes_back_to_its_former_table(table, copy, sync, source):
    source.query("CREATE TABLE other AS SELECT id + 100 AS id, v FROM t")
    source.query("ALTER TABLE other ADD PRIMARY KEY (id)")
    place = replace(copy.place, spec=copy.place.spec | {"table": "t"})
    place.spec |= {} if copy.kind == "postgres" else {"prefix": "p/"}
    for name in ("t", "other", "t"):
        sync(at(source, name, cursor=BY_ID), place, incremental=True).succeeds()
        assert copy.rows("id") == rows(source, name, "id")


def test_rows_that_were_committed_without_their_cursor_come_once(sync, source, target, postgres):
    source.query("CREATE TABLE t (id int); INSERT INTO t VALUES (1)")
    holder = postgres.database()
    outputs = [at(holder, "t"), at(target, "t")]
    package = sync(at(source, "t", cursor=BY_ID), outputs, incremental=True)
    package.succeeds()
    holder.query(
        """CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             IF NEW.key LIKE 'cursor/%' THEN RAISE 'dead'; END IF; RETURN NEW; END $$"""
    )
    (state,) = (name for name in tables(holder) if name.startswith("dk_state_"))
    holder.query(
        f"""CREATE CONSTRAINT TRIGGER die AFTER INSERT ON {state} DEFERRABLE INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION die()"""
    )
    source.query("INSERT INTO t VALUES (2)")
    assert "dead" in package.fails()
    holder.query(f"DROP TRIGGER die ON {state}")
    assert "may have died" in package.notes()
    assert rows(target, "t") == rows(holder, "t") == rows(source, "t")


@pytest.mark.parametrize("kind", ["postgres", "parquet", "delta"])
def test_cursors_that_are_behind_their_output_double_nothing(into, source, postgres, kind):
    source.query("CREATE TABLE t (id int)")
    copy, holder = into(kind), postgres.database()
    outputs = [at(holder, "t"), copy.place]
    package = copy.sync(at(source, "t", cursor=BY_ID), outputs, incremental=True)
    for number in range(4):
        source.query(f"INSERT INTO t VALUES ({number})")
        package.succeeds()
        (state,) = (name for name in tables(holder) if name.startswith("dk_state_"))
        if number == 0:
            holder.query(f"CREATE TABLE backup AS TABLE {state}")
        elif number == 2:
            holder.query(f"TRUNCATE {state}; INSERT INTO {state} TABLE backup")
    assert copy.is_true()
