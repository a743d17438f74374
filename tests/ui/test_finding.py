"""Finding things on the page, telling them apart, and coming back to them."""

import re

import pytest
from playwright.sync_api import expect

from testbed.paths import ROOT
from tests.support.cli import write
from tests.support.objects import datakit
from tests.support.page import node
from tests.support.workloads import catalog, job

# For each piece of text that shows: its contrast with what is behind it, by WCAG's formula.
CONTRASTS = """() => {
  const paint = new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  const luminance = (layers) => {
    for (const colour of layers) (paint.fillStyle = colour), paint.fillRect(0, 0, 1, 1);
    const linear = (c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
    const [r, g, b] = [...paint.getImageData(0, 0, 1, 1).data].map((c) => linear(c / 255));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b;
  };
  const hasText = (it) => [...it.childNodes].some((one) => one.nodeType === 3 && one.data.trim());
  const shown = [...document.querySelectorAll("body *:not(title)")];
  return shown.filter((it) => hasText(it) && it.checkVisibility()).map((it) => {
    const [style, behind] = [getComputedStyle(it), []];
    for (let up = it; up; up = up.parentElement) {
      const shape = up.tagName === "g" && up.querySelector(":scope > rect");
      behind.unshift(shape ? getComputedStyle(shape).fill : getComputedStyle(up).backgroundColor);
    }
    const isDrawn = it instanceof SVGElement;
    const back = luminance(behind);
    paint.globalAlpha = isDrawn ? style.fillOpacity : style.opacity;
    const front = luminance([isDrawn ? style.fill : style.color]);
    paint.globalAlpha = 1;
    return [it.textContent, (Math.max(back, front) + 0.05) / (Math.min(back, front) + 0.05)];
  });
}"""


def within(namespace, *objects):
    return [it | {"metadata": it["metadata"] | {"namespace": namespace}} for it in objects]


@pytest.fixture
def show(ui, page, tmp_path):
    """Call it with objects to see them beside a Store `db`, and its DataSets `raw` and `clean`."""
    return lambda *objects: page.goto(
        ui("--from", write(tmp_path / "dk.yaml", *catalog(), *objects))
    )


def test_a_trace_and_a_search_outlive_a_reload_and_back_undoes_them(ui, page):
    page.goto(ui("--from", ROOT / "examples/pg-to-s3") + "&view=columns")
    node(page, "users", "DataSet").locator(".row", has_text="email").click()
    search, traced = page.get_by_label("Search"), page.locator(".edge.traced")
    search.press_sequentially("orders")
    link = page.url
    page.reload()
    expect(search).to_have_value("orders")
    expect(traced).to_have_count(1)
    page.go_back()
    expect(search).to_have_value("")
    expect(page.locator(".row.chosen")).to_contain_text("email")
    page.go_back()
    expect(traced).to_have_count(0)
    expect(page.locator("#panel")).to_be_hidden()
    page.goto(link)
    expect(traced).to_have_count(1)
    expect(page.locator("#sidebar")).to_contain_text("Found")


def test_columns_has_the_datasets_of_a_transform_that_the_filter_matches(page, show):
    labelled = job()
    labelled["metadata"]["labels"] = {"team": "a"}
    show(labelled, datakit("DataSet", "apart", store="db", table="t"))
    page.get_by_role("button", name="Columns").click()
    page.get_by_label("Labels").fill("team=a")
    expect(page.locator(".node .name")).to_have_text(["clean", "raw"])
    expect(page.locator("#empty")).to_be_hidden()
    page.get_by_label("Labels").fill("team=b")
    expect(page.locator("#empty")).to_contain_text("Try another namespace or label")


def test_a_group_and_tags_that_do_not_resolve_are_drawn_as_such(page, show):
    show(job(inputs=[{"group": "daily"}, {"tags": {"tier": "gold"}}]))
    expect(page.locator(".node.DataSetGroup")).to_contain_text("Missing · group")
    expect(page.locator('.node.DataSet[data-state="missing"]')).to_have_count(0)
    page.locator(".node.Tags").click()
    expect(page.locator("#panel")).to_contain_text("Tags in default")
    expect(page.locator(".verdict")).to_contain_text("no DataSet has these labels")


def test_names_that_are_alike_can_be_told_apart(page, show):
    long = [job(f"load-the-customers-of-the-shop-in-{region}") for region in ("eu", "us")]
    show(*within("prod", job("load"), *long), *within("staging", job("load")))
    expect(page.locator(".node.Transform")).to_have_count(4)
    read = """all => all.map((it) => [...it.querySelectorAll(".name, .namespace")]
        .filter((text) => text.getBoundingClientRect().width)
        .map((text) => text.textContent).join())"""
    for selector in (".node.Transform", '#sidebar [data-open^="Transform/"]'):
        assert len(set(page.locator(selector).evaluate_all(read))) == 4
    is_cut = "all => all.some((it) => it.scrollWidth > it.clientWidth)"
    assert not page.locator("#sidebar .item").evaluate_all(is_cut)


def test_the_keyboard_alone_reaches_a_group_a_field_and_every_node(page, show):
    schema = [{"name": name, "type": "string"} for name in ("id", "Postcode")]
    copied = [{"name": "id", "type": "string", "from": "people.id"}]
    show(
        datakit("DataSetGroup", "nightly", store="db", datasets=["raw"]),
        datakit("DataSet", "people", store="db", table="t", schema=schema),
        datakit("DataSet", "copy", store="db", table="u", schema=copied),
    )
    expect(page.locator(".node")).to_have_count(4)
    keyboard, title = page.keyboard, page.locator("#panel h2")
    for text, found in (("night", "nightly"), ("postcode", "people")):
        keyboard.type(f"/{text}\n")
        expect(title).to_have_text(found)
        expect(page.get_by_label("Search")).not_to_be_focused()
    reached = set()
    for key in ["Left", "Up"] * 3 + ["Right"] * 3 + ["Down"] + ["Left"] * 3 + ["Down"] * 3:
        keyboard.press(f"Arrow{key}")
        reached.add(page.evaluate("document.activeElement.dataset.id"))
    assert len(reached) == 4

    keyboard.type("/nothing")
    keyboard.press("Escape")
    keyboard.press("c")
    expect(page.locator(".row")).to_have_count(3)
    keyboard.type("/people\n")
    for field, edges in (("id", 1), ("Postcode", 0)):
        keyboard.press("Shift+ArrowDown")
        expect(page.locator(".row.chosen")).to_have_attribute("data-field", field)
        expect(page.locator(".edge.traced")).to_have_count(edges)


def test_all_text_has_the_contrast_of_wcag_aa(ui, page):
    page.goto(ui("--from", ROOT / "examples"))
    node(page, "pg-to-s3").click()
    expect(page.locator("#panel")).to_contain_text("Inputs")
    style = (ROOT / "crates/cli/src/ui/page/style.css").read_text()
    for _ in ("light", "dark"):
        for state in set(re.findall(r'data-state="(\w+)"', style)):
            recolour = "(all, state) => all.forEach((it) => (it.dataset.state = state))"
            page.locator("[data-state]").evaluate_all(recolour, state)
            contrasts = page.evaluate(CONTRASTS)
            assert len(contrasts) > 100
            assert [(state, *it) for it in contrasts if it[1] < 4.5] == []
        page.locator("#theme").click()
