"""The page on files: what it draws, and how one gets about in it."""

import random
import re
import shutil
from urllib.parse import urlsplit

from playwright.sync_api import expect

from testbed.paths import ROOT
from tests.support.cli import fetch, refusal, write
from tests.support.objects import datakit
from tests.support.page import node
from tests.support.personal import chain
from tests.support.workloads import catalog, job

EXAMPLES = ROOT / "examples"


def test_only_reads_from_loopback_are_answered(ui):
    address = ui("--from", EXAMPLES)
    for host in ("localhost:1", "127.0.0.1", "[::1]:80"):
        assert fetch(address, "/api/overview", Host=host)[0] == 200
    for host in ("example.test", "localhost.example.test:80", "127.0.0.1:80.example.test", ""):
        assert {fetch(address, path, Host=host)[0] for path in ("/", "/api/overview")} == {403}
    assert fetch(address, method="POST")[0] == 405
    assert fetch(address, "/../Cargo.toml")[0] == 404
    port = urlsplit(address).port
    assert "give another --port" in refusal("ui", "--from", EXAMPLES, f"--port={port}")


def test_nothing_is_read_without_the_token(ui, page):
    address = ui("--from", EXAMPLES)
    for path in ("overview", "detail?id=Store/analytics/warehouse", "log?id=Transform/a/b"):
        for token in (None, "", "0" * 32):
            assert fetch(address, f"/api/{path}", **{"x-dk-token": token})[0] == 403
    page.goto(address.partition("#")[0])
    expect(page.locator("header")).to_contain_text("Open the address that kubectl dk ui printed")
    expect(page.locator(".node")).to_have_count(0)
    page.goto(address)
    expect(page.locator(".node.Transform")).to_have_count(13)
    assert "token" not in page.url


def test_a_stores_connection_is_never_served(ui, tmp_path):
    store = datakit("Store", "db", connector="plain", connection={"password": "marker"})
    write(tmp_path / "dk.yaml", job(), store, *(it for it in catalog() if it["kind"] != "Store"))
    address = ui("--from", tmp_path)
    ids = ["Store/default/db", "Transform/default/job", "DataSet/default/raw"]
    for path in ["/api/overview", *(f"/api/detail?id={one}" for one in ids)]:
        body = fetch(address, path)[1]
        assert "db" in body and "marker" not in body


def test_the_keyboard_reaches_a_chain(ui, page):
    page.goto(ui("--from", EXAMPLES))
    expect(page.locator(".node.Transform")).to_have_count(13)
    page.keyboard.press("/")
    page.keyboard.type("pg-to")
    expect(page.locator(".node:not(.dimmed)")).to_have_count(1)
    page.keyboard.press("Enter")
    expect(page.locator("#panel h2")).to_have_text("pg-to-s3")
    expect(page.locator("#panel")).to_contain_text("users → warehouse → postgres")
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("Enter")
    expect(page.locator("#panel h2")).to_have_text(re.compile("^(users|orders)$"))
    page.locator("#panel").get_by_role("button", name="warehouse").click()
    expect(page.locator("#panel")).to_contain_text("Store in analytics")
    page.keyboard.press("Escape")
    expect(page.locator("#panel")).to_be_hidden()
    connector = page.locator("#sidebar details", has_text="postgres")
    store = connector.locator("details", has_text="warehouse")
    expect(store.locator(".leaf .name").first).to_have_text("orders")


def test_dark_mode_follows_the_system_and_the_button(ui, page):
    page.emulate_media(color_scheme="dark")
    page.goto(ui("--from", EXAMPLES))
    expect(page.locator("html")).to_have_css("color-scheme", "dark")
    page.get_by_role("button", name="Light mode").click()
    page.reload()
    expect(page.locator("html")).to_have_css("color-scheme", "light")


def test_columns_show_where_personal_data_goes_unmarked(ui, page, tmp_path):
    shutil.copytree(EXAMPLES / "pg-to-s3", tmp_path, dirs_exist_ok=True)
    page.goto(ui("--from", tmp_path) + "#view=columns")
    expect(node(page, "users-parquet", "DataSet").locator(".pii")).to_have_count(1)
    expect(page.locator(".edge.personal")).to_have_count(1)
    expect(page.locator(".unmarked")).to_have_count(0)
    file = tmp_path / "dataset/users-parquet.yaml"
    file.write_text(file.read_text().replace("pii: true", "pii: false"))
    page.reload()
    expect(node(page, "users-parquet", "DataSet").locator(".unmarked")).to_have_count(1)
    expect(page.locator("#sidebar")).to_contain_text("is drawn from the PII field users.email")
    node(page, "users", "DataSet").locator(".row", has_text="email").click()
    expect(page.locator(".edge.traced")).to_have_count(1)
    file.write_text("apiVersion: datakit.infoblox.dev/v1alpha1\nkind: [")
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("users-parquet.yaml")
    expect(page.locator(".unmarked")).to_have_count(1)


def test_a_trace_passes_datasets_with_no_schema_and_syncs_that_are_not_ready(ui, page, tmp_path):
    objects = chain(inputs=[{"dataset": "users"}, {"dataset": "absent"}])
    page.goto(ui("--from", write(tmp_path / "dk.yaml", *objects)) + "&view=columns")
    expect(page.locator(".edge.personal")).to_have_count(3)
    expect(node(page, "report", "DataSet").locator(".unmarked")).to_have_count(1)
    node(page, "users", "DataSet").locator(".row", has_text="email").click()
    expect(page.locator(".edge.traced")).to_have_count(3)


def test_what_is_broken_is_listed_with_its_cause(ui, page, tmp_path):
    loop = job("loop", inputs=[{"dataset": "clean"}], trigger={"policy": "on-change"})
    write(tmp_path / "dk.yaml", *catalog(), loop, job(inputs=[{"dataset": "absent"}]))
    page.goto(ui("--from", tmp_path))
    expect(node(page, "absent", "DataSet")).to_have_attribute("data-state", "missing")
    expect(page.locator("#sidebar")).to_contain_text("Needs attention (2)")
    expect(page.locator("#sidebar")).to_contain_text("on-change cycle: loop -> loop")


def test_a_plan_too_large_for_a_pod_is_not_shown_as_ready(ui, tmp_path):
    store = datakit("Store", "db", connector="plain", connection={"host": "x" * 250_000})
    write(tmp_path / "dk.yaml", job(), store, *(it for it in catalog() if it["kind"] != "Store"))
    assert "the limit is 200 KiB" in fetch(ui("--from", tmp_path), "/api/overview")[1]


def test_a_tangle_of_a_thousand_nodes_can_be_searched_and_filtered(ui, page, tmp_path):
    choose, objects = random.Random(1).randrange, catalog()
    for number in range(1, 501):
        inputs = [{"dataset": f"d{earlier}"} for earlier in {choose(number), choose(number)}]
        step = job(f"t{number}", inputs=inputs, outputs=[{"dataset": f"d{number}"}])
        step["metadata"]["labels"] = {"team": f"team-{number % 50}"}
        objects.append(step)
    objects += [datakit("DataSet", f"d{number}", store="db", table="t") for number in range(501)]
    apart = datakit("DataSet", "apart", store="db", table="t")
    apart["metadata"]["namespace"] = "other"
    page.goto(ui("--from", write(tmp_path / "dk.yaml", *objects, apart)))
    expect(page.locator(".node")).to_have_count(1004)
    page.get_by_label("Search").fill("t437")
    page.keyboard.press("Enter")
    expect(node(page, "t437").locator(".name")).to_be_in_viewport(ratio=1)
    page.get_by_label("Labels").fill("team=team-7")
    expect(page.locator(".node.Transform")).to_have_count(10)
    page.get_by_label("Labels").fill("")
    page.get_by_label("Namespace").select_option("other")
    expect(page.locator(".node .name")).to_have_text(["apart"])
