"""The timeline, the charts and the buttons, on a real cluster."""

import http.server
import threading
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.support import workloads
from tests.support.cli import fetch
from tests.support.page import as_user, press
from tests.support.transform import Transform
from tests.support.workloads import script

HELD_SCHEDULE = {"policy": "schedule", "schedule": {"cron": "@daily", "suspend": True}}


def test_the_buttons_run_cancel_suspend_and_resume(namespace, serve, page):
    namespace.apply(*script("job", "sleep 600"))
    page.goto(serve("--allow-actions"))
    node = page.locator(".node.Transform")
    node.click()
    assert "token" not in page.url
    page.reload()
    steps = {"Run": "running", "Cancel": "idle", "Suspend": "suspended", "Resume": "idle"}
    for button, state in steps.items():
        press(page, button)
        expect(node).to_have_attribute("data-state", state)
    assert [run["phase"] for run in Transform(namespace, "job").status["history"]] == ["Cancelled"]


def test_a_backfill_is_counted_first_and_shows_in_slots_charts_and_timeline(namespace, serve, page):
    text = "case $DK_SCHEDULED_TIME in *-02T*) exit 1; esac"
    namespace.apply(*script("job", text, trigger=HELD_SCHEDULE, historyLimit=1))
    page.goto(serve("--allow-actions"))
    page.locator(".node.Transform").click()
    press(page, "Backfill…")
    page.get_by_label("From", exact=True).fill("soon")
    press(page, "Count")
    expect(page.locator("#reply .problem")).to_contain_text("is not a time")
    page.get_by_label("From", exact=True).fill("2025-01-01")
    page.get_by_label("To", exact=True).fill("2025-01-04")
    press(page, "Count")
    expect(page.locator("#reply")).to_contain_text("would run 4 slots")
    assert "backfill" not in Transform(namespace, "job").status
    press(page, "Start")
    expect(page.locator('.slots [data-state="ok"]')).to_have_count(3)
    expect(page.locator(".slots li").nth(1)).to_have_attribute("data-state", "failed")
    expect(page.locator('[data-chart="Duration"] circle')).to_have_count(4)
    expect(page.locator("#panel")).to_contain_text("Duration, usually")

    page.keyboard.press("Escape")
    page.get_by_role("button", name="Runs", exact=True).click()
    expect(page.locator(".bar")).to_have_count(4)
    page.locator('.bar[data-state="failed"]').click()
    expect(page.locator('.run[aria-pressed="true"]')).to_contain_text("exited with code 1")
    expect(page.locator("#log")).to_contain_text("its pod is gone")


def test_a_sync_shows_its_rows_and_its_dataset_its_health(
    namespace, serve, page, postgres, database
):
    connector = workloads.BUILT_IN_POSTGRES
    provider = connector["spec"]["provider"]
    store = workloads.postgres_store(namespace.cluster, "db", database, connector=provider)
    numbers, copied, sync = workloads.copy_numbers(database, cloudquery={"replication": "logical"})
    copied["spec"] |= {"freshness": "1h", "schema": [{"name": "n", "type": "integer", "min": 0}]}
    postgres.admin.query(f"ALTER USER {database.user} REPLICATION")
    namespace.apply(connector, store, workloads.login("db", database), numbers, copied, sync)
    for _ in range(2):
        Transform(namespace, "copy").run()
    page.goto(serve())
    page.locator(".node.Transform").click()
    expect(page.locator('[data-chart="Rows"] circle')).to_have_count(2)
    expect(page.locator("#actions")).to_be_hidden()
    expect(page.locator("#panel")).to_contain_text("start kubectl dk ui with --allow-actions")
    page.locator('.node[data-id$="/copied"]').click()
    expect(page.locator(".health .badge")).to_have_text(["Freshness", "Checks", "Lag"])
    expect(page.locator('.health [data-state="ok"]').first).to_have_text("Freshness")
    expect(page.locator(".health").last).to_contain_text("slot")


@pytest.fixture
def other_site():
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_only_the_page_itself_may_act(namespace, serve, page, other_site):
    namespace.apply(*script("job", "true"))
    path = f"/api/action?action=suspend&id=Transform/{namespace.name}/job"

    def post(address, method="POST", **changes):
        usual = {"Origin": f"http://{urlsplit(address).netloc}"}
        return fetch(address, path, method, **usual | changes)

    read_only, address = serve(), serve("--allow-actions")
    assert post(read_only) == (403, "this page is read-only; start it with --allow-actions")
    assert post(address, "GET")[0] == 405
    refused = [{"Origin": it} for it in (None, "null", other_site, "http://example.test")]
    refused += [{"x-dk-token": it} for it in (None, "0" * 32)]
    refused += [{"Host": "example.test", "Origin": "http://example.test"}]
    assert {post(address, **headers)[0] for headers in refused} == {403}
    page.goto(other_site)
    with page.expect_response(lambda response: "/api/action" in response.url) as sent:
        target = f"http://{urlsplit(address).netloc}{path}"
        page.set_content(f'<form method="post" action="{target}"><button>Go</button></form>')
        page.get_by_role("button").click()
    assert sent.value.status == 403
    assert "suspend" not in namespace.get("transforms", "job")["spec"]
    assert post(address) == (200, '["job suspended"]')


def test_actions_and_logs_have_only_the_users_own_rights(namespace, serve, page, tmp_path):
    namespace.apply(*script("job", "echo printed"))
    Transform(namespace, "job").run()
    kinds = "stores,datasets,datasetgroups,transforms,pods"
    namespace.kubectl("create", "role", "reader", "--verb=get,list,watch", f"--resource={kinds}")
    namespace.kubectl("create", "rolebinding", "reader", "--role=reader", "--user=reader")
    page.goto(serve("--allow-actions", env=as_user(namespace.kube, "reader", tmp_path)))
    expect(page.get_by_role("alert")).to_contain_text("Cannot read Connectors")
    page.locator(".node.Transform").click()
    press(page, "Run")
    expect(page.locator("#reply .problem")).to_contain_text('User "reader" cannot patch')
    expect(page.locator("#log")).to_contain_text('cannot get resource "pods/log"')

    namespace.kubectl("create", "role", "logs", "--verb=get", "--resource=pods/log")
    namespace.kubectl("create", "rolebinding", "logs", "--role=logs", "--user=reader")
    expect(page.locator("#log")).to_have_text("printed")
