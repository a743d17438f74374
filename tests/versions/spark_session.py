"""Spark, in a process of its own that answers SQL. Run by the Python that has pyspark."""

import json
import platform
import sys
import zipfile
from pathlib import Path

import pyspark
from pyspark.sql import SparkSession


def snappy_options(scratch):
    """Where musl is installed, Snappy's loader takes the system for Alpine."""
    (jar,) = Path(pyspark.__file__).parent.glob("jars/snappy-java-*.jar")
    name = f"org/xerial/snappy/native/Linux/{platform.machine()}/libsnappyjava.so"
    library = Path(zipfile.ZipFile(jar).extract(name, scratch))
    return f"-Dorg.xerial.snappy.lib.path={library.parent}"


def main(scratch, more):
    settings = {
        "spark.master": "local[1]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": f"{snappy_options(scratch)} -XX:TieredStopAtLevel=1",
        "spark.ui.enabled": "false",
        "spark.local.dir": scratch,
        "spark.sql.warehouse.dir": f"{scratch}/warehouse",
        "spark.sql.session.timeZone": "UTC",
    }
    session = SparkSession.builder.config(map=settings | more).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    for line in sys.stdin:
        try:
            answer = {"rows": [list(row) for row in session.sql(json.loads(line)).collect()]}
        except Exception as error:
            answer = {"error": str(error)[:2000]}
        print(json.dumps(answer, default=str), flush=True)
    session.stop()


main(sys.argv[1], json.loads(sys.argv[2]))
