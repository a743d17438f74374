"""The example packages, from `kubectl dk apply` to the rows that land."""

import json
from datetime import UTC, datetime, timedelta

import duckdb
import polars
import pytest

from testbed import examples
from testbed.s3 import CREDENTIALS
from testbed.system import run
from tests.support.cli import dk, on_path
from tests.support.project import rows
from tests.support.transform import Transform
from tests.support.workloads import ON_CHANGE

LAKE = ("users-parquet", "orders-parquet")
BUILT = "SELECT * FROM user_stats ORDER BY 1"
EXPECTED = """
    SELECT split_part(email, '@', 2), count(DISTINCT users.id), sum(total_cents)
    FROM users JOIN orders ON user_id = users.id GROUP BY 1 ORDER BY 1
"""


@pytest.fixture
def install(cluster, namespace, database, bucket, tmp_path):
    """Call it to apply an example package, with any changes to the spec of its Transform."""
    namespace.apply(*examples.store_secrets(database))

    def apply(name, **changes):
        package = examples.localise(name, tmp_path, namespace.name, cluster, database, bucket)
        manifest = examples.manifests(package)[package / "dk.yaml"]
        manifest["spec"] |= changes
        (package / "dk.yaml").write_text(json.dumps(manifest))
        namespace.kubectl("dk", "apply", package)
        transform = Transform(namespace, name)
        transform.wait_condition("Ready")
        return transform

    return apply


def schedule_once(transform):
    """Give it one slot, the first whole minute that is still ahead when the edit lands."""
    while True:
        slot = (datetime.now(UTC) + timedelta(minutes=1)).replace(second=0, microsecond=0)
        cron = f"{slot.minute} {slot.hour} {slot.day} {slot.month} *"
        transform.edit(trigger={"schedule": {"cron": cron}})
        if datetime.fromisoformat(transform.status["schedule"]["since"]) < slot:
            return slot


def test_a_cron_slot_syncs_the_tables_and_that_starts_a_dependant_once(
    namespace, install, database, bucket, tmp_path
):
    examples.seed(database, 40_000)
    # A leap day is the furthest that the first schedule can be put from the test.
    sync = install("pg-to-s3", trigger={"policy": "schedule", "schedule": {"cron": "0 2 29 2 *"}})
    inventory = install("lake-inventory")
    slot = schedule_once(sync)

    done = sync.succeeded(cause="schedule")
    assert datetime.fromisoformat(done["slot"]) == slot <= datetime.fromisoformat(done["startedAt"])
    assert done["rows"] == 120_000
    assert "created_at" in done["message"]
    for table, columns, in_sql in (
        ("users", "id, email", "id, email"),
        (
            "orders",
            "id, user_id, total_cents, epoch(placed_at)",
            "id, user_id, total_cents, extract(epoch FROM placed_at)::float",
        ),
    ):
        files = duckdb.read_parquet(list(map(str, bucket.download(f"data/{table}/", tmp_path))))
        expected = database.query(f"SELECT {in_sql} FROM {table} ORDER BY id")
        assert files.order("id").project(columns).fetchall() == expected
        assert "created_at" not in files.columns
        assert namespace.wait_revision(f"{table}-parquet", 1)["rows"] == len(expected)
    assert bucket.keys("data/") == bucket.keys("data/orders/") + bucket.keys("data/users/")

    dependant = inventory.succeeded(cause="on-change")
    report = bucket.get(f"reports/inventory/{dependant['id']}.json").splitlines()
    assert {line["dataset"]: line["files"] for line in map(json.loads, report)} == {
        f"{table}-parquet": len(bucket.keys(f"data/{table}/")) for table in ("users", "orders")
    }
    assert inventory.settle()["jobCount"] == 1
    assert sync.settle()["successCount"] == 1


def test_with_only_the_operators_image_tables_go_to_parquet_and_back(
    namespace, install, database, bucket, tmp_path
):
    examples.seed(database, 1000)
    there, back = install("pg-to-s3", trigger=ON_CHANGE), install("s3-to-pg")
    for number, change in enumerate(["SELECT", "DELETE FROM orders WHERE id > 1500"], 1):
        database.query(change)
        namespace.kubectl("dk", "signal", "orders")
        there.succeeded(number=number)
        back.succeeded(number=number)
        assert rows(database, "restored.orders") == rows(database, "orders")
    (file,) = bucket.download("data/orders/", tmp_path)
    assert polars.read_parquet(file).height == len(duckdb.read_parquet(str(file))) == 1500
    pods = [pod["spec"] for pod in namespace.items("pods")]
    assert (
        len(
            {
                it["image"]
                for pod in pods
                for it in pod["containers"] + pod.get("initContainers", [])
            }
        )
        == 1
    )

    shown = namespace.kubectl("dk", "preview", "users-parquet", "--rows=2").stdout
    assert shown.split() == ["id", "email", "1", "***", "2", "***"]
    assert "table: restored.users" in namespace.kubectl("dk", "discover", "warehouse").stdout


def test_a_plugin_image_feeds_a_built_in_destination(namespace, install, database, bucket):
    examples.seed(database, 10)
    install("pg-to-s3")
    install("plugin-to-s3", trigger={"policy": "manual"})
    namespace.kubectl("dk", "run", "plugin-to-s3", "--wait")
    (key,) = bucket.keys("exports/orders/")
    assert sorted(polars.read_csv(bucket.get(key))["id"]) == list(range(1, 21))


def test_the_package_that_init_writes_runs_on_the_cluster_unchanged(
    cluster, namespace, database, bucket, tmp_path
):
    examples.seed(database, 10)
    url = database.dsn.replace("127.0.0.1", cluster.expose(database.port))
    lake = f"s3://{bucket.name}/raw?endpoint={examples.connection(cluster, bucket)['endpoint']}"
    env, name = {"DATABASE_URL": url, **CREDENTIALS}, namespace.name
    made = dk(
        "init", name, "--source", url, "--destination", lake, "-n", name, cwd=tmp_path, env=env
    )
    script = made.stderr.partition("on a cluster:")[2] + f"kubectl dk run {name} --wait -n {name}"
    run(["sh", "-ec", script], cwd=tmp_path, env=env | namespace.kube.env | on_path())
    assert [key.split("/")[1] for key in bucket.keys("raw/")] == ["orders", "users"]


def test_one_signal_runs_every_step_and_one_with_no_new_rows_only_the_first(
    namespace, install, database
):
    examples.seed(database, 300)
    sync = install("pg-to-s3", trigger=ON_CHANGE)
    python, dbt = install("enrich-users"), install("user-stats")

    namespace.kubectl("dk", "signal", "users")
    for step in (sync, python, dbt):
        step.succeeded(cause="on-change")
    assert database.query(BUILT) == database.query(EXPECTED)

    jobs = sync.status["jobCount"]
    namespace.kubectl("dk", "signal", "users")
    again = sync.succeeded(number=jobs + 1)
    for dataset in LAKE:
        namespace.wait_for(
            "datasets", dataset, lambda status: status["lastSynced"] == again["finishedAt"]
        )
    assert [step.settle()["jobCount"] for step in (python, dbt)] == [1, 1]
    written = (*LAKE, "users-enriched", "user-stats")
    assert [namespace.revision(dataset) for dataset in written] == [1] * 4

    database.query("UPDATE orders SET total_cents = total_cents + 1")
    namespace.kubectl("dk", "signal", "orders")
    dbt.succeeded(number=2)
    assert database.query(BUILT) == database.query(EXPECTED)
    assert [namespace.revision(dataset) for dataset in LAKE] == [1, 2]
