"""The peers of the data benchmark. `peers.py NAME JOB` runs in an environment of their own."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

Job = dict[str, Any]
Write = Callable[[Job, str, Any], None]


def duckdb_for(job: Job) -> Any:
    import duckdb

    link = duckdb.connect(config={"autoinstall_known_extensions": "false"})
    source_type = "mysql" if job["source"].startswith("mysql:") else "postgres"
    for extension in Path(sys.prefix).glob(
        "lib/*/site-packages/duckdb_extension_*/*/*/*_extension"
    ):
        if ("mysql" in extension.name) == (source_type == "mysql") or "httpfs" in extension.name:
            link.execute(f"LOAD '{extension}'")
    link.execute(
        f"""CREATE SECRET (TYPE s3, KEY_ID '{job["key"]}', SECRET '{job["secret"]}', USE_SSL false,
              ENDPOINT '{job["endpoint"].removeprefix("http://")}', URL_STYLE 'path');
            ATTACH '{job["source"]}' AS source (TYPE {source_type}, READ_ONLY);
            SET preserve_insertion_order = false"""
    )
    if job["target"]:
        link.execute(f"ATTACH '{job['target']}' AS target (TYPE postgres)")
    return link


def duckdb_to_parquet(job: Job) -> None:
    link = duckdb_for(job)
    for table in job["tables"]:
        file = f"s3://{job['root']}/{table}/0.parquet"
        link.execute(f"COPY source.{table} TO '{file}' (FORMAT parquet, COMPRESSION snappy)")


def duckdb_to_partitions(job: Job) -> None:
    link, (table,) = duckdb_for(job), job["tables"]
    # DuckDB has no HMAC, so it is spelt out as RFC 2104 defines it.
    key = job["hash_key"].encode().ljust(64, b"\0")
    inner, outer = (bytes(byte ^ pad for byte in key).hex() for pad in (0x36, 0x5C))
    hashed = f"sha256(unhex('{outer}') || unhex(sha256(unhex('{inner}') || encode(email))))"
    link.execute(
        f"""SET TimeZone = 'UTC';
            COPY (SELECT * REPLACE ({hashed} AS email), placed_at::date AS day
                  FROM source.{table} WHERE {job["where"]})
            TO 's3://{job["root"]}/{table}'
            (FORMAT parquet, COMPRESSION snappy, PARTITION_BY day)"""
    )


def duckdb_from_parquet(job: Job) -> None:
    (table,) = job["tables"]
    rows = f"SELECT {job['columns']} FROM 's3://{job['root']}/{table}/*.parquet'"
    duckdb_for(job).execute(f"INSERT INTO target.{table} {rows}")


def duckdb_across(job: Job) -> None:
    (table,) = job["tables"]
    duckdb_for(job).execute(f"INSERT INTO target.{table} FROM source.{table}")


def write_parquet(job: Job, table: str, batches: Any) -> None:
    from pyarrow import fs, parquet

    login = {"access_key": job["key"], "secret_key": job["secret"], "region": "us-east-1"}
    bucket = fs.S3FileSystem(endpoint_override=job["endpoint"], **login)
    file = f"{job['root']}/{table}/0.parquet"
    with parquet.ParquetWriter(file, batches.schema, bucket, compression="snappy") as writer:
        for batch in batches:
            writer.write_batch(batch)


def write_delta(job: Job, table: str, batches: Any) -> None:
    from deltalake import WriterProperties, write_deltalake

    options = {
        "aws_access_key_id": job["key"],
        "aws_secret_access_key": job["secret"],
        "aws_endpoint_url": job["endpoint"],
        "aws_region": "us-east-1",
        "allow_http": "true",
    }
    snappy, folder = WriterProperties(compression="SNAPPY"), f"s3://{job['root']}/{table}"
    write_deltalake(folder, batches, storage_options=options, writer_properties=snappy)


def write_iceberg(job: Job, table: str, batches: Any) -> None:
    from pyiceberg.catalog.rest import RestCatalog

    login = {"s3.access-key-id": job["key"], "s3.secret-access-key": job["secret"]}
    bucket = login | {"s3.endpoint": job["endpoint"], "s3.region": "us-east-1"}
    catalog = RestCatalog("peer", uri=job["catalog"], prefix="tables", **bucket)
    catalog.create_namespace(job["namespace"])
    snappy = {"write.parquet.compression-codec": "snappy"}
    made = catalog.create_table((job["namespace"], table), batches.schema, properties=snappy)
    made.append(batches)


def connectorx_to_parquet(job: Job, write: Write = write_parquet) -> None:
    import connectorx

    (table,) = job["tables"]
    split = {"partition_on": "id", "partition_num": 2, "batch_size": 122_880}
    query = f"SELECT * FROM {table}"
    batches = connectorx.read_sql(job["source"], query, return_type="arrow_stream", **split)
    write(job, table, batches)


def adbc_to_parquet(job: Job, write: Write = write_parquet) -> None:
    from adbc_driver_postgresql import dbapi

    (table,) = job["tables"]
    with dbapi.connect(job["source"]) as link, link.cursor() as cursor:
        cursor.execute(f"SELECT * FROM {table}")
        write(job, table, cursor.fetch_record_batch())


def connectorx_to_delta(job: Job) -> None:
    connectorx_to_parquet(job, write_delta)


def connectorx_to_iceberg(job: Job) -> None:
    connectorx_to_parquet(job, write_iceberg)


def adbc_to_delta(job: Job) -> None:
    adbc_to_parquet(job, write_delta)


if __name__ == "__main__":
    globals()[sys.argv[1]](json.loads(sys.argv[2]))
