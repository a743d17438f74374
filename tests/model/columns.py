"""The column types that a history uses, and what each is called at the other ends."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import pyarrow as pa

from tests.support.replication import large

ENUM = "mood"


@dataclass(frozen=True)
class Type:
    declared: str
    in_files: pa.DataType
    # Makes the SQL for a value. An enum's values are the labels that it has at the time.
    value: Callable[[Random], str] | None
    # What it may be altered to. Some of these rewrite the table and some do not.
    becomes: tuple[str, ...]
    # Gives other values of the same type.
    using: str | None = None


def number(r):
    return str(r.randrange(-99, 1000))


def amount(r):
    return f"{r.randrange(100)}.{r.randrange(100):02}"


def word(r):
    return r.choice(["''", "'007'", "'é😀'", "'it''s'", *(f"'w{r.randrange(100)}'",) * 4])


def prose(r):
    return large(r.randrange(100)) if r.random() < 0.1 else word(r)


def day(r):
    return f"'2024-03-{r.randrange(1, 29):02}'"


def moment(r):
    return f"'2024-03-{r.randrange(1, 29):02} 10:{r.randrange(60):02}:00.25'"


def truth(r):
    return r.choice(["true", "false"])


TYPES = {
    "integer": Type("integer", pa.int32(), number, ("bigint", "text", "numeric(10,2)"), "{} + 1"),
    "bigint": Type("bigint", pa.int64(), number, ("integer", "text"), "-{}"),
    "double precision": Type("double", pa.float64(), amount, ("numeric(10,2)",), "{} / 2"),
    "numeric(10,2)": Type(
        "decimal", pa.decimal128(10, 2), amount, ("numeric(12,2)", "numeric(12,3)", "integer")
    ),
    "numeric(12,2)": Type("decimal", pa.decimal128(12, 2), amount, ("numeric(10,2)", "text")),
    "numeric(12,3)": Type("decimal", pa.decimal128(12, 3), amount, ("numeric(10,2)",), "{} / 3"),
    "boolean": Type("boolean", pa.bool_(), truth, ("integer", "text"), "NOT {}"),
    "text": Type("string", pa.string(), prose, ("integer", "character varying(20)"), "upper({})"),
    "character varying(20)": Type("string", pa.string(), word, ("character varying(40)", "text")),
    "character varying(40)": Type("string", pa.string(), word, ("text",), "reverse({})"),
    "date": Type("date", pa.date32(), day, ("timestamp without time zone", "text"), "{} + 1"),
    "timestamp without time zone": Type(
        "timestamp", pa.timestamp("us"), moment, ("timestamp with time zone", "date")
    ),
    "timestamp with time zone": Type(
        "timestamptz", pa.timestamp("us", "UTC"), moment, ("timestamp without time zone",)
    ),
    ENUM: Type("string", pa.string(), None, ("text",)),
}

# The changes of type that PostgreSQL does not make by itself.
USING = {
    ("text", "integer"): "length({})",
    ("text", "character varying(20)"): "left({}, 20)",
    ("boolean", "integer"): "{}::integer",
}

# The types that a contract may ask for in place of a column's own.
CONVERSIONS = {
    "integer": ("bigint", "text", "double precision"),
    "bigint": ("text",),
    "boolean": ("text",),
    "date": ("text",),
    "numeric(10,2)": ("text",),
}


@dataclass(eq=False)
class Column:
    name: str
    type: str
    is_required: bool = False
    has_default: bool = False
    is_excluded: bool = False

    def __str__(self):
        return f"{self.name} {self.type}{' NOT NULL' * self.is_required}"
