"""`expr` gives what PostgreSQL gives for the same text."""

import pytest

from tests.support.project import at, rows
from tests.support.verify import assert_equal

TABLE = """CREATE TABLE t (id int PRIMARY KEY, n bigint, price numeric(10,2), ratio float8,
                           name text, code char(4), day date, at timestamptz, ok boolean);
    INSERT INTO t VALUES
      (1, -7, 1.50, 0.1, 'Åse_Ng', 'ab', '2024-02-29', '2024-03-31 22:30:05.5Z', true),
      (2, 4000000000, -2.25, -1e10, ' a%b ', 'abcd', '1969-12-31', '1969-12-31 23:59:59.999999Z',
       false),
      (3, 0, 0, 0, '', '', '2021-01-03', '2024-10-27 00:30Z', true),
      (4, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)"""

EXPRESSIONS = {
    "bigint": [
        "n * 3 - id",
        "n % 4",
        "abs(n)",
        "CAST(round(price) AS bigint)",
        "CAST(floor(price) + ceil(price) + trunc(price) AS bigint)",
        "length(name)",
        "day - DATE '2020-01-01'",
        "extract(week FROM day) * 100 + extract(dow FROM day)",
        "coalesce(nullif(n, 0), id)",
        "greatest(n, id) + least(n, 2)",
    ],
    "double": ["ratio * 3 + 0.5"],
    "boolean": [
        "price BETWEEN 0 AND 1.5",
        "n NOT IN (0, NULL)",
        "ok OR n > 0",
        "NOT ok AND n IS NULL",
        "ok IS NOT TRUE",
        "name LIKE '%\\%%' OR name ILIKE '_SE%'",
        "name ~ '^ ?a'",
        "code = 'ab'",
        "at >= day",
    ],
    "string": [
        "trim(name) || '-' || id",
        "concat(name, n)",
        "substring(name FROM 0 FOR 3) || left(name, -2) || right(name, 2)",
        "replace(split_part(name, '_', 1), 's', 'ss')",
        "CASE WHEN n < 0 THEN 'low' WHEN n > 0 THEN 'high' END",
        "CAST(price * price AS text)",
    ],
    "date": ["CAST(at AS date)", "CAST(at AT TIME ZONE 'Europe/Oslo' AS date)", "day + 1"],
    "timestamptz": [
        "date_trunc('month', at)",
        "date_trunc('week', at)",
        "at - INTERVAL '36 hours'",
    ],
}


def test_each_expression_agrees_with_postgresql(sync, source, target):
    source.query(TABLE)
    columns = [(type_, text) for type_, texts in EXPRESSIONS.items() for text in texts]
    schema = [{"name": f"c{n}", "type": it[0], "expr": it[1]} for n, it in enumerate(columns)]
    copy = sync(
        at(source, "t"), at(target, "t", schema=[{"name": "id", "type": "integer"}, *schema])
    )
    copy.succeeds()
    source.query(f"ALTER DATABASE {source.name} SET timezone = 'UTC'")
    for number, (_, text) in enumerate(columns):
        assert rows(target, "t", f"id, c{number}") == [
            (id_, pytest.approx(it, rel=0, abs=0) if isinstance(it, float) else it)
            for id_, it in rows(source, "t", f"id, {text}")
        ], text
    assert_equal(copy)


@pytest.mark.parametrize(
    ("type_", "text", "said"),
    [("bigint", "n * n", "id = 2"), ("bigint", "price", "id = 1"), ("decimal", "id / 3", "round")],
)
def test_a_value_that_its_column_cannot_hold_names_its_row(sync, source, target, type_, text, said):
    source.query(TABLE)
    schema = [{"name": "id", "type": "integer"}, {"name": "made", "type": type_, "expr": text}]
    error = sync(at(source, "t"), at(target, "t", schema=schema)).fails()
    assert said in error and "made" in error
