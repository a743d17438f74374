"""Runs the example pipelines on a throwaway cluster, and shows what landed."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import duckdb
import polars

from testbed import examples, shop
from testbed.bed import Bed
from testbed.chart import restricted_namespace
from testbed.kube import Kube, Object
from testbed.paths import tool
from testbed.postgres import Database
from testbed.report import describe_namespace
from testbed.s3 import Bucket
from testbed.system import CommandError, run, wait_until

NAMESPACE, USERS = "analytics", 100_000
DEPENDANTS = ("lake-inventory", "enrich-users", "user-stats")
STARTED = time.monotonic()


def say(text: str) -> None:
    print(f"[{time.monotonic() - STARTED:3.0f} s] {text}", flush=True)


def show(kube: Kube, *args: str) -> None:
    print(f"\n$ kubectl {' '.join(args)}", flush=True)
    done = kube.kubectl(*args)
    print(done.stderr + done.stdout, flush=True)


def last_run(kube: Kube, transform: str) -> Object | None:
    return (kube.get("transforms", transform, NAMESPACE) or {}).get("status", {}).get("lastRun")


def wait_for_run(kube: Kube, transform: str) -> None:
    last = wait_until(partial(last_run, kube, transform), f"a run of {transform}")
    if last["phase"] != "Succeeded":
        raise CommandError(f"{transform} failed: {last.get('message')}")
    say(f"{transform} has run, because its input changed")


def there_and_back(kube: Kube, database: Database, bucket: Bucket, scratch: Path) -> None:
    say("asking for a sync now, rather than at 02:00; the way back follows by itself")
    show(kube, "dk", "run", "pg-to-s3", "--wait", "--timeout=10m", "-n", NAMESPACE)
    wait_for_run(kube, "s3-to-pg")
    for table, columns in (
        ("users", "id, email"),
        ("orders", "id, user_id, total_cents, placed_at"),
    ):
        files = bucket.download(f"data/{table}/", scratch)
        rows, frame = duckdb.read_parquet(list(map(str, files))), polars.read_parquet(files)
        print(f"data/{table}/: DuckDB reads {len(rows):,} rows, and Polars {frame.height:,}")
        print(rows.project(columns).order("id").limit(3))
        original, restored = (
            database.query(f"SELECT {columns} FROM {schema}.{table} ORDER BY id")
            for schema in ("public", "restored")
        )
        if restored != original or not len(original) == len(rows) == frame.height:
            raise CommandError(f"the copies of {table} differ from it")
        say(f"restored.{table} equals {table}, with no image but the operator's")
    show(kube, "dk", "preview", "users-parquet", "--rows=3", "-n", NAMESPACE)


def second_day(bed: Bed, scratch: Path) -> None:
    """`verify` exits with 1 on a difference, which ends the demo."""
    say("a database of a dozen related tables, to be mirrored by a package that `init` writes")
    kube = bed.cluster.kube
    source = bed.postgres.database()
    shop.create(source)
    urls = {}
    for side, database in (("from", source), ("to", bed.postgres.database())):
        variable = f"{side.upper()}_URL"
        urls[variable] = database.dsn.replace("127.0.0.1", bed.cluster.expose(database.port))
        secret = examples.secret(f"mirror-{side}", {variable: urls[variable]})
        kube.apply(secret, namespace=NAMESPACE)
    ends = ["--source", urls["FROM_URL"], "--destination", urls["TO_URL"]]
    init = ["dk", "init", "mirror", *ends, "-n", NAMESPACE]
    run([tool("kubectl"), *init], cwd=scratch, env={**kube.env, **urls})
    show(kube, "dk", "apply", str(scratch / "mirror"), "--wait")
    show(kube, "dk", "run", "mirror", "--wait", "--timeout=10m", "-n", NAMESPACE)
    say("adding, dropping, renaming and retyping columns, adding a table, and changing rows")
    shop.migrate(source)
    show(kube, "dk", "run", "mirror", "--wait", "--timeout=10m", "-n", NAMESPACE)
    show(kube, "dk", "verify", "mirror", "--timeout=10m", "-n", NAMESPACE)


def with_images(kube: Kube) -> None:
    for transform in DEPENDANTS:
        wait_for_run(kube, transform)
    say("a plugin's first pod is replaced once, to learn which arguments its image takes")
    show(kube, "dk", "run", "plugin-to-s3", "--wait", "--timeout=10m", "-n", NAMESPACE)


def demo(bed: Bed) -> None:
    say(f"starting PostgreSQL with {USERS:,} users and their orders, and an S3 server")
    database, bucket = bed.postgres.database(), bed.s3.bucket()
    examples.seed(database, USERS)
    say("starting Kubernetes")
    kube = bed.cluster.kube
    say("installing the chart")
    say(f"the operator is running in {len(bed.operator.pods())} pods")
    kube.apply(restricted_namespace(NAMESPACE))
    kube.apply(*examples.store_secrets(database), namespace=NAMESPACE)

    scratch = bed.state.directory("examples")

    def apply(names: Sequence[str]) -> None:
        for name in names:
            say(f"pointing a copy of examples/{name} at these stores, and packing any images")
            package = examples.localise(name, scratch, NAMESPACE, bed.cluster, database, bucket)
            show(kube, "dk", "apply", str(package), "--wait")

    try:
        apply(examples.PACKAGES[:2])
        there_and_back(kube, database, bucket, scratch)
        second_day(bed, scratch)
        apply(examples.PACKAGES[2:])
        with_images(kube)
    except (CommandError, TimeoutError) as error:
        error.add_note(describe_namespace(kube, NAMESPACE))
        raise
    show(kube, "dk", "status", "-n", NAMESPACE)
    show(kube, "get", "datasets", "-n", NAMESPACE)

    print("user_stats, built by dbt in PostgreSQL:")
    for domain, users, cents in database.query("SELECT * FROM user_stats ORDER BY 1"):
        print(f"  {domain}  {users:,} users  {cents:,} cents spent")
    print("\nThe inventory, written by Go:")
    for key in bucket.keys("reports/"):
        print(f"  {key}\n  {bucket.get(key).decode()}")
