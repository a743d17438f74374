"""Two databases and a directory, for the built-in connectors."""

import secrets
from dataclasses import replace

import pytest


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
