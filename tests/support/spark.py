"""Spark, with Delta and Iceberg, for the tests that ask for it."""

import json
import subprocess

import pytest

from testbed import iceberg
from testbed.paths import CACHE, ROOT, existing
from testbed.system import environment

EXTENSIONS = (
    "io.delta.sql.DeltaSparkSessionExtension",
    "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
)


def settings(catalog):
    jars = existing(CACHE / "spark-jars", "testbed/setup spark").glob("*.jar")
    # Spark has its own release of the others.
    wanted = (str(jar) for jar in jars if not jar.name.startswith(("log4j", "slf4j", "Roaring")))
    of_catalog = catalog.properties | {"cache-enabled": "false"}
    return {
        "spark.driver.extraClassPath": ":".join(wanted),
        "spark.sql.extensions": ",".join(EXTENSIONS),
        "spark.sql.shuffle.partitions": "1",
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        **{f"spark.sql.catalog.ice.{key}": value for key, value in of_catalog.items()},
    }


@pytest.fixture(scope="session")
def session(tmp_path_factory, bed):
    python = existing(CACHE / "spark/bin/python", "testbed/setup spark")
    scratch = tmp_path_factory.mktemp("spark")
    more = json.dumps(settings(iceberg.namespace(bed.state)))
    with subprocess.Popen(
        [python, ROOT / "tests/versions/spark_session.py", scratch, more],
        cwd=scratch,
        env=environment({"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": str(python)}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        yield process


@pytest.fixture
def spark(session):
    """Call it with SQL for the rows. It has Spark's default settings, in UTC."""

    def ask(query):
        print(json.dumps(query), file=session.stdin, flush=True)
        # Some commands print a line of their own.
        answer = json.loads(next(line for line in session.stdout if line.startswith("{")))
        assert "error" not in answer, answer["error"]
        return [tuple(row) for row in answer["rows"]]

    ask("RESET")
    ask("SET TIME ZONE 'UTC'")
    return ask
