"""A run knows of personal data that has come through other syncs."""

from tests.support.cli import refusal, write
from tests.support.personal import chain


def test_an_error_far_downstream_quotes_no_personal_value(tmp_path, database):
    database.query(
        """CREATE TABLE raw (id text, email text PRIMARY KEY);
           INSERT INTO raw VALUES ('not a number', 'ann@example.test');
           CREATE TABLE staged (id int, email text PRIMARY KEY)"""
    )
    package = write(tmp_path / "dk.yaml", *chain({"connection_string": database.dsn}))
    error = refusal("run", "--from", package, "second")
    assert "***" in error and "@example.test" not in error
