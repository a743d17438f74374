"""A sharded sync on a real cluster: its progress, a quota, and an eviction."""

import json
import re

import psycopg
from playwright.sync_api import expect

from testbed.system import wait_until
from tests.cluster.test_evictions import evict
from tests.support import workloads
from tests.support.large import make_sparse
from tests.support.project import rows
from tests.support.transform import Transform
from tests.support.workloads import table

ROWS = 5000
PROGRESS = r"\d+%, \d+ rows, [\d.]+ MiB, \d+ rows/s, about \w+ left"


def test_four_shards_with_room_for_two_show_their_progress_and_outlive_an_eviction(
    cluster, namespace, database, ui, page
):
    make_sparse(database, "t", ROWS)
    quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "room"}}
    namespace.apply(quota | {"spec": {"hard": {"pods": "2"}}})
    namespace.wait_for("resourcequotas", "room", lambda status: status.get("hard"))
    namespace.apply(
        workloads.BUILT_IN_POSTGRES,
        *workloads.warehouse(cluster, "db", database, connector="shared-built-in-postgres"),
        *(table(name, "db") for name in ("t", "waiting", "copied", "late")),
        workloads.transform("copy", ["t", "waiting"], ["copied", "late"], cloudquery={"shards": 4}),
    )
    copy, expected = Transform(namespace, "copy"), rows(database, "t", "id, amount")
    database.query("CREATE VIEW waiting AS SELECT pg_advisory_lock_shared(1)::text AS nothing")
    with psycopg.connect(database.dsn, autocommit=True) as holder:
        holder.execute("SELECT pg_advisory_lock(1)")
        run = copy.start()

        def progress():
            found = json.loads(namespace.kubectl("dk", "status", "copy", "-ojson").stdout)
            return f"{ROWS} rows" in (found["progress"] or "")

        wait_until(progress, "all but the last part")
        status = namespace.kubectl("dk", "status", "copy").stdout
        assert re.search(rf"Progress: \[#+-+\] {PROGRESS}", status), status
        page.goto(ui("--namespace", namespace.name, env=namespace.kube.env))
        page.locator(f'[data-id="Transform/{namespace.name}/copy"]').click()
        expect(page.locator("#progress")).to_have_text(re.compile(PROGRESS))
        assert int(page.locator("#progress progress").get_attribute("value")) > 50

        database.query("UPDATE t SET amount = 0")
        joined = "SELECT 1 FROM pg_locks WHERE relation = 'waiting'::regclass GROUP BY pid"
        wait_until(lambda: len(database.query(joined)) >= 2, "both pods to have the snapshot")
        first, _ = copy.children("pods")
        evict(namespace, first)
        namespace.wait_for("jobs", run["job"], lambda status: status.get("failed"))
    done = copy.succeeded(number=1)
    assert done["rows"] == ROWS + 1 and rows(database, "copied", "id, amount") == expected
    (job,) = copy.children("jobs")
    assert "activeDeadlineSeconds" not in job["spec"] and copy.settle()["jobCount"] == 1
