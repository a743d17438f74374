"""One table over four runners, started as an Indexed Job would start them."""

import json
import os
import resource
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Event

from bench import data_tables
from bench.data import Source
from bench.data_tables import Checksum
from bench.results import Results
from testbed import seaweedfs
from testbed.kube import Object
from testbed.paths import program
from testbed.postgres import Database
from testbed.s3 import CREDENTIALS
from testbed.system import environment, wait_until

SHARDS, MOST_CPU = 4, 1.3
OUTPUTS = {"postgres": "PostgreSQL", "parquet": "Parquet", "delta": "Delta"}


def access(name: str, end: Database | seaweedfs.Folder) -> Object:
    if isinstance(end, Database):
        type_, connection = "postgres", {"connection_string": end.dsn}
    else:
        type_, connection = "s3", {"bucket": seaweedfs.BUCKET, "endpoint": end.endpoint}
        connection["path"] = end.path
    return {"name": name, "connector": type_, "type": type_, "connection": connection}


class Job:
    """A copy of the source's table into a new database, or a new folder of the bucket."""

    def __init__(self, source: Source, output: str, shards: int) -> None:
        self.source, self.output, self.directory = source, output, source.state.directory("job")
        is_table = output == "postgres"
        self.end = source.server.database() if is_table else seaweedfs.folder(source.state)
        place = {"table": "t0"} if is_table else {"prefix": "p", "format": output}
        schema = source.contract({})
        spec = {
            "format": 1,
            "transform": "bench/copy",
            "runtime": "cloudquery",
            "stores": [access("in", source.database), access("out", self.end)],
            "inputs": [{"dataset": "in", "store": 0, "table": "t0", "schema": schema}],
            "outputs": [{"dataset": "out", "store": 1, "sources": [0], "schema": schema, **place}],
            "sync": {"plugins": [], "shards": shards, "options": {}},
        }
        (self.directory / "run.json").write_text(json.dumps(spec))
        source.server.admin.query("CHECKPOINT")
        self.runners = [self.start(index) for index in range(shards)]

    def start(self, index: int) -> subprocess.Popen[bytes]:
        variables = {
            "DK_RUN_ID": "copy-1",
            "DK_SHARD_INDEX": str(index),
            "DK_SYNC_TIME": "2026-03-01T00:00:00Z",
        }
        argv = [
            str(program("datakit-runner")),
            "sync",
            "--spec=run.json",
            f"--report=report-{index}",
        ]
        with (self.directory / f"log-{index}").open("w") as log:
            env = environment(CREDENTIALS | variables)
            return subprocess.Popen(argv, cwd=self.directory, env=env, stdout=log, stderr=log)

    def log(self, index: int) -> str:
        return (self.directory / f"log-{index}").read_text()

    def is_running(self) -> bool:
        return any(runner.poll() is None for runner in self.runners)

    def wait(self) -> None:
        for index, runner in enumerate(self.runners):
            if runner.wait():
                raise RuntimeError(f"shard {index} failed:\n{self.log(index)}")

    def visible(self) -> Checksum | None:
        """What a reader finds now, if anything."""
        if isinstance(self.end, Database):
            is_there = self.end.query("SELECT 1 FROM pg_tables WHERE tablename = 't0'")
            return self.source.checksum(self.end) if is_there else None
        ending = ".json" if self.output == "delta" else ".parquet"
        is_there = [(key,) for key in self.end.keys("p") if key.endswith(ending)]
        return data_tables.in_bucket(self.end, self.source.columns) if is_there else None

    def clear(self) -> None:
        if isinstance(self.end, Database):
            self.source.server.admin.query(f"DROP DATABASE {self.end.name}")
        else:
            self.end.client.delete_dir(self.end.root)


def clocks() -> list[float]:
    """Seconds: on the wall, of the CPU in children that have ended, and in all processes."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
    machine = (user + nice + system) / os.sysconf("SC_CLK_TCK")
    return [time.monotonic(), children.ru_utime + children.ru_stime, machine]


def cost(source: Source, output: str, shards: int) -> list[float]:
    job = Job(source, output, shards)
    before = clocks()
    job.wait()
    took = [end - start for start, end in zip(before, clocks(), strict=True)]
    if job.visible() != source.expected:
        raise RuntimeError(f"{shards} shards did not copy every value to {output}")
    job.clear()
    return took


@contextmanager
def writes(source: Source) -> Iterator[list[Checksum]]:
    """Commits changes to rows all over the table. Gives its checksum after each commit."""
    instants, done = [source.expected], Event()
    rows, sums = source.expected[0], data_tables.sums(source.columns)

    def write() -> None:
        while not done.wait(0.05):
            ids = f"id IN {tuple(range(len(instants), rows, rows // 20))}"
            (old,) = source.database.query(f"SELECT {sums} FROM t0 WHERE {ids}")
            update = f"UPDATE t0 SET total = total + 1 WHERE {ids} RETURNING *"
            (new,) = source.database.query(f"WITH t AS ({update}) SELECT {sums} FROM t")
            changes = zip(instants[-1], old, new, strict=True)
            # The sum of a column that is null in all of them is null.
            instants.append(
                tuple(int(all_ - (was or 0) + (now or 0)) for all_, was, now in changes)
            )

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield instants
        finally:
            done.set()
        writer.result()
    source.expected = instants[-1]


def with_writes_and_a_kill(source: Source, output: str) -> int:
    """How many commits the source took while a reader could see nothing of the copy."""
    with writes(source) as instants:
        job = Job(source, output, SHARDS)
        wait_until(lambda: job.log(0).count("staged part") > 1, "the first shard to be under way")
        job.runners[0].kill()
        job.runners[0].wait()
        job.runners[0] = job.start(0)
        commits, first_seen = 0, None
        while first_seen is None and job.is_running():
            time.sleep(0.1)
            commits, first_seen = len(instants), job.visible()
        job.wait()
    last_seen = job.visible()
    if last_seen not in instants or first_seen not in (None, last_seen):
        raise RuntimeError(f"a reader of {output} saw what the source never held")
    job.clear()
    return commits


def measure(source: Source, results: Results) -> None:
    for output, name in OUTPUTS.items():
        one, many = cost(source, output, 1), cost(source, output, SHARDS)
        measures = {"seconds": None, "CPU seconds": MOST_CPU, "CPU with the servers'": None}
        for (what, target), ours, peer in zip(measures.items(), many, one, strict=True):
            results.add(
                f"20 million to {name}, {SHARDS} shards, {what} / one pod", ours, peer, target
            )
    for output, name in OUTPUTS.items():
        commits = with_writes_and_a_kill(source, output)
        results.add(f"20 million to {name}, a shard killed, commits meanwhile / 1", commits, 1)
