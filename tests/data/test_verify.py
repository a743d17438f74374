"""`verify` finds what differs, and only that, and `--repair` puts it right."""

import shutil
import threading
from contextlib import suppress

import psycopg
import pytest
from pyarrow import parquet

from testbed.system import wait_until
from tests.support import delta
from tests.support.project import at, files, put, rows, tables
from tests.support.replication import large, own_server, replicable, slots
from tests.support.verify import assert_equal, counts, only_table, verify

FORMATS = ["parquet", "csv", "json", "avro", "delta"]
LOGICAL = {"replication": "logical"}
CURSOR = {"column": "version"}
TABLE = """CREATE TABLE t (id int PRIMARY KEY, word text, version serial);
           INSERT INTO t SELECT n, 'w' || n FROM generate_series(1, 20) n"""
UPDATE = "UPDATE t SET word = 'new', version = DEFAULT WHERE id = 2"
CHANGES = (
    f"INSERT INTO t VALUES (21, 'a'), (22, 'b'); {UPDATE}; DELETE FROM t WHERE id IN (3, 4, 5)"
)


@pytest.fixture
def source(database):
    database.query(TABLE)
    return database


@pytest.fixture
def primary(bed):
    database = replicable(own_server(bed.state))
    database.query(TABLE)
    yield database
    for slot in slots(database):
        with suppress(psycopg.Error):
            database.query("SELECT pg_drop_replication_slot(%s)", slot.name)


@pytest.fixture
def output(target, lake):
    return lambda kind: at(target, "t") if kind == "postgres" else at(lake, format=kind)


@pytest.mark.parametrize("kind", ["postgres", *FORMATS])
def test_rows_are_counted_named_and_repaired(sync, source, output, kind):
    copy = sync(at(source, "t"), output(kind))
    copy.succeeds()
    table = only_table(copy)
    assert (table["result"], table["sourceRows"], table["outputRows"]) == ("equal", 20, 20)
    source.query(CHANGES)
    table = only_table(copy)
    assert counts(table) == (2, 3, 1)
    assert table["keys"] == {
        "missing": ["id = 21", "id = 22"],
        "extra": ["id = 3", "id = 4", "id = 5"],
        "different": ["id = 2"],
    }
    assert list(map(counts, assert_equal(copy, "--repair")["repaired"])) == [(2, 3, 1)]


def test_the_text_names_keys_and_a_command_that_repairs(sync, source, target):
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    target.query("DELETE FROM t WHERE id > 10; UPDATE t SET word = NULL WHERE id = 1")
    said = copy.start("verify", "copy").communicate()[0]
    assert said.splitlines()[1].split() == ["t", "20", "10", "0", "1", "different"]
    assert "t: different: id = 1\n" in said and said.count("id = ") == 6
    assert f"run: kubectl dk verify copy --from {copy.path} --repair" in said
    assert len(rows(target, "t")) == 10


def test_values_that_trade_rows_or_columns_differ(sync, source, target):
    source.query("CREATE TABLE u (id int PRIMARY KEY, a text, b text)")
    source.query("INSERT INTO u VALUES (1, 'x', 'y'), (2, 'p', 'q'), (3, 'r', 's'), (4, '', NULL)")
    copy = sync(at(source, "u"), at(target, "u"))
    copy.succeeds()
    target.query("UPDATE u SET a = b, b = a WHERE id IN (1, 4)")
    target.query("UPDATE u SET a = translate(a, 'pr', 'rp') WHERE id IN (2, 3)")
    assert counts(only_table(copy)) == (0, 0, 4)


@pytest.mark.parametrize("kind", ["postgres", "parquet"])
def test_a_table_with_no_key_is_a_multiset(sync, source, output, kind):
    source.query("ALTER TABLE t DROP id, DROP version; UPDATE t SET word = left(word, 2)")
    copy = sync(at(source, "t"), output(kind))
    copy.succeeds()
    assert_equal(copy)
    source.query("INSERT INTO t VALUES ('w1'), ('w1'); DELETE FROM t WHERE word = 'w3'")
    assert counts(only_table(copy)) == (2, 1, 0)


def test_doubled_rows_are_extra(sync, source, lake):
    copy = sync(at(source, "t"), at(lake))
    copy.succeeds()
    (file,) = files(lake / "p/t")
    shutil.copy(file, file.with_name("again.parquet"))
    assert counts(only_table(copy)) == (0, 20, 0)


@pytest.mark.parametrize("kind", ["postgres", "parquet", "delta"])
def test_a_missing_table_or_column_differs(sync, source, output, kind):
    copy = sync(at(source, "t"), output(kind))
    table = only_table(copy)
    assert table["missingTable"] and counts(table) == (20, 0, 0)
    assert_equal(copy, "--repair")
    source.query("ALTER TABLE t ADD unset text")
    table = only_table(copy)
    assert (table["result"], table["missingColumns"]) == ("different", ["unset"])


@pytest.mark.parametrize("damage", ["deleted", "cut", "edited"])
@pytest.mark.parametrize("kind", ["parquet", "delta"])
def test_a_damaged_file_of_a_full_sync_is_repaired(sync, source, output, lake, kind, damage):
    copy = sync(at(source, "t"), output(kind))
    copy.succeeds()
    (file,) = delta.data_files(lake / "p/t")
    if damage == "deleted":
        file.unlink()
    elif damage == "cut":
        file.write_bytes(file.read_bytes()[:100])
    else:
        parquet.write_table(parquet.read_table(file).slice(1), file)
    assert only_table(copy)["result"] == "different"
    assert_equal(copy, "--repair")


@pytest.mark.parametrize("kind", ["postgres", "parquet", "delta"])
def test_the_rows_of_another_transform_are_passed_over(sync, source, output, kind):
    source.query("CREATE SCHEMA other; CREATE TABLE other.t (LIKE t INCLUDING ALL)")
    source.query("INSERT INTO other.t VALUES (100, 'theirs')")
    copy = sync(at(source, "public.t"), output(kind))
    place = output(kind)
    place.spec["table"] = "t"
    other = sync(at(source, "other.t"), place, name="other")
    copy.succeeds()
    other.succeeds()
    (table,) = assert_equal(copy)["tables"]
    assert table["outputRows"] == 20 and "not this Transform's: 1" in table["notes"][0]
    assert assert_equal(other)["tables"][0]["outputRows"] == 1


def test_the_table_is_found_where_it_was_written(sync, source, target):
    target.query(f"CREATE SCHEMA mine; ALTER DATABASE {target.name} SET search_path = mine, public")
    places = [
        at(target, "t"),
        at(target, "Raw.T"),
        at(target, "t" * 70),
        at(target, "t", connection={"schema": "chosen"}),
        at(target, "u", connection={"search_path": "public"}),
    ]
    for number, place in enumerate(places):
        copy = sync(at(source, "t"), place, name=f"copy{number}")
        copy.succeeds()
        assert assert_equal(copy)["tables"][0]["outputRows"] == 20


@pytest.mark.parametrize("name", ["_hidden", "a/b=c%", ".dot*"])
def test_a_folder_of_any_name_is_found(sync, source, lake, name):
    source.query(f'ALTER TABLE t RENAME TO "{name}"')
    copy = sync(at(source, "public.*"), at(lake))
    copy.succeeds()
    assert assert_equal(copy)["tables"][0]["outputRows"] == 20


@pytest.mark.parametrize(
    "connection",
    [
        {"format_spec": {"skip_header": True}},
        {"delimiter": "\t", "compression": "gzip"},
        {"skip_rows": 2, "encoding": "windows-1252"},
    ],
    ids=["no header", "tabs", "settings for reading"],
)
def test_csv_is_read_as_it_was_written(sync, source, s3, connection):
    source.query("""INSERT INTO t VALUES (21, ''), (22, NULL), (23, E'é;"\\t,\\n'), (24, ' a ')""")
    copy = sync(at(source, "t"), at(s3, format="csv", connection=connection))
    copy.succeeds()
    assert_equal(copy)
    source.query("UPDATE t SET word = CASE id WHEN 22 THEN '' WHEN 24 THEN 'a' END WHERE id > 20")
    assert counts(only_table(copy)) == (0, 0, 4)


def test_a_contract_applies_and_no_pii_is_shown(sync, source, target):
    source.query("CREATE TABLE u (mail text, n int, secret text, PRIMARY KEY (mail, n))")
    source.query("INSERT INTO u VALUES ('ann@example.com', 1, 'x')")
    declared = [{"name": "mail", "type": "string", "pii": True}, {"name": "n", "type": "integer"}]
    contract = [
        {"name": "address", "type": "string", "from": "inputs-0.mail", "pii": True},
        {"name": "n", "type": "string"},
    ]
    copy = sync(
        at(source, "u", schema=declared, classification="internal"),
        at(target, "u", schema=contract, classification="internal"),
    )
    copy.succeeds()
    source.query("UPDATE u SET secret = 'y'")
    assert_equal(copy)
    source.query("UPDATE u SET mail = 'bob@example.com'")
    assert only_table(copy)["keys"]["missing"] == ["address = ***, n = 1"]
    assert "example.com" not in "".join(copy.start("verify", "copy").communicate())


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("postgres", {"writeMode": "overwrite"}),
        ("delta", {"writeMode": "overwrite"}),
        ("postgres", {"writeMode": "append"}),
        ("csv", {"writeMode": "append"}),
        ("parquet", {"incremental": True}),
    ],
)
def test_what_the_user_chose_to_keep_is_no_difference(sync, source, output, kind, options):
    cursor = {"cursor": CURSOR} if "incremental" in options else {}
    copy = sync(at(source, "t", **cursor), output(kind), **options)
    copy.succeeds()
    source.query(CHANGES)
    assert counts(only_table(copy)) == (2, 0, 1)
    copy.succeeds()
    assert assert_equal(copy)["tables"][0]["kept"] == 3
    # An earlier version has this value, and does not count.
    source.query("UPDATE t SET word = 'w2', version = 2 WHERE id = 2")
    assert counts(only_table(copy)) == (0, 0, 1)


@pytest.mark.parametrize("kind", ["postgres", "delta"])
def test_what_a_cursor_cannot_see_is_found_and_repaired(sync, source, output, kind):
    copy = sync(at(source, "t", cursor=CURSOR), output(kind), incremental=True)
    copy.succeeds()
    source.query("DELETE FROM t WHERE id = 3; UPDATE t SET word = 'unseen' WHERE id = 4")
    source.query("INSERT INTO t VALUES (21, 'new')")
    assert counts(only_table(copy)) == (1, 1, 1)
    # It has not moved the cursor.
    assert copy.succeeds()["rows"] >= 1
    table = only_table(copy)
    assert counts(table)[:2] == (0, 1) and "a cursor sees no deletes" in table["notes"][0]
    assert_equal(copy, "--repair")


@pytest.mark.parametrize("options", [{"writeMode": "append"}, {}], ids=["appended", "a copy"])
def test_a_repair_drops_no_past_that_was_asked_for(sync, source, lake, options):
    copy = sync(at(source, "t", cursor=CURSOR), at(lake), incremental=True, **options)
    copy.succeeds()
    source.query(CHANGES)
    copy.succeeds()
    source.query(
        "UPDATE t SET word = 'unseen', version = 0 WHERE id = 7; DELETE FROM t WHERE id = 8"
    )
    source.query("INSERT INTO t VALUES (23, 'new')")
    table = only_table(copy, "--repair")
    assert (table["missing"], table["kept"]) == (0, 4 if options else 0)
    assert table.get("reloadDropsRows", False) == bool(options)


def test_a_later_file_counts_and_a_removed_one_stays(sync, lake, target):
    target.query("CREATE TABLE t (id int PRIMARY KEY, word text)")
    copy = sync(at(lake, schema="id integer, word string"), at(target, "t"), incremental=True)
    first = put(lake, "p/t/1.csv", "id,word\n1,a\n2,b\n")
    copy.succeeds()
    put(lake, "p/t/2.csv", "id,word\n2,c\n")
    assert counts(only_table(copy)) == (0, 0, 1)
    copy.succeeds()
    assert_equal(copy)
    first.unlink()
    assert assert_equal(copy)["tables"][0]["kept"] == 1


@pytest.mark.matrix
@pytest.mark.parametrize("kind", ["postgres", "delta", "parquet", "json", "appended"])
def test_replication_is_compared_without_its_slot(sync, primary, output, kind):
    primary.query(f"UPDATE t SET word = {large(1)} WHERE id = 6; CREATE VIEW v AS TABLE t")
    options = {"writeMode": "append"} if kind == "appended" else {}
    place = output("postgres" if options else kind)
    copy = sync(at(primary, "public.*"), place, **LOGICAL, **options)
    assert only_table(copy)["missingTable"] and not slots(primary)
    copy.succeeds()
    assert_equal(copy)
    primary.query(f"{CHANGES}; UPDATE t SET version = 0 WHERE id = 6")
    assert counts(only_table(copy)) == (2, 3, 2)
    copy.succeeds()
    assert_equal(copy)
    primary.query("TRUNCATE t; INSERT INTO t VALUES (1, 'again'), (2, 'x')")
    primary.query("UPDATE t SET id = 30 WHERE id = 2")
    copy.succeeds()
    assert assert_equal(copy)["tables"][0]["sourceRows"] == 2


def test_arrays_equal_their_text_in_change_records(sync, primary, lake):
    primary.query("ALTER TABLE t ADD a date[] DEFAULT '{2026-01-02,NULL}', ADD b inet[]")
    primary.query("UPDATE t SET b = '{10.0.0.1}'")
    contract = "id integer, a string, b array"
    copy = sync(at(primary, "t"), at(lake, schema=contract), **LOGICAL)
    copy.succeeds()
    assert_equal(copy)
    primary.query("UPDATE t SET a = '{2026-01-02}' WHERE id = 1")
    assert counts(only_table(copy)) == (0, 0, 1)


def test_change_records_that_lack_a_value_are_not_called_equal(sync, primary, lake):
    primary.query(f"UPDATE t SET word = {large(1)} WHERE id = 6")
    copy = sync(at(primary, "t"), at(lake), **LOGICAL)
    copy.succeeds()
    primary.query("UPDATE t SET id = 60 WHERE id = 6")
    copy.succeeds()
    table = only_table(copy)
    assert table["result"] == "unverifiable" and "REPLICA IDENTITY FULL" in table["error"]


def test_a_replicated_table_is_repaired(sync, primary, target):
    copy = sync(at(primary, "t"), at(target, "t"), **LOGICAL)
    copy.succeeds()
    target.query("DELETE FROM t WHERE id = 1; UPDATE t SET id = 50 WHERE id = 2")
    assert counts(assert_equal(copy, "--repair")["repaired"][0]) == (2, 1, 0)
    assert rows(target, "t") == rows(primary, "t")


def test_rows_on_their_way_are_not_reported_and_damage_among_them_is(sync, primary, target):
    copy = sync(at(primary, "t"), at(target, "t"), mode="streaming", **LOGICAL)
    done = threading.Event()

    def keep_writing():
        with psycopg.connect(primary.dsn, autocommit=True) as link:
            while not done.wait(0.005):
                link.execute("UPDATE t SET version = DEFAULT WHERE id < 5")
                link.execute("INSERT INTO t SELECT max(id) + 1 FROM t")

    with copy.streaming():
        wait_until(lambda: "t" in tables(target), "the first copy")
        target.query("UPDATE t SET word = 'damaged' WHERE id = 10")
        writer = threading.Thread(target=keep_writing)
        writer.start()
        try:
            table = only_table(copy)
        finally:
            done.set()
            writer.join()
    assert counts(table) == (0, 0, 1) and table["keys"]["different"] == ["id = 10"]


def test_a_plugin_is_never_called_equal(sync, source, target, lake, shared_example):
    plugin = at(target, "t", plugin=shared_example("postgres.destination"))
    copy = sync(at(source, "t"), [at(lake), plugin])
    copy.succeeds()
    ours, theirs = verify(copy, "--repair")["tables"]
    assert (ours["result"], theirs["result"]) == ("equal", "unverifiable")
    assert "plugin" in theirs["error"]


def test_a_table_that_cannot_be_read_fails_and_stops_no_other(sync, source, target):
    source.query("CREATE TABLE a (n int); CREATE VIEW b AS SELECT 1 / (1 - count(*)) n FROM a")
    copy = sync(at(source, "public.*"), at(target, "*"))
    copy.succeeds()
    source.query("INSERT INTO a VALUES (1)")
    _, broken, other = verify(copy)["tables"]
    assert (broken["result"], other["result"]) == ("failed", "equal")
    assert "division by zero" in broken["error"]


def test_a_table_that_runs_leave_out_is_not_called_equal(sync, source, target):
    source.query("CREATE TABLE a (other int)")
    output = at(target, "*", schema="id integer")
    copy = sync(at(source, "public.*"), output, allowErrors=True)
    copy.succeeds()
    assert [table["result"] for table in verify(copy)["tables"]] == ["failed", "equal"]


def test_more_differences_than_fit_in_memory_are_counted(sync, source, target):
    source.query("INSERT INTO t SELECT generate_series(21, 60000)")
    copy = sync(at(source, "t"), at(target, "t"))
    copy.succeeds()
    target.query("UPDATE t SET word = 'x' WHERE id % 2 = 0; DELETE FROM t WHERE id % 4 = 1")
    assert counts(only_table(copy)) == (15000, 0, 30000)
