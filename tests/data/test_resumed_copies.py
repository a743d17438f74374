"""A first copy that is cut off goes on, and one that is new to a stream holds up no other table."""

import json
import signal
import threading
from contextlib import contextmanager

import pytest

from testbed.system import wait_until
from tests.support.delta import delta_rs
from tests.support.faults import Gate, tapped
from tests.support.large import leftover_parts, make_sparse
from tests.support.outputs import KINDS, TABLES, hive
from tests.support.project import at, rows, tables
from tests.support.verify import assert_equal

ROWS, ROW_BYTES, COLUMNS = 18_000, 490, "id, amount"
TOUCH = "rev = nextval('revs')"
CHANGES = f"""UPDATE t SET amount = 1, {TOUCH} WHERE id % 500 = 7;
              UPDATE t SET amount = 2, body = 'short', {TOUCH} WHERE id % 1000 = 7;
              INSERT INTO t VALUES (0, 3, 'first'), (999999, 4, 'last')"""
DELETES = "DELETE FROM t WHERE id % 700 = 1; UPDATE t SET id = -id WHERE id IN (2, 17999)"


class Line:
    """The way to the source. It counts what comes back, and holds it up from `limit` on."""

    def __init__(self):
        self.received, self.limit, self.opened = 0, None, threading.Event()

    def __call__(self, data, is_request):
        self.received += 0 if is_request else len(data)
        if not is_request and self.limit and self.received > self.limit:
            self.opened.wait(120)

    def share(self):
        """Of the table, since the last call."""
        share, self.received = self.received / (ROWS * ROW_BYTES), 0
        return share


def bucket_keys(output, ending):
    keys = output.catalog.home.keys("_datakit") if output.catalog else []
    return [key for key in keys if key.endswith(ending)]


def kept_rows(output):
    """As the state table says."""
    entries = {}
    for path in output.lake.glob("_datakit/*.cursors"):
        entries |= json.loads(path.read_text())
    for key in bucket_keys(output, ".cursors"):
        entries |= json.loads(output.catalog.home.get(key))
    for table in (name for name in tables(output.target) if name.startswith("dk_state_")):
        entries |= dict(output.target.query(f"SELECT key, value FROM {table}"))
    segments = json.loads(entries.get("copying/t") or "{}").get("segments", [])
    return sum(segment["source_rows"] for _, segment in segments)


class Copy:
    def __init__(self, package, line, output):
        self.package, self.line, self.output = package, line, output

    def cut_off(self, share, kept, how=signal.SIGKILL):
        """Once so much of the table has come in this run, and so much is kept in all."""
        self.line.share()
        self.line.limit = share * ROWS * ROW_BYTES
        process = self.package.start()
        wait_until(lambda: kept_rows(self.output) >= kept * ROWS, "the rows to be kept", 90)
        process.send_signal(how)
        process.communicate(timeout=60)
        self.line.limit = None
        self.line.opened.set()
        self.line.opened = threading.Event()
        self.line.share()


@pytest.fixture
def large(shop):
    shop.query("DROP TABLE t")
    make_sparse(shop, "t", ROWS)
    return shop


@contextmanager
def copying(sync, source, output, way, **spec):
    line = Line()
    with tapped(source, line) as proxy:
        read = at(proxy, "t", **({"cursor": {"column": "rev"}} if way == "cursor" else {}))
        options = {"incremental": True} if way == "cursor" else {"replication": "logical"}
        yield Copy(sync(read, output.at(**spec), concurrency=1, **options), line, output)


def current(output, way):
    if (output.kind, way) != ("parquet", "log"):
        return output.rows(COLUMNS)
    records = hive(output.folder, f"{COLUMNS}, _dk_operation, _dk_lsn, _dk_sequence")
    assert len({record[3:] for record in records}) == len(records), "each has a place of its own"
    (truncate,) = (record for record in records if record[2] == "truncate")
    assert truncate[3:] == min(record[3:] for record in records)
    return sorted((record[:2] for record in records if record != truncate), key=repr)


@pytest.mark.matrix
@pytest.mark.parametrize("output", KINDS, indirect=True)
@pytest.mark.parametrize("way", ["cursor", "log"])
def test_killed_at_four_fifths_it_reads_under_three_tenths_again(sync, large, output, way):
    with copying(sync, large, output, way) as copy:
        copy.cut_off(0.8, kept=0.74)
        assert "t" not in tables(output.target)
        large.query(CHANGES + (f"; {DELETES}" if way == "log" else ""))
        result = copy.package.succeeds()
        assert copy.line.share() < 0.3 and "went on from" in " ".join(result["notes"])
        assert current(output, way) == rows(large, "t", COLUMNS)
        assert not leftover_parts(output.target, output.lake) and kept_rows(output) == 0
        assert not bucket_keys(output, ".part")
        assert_equal(copy.package)
        large.query("INSERT INTO t VALUES (-5, 5, 'later')")
        assert copy.package.succeeds()["rows"] == 1


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("way", "key"), [("log", "hashint8(n)"), ("cursor", "hashint8(n)"), ("cursor", "n")]
)
@pytest.mark.parametrize("output", ["delta"], indirect=True)
def test_it_goes_on_after_ctrl_c_and_again_with_keys_in_any_order(sync, shop, output, way, key):
    shop.query("DROP TABLE t")
    make_sparse(shop, "t", ROWS, key)
    with copying(sync, shop, output, way, where="amount <> 9") as copy:
        for step, kept in enumerate((0.3, 0.6)):
            copy.cut_off(0.38, kept, signal.SIGINT)
            # Rows move to the pages that others have left, before and after the point reached.
            shop.query(f"UPDATE t SET amount = {step} + 8, {TOUCH} WHERE rev % 300 = {step}")
            shop.query("VACUUM t")
        copy.package.succeeds()
        assert copy.line.share() < 0.5
        wanted = shop.query(f"SELECT {COLUMNS} FROM t WHERE amount <> 9")
        assert output.rows(COLUMNS) == sorted(wanted, key=repr)


@pytest.mark.matrix
@pytest.mark.parametrize(
    ("way", "event"),
    [
        ("log", "TRUNCATE t; INSERT INTO t VALUES (1, 1)"),
        ("cursor", "VACUUM FULL t"),
        ("log", "ALTER TABLE t ADD extra int DEFAULT 1"),
        (
            "log",
            "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots"
            " WHERE database = current_database()",
        ),
        ("cursor", "ALTER TABLE t ALTER amount TYPE int USING amount + 1"),
        ("cursor", "lost parts"),
        ("log", "reload"),
    ],
)
@pytest.mark.parametrize("output", ["postgres"], indirect=True)
def test_kept_rows_that_cannot_be_trusted_are_read_again(sync, large, output, way, event):
    with copying(sync, large, output, way) as copy:
        copy.cut_off(0.3, kept=0.2)
        busy = "SELECT 1 FROM pg_stat_activity WHERE datname = %s AND application_name = 'datakit'"
        wait_until(lambda: not large.query(busy, large.name), "its sessions to end", 60)
        if event == "lost parts":
            ((parts,),) = leftover_parts(output.target, output.lake)
            output.target.query(f"TRUNCATE {parts}")
        elif event != "reload":
            large.query(event)
        words = ["run", "-ojson", "--reload"] if event == "reload" else []
        result = copy.package.succeeds(copy.package.start(*words))
        assert "went on" not in " ".join(result["notes"])
        assert output.rows(COLUMNS) == rows(large, "t", COLUMNS)
        assert not leftover_parts(output.target, output.lake)


@pytest.mark.soak
@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("way", ["cursor", "log"])
def test_history_begins_with_one_version_of_each_row(sync, large, output, way):
    with copying(sync, large, output, way, history="scd2") as copy:
        copy.cut_off(0.5, kept=0.4)
        large.query(CHANGES)
        assert "went on" in copy.package.notes()
        assert output.rows(COLUMNS) == rows(large, "t", COLUMNS)
        assert len(set(output.rows("_dk_valid_from, _dk_valid_to"))) == 1


@pytest.mark.matrix
@pytest.mark.parametrize("ending", ["joins", "is killed"])
@pytest.mark.parametrize("kind", ["postgres", "delta", "parquet"])
def test_a_stream_goes_on_while_a_large_table_is_added(sync, shop, target, lake, kind, ending):
    def ids(table):
        if kind == "postgres":
            found = rows(target, table, "id") if table in tables(target) else []
        elif not list(
            (lake / "p" / table).glob("_delta_log/*.json" if kind == "delta" else "*.parquet")
        ):
            found = []
        else:
            found = (delta_rs if kind == "delta" else hive)(lake / "p" / table, "id")
        return sorted(id_ for (id_,) in found if id_ is not None)

    gate = Gate(b"ctid >= '(6")
    with tapped(shop, gate) as proxy:
        written = at(target, "*") if kind == "postgres" else at(lake, format=kind)
        options = {"replication": "logical", "resyncInterval": "1s", "concurrency": 1}
        package = sync(at(proxy, "public.*"), written, mode="streaming", **options)
        with package.streaming() as stream:
            wait_until(lambda: ids("t") == [1, 2, 3], "the first table", 60)
            make_sparse(shop, "big", 9000)
            with gate:
                shop.query("INSERT INTO t VALUES (4); INSERT INTO big VALUES (0)")
                wait_until(lambda: ids("t") == [1, 2, 3, 4], "a change beside the copy", 60)
                assert not ids("big")
                if ending == "is killed":
                    stream.kill()
            if ending == "joins":
                wait_until(lambda: ids("big") == list(range(9001)), "the new table", 60)
        with package.streaming():
            shop.query("INSERT INTO t VALUES (5); INSERT INTO big VALUES (9001)")
            wait_until(lambda: ids("big") == list(range(9002)), "the new table's changes", 60)
            wait_until(lambda: ids("t") == [1, 2, 3, 4, 5], "each change once", 60)
        assert "copied again" not in package.log()
        assert ("went on from" in package.log()) == (ending == "is killed")
        assert not leftover_parts(target, lake)
