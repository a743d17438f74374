"""`mask: hash`."""

import hmac
import json

import pytest

from tests.data.test_filters import SYNCS
from tests.support.outputs import KINDS, TABLES
from tests.support.project import at, files, put, rows
from tests.support.verify import assert_equal

KEY = "a key that is long enough"
ID = {"name": "id", "type": "integer"}
EMAIL = {"name": "email", "type": "string"}
HASHED = EMAIL | {"mask": "hash"}


def digest(text, key=KEY):
    return hmac.new(key.encode(), text.encode(), "sha256").hexdigest()


@pytest.fixture
def masked(sync):
    def make(*places, key=KEY, **options):
        package = sync(*places, hashKey="${HASH_KEY}", **options)
        package.env["HASH_KEY"] = key
        return package

    return make


@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("kind", SYNCS)
def test_a_new_mask_or_key_reaches_old_rows(masked, shop, output, kind):
    reading, options = SYNCS[kind]

    def copy(column, key=KEY):
        schema = [ID, column, {"name": "rev", "type": "bigint"}]
        return masked(at(shop, "t", **reading), output.at(schema=schema), key=key, **options)

    copy(EMAIL).succeeds()
    assert "plain values" in copy(HASHED).notes()
    assert output.rows("id, email")[0] == (1, digest("a@example.test"))
    copy(HASHED, "another").succeeds()
    shop.query("UPDATE t SET email = 'c@example.test', rev = DEFAULT WHERE id = 2")
    assert "plain values" not in copy(HASHED, "another").notes()
    assert output.rows("id, email") == [
        (1, digest("a@example.test", "another")),
        (2, digest("c@example.test", "another")),
        (3, None),
    ]
    assert_equal(copy(HASHED, "another"))


@pytest.mark.parametrize("output", TABLES, indirect=True)
@pytest.mark.parametrize("history", ["softDelete", "scd2"])
def test_past_versions_never_keep_plain_values_in_silence(masked, shop, output, history):
    masked(at(shop, "t"), output.at(schema=[ID, EMAIL], history=history)).succeeds()
    shop.query("DELETE FROM t WHERE id = 2")
    notes = masked(at(shop, "t"), output.at(schema=[ID, HASHED], history=history)).notes()
    end = "_dk_valid_to" if history == "scd2" else "_dk_deleted_at"
    assert "plain values" in notes
    assert not [it for it in output.rows(f"email, {end} IS NULL") if it[1] and "@" in (it[0] or "")]


@pytest.mark.parametrize("output", KINDS, indirect=True)
def test_a_hashed_key_is_followed_through_the_log(masked, shop, output, tmp_path):
    shop.query(
        "DELETE FROM t WHERE id = 3; ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (email)"
    )
    compression = {} if output.kind == "postgres" else {"connection": {"compression": "none"}}
    copy = masked(
        at(shop, "t"), output.at(schema=[ID, HASHED], **compression), replication="logical"
    )
    said = copy.succeeds()
    shop.query("DELETE FROM t WHERE id = 1; UPDATE t SET email = 'c@example.test'")
    said = json.dumps([said, copy.succeeds(), assert_equal(copy)])
    assert (2, digest("c@example.test")) in output.rows("id, email")
    assert "@example.test" not in said and KEY not in said
    assert not [it for it in files(tmp_path) if b"@example.test" in it.read_bytes()]


def test_equal_values_hash_alike_from_every_source_and_type(masked, source, target, lake):
    source.query(
        "CREATE TABLE t (a int, b dec(6,2), c char(5), d timestamptz, e uuid, f float8, g numeric)"
    )
    values = [
        "42",
        "42",
        "42",
        "2024-01-02T03:04:05Z",
        "0b9e6a52-58d1-4c36-9a7e-3f1d2c4b5a69",
        "100",
        "0.5",
    ]
    source.query("INSERT INTO t VALUES (%s, %s, %s, %s, %s, %s, %s::numeric + 0.000)", *values)
    put(lake, "p/t/a.csv", f"a,b,c,d,e,f,g\n{','.join(values)}\n")
    schema = [{"name": name, "type": "string", "mask": "hash"} for name in "abcdefg"]
    for table, input_ in [("first", at(source, "t")), ("second", at(lake))]:
        masked(input_, at(target, table, schema=schema)).succeeds()
        assert rows(target, table) == [tuple(map(digest, values))]


def test_an_error_quotes_no_value_that_is_to_be_hashed(masked, shop, target):
    shop.query("ALTER TABLE t DROP CONSTRAINT t_pkey; DELETE FROM t WHERE id = 3")
    shop.query("ALTER TABLE t ADD PRIMARY KEY (email)")
    bad = {"name": "n", "type": "integer", "expr": "CAST(email AS integer)"}
    error = masked(at(shop, "t"), at(target, "t", schema=[HASHED, bad])).fails()
    assert '"n"' in error and "@example.test" not in error


def test_an_empty_key_is_refused(masked, shop, target):
    assert "HASH_KEY" in masked(at(shop, "t"), at(target, "t", schema=[HASHED]), key="").fails()
