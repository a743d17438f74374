"""The files of examples/changes run as they are."""

from contextlib import suppress
from dataclasses import replace
from shutil import copytree

import psycopg

from testbed import seaweedfs
from testbed.paths import ROOT
from testbed.s3 import CREDENTIALS
from testbed.system import wait_until
from tests.support import delta
from tests.support.project import Package, rows
from tests.support.replication import own_server, replicable


def test_each_moves_its_rows(bed, target, s3, topics, tmp_path):
    shop = replicable(own_server(bed.state))
    shop.query("CREATE TABLE orders (id int PRIMARY KEY, updated_at timestamptz DEFAULT now())")
    shop.query("INSERT INTO orders VALUES (1)")
    replace(s3, path="drops").put("prices/a.csv", b"item\npen\n")
    topics.send(topics.create(name="clicks"), {"page": "/", "at": "2026-01-01T00:00:00Z"})
    env = CREDENTIALS | {"BUCKET": seaweedfs.BUCKET, "S3_ENDPOINT": s3.endpoint}
    env |= {"SHOP_URL": shop.dsn, "REPORTS_URL": target.dsn, "BROKERS": topics.broker.address}
    package = Package(copytree(ROOT / "examples/changes", tmp_path / "changes"), env, [], "")

    def has_a_row(table):
        with suppress(psycopg.Error):
            return rows(target, table)

    for name in ("load-drops", "new-orders"):
        assert package.succeeds(package.start("run", name, "-ojson"))["rows"] == 1
    assert rows(target, "prices") == [("pen",)]
    orders = delta.download(replace(s3, path="tables"), "orders", tmp_path)
    assert delta.delta_rs(orders, "id") == [(1,)]
    for name, table in (("mirror", "mirror.orders"), ("load-clicks", "clicks")):
        with replace(package, name=name).streaming():
            wait_until(lambda: has_a_row(table), table)  # noqa: B023
    assert "dropped the slot" in replace(package, name="mirror").reset()
