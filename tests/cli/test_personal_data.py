"""Personal data is followed through any number of syncs, Ready or not."""

import pytest

from tests.support.cli import problems, refusal, write
from tests.support.personal import chain, dataset
from tests.support.workloads import job, transform


def unmarked(tmp_path, objects):
    found = problems(write(tmp_path / "dk.yaml", *objects))
    return {it["name"]: it["message"] for it in found if it["field"].endswith(".pii")}


@pytest.mark.parametrize(
    "first",
    [
        {},
        {"inputs": [{"dataset": "users"}, {"dataset": "absent"}]},
        {"inputs": [{"dataset": "users", "version": "9.0.0"}]},
        {"outputs": [{"dataset": "raw", "cell": "absent"}]},
        {"outputs": [{"tags": {"name": "raw"}}]},
        {"timeout": "0s"},
        {"cloudquery": {"sourceSpec": {"where": "true"}}},
    ],
    ids=str,
)
def test_it_passes_datasets_with_no_schema(tmp_path, first):
    assert unmarked(tmp_path, chain(**first)) == {
        "report": '"email" is copied from a PII field of "users"; set pii: true'
    }


@pytest.mark.parametrize(
    ("changes", "flagged"),
    [
        ({"raw": dataset("raw", "id")}, set()),
        ({"raw": dataset("raw", "id", "email")}, {"raw", "report"}),
        ({"raw": dataset("raw", contact="users.email")}, {"raw"}),
        ({"report": dataset("report", "E_Mail")}, {"report"}),
        ({"report": dataset("report", contact="staged.email")}, {"report"}),
        ({"report": dataset("report", email="staged.id")}, set()),
        ({"second": job("second", inputs=[{"dataset": "raw"}])}, set()),
        ({"back": transform("back", ["staged"], ["raw"])}, {"report"}),
    ],
    ids=["dropped", "declared", "renamed", "spelt", "from", "other", "program", "cycle"],
)
def test_it_goes_where_the_values_go(tmp_path, changes, flagged):
    objects = [it for it in chain() if it["metadata"]["name"] not in changes]
    assert set(unmarked(tmp_path, [*objects, *changes.values()])) == flagged


def test_a_contract_that_keeps_all_columns_stops_none(tmp_path):
    objects = [it for it in chain(cloudquery={"columns": "all"}) if it["metadata"]["name"] != "raw"]
    assert set(unmarked(tmp_path, [*objects, dataset("raw", "id")])) == {"report"}


def test_an_error_far_downstream_quotes_no_personal_value(tmp_path, database):
    database.query(
        """CREATE TABLE raw (id text, email text PRIMARY KEY);
           INSERT INTO raw VALUES ('not a number', 'ann@example.test');
           CREATE TABLE staged (id int, email text PRIMARY KEY)"""
    )
    package = write(tmp_path / "dk.yaml", *chain({"connection_string": database.dsn}))
    error = refusal("run", "--from", package, "second")
    assert "***" in error and "@example.test" not in error
