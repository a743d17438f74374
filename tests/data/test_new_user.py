"""What a new user does: `init`, a run, some migrations, another run, and `verify`."""

import json
from functools import partial

import duckdb
import pytest

from testbed import shop as schema
from tests.support import delta
from tests.support.cli import dk
from tests.support.project import rows, tables


@pytest.mark.parametrize("kind", ["postgres", "parquet", "delta"])
def test_a_copy_is_true_after_ordinary_migrations(source, target, tmp_path, kind):
    schema.create(source)
    env = {"SHOP_URL": source.dsn, "COPY_URL": target.dsn, "XDG_STATE_HOME": str(tmp_path)}
    command = partial(dk, cwd=tmp_path, env=env)
    where = [target.dsn] if kind == "postgres" else ["lake", "--format", kind]
    command("init", "shop", "--source", source.dsn, "--destination", *where)
    command("run", "--from", "shop")
    assert "shop: equal: 12 tables" in command("verify", "shop", "--from", "shop").stdout

    schema.migrate(source)
    behind = command("verify", "shop", "--from", "shop", "-ojson", check=False)
    equal = {it["table"] for it in json.loads(behind.stdout)["tables"] if it["result"] == "equal"}
    assert (behind.returncode, equal) == (1, {"categories", "countries", "warehouses"})

    command("run", "--from", "shop")
    said = command("verify", "shop", "--from", "shop").stdout
    assert f"shop: equal: {schema.MIGRATED_TABLES} tables" in said
    assert "passed over" not in said
    # By other means than ours.
    columns, folder = "id, name, price, tags", tmp_path / "lake/products"
    if kind == "postgres":
        assert tables(target) == tables(source)
        found = rows(target, "products", columns)
    elif kind == "delta":
        found = delta.delta_rs(folder, columns)
    else:
        found = delta.ordered(duckdb.sql(f"SELECT {columns} FROM '{folder}/*.parquet'").fetchall())
    assert found == rows(source, "products", columns)


@pytest.mark.parametrize("flags", [["--cursor", "rev"], ["--replication"]])
def test_the_usual_packages_need_no_edit(shop, target, tmp_path, flags):
    env = {"SHOP_URL": shop.dsn, "COPY_URL": target.dsn, "XDG_STATE_HOME": str(tmp_path)}
    command = partial(dk, cwd=tmp_path, env=env)
    ends = ["--source", shop.dsn, "--destination", target.dsn]
    command("init", "shop", *ends, "--exclude", "email", *flags)
    command("lint", "shop")
    command("run", "--from", "shop")
    shop.query("INSERT INTO t VALUES (4)")
    assert "copied 1 row " in command("run", "--from", "shop").stdout
    assert rows(target, "t") == rows(shop, "t", "id::text, country, rev::text")
