"""What the runner of 0dddf6b stored. The values here are its own, and are never regenerated."""

from dataclasses import replace

import pytest

CURSORS = "dk_state_team_copy_6393ab33e635ae48"


def test_unchanged_rows_keep_their_fingerprint(pods, scripted, warehouse, database):
    database.query(
        "CREATE TABLE users (id int8 PRIMARY KEY, name text, score float8, active bool,"
        " born date, seen timestamptz, token uuid, photo bytea, tags text[])"
    )
    database.query(
        "INSERT INTO users VALUES (1, 'Åse', 1.5, true, '1990-02-28', '2025-01-01 12:00:00.5Z',"
        " '00000000-0000-4000-8000-000000000001', '\\x00ff', '{a,b}')"
    )
    database.query("INSERT INTO users (id) VALUES (2)")
    report = pods.copy(warehouse, scripted("sink")).succeeds()
    assert report["fingerprint"] == 8485681289512377430


@pytest.mark.parametrize("holder", ["plugin", "built-in"])
def test_a_stored_cursor_holds(pods, scripted, warehouse, database, holder):
    database.query(
        f"CREATE TABLE {CURSORS} (key text PRIMARY KEY, value text);"
        f" INSERT INTO {CURSORS} VALUES ('users', '3')"
    )
    source = scripted("api", tables={"users": {"rows": 5, "incremental": True}})
    if holder == "plugin":
        pods.copy(source, warehouse, state=warehouse).succeeds()
    else:
        # With its table gone, a cursor would not hold.
        database.query(
            """CREATE TABLE users
                 (_cq_sync_time timestamptz, _cq_source_name text, id int8 PRIMARY KEY)"""
        )
        pods.copy(
            source, replace(warehouse, addresses={}), options={"incremental": True}
        ).succeeds()
    assert database.query("SELECT id FROM users ORDER BY id") == [(3,), (4,)]
    assert database.query(f"SELECT * FROM {CURSORS} WHERE key !~ '^record/'") == [("users", "5")]
