"""The packages under examples/, pointed at the bed's stores."""

import shutil
from pathlib import Path

import yaml

from testbed.cluster import Cluster
from testbed.kube import Object
from testbed.paths import ROOT
from testbed.postgres import Database
from testbed.s3 import CREDENTIALS, Bucket

PACKAGES = ("pg-to-s3", "s3-to-pg", "enrich-users", "user-stats", "lake-inventory", "plugin-to-s3")


def secret(name: str, values: dict[str, str]) -> Object:
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}


def store_secrets(database: Database) -> list[Object]:
    login = {"PG_USER": database.user, "PG_PASSWORD": database.password}
    return [secret("warehouse", login), secret("lake-raw", CREDENTIALS)]


def connection(cluster: Cluster, store: Database | Bucket) -> Object:
    """A Store's `connection`, as pods must write it."""
    host = cluster.expose(store.port)
    if isinstance(store, Database):
        return {"host": host, "port": store.port, "database": store.name}
    return {"bucket": store.name, "region": store.region, "endpoint": f"http://{host}:{store.port}"}


def seed(database: Database, users: int) -> None:
    """Fill the tables that pg-to-s3 reads, with two orders to a user."""
    database.query((ROOT / "examples/pg-to-s3/tables.sql").read_text())
    database.query(
        """INSERT INTO users SELECT n, 'user' || n || '@' || (ARRAY['example.com', 'example.net',
           'example.org'])[1 + mod(n, 3)], timestamp '2026-01-01' + n * interval '1 minute'
           FROM generate_series(1, %s::int) n""",
        users,
    )
    database.query(
        """INSERT INTO orders SELECT 2 * id - k, id, 100 + mod(id * 37 + k * 501, 9900),
           created_at + k * interval '1 day' FROM users, generate_series(0, 1) k"""
    )


def manifests(package: Path) -> dict[Path, Object]:
    files = [package / "dk.yaml", *sorted(package.glob("*/*.yaml"))]
    return {file: yaml.safe_load(file.read_text()) for file in files}


def localise(
    name: str, into: Path, namespace: str, cluster: Cluster, database: Database, bucket: Bucket
) -> Path:
    """Copy a package, changing only its namespace and connections, and load its images."""
    package = Path(shutil.copytree(ROOT / "examples" / name, into / name))
    for file, manifest in manifests(package).items():
        if manifest["kind"] != "Connector":
            manifest["metadata"]["namespace"] = namespace
        if manifest["kind"] == "Store":
            spec = manifest["spec"]
            spec["connection"] |= connection(
                cluster, bucket if spec["connector"] == "s3" else database
            )
        file.write_text(yaml.safe_dump(manifest, sort_keys=False))
        cluster.provide_named_in(manifest)
    return package
