"""What a new user does: `init`, a run, some migrations, another run, and `verify`."""

import json
from functools import partial

import duckdb
import pytest

from testbed import shop
from tests.support import delta
from tests.support.cli import dk
from tests.support.project import rows, tables


@pytest.mark.parametrize("kind", ["postgres", "parquet", "delta"])
def test_a_copy_is_true_after_ordinary_migrations(source, target, tmp_path, kind):
    shop.create(source)
    env = {"SHOP_URL": source.dsn, "COPY_URL": target.dsn, "XDG_STATE_HOME": str(tmp_path)}
    command = partial(dk, cwd=tmp_path, env=env)
    where = [target.dsn] if kind == "postgres" else ["lake"]
    command("init", "shop", "--source", source.dsn, "--destination", *where)
    if kind == "delta":
        output = tmp_path / "shop/dataset/shop-output.yaml"
        output.write_text(output.read_text().replace("parquet", "delta"))
    command("run", "--from", "shop")
    assert "shop: equal: 12 tables" in command("verify", "shop", "--from", "shop").stdout

    shop.migrate(source)
    behind = command("verify", "shop", "--from", "shop", "-ojson", check=False)
    equal = {it["table"] for it in json.loads(behind.stdout)["tables"] if it["result"] == "equal"}
    assert (behind.returncode, equal) == (1, {"categories", "countries", "warehouses"})

    command("run", "--from", "shop")
    said = command("verify", "shop", "--from", "shop").stdout
    assert f"shop: equal: {shop.MIGRATED_TABLES} tables" in said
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
