"""What the user asks for, and the steps that edit it. One that does not apply returns False."""

from dataclasses import dataclass, field

from tests.model.columns import CONVERSIONS, ENUM, TYPES, Column
from tests.model.source import VERSION
from tests.support.project import at

SYNCS = {"full": {}, "cursor": {"incremental": True}, "replication": {"replication": "logical"}}
DESTINATIONS = ("postgres", "parquet", "delta")
# The source's table, where the input is no glob.
TABLE = "ants"


@dataclass
class Field:
    """A column of an output, and what it is made from."""

    column: Column
    converted_to: str | None = None

    @property
    def type(self):
        if self.converted_to in CONVERSIONS.get(self.column.type, ()):
            return self.converted_to
        return "text" if self.column.type == ENUM else self.column.type


@dataclass
class Output:
    # Of its schema or its prefix.
    name: str
    kind: str
    contract: dict[str, Field] | None = None

    def fields(self, table):
        return self.contract or {column.name: Field(column) for column in table.columns}

    def place(self, target, lake, is_glob):
        schema = [
            {"name": name, "type": TYPES[it.type].declared}
            | ({"from": f"inputs-0.{it.column.name}"} if name != it.column.name else {})
            for name, it in (self.contract or {}).items()
        ]
        if self.kind == "postgres":
            return at(target, f"{self.name}.{'*' if is_glob else TABLE}", schema=schema)
        return at(lake, prefix=f"{self.name}/", format=self.kind, schema=schema)


@dataclass
class Manifests:
    sync: str
    cursor: str
    is_glob: bool
    outputs: list[Output]
    options: dict = field(default_factory=dict)

    def package(self, project, source, target, lake):
        cursor = {"cursor": {"column": self.cursor}} if self.sync == "cursor" else {}
        outputs = [it.place(target, lake, self.is_glob) for it in self.outputs]
        input_ = at(source, f"public.{'*' if self.is_glob else TABLE}", **cursor)
        return project(input_, outputs, **SYNCS[self.sync], **self.options)

    def forget(self, column):
        """A contract cannot name a column that the source has lost."""
        for output in self.outputs:
            if output.contract:
                kept = (it for it in output.contract.items() if it[1].column is not column)
                output.contract = dict(kept)

    def __str__(self):
        def columns(output):
            fields = (output.contract or {}).items()
            listed = (f"{name} {it.type} from {it.column.name}" for name, it in fields)
            return f" ({', '.join(listed)})" if fields else ""

        sync = f"cursor on {self.cursor}" if self.sync == "cursor" else self.sync
        outputs = " and ".join(f"{it.kind} {it.name}{columns(it)}" for it in self.outputs)
        return f"{sync} of {'*' if self.is_glob else TABLE} into {outputs} {self.options or ''}"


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
    payload = world.source.tables[TABLE].payload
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
    if not (outputs := [it for it in world.manifests.outputs if it.kind != "postgres"]):
        return False
    output = r.choice(outputs)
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
