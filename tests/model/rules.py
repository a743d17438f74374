"""Steps that edit what lands. One that does not apply returns False."""

from tests.model.manifests import FILTERS, any_contract
from tests.model.migrations import any_column


def filter_input(world, r):
    world.manifests.where = r.choice([it for it in FILTERS if it != world.manifests.where])


def filter_output(world, r):
    rules = r.choice(world.manifests.outputs).rules
    rules["where"] = r.choice([it for it in FILTERS if it != rules.get("where")])


def exclude_or_include_column(world, r):
    table, column = any_column(world.source, r)
    column.is_excluded = not column.is_excluded
    world.log(f"-- manifests: {table.name}.{column.name} is excluded: {column.is_excluded}")
    world.manifests.forget(column)


def hash_or_compute_column(world, r):
    contract, names = any_contract(world, r)
    if not names:
        return False
    one = contract[r.choice(names)]
    one.made_by = r.choice([it for it in ("mask", "mask", "expr", None) if it != one.made_by])


def change_partitions(world, r):
    """Change records cannot be written again, so their folders stay as they began."""
    output = r.choice(world.manifests.outputs)
    if output.kind == "postgres" or world.has_history:
        return False
    output.rules["partitionBy"] = [] if output.rules.get("partitionBy") else ["part"]


def change_history(world, r):
    output = r.choice(world.manifests.outputs)
    if output.kind == "parquet":
        return False
    kinds = ("softDelete", "scd2", None)
    output.rules["history"] = r.choice([it for it in kinds if it != output.rules.get("history")])
    world.keeps_versions = True


WEIGHTS = {
    filter_input: 8,
    filter_output: 8,
    exclude_or_include_column: 5,
    hash_or_compute_column: 10,
    change_partitions: 8,
    change_history: 10,
}
