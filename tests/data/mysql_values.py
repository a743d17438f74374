"""Each of MySQL's types at its extremes, and how to compare what two clients make of a value."""

import json
import struct
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv6Address
from uuid import UUID


def signed(bits):
    return [str(it) for it in (-(2 ** (bits - 1)), -1, 2 ** (bits - 1) - 1)]


def unsigned(bits):
    return [str(it) for it in (0, 2 ** (bits - 1), 2**bits - 1)]


def quoted(*texts):
    return [f"'{text}'" for text in texts]


WIDTHS = {"tinyint": 8, "smallint": 16, "mediumint": 24, "int": 32, "bigint": 64}
MANY = ", ".join(f"'m{number}'" for number in range(64))
IN_BOTH = {
    # A reader of the log's own metadata takes the INT after a YEAR for unsigned.
    "year": ["0", "1901", "2155"],
    "int ": signed(32),
    **{name: signed(bits) for name, bits in WIDTHS.items()},
    **{f"{name} unsigned": unsigned(bits) for name, bits in WIDTHS.items()},
    "tinyint(1)": ["0", "2", "-128"],
    "int(5) zerofill": ["7"],
    "bit(1)": ["0", "1"],
    "bit(9)": ["1", "511"],
    "bit(64)": unsigned(64),
    "float": ["3.402823e38", "1.17549435e-38", "16777215", "-0.1"],
    "double": ["1.7976931348623157e308", "5e-324", "-0.1"],
    "decimal(1,0)": ["-9", "0"],
    "decimal(9,9)": ["-0.999999999", "0.000000001"],
    "decimal(12,2) zerofill": ["0.5", "9999999999.99"],
    "decimal(38,10)": [f"-{'9' * 28}.{'9' * 10}", "1000000000.0000000001", "0"],
    "decimal(65,30)": [f"-{'9' * 35}.{'9' * 30}", f"0.{'0' * 29}1", "0"],
    "decimal(50,0) zerofill": ["0", "10"],
    "char(3)": quoted("", "a  ", "é😀"),
    "char(255)": ["repeat('😀', 255)", "' a'"],
    "varchar(5)": quoted("", "a  ", "it''s"),
    "varchar(300)": ["repeat('é', 300)"],
    "tinytext": quoted("a"),
    "text": ["repeat('x', 65535)"],
    "mediumtext": ["repeat('ab', 40000)"],
    "longtext": quoted("\\\\N\\n\\t"),
    "varchar(5) charset latin1": ["_latin1 x'80819fe9'", "'a'"],
    "varchar(5) charset utf8mb3": quoted("ü€"),
    "char(5) charset cp1251": quoted("Жук", ""),
    "text charset sjis": ["'表'", "_sjis x'5c'"],
    "varchar(5) charset utf16": quoted("😀a"),
    "char(5) charset utf32": quoted("😀 "),
    "binary(4)": ["x''", "x'6100'", "x'20202020'"],
    "varbinary(300)": ["x''", "x'ff0000'"],
    "tinyblob": ["x'00'"],
    "blob": ["x'fffe'"],
    "mediumblob": ["repeat(x'ff', 70000)"],
    "longblob": ["x'fb'"],
    # The last is not a label, and is kept as an empty one.
    "enum('a', 'it''s', 'b,c', 'x\\\\y', '1', '😀', 'why?')": [
        "2",
        "3",
        "4",
        "5",
        "6",
        "7",
        "'none'",
    ],
    f"enum({', '.join(repr(f'l{number}') for number in range(300))})": ["1", "300"],
    "enum('é') charset latin1": ["1"],
    "set('a', 'b', '😀')": ["0", "5", "7"],
    f"set({MANY})": quoted("m0,m63"),
    "date": quoted("0001-01-01", "1582-10-10", "1969-12-31", "9999-12-31"),
    "datetime": quoted("1000-01-01", "9999-12-31 23:59:59"),
    "datetime(1)": quoted("1969-12-31 23:59:59.9"),
    "datetime(3)": quoted("2026-03-29 02:30:00.001"),
    "datetime(6)": quoted("9999-12-31 23:59:59.999999"),
    "timestamp null": quoted("1970-01-01 00:00:01", "2038-01-19 03:14:07"),
    "timestamp(4) null": quoted("2026-10-25 01:30:00.1234"),
    "timestamp(6) null": quoted("2038-01-19 03:14:07.999999"),
    "time": quoted("-838:59:59", "838:59:59", "00:00:00", "24:00:00"),
    "time(2)": quoted("-00:00:00.01", "-01:00:00.99", "25:00:00.5"),
    "time(3)": quoted("-00:00:01.001"),
    "time(6)": quoted("-838:59:58.999999", "-00:00:00.000001"),
    "geometry": ["ST_GeomFromText('POINT(1 2)')"],
    "bigint AS (id * -2) VIRTUAL": [],
    "bigint AS (id * 3) STORED": [],
    "int INVISIBLE": ["1"],
}
IN_MYSQL = {
    "json": [
        """'{"b": [1, -40000, 4294967296, 18446744073709551615, 1.5, 1e20], "a": {"": null}}'""",
        """'"a \\\\"b\\\\" \\\\n 😀"'""",
        "JSON_ARRAY(true, 70000, REPEAT('x', 70000), JSON_OBJECT('k', -70000))",
        "JSON_ARRAY(-1.50, DATE '2026-01-02', TIME '-30:00:00.5', TIMESTAMP '2026-01-02 03:04:05')",
        "JSON_ARRAY(x'00ff', CAST(REPEAT('ab', 50) AS BINARY))",
        "'null'",
    ]
}
IN_MARIADB = {
    "json": quoted('{"a":  1}'),
    "uuid": quoted("123e4567-e89b-12d3-a456-426655440000", "123e4567-e89b-42d3-a456-426655440100"),
    "inet4": quoted("192.0.2.0"),
    "inet6": quoted("2001:db8::", "::ffff:192.0.2.1"),
}


def as_selected(name, type_):
    """The client gets a FLOAT as six digits, and a BIT as bytes."""
    if type_ == "float":
        return f"CAST({name} AS DOUBLE)"
    return f"{name} + 0" if type_.startswith("bit") else name


def comparable(type_, value):
    """One form for a value, whichever reader gave it."""
    if value is None:
        return None
    match type_.replace("(", " ").split()[0], value:
        case "float", _:
            return struct.pack("f", value)
        case "decimal" | "bigint" | "bit", _:
            return Decimal(value)
        case "time", str():
            hours, minutes, seconds = value.lstrip("-").split(":")
            time = timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
            return -time if value.startswith("-") else time
        case "timestamp", datetime(tzinfo=zone) if zone:
            return value.astimezone(UTC).replace(tzinfo=None)
        case "json", _:
            return json.loads(value, parse_float=Decimal)
        case "uuid", _:
            return UUID(str(value))
        case "inet4", _:
            return IPv4Address(str(value))
        case "inet6", _:
            return IPv6Address(str(value))
    return value
