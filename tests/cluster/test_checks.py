"""A failed check on a real cluster, wherever people look for it."""

import pytest

from tests.cluster.test_lineage import LOGGED, wait_event  # noqa: F401
from tests.support import workloads
from tests.support.objects import datakit
from tests.support.prometheus import Scrape
from tests.support.transform import Transform

SCHEMA = [{"name": "n", "type": "integer", "required": True, "unique": True, "max": 9.5e5}]
BROKEN = 'max on column "n" is broken by 1 row (n = 1000000)'


@pytest.fixture
def copy(cluster, namespace, database, bucket):
    """Call it to sync `numbers` to a checked Delta table, and that to `copied` on change."""

    def apply(**spec):
        # More than are sorted in memory, and the runner's root is read-only.
        database.query("CREATE TABLE numbers AS SELECT generate_series(1, 120000) AS n")
        _, lake, keys = workloads.lake(cluster, "lake", bucket)
        lake["spec"]["connector"] = workloads.BUILT_IN_S3["spec"]["provider"]
        provider = workloads.BUILT_IN_POSTGRES["spec"]["provider"]
        checked = {"schema": SCHEMA, "checks": {"maxShrink": "50%"}}
        namespace.apply(
            *(workloads.BUILT_IN_S3, workloads.BUILT_IN_POSTGRES, lake, keys),
            workloads.postgres_store(cluster, "db", database, connector=provider),
            workloads.login("db", database),
            *(workloads.table(name, "db") for name in ("numbers", "copied")),
            datakit("DataSet", "delta", store="lake", prefix="p", format="delta", **checked),
            workloads.transform("copy", ["numbers"], ["delta"], **spec),
            workloads.transform("back", ["delta"], ["copied"], trigger=workloads.ON_CHANGE),
        )
        return Transform(namespace, "copy")

    return apply


def test_a_failed_check_is_reported_not_retried_and_starts_nothing(
    operator,
    namespace,
    database,
    copy,
    wait_event,  # noqa: F811
):
    sync, back = copy(retry={"minInterval": "0s"}, lineage=LOGGED), Transform(namespace, "back")
    namespace.wait_condition("datasets", "delta", "ChecksPassed", "Unknown")
    sync.run()
    namespace.wait_condition("datasets", "delta", "ChecksPassed")
    assert back.succeeded()["rows"] == 120000
    metrics = wait_event("copy", "COMPLETE")[-1]["outputs"][0]["facets"]["dataQualityMetrics"]
    assert (metrics["rowCount"], metrics["columnMetrics"]) == (120000, {"n": {"nullCount": 0}})

    database.query("DELETE FROM numbers WHERE n > 100; INSERT INTO numbers VALUES (1000000)")
    run = sync.ended(request=sync.request())
    assert (run["reason"], run.get("retryAt")) == ("CheckFailed", None) and BROKEN in run["message"]
    namespace.wait_condition("datasets", "delta", "ChecksPassed", "False", BROKEN)
    assert namespace.status("datasets", "delta")["checks"]["failures"] == [
        {"check": "max", "column": "n", "rows": 1, "keys": ["n = 1000000"]},
        {"check": "maxShrink", "rows": 101, "least": 60000},
    ]
    assert (
        f"DataSet {namespace.name}/delta: not ChecksPassed"
        in namespace.kubectl("dk", "status").stdout
    )
    assert f"checks: run {run['id']}: {BROKEN}" in namespace.kubectl("dk", "status", "copy").stdout
    seen = Scrape(operator.metrics(operator.leader()))
    assert seen.total("dataset_checks", namespace=namespace.name, passed="false") == 1
    facet = wait_event("copy", "FAIL")[-1]["outputs"][0]["facets"]["dataQualityAssertions"]
    outcomes = {it["assertion"]: it["success"] for it in facet["assertions"]}
    assert outcomes == {"required": True, "unique": True, "max": False, "maxShrink": False}

    database.query("TRUNCATE numbers; INSERT INTO numbers SELECT generate_series(1, 120000)")
    sync.run()
    namespace.wait_condition("datasets", "delta", "ChecksPassed")
    assert (sync.settle()["jobCount"], back.settle()["jobCount"]) == (3, 1)
    assert namespace.revision("delta") == 1


def test_a_check_that_stops_a_stream_shows_on_its_dataset(namespace, database, copy):
    stream = copy(mode="streaming", cloudquery={"resyncInterval": "1s"})
    database.query("INSERT INTO numbers VALUES (1000000)")
    namespace.wait_condition("datasets", "delta", "ChecksPassed", "False", BROKEN)
    stream.wait_condition("Available", "False", BROKEN)
