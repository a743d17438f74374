"""`spec.verify`, from its Job to the condition and the page."""

import pytest
from playwright.sync_api import expect

from tests.cluster.test_watches import store
from tests.support import workloads
from tests.support.transform import Transform


@pytest.mark.soak
def test_a_damaged_copy_is_marked_until_it_is_repaired(cluster, namespace, serve, page, database):
    verify = {"schedule": {"cron": "@yearly"}}
    namespace.apply(
        *store(cluster, "db", database), *workloads.copy_numbers(database, verify=verify)
    )
    copy = Transform(namespace, "copy")
    copy.run()
    database.query("DELETE FROM copied WHERE n = 2")
    # As if it had been waiting since before this year's time.
    since = {"status": {"verification": {"since": "2020-06-01T00:00:00Z"}}}
    namespace.patch("transforms", "copy", since, "status")
    found = copy.wait_condition("Verified", "False", "copied (1 missing, 0 extra, 0 different)")
    assert found["reason"] == "Different" and copy.status["jobCount"] == 1
    job = copy.status["verification"]["last"]["job"]
    assert "n = 2" in namespace.kubectl("logs", f"job/{job}").stdout

    page.goto(serve())
    mark = page.locator(".node.Transform .verified")
    expect(mark).to_have_attribute("data-state", "failed")
    expect(page.locator("#sidebar .message")).to_contain_text("1 of 1 tables differ")
    namespace.kubectl("dk", "verify", "copy", "--repair")
    expect(mark).to_have_attribute("data-state", "ok")
    page.locator(".node.Transform").click()
    expect(page.locator(".health")).to_contain_text("1 of 1 tables are equal, with 3 rows")
