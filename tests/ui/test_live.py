"""The page on a real cluster."""

import pytest
from playwright.sync_api import expect

from tests.support import workloads
from tests.support.objects import datakit
from tests.support.transform import Transform
from tests.support.workloads import script

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


@pytest.fixture
def job(namespace, ui, page):
    """A Transform that ends as it is told to, and its node on the open page."""
    wait = "until [ -e /tmp/pass -o -e /tmp/fail ]; do sleep 0.1; done"
    text = f"echo '{MARKUP}'; {wait}; test -e /tmp/pass"
    namespace.apply(*script("job", text, description=MARKUP))
    page.goto(ui("--namespace", namespace.name, env=namespace.kube.env))
    page.evaluate("window.isFirstLoad = true")
    yield Transform(namespace, "job"), page.locator(f'[data-id="Transform/{namespace.name}/job"]')
    assert page.evaluate("window.isFirstLoad")


def test_runs_change_the_page_and_markup_stays_text(namespace, page, job):
    transform, node = job
    panel, output = page.locator("#panel"), page.locator('.node[data-id$="/out"]')
    node.click()
    expect(panel.locator(".verdict")).to_contain_text("request")
    expect(node).to_have_attribute("data-state", "idle")

    run = transform.start()
    expect(node).to_have_attribute("data-state", "running")
    expect(panel.locator("#log")).to_have_text(MARKUP)
    namespace.touch(transform.pod(run), "/tmp/fail")
    expect(node).to_have_attribute("data-state", "failed")
    expect(page.locator("#sidebar .message")).to_contain_text("exited with code 1")
    expect(panel.locator("dd").last).to_have_text(MARKUP)

    namespace.touch(transform.pod(transform.start()), "/tmp/pass")
    expect(node).to_have_attribute("data-state", "ok")
    expect(output).to_have_attribute("data-state", "ok")
    expect(page.locator("#sidebar")).to_contain_text("Nothing is failing or stale")
    panel.locator(".run", has_text="Failed").click()
    expect(panel).to_contain_text("Log of run 1")

    namespace.apply(datakit("DataSet", "old", store="place", table="old", freshness="1s"))
    expect(page.locator('.node[data-id$="/old"]')).to_have_attribute("data-state", "stale")
    namespace.delete("datasets", "out")
    expect(output).to_have_attribute("data-state", "missing")
    expect(node).to_have_attribute("data-state", "broken")

    transform.edit(inputs=[{"tags": {"team": MARKUP}}])
    expect(panel.locator(".verdict")).to_contain_text(MARKUP)
    expect(page.locator(".node .name", has_text="team=<img")).to_have_count(1)
    expect(page.locator("main img, main b")).to_have_count(0)


def test_a_failed_check_shows_on_its_dataset(namespace, ui, page, database):
    numbers, copied, sync = workloads.copy_numbers(database)
    copied["spec"]["schema"] = [{"name": "n", "type": "integer", "max": 2}]
    connector = workloads.BUILT_IN_POSTGRES
    provider = connector["spec"]["provider"]
    store = workloads.postgres_store(namespace.cluster, "db", database, connector=provider)
    namespace.apply(connector, store, workloads.login("db", database), numbers, copied, sync)
    Transform(namespace, "copy").request()
    page.goto(ui("--namespace", namespace.name, env=namespace.kube.env))
    node = page.locator('.node[data-id$="/copied"]')
    expect(node).to_have_attribute("data-state", "failed")
    node.click()
    expect(page.locator("#panel .verdict")).to_contain_text("is broken by 1 row (n = 3)")
    expect(page.locator("#panel")).to_contain_text("max on n")


def test_a_long_log_shows_its_end_and_a_run_that_cannot_start_needs_attention(
    namespace, serve, page
):
    text = (
        "line=$(printf %03000d 0); for n in $(seq 600); do echo $n $line; done; echo broke; exit 1"
    )
    secret = {"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "absent", "key": "key"}}}
    namespace.apply(*script("long", text), script("stuck", "true", env=[secret])[-1])
    Transform(namespace, "stuck").request()
    long = Transform(namespace, "long")
    long.ended(request=long.request())
    page.route("**/api/log?*", lambda route: route.abort(), times=1)
    page.goto(serve())
    page.locator('.node[data-id$="/long"]').click()
    log = page.locator("#log")
    expect(log).to_contain_text("did not answer")
    expect(log).to_contain_text("broke")
    lines = log.text_content().splitlines()
    assert lines[0].startswith("[earlier lines are left out; for all, run: kubectl logs")
    assert lines[-1] == "broke" and {len(line) for line in lines[1:-1]} == {3004}
    assert log.evaluate("it => it.scrollHeight - it.scrollTop - it.clientHeight") < 4
    stuck = page.locator("#sidebar .item", has_text="Cannot start")
    expect(stuck).to_contain_text('secret "absent" not found')


@pytest.mark.soak
@pytest.mark.exclusive
def test_the_page_outlives_the_api_server(namespace, page, job):
    transform, node = job
    expect(node).to_have_attribute("data-state", "idle")
    namespace.cluster.restart_api_server()
    transform.edit(suspend=True)
    expect(node).to_have_attribute("data-state", "suspended")
    expect(page.get_by_role("status")).to_have_text("Live")
