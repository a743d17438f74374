"""Every built-in PostgreSQL type: its extreme values, and a way to make random ones."""

import json
import struct
import uuid


def whole(bits):
    edges = [str(-(2 ** (bits - 1))), str(2 ** (bits - 1) - 1), "0"]
    return edges, lambda r: str(r.randrange(-(2 ** (bits - 1)), 2 ** (bits - 1)))


def digits(r, most):
    return "".join(r.choices("0000123456789", k=r.randint(1, most)))


def decimal(before, after):
    return lambda r: f"{r.choice(['', '-'])}{digits(r, before)}.{digits(r, after)}"


def floating(code, size):
    return lambda r: repr(struct.unpack(code, r.randbytes(size))[0])


def text(r, most=12):
    return "".join(r.choices("aZ0 ,;\"'\\{}\t\r\né語😀", k=r.randint(0, most)))


def date(r):
    year, era = r.choice([(r.randint(1, 4700), " BC"), (r.randint(1, 3000), ""), (200_000, "")])
    return f"{year:04}-{r.randint(1, 12):02}-{r.randint(1, 28):02}{era}"


def time(r):
    return f"{r.randrange(24)}:{r.randrange(60):02}:{r.randrange(60):02}.{digits(r, 6)}"


def timestamp(r):
    day, _, era = date(r).partition(" ")
    return f"{day} {time(r)} {era}"


def interval(r):
    return f"{r.randint(-999, 999)} mons {r.randint(-999, 999)} days {r.choice('+-')}{time(r)}"


def document(r):
    return json.dumps({text(r): [r.random(), None, text(r)], "n": r.getrandbits(90)}, indent=1)


def point(r):
    return f"({r.uniform(-1e9, 1e9)!r},{r.random()!r})"


def span(make):
    return lambda r: r.choice(['["{}",)', '(,"{}"]']).format(make(r))


def fixed(*values):
    return list(values), lambda r: r.choice(values)


INSTANTS = ["infinity", "-infinity", "4714-11-24 00:00:00 BC", "294247-01-10 04:00:54.775806"]
FLOATS = ["NaN", "Infinity", "-Infinity", "-0"]
TEXTS = ["", " ", "NULL", "\\N", "007"]
RANGES = {
    "int4": whole(16)[1],
    "int8": whole(60)[1],
    "num": decimal(30, 30),
    "date": date,
    "ts": timestamp,
    "tstz": timestamp,
}

TYPES = {
    "boolean": fixed("t", "f"),
    "smallint": whole(16),
    "integer": whole(32),
    "bigint": whole(64),
    "real": ([*FLOATS, "1e-45", "3.4028235e38"], floating("f", 4)),
    "double precision": ([*FLOATS, "5e-324", "1.7976931348623157e308"], floating("d", 8)),
    "numeric": ([*FLOATS, "19.90", "0.000", "1e131071", "1e-16383"], decimal(50, 50)),
    "numeric(10,2)": (["99999999.99", "-99999999.99", "0"], decimal(8, 2)),
    "numeric(38,0)": (["9" * 38, "-" + "9" * 38], lambda r: digits(r, 38)),
    "numeric(38,38)": (["." + "9" * 38, "-1e-38"], lambda r: "." + digits(r, 38)),
    "numeric(21,7)": (["1e-7"], decimal(14, 7)),
    "numeric(60,10)": (["NaN"], decimal(50, 10)),
    "numeric(5,-3)": (["99999000"], lambda r: digits(r, 5) + "000"),
    "money": (["-92233720368547758.08", "92233720368547758.07"], decimal(15, 2)),
    "text": (TEXTS, text),
    "character varying(12)": (TEXTS, text),
    "character varying": (TEXTS, text),
    "character(12)": (TEXTS, text),
    "bpchar": (["a  "], text),
    "name": (TEXTS, text),
    '"char"': fixed("a", "", "\\"),
    "bytea": (["", "\\x00"], lambda r: "\\x" + r.randbytes(r.randrange(20)).hex()),
    "date": (["infinity", "-infinity", "4714-11-24 BC", "5874897-12-31", "0001-12-31 BC"], date),
    "time without time zone": (["00:00", "24:00", "23:59:59.999999"], time),
    "time(2) without time zone": (["24:00"], time),
    "time with time zone": (["24:00+15:59", "00:00-15:59:59"], lambda r: time(r) + "+05:30"),
    "timestamp without time zone": (INSTANTS, timestamp),
    "timestamp with time zone": (INSTANTS, timestamp),
    "timestamp(3) with time zone": (["infinity"], timestamp),
    "interval": (
        ["178956970 years 7 mons 2147483647 days 9223372036854775807 us", "-2147483648 mons", "0"],
        interval,
    ),
    "interval day to second(2)": (["1 day"], interval),
    "uuid": ([str(uuid.UUID(int=0))], lambda r: str(uuid.UUID(bytes=r.randbytes(16)))),
    "json": (["null", '{"a": 1,  "a":2}', '"\\u0000"', "1e999"], document),
    "jsonb": (["null", "[]", "1.10", '"\\\\u0000"'], document),
    "jsonpath": fixed("$.a[*] ? (@ > 1.50)"),
    "xml": fixed("<a b='1'>é</a>", "text <b/> content", '<?xml version="1.0"?><a/>'),
    "inet": (["::", "::ffff:1.2.3.4/120", "1.2.3.4/8"], lambda r: f"10.0.{r.randrange(256)}.1"),
    "cidr": fixed("10.0.0.0/8", "1.2.3.4/32", "2001:db8::/32"),
    "macaddr": ([], lambda r: r.randbytes(6).hex(":")),
    "macaddr8": ([], lambda r: r.randbytes(8).hex(":")),
    "bit(5)": fixed("00000", "10101"),
    "bit varying": ([""], lambda r: "".join(r.choices("01", k=r.randrange(70)))),
    "point": (["(NaN,Infinity)"], point),
    "line": fixed("{1,-1.5,0.1}"),
    "lseg": ([], lambda r: f"[{point(r)},{point(r)}]"),
    "box": ([], lambda r: f"{point(r)},{point(r)}"),
    "path": (["((0,0),(1,1))"], lambda r: f"[{point(r)},{point(r)}]"),
    "polygon": ([], lambda r: f"({point(r)},{point(r)},{point(r)})"),
    "circle": ([], lambda r: f"<{point(r)},{r.random()!r}>"),
    "tsvector": fixed("", "'a b':1A,2 'it''s'"),
    "tsquery": fixed("a & !(b | c:*) <2> d"),
    "oid": fixed("0", "4294967295"),
    "xid": fixed("4294967295"),
    "xid8": fixed("18446744073709551615"),
    "cid": fixed("7"),
    "tid": fixed("(4294967295,65535)"),
    "pg_lsn": fixed("0/0", "FFFFFFFF/FFFFFFFF"),
    "pg_snapshot": fixed("10:20:10,14,15"),
    "txid_snapshot": fixed("10:20:"),
    "int2vector": fixed("1 2 3"),
    "oidvector": fixed("1 2"),
    "refcursor": fixed("a cursor"),
    **{f"{name}range": (["empty", "(,)"], span(make)) for name, make in RANGES.items()},
    **{
        f"{name}multirange": (["{}"], lambda r, make=make: f"{{{span(make)(r)}}}")
        for name, make in RANGES.items()
    },
}
# PostgreSQL holds these, and Parquet's own types do not.
BEYOND_PARQUET = {
    "numeric(10,2)": ["NaN"],
    "timestamp without time zone": ["294247-01-10 04:00:54.775807", "294276-12-31 23:59:59.999999"],
    "timestamp with time zone": ["294247-01-10 04:00:54.775809+00", "294276-12-31 23:59:59+00"],
}


def types_for(oldest, newest):
    """TYPES, as far as every major version from `oldest` to `newest` has them."""
    found = dict(TYPES)

    def edges(name, change):
        found[name] = (change(found[name][0]), found[name][1])

    if oldest < 14:
        found = {name: values for name, values in found.items() if "multirange" not in name}
        edges("numeric", lambda values: [it for it in values if "Infinity" not in it])
    if oldest < 15:
        del found["numeric(5,-3)"]
    if oldest < 15 or newest >= 17:
        # The longest cannot be read before 15, and from 17 it stands for infinity.
        edges("interval", lambda values: ["178956970 years 7 mons 2147483647 days", *values[1:]])
    if oldest >= 17:
        edges("interval", lambda values: [*values, "infinity", "-infinity"])
    return found


def array(r, type_, values, is_irregular):
    def element():
        value = r.choice([None, *values])
        escaped = (value or "").replace("\\", "\\\\").replace('"', '\\"')
        return "NULL" if value is None else f'"{escaped}"'

    def braces(items):
        return "{" + (";" if type_ == "box" else ",").join(items) + "}"

    if is_irregular and r.random() < 0.5:
        square = braces(braces([element(), element()]) for _ in range(2))
        return r.choice([square, f"[0:1]={braces([element(), element()])}"])
    return braces(element() for _ in range(r.randrange(4)))


def columns(r, count, extra, types=TYPES):
    """For each column: its type, and `count` values as text."""
    made = []
    for type_, (edges, make) in types.items():
        values = [*edges, *extra.get(type_, [])]
        values += [make(r) for _ in range(count - 1 - len(values))]
        made.append((type_, r.sample([None, *values], count)))
        for is_irregular in (False, True):
            arrays = [array(r, type_, values, is_irregular) for _ in range(count - 1)]
            made.append((f"{type_}[]", r.sample([None, *arrays], count)))
    return made
