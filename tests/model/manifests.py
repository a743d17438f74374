"""What the user asks for, and the steps that edit it. One that does not apply returns False."""

from dataclasses import dataclass, field

from tests.model.columns import CONVERSIONS, ENUM, TYPES, Column
from tests.model.source import VERSION
from tests.support.project import at

SYNCS = {"full": {}, "cursor": {"incremental": True}, "replication": {"replication": "logical"}}
DESTINATIONS = ("postgres", "parquet", "delta", "iceberg")
# The source's table, where the input is no glob.
TABLE = "ants"
HASH_KEY = "a key"
# The types whose canonical text is PostgreSQL's own.
HASHABLE = ("integer", "bigint", "boolean", "date", "text", "character varying(20)", ENUM)
FILTERS = {
    None: lambda row: True,
    "id % 2 = 0": lambda row: row["id"] % 2 == 0,
    "rev % 3 <> 0": lambda row: row["rev"] % 3 != 0,
    "part = 1 AND rev > 102": lambda row: row["part"] == 1 and row["rev"] > 102,
}


@dataclass
class Field:
    """A column of an output, and what it is made from."""

    column: Column
    converted_to: str | None = None
    # "mask" or "expr".
    made_by: str | None = None

    @property
    def is_hashed(self):
        return self.made_by == "mask" and self.column.type in HASHABLE

    @property
    def sql(self):
        if self.made_by == "expr":
            return f"CASE WHEN {self.column.name} IS NULL THEN -rev ELSE rev END"
        return self.column.name

    def declared(self, name):
        column = {"name": name, "type": TYPES[self.type].declared}
        if self.made_by == "expr":
            return column | {"expr": self.sql}
        column |= {"from": f"inputs-0.{self.column.name}"} if name != self.column.name else {}
        return column | ({"mask": "hash"} if self.is_hashed else {})

    @property
    def type(self):
        if self.is_hashed or self.made_by == "expr":
            return "text" if self.is_hashed else "bigint"
        if self.converted_to in CONVERSIONS.get(self.column.type, ()):
            return self.converted_to
        return "text" if self.column.type == ENUM else self.column.type


@dataclass
class Output:
    # Of its schema or its prefix.
    name: str
    kind: str
    contract: dict[str, Field] | None = None
    # Its where, partitionBy and history.
    rules: dict = field(default_factory=dict)

    @property
    def is_in_folder(self):
        return self.kind in ("parquet", "delta")

    def fields(self, table):
        return self.contract or {it.name: Field(it) for it in table.columns if not it.is_excluded}

    def place(self, target, lake, catalog, is_glob):
        spec = self.rules | {
            "schema": [it.declared(name) for name, it in (self.contract or {}).items()]
        }
        if self.kind == "postgres":
            return at(target, f"{self.name}.{'*' if is_glob else TABLE}", **spec)
        if self.kind == "iceberg":
            return at(catalog, prefix=f"{catalog.name}_{self.name}", **spec)
        return at(lake, prefix=f"{self.name}/", format=self.kind, **spec)


@dataclass
class Manifests:
    sync: str
    cursor: str
    is_glob: bool
    outputs: list[Output]
    schema: str
    options: dict = field(default_factory=dict)
    where: str | None = None

    def package(self, project, tables, source, target, lake, catalog):
        spec = {"cursor": {"column": self.cursor}} if self.sync == "cursor" else {}
        spec["exclude"] = [
            f"{table.name}.{it.name}" for table in tables for it in table.payload if it.is_excluded
        ]
        outputs = [it.place(target, lake, catalog, self.is_glob) for it in self.outputs]
        input_ = at(
            source, self.schema + ("*" if self.is_glob else TABLE), where=self.where, **spec
        )
        package = project(
            input_, outputs, **SYNCS[self.sync], **self.options, hashKey="${HASH_KEY}"
        )
        package.env["HASH_KEY"] = HASH_KEY
        return package

    def is_filtered(self, output):
        return bool(self.where or output.rules.get("where"))

    def chooses(self, output, row):
        return FILTERS[self.where](row) and FILTERS[output.rules.get("where")](row)

    def forget(self, column):
        """A contract cannot name a column that the source has lost."""
        for output in self.outputs:
            if output.contract:
                kept = (it for it in output.contract.items() if it[1].column is not column)
                output.contract = dict(kept)

    def __str__(self):
        def columns(output):
            fields = (output.contract or {}).items()
            listed = (
                f"{name} {it.type} from {it.sql}{' hashed' * it.is_hashed}" for name, it in fields
            )
            return f" ({', '.join(listed)})" if fields else ""

        sync = f"cursor on {self.cursor}" if self.sync == "cursor" else self.sync
        outputs = " and ".join(
            f"{it.kind} {it.name}{columns(it)} {it.rules or ''}" for it in self.outputs
        )
        chosen = f"{'*' if self.is_glob else TABLE}{f' where {self.where}' * bool(self.where)}"
        return f"{sync} of {chosen} into {outputs} {self.options or ''}"


def any_contract(world, r):
    """That of an output, which gets one if it had none, and the names in it that may change."""
    if world.manifests.is_glob:
        return None, []
    output = r.choice(world.manifests.outputs)
    output.contract = output.fields(world.source.tables[TABLE])
    return output.contract, [name for name in output.contract if name not in VERSION]


def declare_column(world, r):
    contract, _ = any_contract(world, r)
    if not contract:
        return False
    payload = [it for it in world.source.tables[TABLE].payload if not it.is_excluded]
    used = [it.column for it in contract.values()]
    if not (free := [it for it in payload if it not in used and it.name not in contract]):
        return False
    column = r.choice(free)
    contract[column.name] = Field(column)


def omit_column(world, r):
    contract, names = any_contract(world, r)
    if not names:
        return False
    del contract[r.choice(names)]


def convert_column(world, r):
    contract, names = any_contract(world, r)
    if not (fields := [contract[it] for it in names if contract[it].column.type in CONVERSIONS]):
        return False
    one = r.choice(fields)
    one.converted_to = None if one.converted_to else r.choice(CONVERSIONS[one.column.type])


def rename_declared_column(world, r):
    contract, names = any_contract(world, r)
    if not names:
        return False
    contract[world.source.new_name("d")] = contract.pop(r.choice(names))


def swap_declared_columns(world, r):
    contract, names = any_contract(world, r)
    if len(names) < 2:
        return False
    first, second = r.sample(names, 2)
    contract[first], contract[second] = contract[second], contract[first]


def drop_contract(world, r):
    if not (outputs := [it for it in world.manifests.outputs if it.contract]):
        return False
    r.choice(outputs).contract = None


def add_or_remove_output(world, r):
    """One that comes back finds what it left."""
    outputs = world.manifests.outputs
    if len(outputs) > 1:
        outputs.pop()
    else:
        outputs.append(Output("second", r.choice(DESTINATIONS)))


def change_format(world, r):
    if not (outputs := [it for it in world.manifests.outputs if it.is_in_folder]):
        return False
    if (output := r.choice(outputs)).rules.get("history"):
        return False
    output.kind = "delta" if output.kind == "parquet" else "parquet"


def force_migration(world, r):
    if world.manifests.options:
        return False
    world.manifests.options = {"migrateMode": "forced"}


def change_sync(world, r):
    world.manifests.sync = r.choice([it for it in SYNCS if it != world.manifests.sync])


def change_cursor(world, r):
    if world.manifests.sync != "cursor":
        return False
    world.manifests.cursor = "rev" if world.manifests.cursor == "at" else "at"


WEIGHTS = {
    declare_column: 6,
    omit_column: 4,
    convert_column: 4,
    rename_declared_column: 3,
    swap_declared_columns: 2,
    drop_contract: 2,
    add_or_remove_output: 6,
    change_format: 5,
    force_migration: 3,
    change_sync: 6,
    change_cursor: 2,
}
