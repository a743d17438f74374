"""Shards that share one snapshot and one commit, as the runners of an Indexed Job."""

import json
from contextlib import contextmanager

import pytest

from testbed.postgres import Database
from testbed.system import wait_until
from tests.runner.pod import Pods, Store
from tests.support import delta
from tests.support.faults import Gate, tapped
from tests.support.large import leftover_parts, make_sparse
from tests.support.outputs import KINDS
from tests.support.project import files, put, rows, settings, tables

ROWS, COLUMNS = 5000, "id, amount"
READ = b"COPY (SELECT"
every_output = pytest.mark.parametrize("output", KINDS, indirect=True)


def store(name, server):
    type_, connection, secrets = settings(server)
    variables = {key.upper(): value for key, value in secrets.items()}
    references = {key: f"${{{key.upper()}}}" for key in secrets}
    return Store(name, type_, connection, {}, references, variables)


class Job:
    """Starts the shards of its attempts. Each may reach the source by a way of its own."""

    def __init__(self, pods, source, destination, output):
        self.pods, self.source, self.attempt = pods, source, 1
        self.input, self.output = {"table": "t"}, store("to", destination).data(**output)
        self.options, self.env = {"concurrency": 1} if isinstance(source, Database) else {}, {}

    def start(self, index, source=None):
        env = {
            "DK_RUN_ID": f"copy-{self.attempt}",
            "DK_SHARD_INDEX": str(index),
            "DK_SYNC_TIME": f"2026-03-{self.attempt:02}T00:00:00Z",
        }
        read = store("from", source or self.source).data(**self.input) | {"dataset": "in"}
        return self.pods.sync(
            [read], [self.output], shards=4, env=env | self.env, options=self.options
        )

    @contextmanager
    def held(self, index, marker=READ, skip=1):
        """A shard that has staged a part, and waits in the middle of another."""
        gate, seen = Gate(marker), []

        def hold(data, is_request):
            seen.extend([1] * (is_request and marker in data))
            return len(seen) > skip and gate(data, is_request)

        with tapped(self.source, hold) as proxy:
            run = self.start(index, proxy)
            with gate:
                yield run

    def run(self):
        """The report of the whole run, which only the first shard gives."""
        first, *others = [run.succeeds() for run in [self.start(index) for index in range(4)]]
        assert others == [{"outputs": [[0, None]]}] * 3
        self.attempt += 1
        return first


@pytest.fixture
def job(tmp_path, source, target, lake):
    pods = Pods(tmp_path)

    def make(output, source=source, **spec):
        if output.kind == "postgres":
            return Job(pods, source, target, {"table": "t"} | spec)
        if output.catalog:
            return Job(pods, source, output.catalog, {"prefix": output.catalog.name} | spec)
        return Job(pods, source, lake, {"prefix": "p", "format": output.kind} | spec)

    yield make
    pods.clear()


@pytest.fixture
def large(source):
    make_sparse(source, "t", ROWS)
    return source


def is_written(output):
    if output.kind == "postgres":
        return "t" in tables(output.target)
    return any(not path.name.startswith(".") for path in files(output.lake / "p"))


def parts_staged(*runs):
    return [run.log.count("staged part") for run in runs]


@every_output
def test_a_killed_leader_costs_only_its_part_and_the_copy_is_of_one_instant(job, output, large):
    job = job(output)
    expected = rows(large, "t", COLUMNS)
    with job.held(0) as leader:
        large.query("UPDATE t SET amount = 0 WHERE id % 3 = 0; DELETE FROM t WHERE id % 50 = 0")
        second = job.start(1)
        second.until(lambda: parts_staged(second) == [5], "all the other parts")
        assert not is_written(output)
        leader.process.kill()
        leader.process.wait()
    again = job.start(0)
    assert again.succeeds()["rows"] == ROWS and "rows" not in second.succeeds()
    assert output.rows(COLUMNS) == expected and sum(parts_staged(leader, second, again)) == 7
    assert "rows" not in job.start(3).succeeds(), "a shard that starts late has nothing to do"
    assert not leftover_parts(output.target, output.lake)


@every_output
def test_shards_give_what_one_pod_gives_run_after_run(job, output, large):
    job = job(output)
    first = job.run()
    alone = job.pods.sync([store("from", large).data("t")], [job.output], env={"DK_RUN_ID": "x"})
    assert alone.succeeds()["outputs"] == first["outputs"] and first["rows"] == ROWS
    large.query("UPDATE t SET amount = 7 WHERE id < 9; DELETE FROM t WHERE id % 9 = 0")
    assert job.run()["fingerprint"] != first["fingerprint"]
    assert output.rows(COLUMNS) == rows(large, "t", COLUMNS)
    if output.kind == "parquet":
        assert len(files(output.folder)) == 1, "it shows in one step"
    elif output.kind == "delta":
        assert delta.version(output.folder) == 1, "the same rows were no commit"
    elif output.catalog:
        assert len(output.catalog.table().snapshots()) == 2


@pytest.mark.parametrize("output", ["postgres", "delta"], indirect=True)
def test_what_a_dead_attempt_staged_is_removed_and_its_snapshot_not_mixed_in(job, output, large):
    job = job(output)
    with job.held(2) as stopped:
        stopped.process.terminate()
        assert stopped.report["isStopped"] and stopped.process.returncode == 143
    assert leftover_parts(output.target, output.lake) and not is_written(output)
    large.query("UPDATE t SET amount = 1")
    # With room for one pod at a time, in the same attempt or the next.
    job.attempt += output.kind == "delta"
    assert [job.start(index).succeeds().get("rows") for index in (1, 0)] == [None, ROWS]
    assert output.rows(COLUMNS) == rows(large, "t", COLUMNS)
    assert not leftover_parts(output.target, output.lake)


@pytest.mark.soak
@pytest.mark.parametrize("output", ["postgres"], indirect=True)
def test_a_shard_that_hangs_loses_its_part_and_a_commit_that_is_cut_off_is_taken_over(
    job, output, large, target
):
    job = job(output)
    job.options["writeMode"] = "append"
    direct, gate = job.output, Gate(b"SELECT; COMMIT")
    with job.held(0) as frozen, tapped(target, gate) as proxy:
        frozen.process.send_signal(19)
        job.output = store("to", proxy).data("t")
        committer = job.start(1)
        with gate:
            job.output = direct
            heir = job.start(2)
            committer.process.kill()
        heir.succeeds()
        frozen.process.send_signal(18)
    frozen.process.kill()
    assert job.start(0).succeeds()["rows"] == ROWS and output.ids() == list(range(1, ROWS + 1))


@pytest.mark.parametrize("output", ["delta"], indirect=True)
def test_checks_see_the_rows_of_all_shards_and_a_failure_ends_them_all(job, output, large):
    large.query(f"UPDATE t SET amount = id; UPDATE t SET amount = 1 WHERE id = {ROWS}")
    schema = [{"name": "id", "type": "bigint"}, {"name": "amount", "type": "int", "unique": True}]
    job = job(output, schema=schema, checks={"minRows": ROWS})
    runs = [job.start(index) for index in range(4)]
    assert all("unique" in run.report["error"] for run in runs)
    assert sorted(run.process.returncode for run in runs) == [1, 143, 143, 143]
    assert not is_written(output) and not leftover_parts(output.target, output.lake)
    large.query("UPDATE t SET amount = id")
    job.attempt += 1
    assert job.run()["rows"] == ROWS


@pytest.mark.parametrize("output", ["postgres"], indirect=True)
def test_only_hashes_are_staged(job, output, large, target):
    schema = [{"name": "id", "type": "bigint"}, {"name": "body", "type": "string", "mask": "hash"}]
    job = job(output, schema=schema)
    job.options["hashKey"], job.env["KEY"] = "${KEY}", "a key that is long enough"
    with job.held(0):
        ((parts,),) = leftover_parts(target, output.lake)
        ((plain,),) = large.query("SELECT body FROM t WHERE id = 1")
        blocks = [bytes(block) for (block,) in target.query(f"SELECT block FROM {parts}")]
        assert sum(map(len, blocks)) > 700 * 64
        assert not any(plain[:32].encode() in block for block in blocks)


@pytest.mark.matrix
@every_output
def test_a_cursor_moves_with_the_one_commit(job, output, large):
    job = job(output)
    job.input["cursor"], job.options["incremental"] = {"column": "rev"}, True
    assert job.run()["rows"] == ROWS
    large.query("INSERT INTO t VALUES (0, 1, 'new')")
    assert [job.run().get("rows") for _ in range(2)] == [1, None]
    assert output.ids() == list(range(ROWS + 1))


@pytest.mark.matrix
@pytest.mark.parametrize("output", ["parquet", "delta", "postgres"], indirect=True)
def test_files_are_divided_and_one_that_comes_meanwhile_is_not_lost(job, output, tmp_path):
    folder = tmp_path / "from"
    for number in range(1, 9):
        put(folder, f"t/{number}.parquet", {"id": [number]})
    job = job(output, source=folder)
    job.input, job.options["incremental"] = {"prefix": ""}, True
    first = job.start(0)
    wait_until(lambda: "divided" in first.log, "the division", 60)
    put(folder, "t/0.parquet", {"id": [0]})
    assert [it.process.wait(60) for it in (job.start(1), first)] == [0, 0]
    job.attempt += 1
    job.run()
    assert output.ids() == list(range(9)) and "rows" not in job.run()


@pytest.mark.matrix
@every_output
def test_a_topic_is_divided_by_its_partitions(job, output, topics):
    topic = topics.create(partitions=5)
    output.files_of = topic
    job = job(output, source=topics)
    job.input = {"topic": topic, "schema": [{"name": "id", "type": "integer"}]}
    job.options["incremental"] = True
    for first, count in ((0, 20), (20, 3), (23, 0)):
        for number in range(first, first + count):
            topics.send(topic, {"id": number}, partition=number % 5)
        assert job.run().get("rows", 0) == count
    assert output.ids() == list(range(23))


def test_csv_and_a_bucket_get_the_parts_as_one_file(tmp_path, large, s3):
    pods = Pods(tmp_path)
    assert Job(pods, large, s3, {"prefix": "p", "format": "csv"}).run()["rows"] == ROWS
    (written,) = (key for key in s3.keys("") if not key.endswith(".cursors"))
    assert written.endswith(".csv") and s3.get(written).count(b"\n") == ROWS + 1
    (ledger,) = (json.loads(s3.get(key)) for key in s3.keys("_datakit"))
    assert large.password not in json.dumps(ledger)
