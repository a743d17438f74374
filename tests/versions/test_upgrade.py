"""What the last release stored is taken up: nothing is copied again, repeated or removed."""

from contextlib import contextmanager
from datetime import time
from uuid import UUID

import duckdb
import polars
import pytest
from pyarrow import parquet

from testbed import paths, release
from testbed.system import run
from tests.support import delta
from tests.support.project import at, files, put, rows, tables, types
from tests.support.replication import own_server, replicable, slots

COLUMNS = "id, n, note"
TABLE = """CREATE TABLE t (id serial PRIMARY KEY, n int, note text, at timestamptz DEFAULT now());
    INSERT INTO t (n, note) SELECT n, 'note ' || n FROM generate_series(1, 5) n"""


@pytest.fixture(scope="module", autouse=True)
def is_another_program():
    """Two builds that share a target directory could come out as one."""
    both = (release.LAST.programs / "kubectl-dk", paths.program("kubectl-dk"))
    assert run(["cmp", "--silent", *both], check=False).returncode == 1


@contextmanager
def released():
    """Packages are run by the last release."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths, "BIN_DIR", release.LAST.programs)
        yield


class Table:
    """An output in PostgreSQL."""

    def __init__(self, database):
        self.database, self.place = database, at(database, "t")

    def rows(self, columns=COLUMNS):
        return rows(self.database, "t", columns)

    def columns(self):
        return list(types(self.database, "t"))

    def versions(self):
        """What changes when a row is written again."""
        return set(self.database.query("SELECT tableoid, id, xmin::text FROM t"))


class Files:
    """An output of Parquet files."""

    def __init__(self, lake):
        self.folder, self.place = lake / "p/t", at(lake)

    def rows(self, columns=COLUMNS):
        query = f"SELECT {columns} FROM read_parquet('{self.folder}/*.parquet', union_by_name=1)"
        return delta.ordered(duckdb.sql(query).fetchall())

    def columns(self):
        return duckdb.read_parquet(f"{self.folder}/*.parquet", union_by_name=True).columns

    def versions(self):
        return {(file, file.stat().st_mtime_ns) for file in self.folder.glob("*.parquet")}


class Delta:
    def __init__(self, lake):
        self.folder, self.place = lake / "p/t", at(lake, format="delta")

    def rows(self, columns=COLUMNS):
        return delta.delta_rs(self.folder, columns)

    def columns(self):
        return [field.name for field in delta.DeltaTable(self.folder).schema().fields]

    def versions(self):
        return set(delta.DeltaTable(self.folder).file_uris())


@pytest.fixture(params=["postgres", "delta", "files"])
def output(request, target, lake):
    return {"postgres": Table(target), "delta": Delta(lake), "files": Files(lake)}[request.param]


KEYED = pytest.mark.parametrize("output", ["postgres", "delta"], indirect=True)


@pytest.fixture
def replicated(bed):
    database = replicable(own_server(bed.state))
    database.query(TABLE)
    yield database
    for slot in slots(database):
        database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


def assert_is_left_alone(copy, output):
    """A run with nothing new to read reads no row, and writes none again."""
    before = (output.rows(), output.columns(), output.versions())
    assert copy.succeeds()["rows"] == 0
    assert (output.rows(), output.columns(), output.versions()) == before


@pytest.mark.parametrize("has_pending_rows", [False, True], ids=["level", "behind"])
@pytest.mark.parametrize("column", ["id", "at"])
def test_a_cursor_goes_on(sync, source, output, column, has_pending_rows):
    source.query(TABLE)
    copy = sync(at(source, "t", cursor={"column": column}), output.place, incremental=True)
    with released():
        copy.succeeds()
        source.query("INSERT INTO t (n) VALUES (6)")
        copy.succeeds()
    if not has_pending_rows:
        assert_is_left_alone(copy, output)
    for n in (7, 8):
        source.query("INSERT INTO t (n) VALUES (%s)", n)
        assert copy.succeeds()["rows"] == 1
        assert output.rows() == rows(source, "t", COLUMNS)
    assert_is_left_alone(copy, output)


@KEYED
def test_a_column_that_left_the_source_before_the_upgrade_stays(sync, source, output):
    """Nothing says that this Transform wrote it, and not the user."""
    source.query(TABLE)
    copy = sync(at(source, "t", cursor={"column": "id"}), output.place, incremental=True)
    with released():
        copy.succeeds()
        source.query("ALTER TABLE t DROP note")
        copy.succeeds()
    notes = output.rows("id, note")
    assert_is_left_alone(copy, output)
    source.query("INSERT INTO t (n) VALUES (6)")
    assert copy.succeeds()["rows"] == 1
    assert output.rows("id, note") == [*notes, (6, None)]


@KEYED
@pytest.mark.parametrize("kind", ["cursor", "log"])
def test_a_migration_after_the_upgrade_is_followed(sync, replicated, output, kind):
    if kind == "cursor":
        copy = sync(at(replicated, "t", cursor={"column": "id"}), output.place, incremental=True)
    else:
        copy = sync(at(replicated, "t"), output.place, replication="logical")
    with released():
        copy.succeeds()
    assert_is_left_alone(copy, output)
    replicated.query("ALTER TABLE t ADD tier text DEFAULT 'free'; ALTER TABLE t DROP note")
    copy.succeeds()
    assert output.rows("id, n, tier") == rows(replicated, "t", "id, n, tier")
    assert "note" not in output.columns()


PENDING = """INSERT INTO t (n) VALUES (6); UPDATE t SET note = 'new' WHERE id = 1;
    DELETE FROM t WHERE id = 2"""


@KEYED
def test_a_slot_gives_up_its_pending_changes(sync, replicated, output):
    copy = sync(at(replicated, "t"), output.place, replication="logical")
    with released():
        copy.succeeds()
        replicated.query("UPDATE t SET n = 0 WHERE id = 5")
        copy.succeeds()
    names, columns = [slot.name for slot in slots(replicated)], output.columns()
    replicated.query(PENDING)
    assert copy.succeeds()["rows"] == 3
    assert (output.rows(), output.columns()) == (rows(replicated, "t", COLUMNS), columns)
    assert_is_left_alone(copy, output)
    replicated.query("DELETE FROM t WHERE id = 3")
    assert copy.succeeds()["rows"] == 1
    assert output.rows() == rows(replicated, "t", COLUMNS)
    assert [slot.name for slot in slots(replicated)] == names


def test_change_records_go_on(sync, replicated, output):
    copy = sync(at(replicated, "t"), output.place, replication="logical", writeMode="append")
    with released():
        copy.succeeds()
    kept = output.versions()
    replicated.query(PENDING)
    assert copy.succeeds()["rows"] == 3
    assert kept < output.versions()
    records = [("truncate", None), ("update", 1), ("delete", 2)]
    records += [("insert", n) for n in range(1, 7)]
    assert output.rows("_dk_operation, id") == delta.ordered(records)
    assert_is_left_alone(copy, output)


def test_kafkas_offsets_go_on(sync, topics, output):
    topic = topics.create()
    source = at(topics, topic=topic, schema="id integer, n integer, note string")
    if not isinstance(output, Table):
        output.folder = output.folder.with_name(topic)
    copy = sync(source, output.place)

    def send(*numbers):
        for n in numbers:
            topics.send(topic, {"id": n, "n": n, "note": "x"}, partition=n % 3)

    send(1, 2, 3, 4)
    with released():
        copy.succeeds()
    send(5, 6)
    assert copy.succeeds()["rows"] == 2
    assert_is_left_alone(copy, output)
    send(7)
    assert copy.succeeds()["rows"] == 1
    assert output.rows() == [(n, n, "x") for n in range(1, 8)]


def test_files_that_were_read_are_not_read_again(sync, output, tmp_path):
    def arrive(n):
        put(tmp_path / "in", f"p/t/{n}.parquet", {"id": [n], "n": [n], "note": ["x"]})

    arrive(1)
    arrive(2)
    copy = sync(at(tmp_path / "in"), output.place, incremental=True)
    with released():
        copy.succeeds()
    assert_is_left_alone(copy, output)
    arrive(3)
    assert copy.succeeds()["rows"] == 1
    assert output.rows() == [(n, n, "x") for n in (1, 2, 3)]


def test_packed_keys_still_tell_our_rows_from_the_users(sync, source, target):
    source.query("CREATE TABLE t (id int PRIMARY KEY, n int, note text)")
    source.query("INSERT INTO t SELECT n, n, md5(n::text) FROM generate_series(1, 20000) n")
    target.query("CREATE TABLE t (id int PRIMARY KEY, n int, note text, mine text DEFAULT 'kept')")
    target.query("INSERT INTO t VALUES (0, 0, 'by the user')")
    output = Table(target)
    copy = sync(at(source, "t"), output.place)
    with released():
        copy.succeeds()
    assert any(name.startswith("dk_keys_") for name in tables(target))
    for gone in (7, 19_000):
        versions = output.versions()
        source.query("DELETE FROM t WHERE id = %s", gone)
        copy.succeeds()
        assert output.versions() == {it for it in versions if it[1] != gone}
    source.query("UPDATE t SET note = 'new' WHERE id = 1")
    copy.succeeds()
    assert output.rows() == [(0, 0, "by the user"), *rows(source, "t", COLUMNS)]
    assert output.rows("DISTINCT mine") == [("kept",)]


def test_a_full_sync_replaces_what_it_wrote(sync, source, output):
    source.query(TABLE)
    copy = sync(at(source, "t"), output.place)
    with released():
        copy.succeeds()
    columns, versions = output.columns(), output.versions()
    copy.succeeds()
    assert (output.rows(), output.columns()) == (rows(source, "t", COLUMNS), columns)
    if isinstance(output, Delta):
        assert output.versions() == versions
    source.query(PENDING)
    copy.succeeds()
    assert output.rows() == rows(source, "t", COLUMNS)


def test_appended_files_stay_and_the_folder_reads_as_one(sync, source, target, lake):
    source.query(
        f"CREATE TABLE t AS SELECT 1 id, '{UUID(int=1)}'::uuid token, '12:00:00.5'::time opens"
    )
    copy = sync(at(source, "t"), at(lake), writeMode="append")
    with released():
        copy.succeeds()
    (old,) = files(lake / "p/t")
    content = old.read_bytes()
    source.query("UPDATE t SET id = 2")
    copy.succeeds()
    assert old.read_bytes() == content

    expected = [(n, UUID(int=1), time(12, 0, 0, 500_000)) for n in (1, 2)]
    assert Files(lake).rows("id, token, opens") == expected
    by_pyarrow = parquet.read_table(lake / "p/t").sort_by("id").select(["id", "token", "opens"])
    assert [tuple(row.values()) for row in by_pyarrow.to_pylist()] == expected
    by_polars = polars.read_parquet(lake / "p/t/*.parquet").sort("id")
    assert by_polars["opens"].to_list() == [opens for *_, opens in expected]
    sync(at(lake), at(target, "t"), name="back").succeeds()
    assert rows(target, "t", "id, token, opens") == expected
