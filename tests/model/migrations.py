"""Steps that change the source's tables. One that does not apply returns False."""

from tests.model.columns import ENUM, TYPES, USING


def any_column(source, r, where=lambda column: True):
    found = [(table, it) for table in source.tables.values() for it in table.payload if where(it)]
    return r.choice(found) if found else (None, None)


def add(source, r, table, column):
    column.has_default = column.is_required or r.random() < 0.7
    default = ""
    while column.has_default and (not default or "SELECT" in default):
        default = f" DEFAULT {source.value(r, column, may_be_null=False)}"
    source.execute(f"ALTER TABLE {table.name} ADD {column}{default}")


def add_column(world, r):
    table = world.source.any_table(r)
    table.payload.append(world.source.new_column(r))
    add(world.source, r, table, table.payload[-1])


def drop_column(world, r):
    if not (table := world.source.any_table(r, lambda it: len(it.payload) > 1)):
        return False
    column = table.payload.pop(r.randrange(len(table.payload)))
    world.source.execute(f"ALTER TABLE {table.name} DROP {column.name}")
    world.manifests.forget(column)


def drop_and_add_column(world, r):
    table, column = any_column(world.source, r)
    world.source.execute(f"ALTER TABLE {table.name} DROP {column.name}")
    add(world.source, r, table, column)


def rename(source, table, column, name):
    source.execute(f"ALTER TABLE {table.name} RENAME COLUMN {column.name} TO {name}")
    column.name = name


def rename_column(world, r):
    rename(world.source, *any_column(world.source, r), world.source.new_name("c"))


def swap_column_names(world, r):
    if not (table := world.source.any_table(r, lambda it: len(it.payload) > 1)):
        return False
    first, second = r.sample(table.payload, 2)
    for column, name in [(first, "swapped"), (second, first.name), (first, second.name)]:
        rename(world.source, table, column, name)


def retype(source, table, column, type_, using):
    default = f"ALTER {column.name} DROP DEFAULT, " * column.has_default
    using = f" USING {using.format(column.name)}" if using else ""
    source.execute(f"ALTER TABLE {table.name} {default}ALTER {column.name} TYPE {type_}{using}")
    column.type = type_
    column.has_default = False


def retype_column(world, r):
    table, column = any_column(world.source, r)
    type_ = r.choice(TYPES[column.type].becomes)
    retype(world.source, table, column, type_, USING.get((column.type, type_)))


def rewrite_values(world, r):
    table, column = any_column(world.source, r, lambda it: TYPES[it.type].using)
    if not column:
        return False
    retype(world.source, table, column, column.type, TYPES[column.type].using)


def retype_id(world, r):
    table = world.source.any_table(r)
    column = table.fixed[0]
    retype(world.source, table, column, "bigint" if column.type == "integer" else "integer", None)


def allow_nulls(world, r):
    table, column = any_column(world.source, r, lambda it: it.is_required)
    if not column:
        return False
    world.source.execute(f"ALTER TABLE {table.name} ALTER {column.name} DROP NOT NULL")
    column.is_required = False
    world.source.insert(r, table, 6)


def change_key(world, r):
    source = world.source
    if not (table := source.any_table(r, lambda it: not it.partitions)):
        return False
    table.key = ("id",) if "part" in table.key else ("id", "part")
    if table.key == ("id",):
        source.change(f"DELETE FROM {table.name} WHERE part <> 1")
    source.execute(
        f"ALTER TABLE {table.name} DROP CONSTRAINT {table.name}_pkey, "
        f"ADD PRIMARY KEY ({', '.join(table.key)})"
    )
    source.insert_twin(r, table)


def rename_label(world, r):
    source = world.source
    if not any_column(source, r, lambda it: it.type == ENUM)[1]:
        return False
    label = source.labels.pop(r.randrange(len(source.labels)))
    source.labels.append(source.new_name("label"))
    source.execute(f"ALTER TYPE {ENUM} RENAME VALUE '{label}' TO '{source.labels[-1]}'")


def change_replica_identity(world, r):
    """For good, or only while some rows change."""
    source = world.source
    if not (table := source.any_table(r, lambda it: not it.partitions)):
        return False
    alter = f"ALTER TABLE {table.name} REPLICA IDENTITY"
    if r.random() < 0.4:
        source.execute(f"{alter} FULL")
        return None
    index = source.new_name("by_rev")
    source.execute(f"CREATE UNIQUE INDEX {index} ON {table.name} (rev)")
    source.execute(f"{alter} USING INDEX {index}")
    source.delete(r, table)
    source.update(r, table)
    source.execute(f"{alter} DEFAULT")
    source.execute(f"DROP INDEX {index}")


def attach_partition(world, r):
    """Its rows are older than any that a cursor has seen."""
    source = world.source
    if not (table := source.any_table(r, lambda it: it.partitions)):
        return False
    part = max(table.partitions) + 1
    name = f"{table.name}_{part}"
    source.execute(f"CREATE TABLE {name} (LIKE {table.name})")
    old = [next(source.numbers) for _ in range(2)]
    source.put(r, table, [(it, part, it, "'2020-01-01'") for it in old], into=name)
    source.execute(f"ALTER TABLE {table.name} ATTACH PARTITION {name} FOR VALUES IN ({part})")
    table.partitions.append(part)


def detach_partition(world, r):
    if not (table := world.source.any_table(r, lambda it: len(it.partitions) > 1)):
        return False
    name = f"{table.name}_{table.partitions.pop(r.randrange(len(table.partitions)))}"
    world.source.execute(f"ALTER TABLE {table.name} DETACH PARTITION {name}; DROP TABLE {name}")


def truncate_partition(world, r):
    if not (table := world.source.any_table(r, lambda it: it.partitions)):
        return False
    world.source.execute(f"TRUNCATE {table.name}_{r.choice(table.partitions)}")


def truncate(world, r):
    world.source.execute(f"TRUNCATE {world.source.any_table(r).name}")


def vacuum_full(world, r):
    world.source.execute(f"VACUUM FULL {world.source.any_table(r).name}")


def make_table_anew(world, r):
    """With some of the same keys and cursor values, and other values beside them."""
    source = world.source
    table = source.any_table(r)
    found = source.link.execute(f"SELECT id, part, rev FROM {table.name} ORDER BY 1, 2")
    versions = [(*it, "'2020-01-01'") for it in found if r.random() < 0.7]
    source.execute(f"DROP TABLE {table.name}")
    source.define(table)
    if versions:
        source.put(r, table, versions)


def add_table(world, r):
    """It may have the name of one that has gone."""
    free = [name for name in ("ants", "bees", "cats") if name not in world.source.tables]
    if not world.manifests.is_glob or not free:
        return False
    world.source.create(r, free[0])


def drop_table(world, r):
    if len(world.source.tables) < 2:
        return False
    table = world.source.tables.pop(world.source.any_table(r).name)
    world.source.execute(f"DROP TABLE {table.name}")


WEIGHTS = {
    add_column: 4,
    drop_column: 3,
    drop_and_add_column: 2,
    rename_column: 2,
    swap_column_names: 1,
    retype_column: 6,
    rewrite_values: 3,
    retype_id: 2,
    allow_nulls: 1,
    change_key: 4,
    rename_label: 4,
    change_replica_identity: 3,
    attach_partition: 6,
    detach_partition: 4,
    truncate_partition: 3,
    truncate: 2,
    vacuum_full: 2,
    make_table_anew: 2,
    add_table: 4,
    drop_table: 4,
}
