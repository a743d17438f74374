"""The files of examples/changes run as they are."""

from contextlib import suppress
from dataclasses import replace
from shutil import copytree

import psycopg

from testbed import seaweedfs
from testbed.paths import ROOT
from testbed.s3 import CREDENTIALS
from testbed.system import wait_until
from tests.data.test_masks import KEY, digest
from tests.support import delta
from tests.support.outputs import hive
from tests.support.project import Package, rows
from tests.support.replication import own_server, replicable

SIGNUPS = """CREATE TABLE signups (id int PRIMARY KEY, country text, email text, plan text,
                                   signed_up_at timestamptz);
    INSERT INTO signups VALUES (1, 'NO', 'a@example.test', 'free', '2026-03-01 23:30Z'),
        (2, 'SE', 'b@example.test', 'free', '2026-03-01 12:00Z'), (3, 'NO', NULL, 'free', NULL),
        (4, 'DK', 'd@example.test', 'free', '2026-03-05 12:00Z')"""
BY_DAY = [
    (1, digest("a@example.test"), "paid", "2026-03-02"),
    (2, digest("b@example.test"), "paid", "2026-03-01"),
    (3, None, "free", None),
]


def examples(shop, reports, s3, directory):
    env = CREDENTIALS | {"BUCKET": seaweedfs.BUCKET, "S3_ENDPOINT": s3.endpoint}
    env |= {"SHOP_URL": shop.dsn, "REPORTS_URL": reports.dsn, "HASH_KEY": KEY}
    return Package(copytree(ROOT / "examples/changes", directory / "changes"), env, [], "")


def copy_signups(bed, reports, s3, directory):
    """Runs both Transforms of chosen.yaml twice, and gives a copy of the folder of partitions."""
    shop = replicable(own_server(bed.state))
    package = examples(shop, reports, s3, directory)
    for statement in (SIGNUPS, "UPDATE signups SET plan = 'paid', country = 'NO' WHERE id <= 2"):
        shop.query(statement)
        for name in ("signups-by-day", "signup-versions"):
            package.succeeds(package.start("run", name, "-ojson"))
    replace(package, name="signup-versions").reset()
    return delta.download(replace(s3, path="by-day"), "signups", directory)


def test_one_country_lands_by_day_and_as_versions_with_hashed_emails(bed, target, s3, tmp_path):
    assert hive(copy_signups(bed, target, s3, tmp_path), "id, email, plan, day::text") == BY_DAY
    assert rows(target, "signup_versions", "id, email, plan, _dk_valid_to IS NULL") == [
        (1, digest("a@example.test"), "free", False),
        (1, digest("a@example.test"), "paid", True),
        (2, digest("b@example.test"), "paid", True),
        (3, None, "free", True),
    ]


def test_a_mysql_database_is_mirrored(mysql, target, s3, tmp_path):
    mysql.query("CREATE TABLE invoices (id int PRIMARY KEY); INSERT INTO invoices VALUES (1)")
    package = examples(target, target, s3, tmp_path)
    package.env["BILLING_URL"] = mysql.reader.url
    package.succeeds(package.start("run", "mirror-billing", "-ojson"))
    assert rows(target, "billing.invoices") == [("1",)]


def test_each_moves_its_rows(bed, target, s3, topics, tmp_path):
    shop = replicable(own_server(bed.state))
    shop.query("CREATE TABLE orders (id int PRIMARY KEY, updated_at timestamptz DEFAULT now())")
    shop.query("INSERT INTO orders VALUES (1)")
    replace(s3, path="drops").put("prices/a.csv", b"item\npen\n")
    topics.send(topics.create(name="clicks"), {"page": "/", "at": "2026-01-01T00:00:00Z"})
    package = examples(shop, target, s3, tmp_path)
    package.env["BROKERS"] = topics.broker.address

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
