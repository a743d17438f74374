"""Two databases and a directory, for the built-in connectors."""

import secrets
from dataclasses import replace

import pytest

from tests.support.outputs import Output
from tests.support.project import at
from tests.support.replication import own_server, replicable, slots


@pytest.fixture
def source(database):
    return database


@pytest.fixture
def target(postgres):
    return postgres.database()


@pytest.fixture
def lake(tmp_path):
    (tmp_path / "lake").mkdir()
    return tmp_path / "lake"


@pytest.fixture
def stranger(postgres):
    """Call it with a database for a login to it that owns nothing."""

    def make(database, options=""):
        name = f"user_{secrets.token_hex(4)}"
        postgres.admin.query(f"CREATE USER {name} PASSWORD 'a-password' {options}")
        return replace(database, user=name, password="a-password")

    return make


@pytest.fixture
def keyed(source):
    """The table `t`, of nine rows."""
    source.query(
        """CREATE TABLE t (id int PRIMARY KEY, kind text, n int);
           INSERT INTO t SELECT n, chr(97 + n % 3), 0 FROM generate_series(1, 9) n"""
    )
    return at(source, "t")


@pytest.fixture
def output(request, target, lake):
    """Parametrize it indirectly, with a kind of destination."""
    catalog = request.getfixturevalue("catalog") if request.param == "iceberg" else None
    return Output(request.param, target, lake, catalog)


@pytest.fixture
def shop(bed):
    """A database that can be replicated, with three people in the table `t`."""
    database = replicable(own_server(bed.state))
    database.query(
        """CREATE SEQUENCE revs;
           CREATE TABLE t (id int PRIMARY KEY, country text, email text,
                           rev bigint NOT NULL DEFAULT nextval('revs'));
           INSERT INTO t VALUES (1, 'NO', 'a@example.test'), (2, 'SE', 'b@example.test'),
                                (3, 'NO', NULL)"""
    )
    yield database
    for slot in slots(database):
        database.query("SELECT pg_drop_replication_slot(%s)", slot.name)
