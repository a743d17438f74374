"""Spark reads and changes our Delta and Iceberg tables, and we go on. We do the same to its own."""

from dataclasses import dataclass

import pytest

from tests.data.test_types import fill
from tests.support.delta import ordered
from tests.support.project import at, rows
from tests.versions.test_spark import assert_spark_reads

pytestmark = pytest.mark.xdist_group("spark")
each_format = pytest.mark.parametrize("tables", ["delta", "iceberg"], indirect=True)


@dataclass
class Tables:
    format: str
    spark: object
    lake: object
    catalog: object

    def at(self, **spec):
        return at(self.lake if self.format == "delta" else self.catalog, format=self.format, **spec)

    def name(self, table="t"):
        if self.format == "delta":
            return f"delta.`{self.lake}/p/{table}`"
        return f"ice.{self.catalog.name}.{table}"

    def rows(self, columns):
        return ordered(self.spark(f"SELECT {columns} FROM {self.name()}"))

    def create(self, definition, properties):
        self.spark(f"CREATE NAMESPACE IF NOT EXISTS ice.{self.catalog.name}")
        self.set(properties, f"CREATE TABLE {self.name()} {definition.format(using=self.format)}")

    def set(self, properties, start=None):
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        self.spark(f"{start or f'ALTER TABLE {self.name()} SET'} TBLPROPERTIES ({listed})")

    def compact(self):
        if self.format == "delta":
            return self.spark(f"OPTIMIZE {self.name()}")
        table = f"table => '{self.catalog.name}.t'"
        return self.spark(
            f"CALL ice.system.rewrite_data_files({table}, options => map('rewrite-all', 'true'))"
        )

    def forget_the_past(self):
        if self.format == "delta":
            self.spark("SET spark.databricks.delta.retentionDurationCheck.enabled = false")
            return self.spark(f"VACUUM {self.name()} RETAIN 0 HOURS")
        table = f"'{self.catalog.name}.t'"
        return self.spark(f"CALL ice.system.expire_snapshots({table}, TIMESTAMP '2999-01-01')")


@pytest.fixture
def tables(request, spark, lake, catalog):
    return Tables(request.param, spark, lake, catalog)


# With these, Spark marks rows as deleted, and leaves their files as they are.
MARKS_DELETES = {
    "delta": {"delta.enableDeletionVectors": "true"},
    "iceberg": {f"write.{it}.mode": "merge-on-read" for it in ("delete", "update", "merge")},
}


@each_format
def test_spark_reads_every_type_as_it_is_in_plain_parquet(spark, sync, source, lake, tables):
    names = fill(source, 0, {})
    sync(at(source, "public.*"), [tables.at(), at(lake, prefix="plain")]).succeeds()
    assert_spark_reads(spark, source, lake / "plain", {it: tables.name(it) for it in names})


@each_format
@pytest.mark.parametrize("marks_deletes", [False, True], ids=["rewrites", "marks"])
def test_spark_updates_deletes_and_compacts_and_we_go_on(
    spark, sync, source, tables, marks_deletes
):
    source.query('CREATE TABLE t (id int PRIMARY KEY, kind text, "net (EUR)" int, rev serial)')
    by = ["kind"] if tables.format == "delta" else ["kind", "bucket(2, id)"]
    read = at(source, "t", cursor={"column": "rev"})
    copy, ids = sync(read, tables.at(partitionBy=by), incremental=True), iter(range(0, 9999, 10))

    def run():
        source.query(
            f"""INSERT INTO t SELECT n + {next(ids)}, 'k' || n % 2, n FROM generate_series(0, 9) n;
                UPDATE t SET "net (EUR)" = rev, rev = DEFAULT WHERE id = 3"""
        )
        result = copy.succeeds()
        assert tables.rows("id, kind, `net (EUR)`") == rows(source, "t", 'id, kind, "net (EUR)"')
        return result["rows"]

    for _ in range(12):
        run()
    assert spark(f"SELECT kind FROM {tables.name()} WHERE id = 17 AND rev > 0") == [("k1",)]
    if marks_deletes:
        tables.set(MARKS_DELETES[tables.format])
    tables.compact()
    assert run() == 11, "compaction is no reason to copy again"
    for change in ("DELETE FROM {} WHERE id = 5", "UPDATE {} SET `net (EUR)` = -1 WHERE id = 6"):
        spark(change.format(tables.name()))
        assert run() > 100, "the rows were put back"
    tables.forget_the_past()
    assert run() == 11


@each_format
def test_we_read_and_upsert_into_what_spark_wrote(spark, sync, source, target, tables):
    of_delta = {
        "delta.columnMapping.mode": "name",
        "delta.checkpointPolicy": "v2",
        "delta.checkpointInterval": "2",
        "delta.enableTypeWidening": "true",
    }
    by = "kind" if tables.format == "delta" else "days(at), bucket(2, id)"
    tables.create(
        f"""(id int, kind string, `a b` string, at timestamp, local timestamp_ntz,
             price decimal(9,2), point struct<x: int, y: int>, tags map<string, array<int>>)
            USING {{using}} PARTITIONED BY ({by})""",
        MARKS_DELETES[tables.format] | (of_delta if tables.format == "delta" else {}),
    )
    for statement in (
        """INSERT INTO {} SELECT id, 'k' || id % 2, 'v' || id, timestamp_seconds(id * 9000),
             TIMESTAMP_NTZ '1500-01-01 01:02:03', id / 4, struct(id, -id), map('a', array(id))
           FROM range(40)""",
        "DELETE FROM {} WHERE id % 7 = 0",
        "UPDATE {} SET price = -1 WHERE id = 8",
        "ALTER TABLE {} RENAME COLUMN `a b` TO note",
        "ALTER TABLE {} RENAME COLUMN kind TO sort",
        "ALTER TABLE {} RENAME COLUMN point.x TO across",
        "ALTER TABLE {} DROP COLUMN point.y",
        "ALTER TABLE {} ADD COLUMNS (point.y string, `a b` int)",
        "ALTER TABLE {} ALTER COLUMN id TYPE bigint",
        "DELETE FROM {} WHERE id = 9",
    ):
        spark(statement.format(tables.name()))

    def compare():
        sync(tables.at(), at(target, "t")).succeeds()
        ours = """id, sort, note, "a b", extract(epoch FROM at)::int8, local::text, price::text,
                  (point->'across')::int, point->>'y', (tags->'a'->0)::int"""
        theirs = """id, sort, note, `a b`, unix_seconds(at), string(local), string(price),
                    point.across, point.y, tags['a'][0]"""
        found = rows(target, "t", ours)
        assert found == tables.rows(theirs)
        return len(found)

    assert compare() == 33
    source.query("CREATE TABLE t (id int8 PRIMARY KEY, note text, added date)")
    upsert = sync(at(source, "t"), tables.at(), writeMode="overwrite")
    for id_ in (7, 10, 11):
        source.query(f"INSERT INTO t VALUES ({id_}, 'ours', '2024-02-03')")
        upsert.succeeds()
    assert compare() == 34
    assert tables.rows("count(added), count(if(note = 'ours', point.across, NULL))") == [(3, 2)]
    tables.compact()
    assert compare() == 34
