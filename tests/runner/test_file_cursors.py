"""Shards that keep their cursors in one file."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.runner.pod import Store
from tests.support.project import settings


@pytest.mark.parametrize("kind", ["file", "s3"])
def test_shards_keep_their_cursors_among_files(
    request, pods, postgres_store, database, tmp_path, kind
):
    def run(index, day):
        env = {"DK_SHARD_INDEX": str(index), "DK_SYNC_TIME": f"2026-03-0{day}T00:00:00Z"}
        ends = [db.data("public.*", cursor={"column": "id"})], [lake.data(prefix="p")]
        report = pods.sync(*ends, shards=4, env=env, options={"incremental": True}).succeeds()
        return report.get("rows", 0)

    db = postgres_store(database, name="built-in")
    db.addresses = {}
    _, connection, keys = settings(request.getfixturevalue("s3") if kind == "s3" else tmp_path)
    lake = Store("lake", kind, connection | keys)
    database.query(";".join(f"CREATE TABLE {name} AS SELECT 1 AS id" for name in "abcdefgh"))
    with ThreadPoolExecutor() as pool:
        assert [sum(pool.map(run, range(4), [day] * 4)) for day in (1, 2)] == [8, 0]
