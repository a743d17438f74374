"""Credentials reach their Store unchanged, in every runtime, and go nowhere else."""

import json
import re
import stat
import string
from urllib.parse import urlsplit

import psycopg
import pytest

from testbed.paths import CACHE
from testbed.system import run
from tests.runner.pod import Store

PEM = "-----BEGIN PRIVATE KEY-----\nTm90IGEga2V5+/==\n-----END PRIVATE KEY-----\n"
PASSWORDS = [
    *('a"b', "a'b", "a\\b", "x: y #z", "p@ss/w:rd%41", "007", "true", "${HOME}", "$(PATH)"),
    *(PEM, "{{ 1 }}{% é😀 #}"),
]
# Loads each profile as dbt does, and logs in with what comes out.
DBT_LOGIN = """
import argparse, sys, psycopg2
from dbt.config.profile import Profile, read_profile
from dbt.config.renderer import ProfileRenderer
from dbt.flags import set_from_args
from dbt_common.context import set_invocation_context
set_invocation_context({})
set_from_args(argparse.Namespace(), {})
for directory in sys.argv[1:]:
    profile = Profile.from_raw_profiles(read_profile(directory), "datakit", ProfileRenderer({}))
    it = profile.credentials
    login = dict(host=it.host, port=it.port, user=it.user, password=it.password, dbname=it.database)
    print(psycopg2.connect(**login).info.user, it.schema)
"""


@pytest.fixture(scope="module")
def logins(postgres):
    return [postgres.database(password) for password in PASSWORDS]


def spellings(store, login):
    """The Store with separate settings, and with each form of connection string."""
    where = f"127.0.0.1:{login.port}/{login.name}"
    quoted = login.password.replace("\\", "\\\\").replace("'", "\\'")
    keywords = f"host=127.0.0.1 port={login.port} dbname={login.name} user={login.user} password="
    yield store
    for text in (f"postgres://${{USER}}:${{PASSWORD}}@{where}", keywords + "${PASSWORD}", "${ALL}"):
        variables = store.variables | {"ALL": f"{keywords}'{quoted}'"}
        yield Store("db", "postgres", {"connection_string": text}, store.addresses, {}, variables)


def prepare(pods, outputs, *flags, runtime="generic-python"):
    return pods.run(["prepare", "--shared=.", *flags], [], outputs, runtime=runtime)


def test_passwords_reach_postgres_through_a_plugin(pods, scripted, postgres_store, logins):
    source = scripted("api", tables={"users": {}})
    for login in logins:
        for store in spellings(postgres_store(login), login):
            pods.copy(source, store, "users", options={"writeMode": "append"}).succeeds()
        assert login.query("SELECT count(*) FROM users") == [(12,)]


def test_passwords_reach_any_other_plugin_as_they_are(pods, scripted):
    source = scripted(
        "api", tables={"users": {}}, keys=[f"${{P{n}}}" for n in range(len(PASSWORDS))]
    )
    sink = scripted("sink", key="${P0}")
    source.variables = {f"P{n}": password for n, password in enumerate(PASSWORDS)}
    sink.variables = {"P0": "the same name in another Store"}
    pods.copy(source, sink).succeeds()
    assert source.journal("init")[0]["spec"]["keys"] == PASSWORDS
    assert sink.journal("init")[0]["spec"]["key"] == sink.variables["P0"]


def test_passwords_reach_postgres_through_the_env_file(pods, postgres_store, logins):
    for login in logins:
        for store in spellings(postgres_store(login), login):
            store.name = "main-db.eu"
            done = prepare(pods, [store.data("t")])
            done.succeeds()
            text = (done.directory / "env").read_text()
            dsn = re.match(r"DK_STORE_DSN_MAIN_DB_EU='([^']*)'\n", text)[1]
            with psycopg.connect(dsn) as connection:
                assert connection.info.user == login.user


def test_passwords_reach_postgres_through_dbt(pods, postgres_store, logins):
    runs, expected = [], []
    for login in logins:
        for store in spellings(postgres_store(login), login):
            runs.append(prepare(pods, [store.data("marts.stats")], runtime="dbt"))
            runs[-1].succeeds()
            expected.append(f"{login.user} marts")
    python = CACHE / "dbt/bin/python"
    found = run([python, "-c", DBT_LOGIN, *(it.directory for it in runs)], cwd=pods.directory)
    assert found.stdout.splitlines() == expected


def test_without_file_key_ref_a_value_that_needs_encoding_is_refused(pods):
    connection = {"host": "db", "schema": "raw"}
    store = Store("db", "postgres", connection, {}, {"password": "${PW}"}, {"PW": "sp@cial"})
    done = prepare(pods, [store.data("t")], "--check-only")
    assert 'store "db": the value of ${PW} needs percent-encoding' in done.fails()
    assert "cial" not in done.fails() + done.log

    # dbt logs in from its profile, which needs no encoding.
    done = prepare(pods, [store.data("t")], "--check-only", runtime="dbt")
    done.succeeds()
    profiles = done.directory / "profiles.yml"
    assert json.loads(profiles.read_text())["datakit"]["outputs"]["datakit"]["schema"] == "raw"
    assert profiles.stat().st_mode & stat.S_IRGRP and not (done.directory / "env").exists()


def test_without_file_key_ref_each_character_is_refused_or_logs_in_as_it_is(pods, postgres):
    accepted = ""
    for character in string.punctuation + " é":
        store = Store("db", "postgres", {"host": "db"}, {}, {"username": "u", "password": "${PW}"})
        store.variables = {"PW": f"a{character}41"}
        if "error" not in prepare(pods, [store.data("t")], "--check-only").report:
            accepted += character
    assert set("!+=$*") <= set(accepted)
    login = postgres.database(f"a{accepted}41")
    url = f"postgresql://{login.user}:{login.password}@127.0.0.1:{login.port}/{login.name}"
    assert urlsplit(url).password == login.password
    psycopg.connect(url).close()


@pytest.mark.parametrize("literal", [False, True], ids=["variable", "literal"])
@pytest.mark.parametrize("step", ["init", "sync", "table", "allowed", "write", "close"])
def test_a_plugins_error_does_not_give_away_the_password(pods, scripted, step, literal):
    marker = "MARK1 \"'\\@é/MARK2"
    tables = {"users": {"then": "error" if step in ("table", "allowed") else None}}
    source, sink = scripted("api", tables=tables), scripted("sink")
    culprit = sink if step in ("write", "close") else source
    culprit.type = "postgres"
    culprit.connection |= {"host": "db.example.test", "fail": step}
    culprit.secrets = {"username": "app", "password": marker if literal else "${PW}"}
    culprit.variables = {} if literal else {"PW": marker}
    done = pods.copy(source, sink, options={"allowErrors": step == "allowed"})
    said = done.succeeds()["notes"][0] if step == "allowed" else done.fails()
    assert "***@db.example.test" in said and "***@db.example.test" in done.log
    assert "MARK" not in said + done.log + done.output
