"""In both formats a change costs what it touches, small files are joined, and nothing repeats."""

import re
from contextlib import contextmanager
from dataclasses import dataclass, replace
from random import Random

import pytest
from deltalake import DeltaTable

from testbed.iceberg import Namespace
from testbed.system import wait_until
from tests.data.test_windows import run as run_slot
from tests.data.test_windows import scheduled
from tests.support import delta, iceberg
from tests.support.faults import intercepted
from tests.support.project import at

pytestmark = pytest.mark.parametrize("table", ["delta", "iceberg"], indirect=True)
INCREMENTAL = {"incremental": True}


@dataclass
class LakeTable:
    """The table `t` in the S3 server."""

    format: str
    catalog: Namespace
    copy: object
    name: str = "t"

    def at(self, home=None, **spec):
        home = home or self.catalog.home
        if self.format == "delta":
            return at(home, format="delta", **spec)
        return at(replace(self.catalog, home=home), **spec)

    def download(self):
        return delta.download(self.catalog.home, f"p/{self.name}", self.copy)

    def rows(self, columns):
        if self.format == "delta":
            return delta.delta_rs(self.download(), columns)
        return iceberg.select(self.catalog.table(self.name), columns)

    def files(self):
        if self.format == "delta":
            return DeltaTable(self.download()).file_uris()
        return list(iceberg.live_files(self.catalog.table(self.name)))

    def compactions(self):
        if self.format == "delta":
            return [it["operation"] for it in DeltaTable(self.download()).history()].count(
                "OPTIMIZE"
            )
        return iceberg.operations(self.catalog.table(self.name)).count("replace")

    @contextmanager
    def watched(self):
        """The bucket behind a proxy, and the names of the data files that are read through it."""
        read = set()

        def on_request(method, path):
            read.update(re.findall(r"[^/]+\.(?:delta|iceberg)\.parquet$", path) * (method == "GET"))

        with intercepted(self.catalog.home, on_request) as home:
            yield home, read


@pytest.fixture
def table(request, catalog, tmp_path):
    return LakeTable(request.param, catalog, tmp_path / "downloaded")


KEYS = {
    "int8": "n",
    "text": "100 + n || repeat('é', 40)",
    "numeric(30,2)": "1e27 + n / 100.0",
    "timestamptz": "timestamptz '2024-01-01' + n * interval '10.001 ms'",
}


@pytest.mark.parametrize(
    "key", ["int8", *(pytest.param(it, marks=pytest.mark.soak) for it in [*KEYS][1:])]
)
def test_an_upsert_reads_only_the_files_that_may_have_its_keys(sync, source, table, key):
    value = KEYS[key]
    source.query(f"CREATE TABLE t (id {key} PRIMARY KEY, n int, rev serial)")
    with table.watched() as (home, read):
        copy = sync(at(source, "t", cursor={"column": "rev"}), table.at(home), **INCREMENTAL)
        for start in range(0, 40, 10):
            source.query(
                f"INSERT INTO t SELECT {value}, n FROM generate_series({start}, {start + 9}) n"
            )
            copy.succeeds()
        before = {path.rpartition("/")[2] for path in table.files()}
        source.query("UPDATE t SET rev = DEFAULT WHERE n IN (10, 19)")
        read.clear()
        assert copy.succeeds()["rows"] == 2
    assert len(before) == 4 and len(read & before) == 1
    assert table.rows("count(*), count(DISTINCT n), max(rev)") == [(40, 40, 42)]


@pytest.mark.soak
def test_a_first_copy_is_cut_into_files_in_the_order_of_the_key(sync, source, table):
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, body text, rev serial);
           INSERT INTO t SELECT n, (SELECT string_agg(md5(n || '.' || k), '')
                                    FROM generate_series(1, 30) k)
           FROM generate_series(1, 60000) n ORDER BY md5(n::text)"""
    )
    with table.watched() as (home, read):
        copy = sync(at(source, "t", cursor={"column": "rev"}), table.at(home), **INCREMENTAL)
        copy.succeeds()
        before = {path.rpartition("/")[2] for path in table.files()}
        source.query("UPDATE t SET rev = DEFAULT WHERE id > 59900")
        read.clear()
        copy.succeeds()
    assert len(before) > 2 and len(read & before) == 1
    assert table.rows("count(*), count(DISTINCT id)") == [(60000, 60000)]


@pytest.mark.parametrize("key", ["PRIMARY KEY", ""], ids=["keyed", "keyless"])
def test_small_files_are_joined_and_no_row_changes(sync, source, table, key):
    source.query(f"CREATE TABLE t (id int {key}, rev serial)")
    copy = sync(at(source, "t", cursor={"column": "rev"}), table.at(), **INCREMENTAL)
    for id_ in Random(1).sample(range(11), 11):
        source.query(f"INSERT INTO t VALUES ({id_})")
        result = copy.succeeds()
        assert (result["rows"], result["notes"]) == (1, []) or not key
    assert (len(table.files()), table.compactions()) == (2, 1)
    assert table.rows("count(*), sum(id), count(DISTINCT _cq_sync_time)") == [(11, 55, 11)]
    process = copy.start("verify", "copy")
    assert "equal" in process.communicate()[0]


def test_a_window_is_replaced_within_a_compacted_file(sync, source, table):
    source.query(
        "CREATE TABLE t AS SELECT n, date '2024-01-01' + n AS day FROM generate_series(0, 11) n"
    )
    with table.watched() as (home, read):
        read_by_day = at(source, "t", window={"column": "day"})
        copy = scheduled(sync(read_by_day, table.at(home)), {"cron": "@daily"})

        def run(day):
            read.clear()
            copy.succeeds(run_slot(copy, f"2024-01-{day + 2:02}T00:00:00Z"))

        for day in range(11):
            run(day)
        assert table.compactions() == 1 and read == set()
        source.query("UPDATE t SET n = -n")
        run(4)
    assert sorted(table.rows("n")) == [(n,) for n in (-4, 0, 1, 2, 3, 5, 6, 7, 8, 9, 10)]


def test_a_stream_that_is_killed_at_its_commits_repeats_no_message(sync, topics, table):
    topic, sent, victim = topics.create(name=table.catalog.name), 0, []
    table.name = topic

    def kill():
        victim.pop().kill()
        return 503

    def on_request(method, path):
        is_commit = method != "GET" and re.search(rf"_delta_log/\d+\.json|/tables/{topic}$", path)
        if is_commit and victim:
            # After the server has taken the commit, or before.
            return kill if sent % 2 else kill()
        return None

    with (
        intercepted(table.catalog.home, on_request) as home,
        intercepted(table.catalog, on_request) as catalog,
    ):
        output = replace(table, catalog=catalog).at(home)
        stream = sync(
            at(topics, topic=topic, schema="id integer"),
            output,
            mode="streaming",
            resyncInterval="1s",
            **INCREMENTAL,
        )
        for sent in range(1, 4):
            topics.send(topic, {"id": sent})
            with stream.streaming() as process:
                victim.append(process)
                wait_until(lambda: process.poll() is not None, "the kill")
        topics.send(topic, {"id": 4})
        with stream.streaming():
            wait_until(lambda: (4,) in table.rows("id"), "the last message")
    assert table.rows("id") == [(1,), (2,), (3,), (4,)]
