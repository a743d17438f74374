"""A value is the same by a copy and by the log, and is what another client reads."""

import struct
from random import Random

import pytest
from pyarrow import parquet

from tests.data.mysql_values import IN_BOTH, IN_MARIADB, IN_MYSQL, as_selected, comparable
from tests.support import delta
from tests.support.mysql import LOGICAL, copied_again
from tests.support.project import at, files, rows

LATER = 100


def test_every_type_at_its_extremes(mysql, sync, target, lake):
    types = IN_BOTH | (IN_MARIADB if mysql.server.is_mariadb else IN_MYSQL)
    columns = {f"c{number}": type_ for number, type_ in enumerate(types)}
    mysql.query(f"CREATE TABLE t (id int PRIMARY KEY, {', '.join(map(' '.join, columns.items()))})")

    def insert(first):
        given = {name: types[type_] for name, type_ in columns.items() if types[type_]}
        for row in range(1 + max(map(len, given.values()))):
            values = (its[row] if row < len(its) else "NULL" for its in given.values())
            names = ", ".join(given)
            mysql.query(f"INSERT INTO t (id, {names}) VALUES ({first + row}, {', '.join(values)})")

    outputs = [
        at(target, "t"),
        at(lake, prefix="delta/", format="delta"),
        at(lake, prefix="plain/"),
    ]
    package = sync(mysql.at(), outputs, **LOGICAL)
    insert(0)
    package.succeeds()
    insert(LATER)
    assert not copied_again(package.succeeds())

    names = ["id", *columns]
    as_text = (f"{it}::text" if columns.get(it) == "json" else it for it in names)
    records = [
        row for file in files(lake / "plain/t") for row in parquet.read_table(file).to_pylist()
    ]
    copies = {
        "PostgreSQL": rows(target, "t", ", ".join(as_text)),
        "Delta": delta.delta_rs(lake / "delta/t", ", ".join(names)),
        "Parquet": [[it[name] for name in names] for it in records if it["id"] is not None],
    }
    selected = ", ".join(as_selected(*column) for column in columns.items())
    expected = {id_: values for id_, *values in mysql.rows("t", f"id, {selected}")}
    wrong = []
    for place, found in copies.items():
        assert sorted(row[0] for row in found) == sorted(expected), place
        for id_, *values in found:
            for type_, ours, theirs in zip(types, values, expected[id_], strict=True):
                if comparable(type_, ours) != comparable(type_, theirs):
                    wrong.append(
                        f"{place}, row {id_}, {type_[:30]}: {ours!r:.90} != {theirs!r:.90}"
                    )
    assert not wrong, "\n".join(wrong)
    # It compares the very text, which the log's rows must share with a SELECT's.
    verify = package.start("verify", package.name)
    assert (said := verify.communicate()) and verify.returncode == 0, said


def test_random_numbers_in_json_and_decimals_are_spelt_as_the_server_does(mysql, sync, lake):
    r = Random(1)
    doubles = [struct.unpack("d", r.randbytes(8))[0] for _ in range(200)]
    doubles += [
        digits * 10.0**power for power in range(-20, 22) for digits in (1, -1.5, r.random())
    ]
    shapes = [(r.randrange(39, 66), r.randrange(31)) for _ in range(20)]
    decimals = ", ".join(f"d{index} decimal{shape}" for index, shape in enumerate(shapes))
    mysql.query(f"CREATE TABLE t (id int PRIMARY KEY, doc json, {decimals})")
    package = sync(mysql.at(), at(lake, format="delta"), **LOGICAL)
    package.succeeds()

    def number(precision, scale):
        whole = r.randrange(10 ** r.randrange(precision - scale + 1))
        return f"{r.choice('+-')}{whole}.{r.randrange(10**scale):0{scale}}"

    values = (
        f"({id_}, JSON_ARRAY({double:.17e}), {', '.join(number(*shape) for shape in shapes)})"
        for id_, double in enumerate(it for it in doubles if abs(it) < 1e308)
    )
    mysql.query(f"INSERT INTO t VALUES {', '.join(values)}")
    assert not copied_again(package.succeeds())
    names = ["doc", *(f"d{index}" for index in range(len(shapes)))]
    expected = mysql.rows("t", ", ".join(f"CAST({name} AS CHAR)" for name in names))
    assert delta.delta_rs(lake / "p/t", ", ".join(names)) == expected


@pytest.mark.parametrize(
    ("type_", "value"),
    [("date", "2026-00-00"), ("datetime", "0000-00-00"), ("timestamp", "0000-00-00")],
)
@pytest.mark.matrix
def test_a_zero_date_fails_by_its_key_or_is_null_on_request(mysql, sync, target, type_, value):
    mysql.query(f"CREATE TABLE t (at {type_} NOT NULL, id int PRIMARY KEY)")
    strict = sync(mysql.at(), at(target, "strict"), name="strict", **LOGICAL)
    lenient = mysql.at(connection={"zero_dates_as_null": True})
    lenient = sync(lenient, at(target, "lenient"), name="lenient", **LOGICAL)
    mysql.query(f"INSERT INTO t VALUES ('{value}', 6)")
    problem = f'table "t": column "at", in the row with id = %d: {value} is no date'
    assert problem % 6 in strict.fails()
    lenient.succeeds()
    mysql.query("DELETE FROM t")
    strict.succeeds()
    mysql.query(f"INSERT INTO t VALUES ('{value}', 7)")
    assert problem % 7 in strict.fails()
    assert not copied_again(lenient.succeeds())
    assert rows(target, "lenient") == [(None, "7")]
    mysql.query("UPDATE t SET at = '2026-01-02'")
    strict.succeeds()
    assert rows(target, "strict", "id, at::date::text") == [(7, "2026-01-02")]


def test_a_value_of_several_packets(mysql, sync, target):
    mysql.query("CREATE TABLE t (id int PRIMARY KEY, body longblob)")
    package = sync(mysql.at(), at(target, "t"), **LOGICAL)
    for id_ in (1, 2):
        mysql.query(f"INSERT INTO t VALUES ({id_}, REPEAT('0123456789', 1700000))")
        assert not copied_again(package.succeeds())
    assert rows(target, "t", "id, encode(sha256(body), 'hex')") == mysql.rows(
        "t", "id, sha2(body, 256)"
    )
