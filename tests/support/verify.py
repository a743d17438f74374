"""`kubectl dk verify`, on a package."""

import json


def verify(package, *flags):
    """What `-o json` gives, once the exit code has been found to agree with it."""
    process = package.start("verify", package.name, "-ojson", *flags)
    output, errors = process.communicate(timeout=240)
    assert output, errors
    report = json.loads(output)
    results = {table["result"] for table in report["tables"]}
    code = 0 if results == {"equal"} else 1 if results & {"different", "failed"} else 3
    assert (process.returncode, report["equal"]) == (code, code == 0), errors
    return report


def only_table(package, *flags):
    (table,) = verify(package, *flags)["tables"]
    return table


def counts(table):
    """Missing, extra and different rows."""
    assert "error" not in table, table["error"]
    return table["missing"], table["extra"], table["different"]


def assert_equal(package, *flags):
    report = verify(package, *flags)
    assert report["equal"], [table for table in report["tables"] if table["result"] != "equal"]
    return report
