"""What makes a watcher's token differ, and what does not."""

import psycopg
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from tests.support import iceberg
from tests.support.project import put, settings


@pytest.fixture
def start(pods):
    def start(server, place, known):
        type_, connection, secrets = settings(server)
        store = {"name": "s", "connector": type_, "type": type_, "connection": connection}
        spec = {"format": 1, "transform": "a/b", "runtime": "cloudquery", "outputs": []}
        spec |= {"stores": [store | {"secrets": secrets}], "sync": {"plugins": [], "shards": 1}}
        spec |= {"inputs": [{"dataset": "d", "store": 0, **place}], "watch": {"datasets": [known]}}
        return pods.start(["watch"], spec)

    return start


@pytest.fixture
def look(start):
    """A watcher that knows nothing reports at once. Gives the token, or `!` and the error."""

    def look(server, place, **watch):
        report = start(server, place, watch).succeeds()["watch"]
        return report["tokens"]["0"] if "tokens" in report else "!" + next(iter(report["errors"]))

    return look


def test_a_mysql_table_differs_after_a_change_and_a_view_needs_a_query(look, mysql):
    mysql.query(
        "CREATE TABLE t (n int); CREATE TABLE other (n int); CREATE VIEW v AS SELECT n FROM t"
    )
    seen = [look(mysql.reader, {"table": "t"})]
    for change, differs in [
        ("INSERT INTO t VALUES (1)", True),
        ("UPDATE t SET n = 2", True),
        ("INSERT INTO other VALUES (1); SELECT * FROM t", False),
        ("TRUNCATE t", True),
    ]:
        mysql.query(change)
        token = look(mysql.reader, {"table": "t"})
        assert (token != seen[-1]) == differs, change
        seen.append(token)
    assert "set spec.watch.query" in look(mysql.reader, {"table": "v"})
    before = look(mysql.reader, {"table": "v"}, query="SELECT max(n) FROM v")
    mysql.query("INSERT INTO t VALUES (3)")
    after = look(mysql.reader, {"table": "v"}, query="SELECT max(n) FROM v")
    assert before != after and "!" not in before + after


def test_a_table_differs_after_any_change_to_a_partition_and_after_nothing_else(look, database):
    database.query(
        """CREATE TABLE t (n int) PARTITION BY LIST (n); CREATE TABLE a PARTITION OF t DEFAULT;
           CREATE TABLE other (n int)"""
    )
    seen = [look(database, {"table": "public.t"})]
    for change, differs in [
        ("INSERT INTO a VALUES (1)", True),
        ("INSERT INTO other VALUES (1); SELECT * FROM t", False),
        ("UPDATE t SET n = 2", True),
        ("VACUUM ANALYZE t", False),
        ("DELETE FROM t", True),
        ("TRUNCATE a", True),
        ("ALTER TABLE t ADD x int", True),
        ("DROP TABLE a", True),
    ]:
        with psycopg.connect(database.dsn, autocommit=True) as link:
            link.execute(change)
            link.execute("SELECT pg_stat_force_next_flush()")
            link.execute("SELECT")
        token = look(database, {"table": "public.t"})
        assert token not in seen if differs else token == seen[-1], change
        seen.append(token)
    assert "no table matches" in look(database, {"table": "gone"})


@pytest.mark.parametrize(
    "query",
    [
        "SELECT nextval('s')",
        "DELETE FROM t",
        "SELECT 1) a) b; COMMIT; DELETE FROM t; SELECT FROM (SELECT FROM (SELECT 1",
    ],
)
def test_a_query_can_write_nothing(look, database, query):
    database.query("CREATE TABLE t AS SELECT 1 AS n; CREATE SEQUENCE s")
    assert "spec.watch.query" in look(database, {"table": "t"}, query=query)
    assert database.query("SELECT n, is_called FROM t, s") == [(1, False)]


def test_files_count_but_not_hidden_ones_or_other_tables(look, s3):
    place = {"prefix": "p", "table": "t"}
    assert look(s3, place) == ""
    s3.put("p/t/a.csv", b"n\n1\n")
    first = look(s3, place)
    for key in ("p/t/_temporary/b.csv", "p/other/a.csv", "q/t/a.csv"):
        s3.put(key, b"n\n1\n")
    assert look(s3, place) == first != ""
    s3.put("p/t/a.csv", b"n\n2\n")
    assert look(s3, place) != first


def test_with_a_marker_only_that_counts(look, tmp_path):
    put(tmp_path, "lake/p/a.csv", "n\n1\n")
    tokens = [look(tmp_path / "lake", {"prefix": "p"}, marker="_SUCCESS")]
    for _ in range(2):
        put(tmp_path, "lake/p/_SUCCESS", "")
        tokens.append(look(tmp_path / "lake", {"prefix": "p"}, marker="_SUCCESS"))
    assert tokens[0] == "" and len(set(tokens)) == 3


def test_a_delta_table_differs_by_its_version_alone(look, tmp_path):
    folder, place = tmp_path / "lake/p/t", {"prefix": "p"}
    write_deltalake(folder, pa.table({"n": [1]}))
    first = look(tmp_path / "lake", place)
    put(folder, "uncommitted.parquet", {"n": [2]})
    DeltaTable(folder).create_checkpoint()
    assert look(tmp_path / "lake", place) == first
    write_deltalake(folder, pa.table({"n": [2]}), mode="append")
    assert look(tmp_path / "lake", place) != first


def test_an_iceberg_table_differs_by_its_snapshot_alone(look, catalog):
    place = {"prefix": catalog.name, "table": "t"}
    assert look(catalog, place) == ""
    table = iceberg.create(catalog, pa.table({"n": [1]}))
    first = look(catalog, place)
    iceberg.create(catalog, pa.table({"n": [1]}), "other")
    table.transaction().set_properties(owner="us").commit_transaction()
    assert look(catalog, place) == first != ""
    table.append(pa.table({"n": [2]}))
    assert look(catalog, place) not in (first, "")


def test_a_message_counts_once_it_is_committed(look, start, topics):
    topic, producer = topics.create(), topics.transactional()
    producer.begin_transaction()
    producer.produce(topic, b"{}")
    producer.flush()
    assert look(topics, {"topic": topic}) == ""
    waiting = start(topics, {"topic": topic}, {"token": "", "interval": "1s"})
    producer.commit_transaction()
    assert waiting.succeeds()["watch"]["tokens"]["0"] == look(topics, {"topic": topic}) != ""
