"""Delta tables under kills, lost answers and other writers."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from testbed import azure
from tests.data.test_faults import Trap
from tests.support import delta
from tests.support.delta import delta_rs
from tests.support.faults import Gate, intercepted, tapped
from tests.support.project import at, put, rows

RUNS = 100


@pytest.mark.soak
def test_a_reader_sees_only_whole_versions_while_runs_are_killed(sync, lake):
    folder, rng, seen, has_ended = lake / "p/t", random.Random(1), set(), threading.Event()
    copy = sync(at(lake, prefix="in"), at(lake, format="delta", partitionBy=["part"]))

    def advance(number):
        put(lake, "in/t/0.parquet", {"part": [0, 1, 2] * 100, "run": [number] * 300})

    def read():
        while not has_ended.is_set():
            (found,) = delta_rs(folder, "count(*), min(run), max(run)")
            assert found == (300, found[1], found[1])
            seen.add(found[1])

    advance(0)
    copy.succeeds()
    with ThreadPoolExecutor() as pool:
        reader, killed = pool.submit(read), 0
        try:
            for number in range(1, RUNS + 1):
                advance(number)
                before, process = len(list(folder.glob("*/*"))), copy.start()
                if number % 3 == 0:
                    # At its first, second or third file, or at its commit.
                    wanted = before + rng.randint(1, 4)
                    while process.poll() is None and len(list(folder.glob("*/*"))) < wanted:
                        time.sleep(0.0005)
                    process.kill()
                    process.communicate()
                    killed += process.returncode == -9
                else:
                    copy.succeeds(process)
                    assert delta_rs(folder, "DISTINCT run") == [(number,)]
        finally:
            has_ended.set()
        reader.result()
    assert killed >= RUNS // 10 and len(seen) >= RUNS // 10


@pytest.mark.matrix
@pytest.mark.parametrize("fault", [None, 403, 500], ids=["sigkill", "denied", "failing"])
def test_a_table_in_a_bucket_is_old_or_new(sync, s3, lake, tmp_path, fault):
    def package(server):
        output = at(server, format="delta", connection={"max_retries": 0})
        return sync(at(lake), output, incremental=True)

    for point in count():
        put(lake, f"p/t/{point}.parquet", {"id": [point] * 2})
        with intercepted(s3, trap := Trap(point, fault)) as near:
            has_sprung = trap.run(package(near))
        old, new = (Counter(dict.fromkeys(range(end), 2)) for end in (point, point + 1))
        folder = delta.download(s3, "p/t", tmp_path / f"{point}-cut")
        found = Counter(id_ for (id_,) in delta_rs(folder, "id") if id_ >= 0) if point else old
        assert found == new or (found == old and trap.process.returncode != 0), point
        # The rows may be committed and their cursor not. They then come again, with more.
        put(lake, f"p/t/{point}-more.parquet", {"id": [-1]})
        package(s3).succeeds()
        folder = delta.download(s3, "p/t", tmp_path / f"{point}-whole")
        found = Counter(id_ for (id_,) in delta_rs(folder, "id"))
        assert found == new + Counter({-1: point + 1}), point
        if not has_sprung:
            break
    assert point > 8


@pytest.mark.parametrize("answer", [lambda: 503, 409], ids=["lost", "conflict"])
def test_a_commit_with_no_clear_answer_is_made_once(sync, s3, lake, tmp_path, answer):
    put(lake, "p/t/0.parquet", {"id": [1]})
    sync(at(lake), at(s3, format="delta"), writeMode="append").succeeds()
    lost = []
    s3.client.create_dir(f"{s3.root}/p/t/_delta_log")

    def lose_answer(method, path):
        if method == "PUT" and path.endswith(".json") and not lost:
            lost.append(path)
            return answer

    with intercepted(s3, lose_answer) as near:
        sync(at(lake), at(near, format="delta"), writeMode="append").succeeds()
    assert lost and delta_rs(delta.download(s3, "p/t", tmp_path), "id") == [(1,), (1,)]


@pytest.fixture(params=["file", "s3", "azblob"])
def store(request, lake, bed):
    if request.param == "azblob":
        return azure.container(bed.state)
    return lake if request.param == "file" else request.getfixturevalue("s3")


def test_writers_at_once_lose_no_commit(sync, store, target, tmp_path):
    def write(name):
        put(tmp_path, f"{name}/t/0.parquet", {"id": [1], name: [True]})
        output = at(store, format="delta")
        copy = sync(at(tmp_path, prefix=name), output, name=name, writeMode="append")
        return [note for _ in range(8) for note in copy.succeeds()["notes"]]

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(write, "abc")) == [[]] * 3
    sync(at(store), at(target, "t")).succeeds()
    assert target.query("SELECT count(*), count(a), count(b), count(c) FROM t") == [(24, 8, 8, 8)]


def test_an_upsert_that_loses_a_race_is_merged_again(sync, source, target, s3):
    for name, values in (("a", "(1, 'a'), (2, 'a')"), ("b", "(2, 'b'), (3, 'b')")):
        source.query(
            f"CREATE TABLE {name} (id int PRIMARY KEY, by text); INSERT INTO {name} VALUES {values}"
        )

    def upsert(name, server):
        output = at(server, "t", prefix="p", format="delta")
        return sync(at(source, name), output, name=name, writeMode="overwrite")

    with tapped(s3, gate := Gate(b"0000.json HTTP")) as near:
        process = (slow := upsert("a", near)).start()
        with gate:
            upsert("b", s3).succeeds()
        slow.succeeds(process)
    sync(at(s3), at(target, "t")).succeeds()
    assert rows(target, "t", "id, by") == [(1, "a"), (2, "a"), (3, "b")]
