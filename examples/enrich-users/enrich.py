"""Joins the copies of users and orders in the lake into one PostgreSQL table."""

import json
import os
import re
from urllib.parse import parse_qsl, unquote, urlsplit

import psycopg
import pyarrow as pa
from psycopg import sql
from pyarrow import dataset, fs


def dsn(reference: dict[str, str]) -> str:
    return os.environ["DK_STORE_DSN_" + re.sub(r"[-.]", "_", reference["store"]).upper()]


def read_table(reference: dict[str, str]) -> pa.Table:
    url = urlsplit(dsn(reference))
    options = dict(parse_qsl(url.query))
    s3 = fs.S3FileSystem(
        access_key=url.username and unquote(url.username),
        secret_key=url.password and unquote(url.password),
        region=options.get("region"),
        endpoint_override=options.get("endpoint"),
    )
    files = dataset.dataset(f"{url.hostname}/{reference['prefix'].strip('/')}", filesystem=s3)
    return files.to_table()


def replace_rows(reference: dict[str, str], rows: list[tuple[int, str, int]]) -> None:
    # `schema` is DataKit's addition to the URL, which libpq would refuse.
    address, _, query = dsn(reference).partition("?")
    options = "&".join(part for part in query.split("&") if not part.startswith("schema="))
    table = sql.Identifier(*reference["table"].split("."))
    create = "CREATE TABLE IF NOT EXISTS {} (id int PRIMARY KEY, domain text, spent_cents bigint)"
    # One transaction: readers see the old rows or the new, and a retry does no harm.
    with psycopg.connect(f"{address}?{options}") as connection, connection.cursor() as cursor:
        cursor.execute(sql.SQL(create).format(table))
        cursor.execute(sql.SQL("DELETE FROM {}").format(table))
        with cursor.copy(sql.SQL("COPY {} FROM STDIN").format(table)) as copy:
            for row in rows:
                copy.write_row(row)


def main() -> None:
    inputs = {reference["dataset"]: reference for reference in json.loads(os.environ["DK_INPUTS"])}
    [output] = json.loads(os.environ["DK_OUTPUTS"])
    orders = read_table(inputs["orders-parquet"])
    spent = orders.group_by("user_id").aggregate([("total_cents", "sum")])
    users = read_table(inputs["users-parquet"]).select(["id", "email"])
    rows = [
        (user["id"], user["email"].rpartition("@")[2], user["total_cents_sum"] or 0)
        for user in users.join(spent, "id", "user_id").to_pylist()
    ]
    replace_rows(output, rows)
    print(f"run {os.environ['DK_RUN_ID']} wrote {len(rows)} rows to {output['table']}")


if __name__ == "__main__":
    main()
