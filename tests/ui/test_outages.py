"""The page when the cluster, or its own server, stops answering."""

import secrets
import threading

import pytest
from playwright.sync_api import expect

from testbed.tap import tapped
from tests.support.cli import write
from tests.support.page import node, press
from tests.support.workloads import catalog, job


@pytest.mark.soak
def test_a_cluster_that_drops_all_traffic_is_named_and_caught_up_with(rig, page, open_job):
    is_up, has_ended = threading.Event(), threading.Event()
    is_up.set()

    def drop(*_):
        # What is sent meanwhile never arrives, and nothing after it on that connection.
        return not is_up.is_set() and has_ended.wait(600)

    with tapped(rig.kube, drop) as kube:
        try:
            open_job(env={"KUBECONFIG": str(kube.write_kubeconfig(secrets.token_hex(4)))})
            header = page.locator("#connection")
            expect(header).to_have_text("Live")
            is_up.clear()
            press(page, "Run")
            expect(page.locator("#reply .pending")).to_be_visible()
            expect(header).to_have_text("The cluster does not answer", timeout=30_000)
            expect(page.locator("#reply .problem")).to_contain_text("has not answered in 15 s")
            rig.edit("transforms", "job", suspend=True)
            is_up.set()
            expect(header).to_have_text("Live")
            expect(node(page, "job")).to_have_attribute("data-state", "suspended")
        finally:
            has_ended.set()


def test_a_cluster_that_closes_its_connections_is_named(rig, page, open_job):
    with tapped(rig.kube, lambda *_: False) as kube:
        open_job(env={"KUBECONFIG": str(kube.write_kubeconfig(secrets.token_hex(4)))})
    expect(page.locator("#connection")).to_have_text("The cluster does not answer", timeout=30_000)
    press(page, "Suspend")
    expect(page.locator("#reply .problem")).to_be_visible()


def test_no_panel_shows_another_object_once_the_server_has_stopped(ui, page, tmp_path):
    page.goto(ui("--from", write(tmp_path / "dk.yaml", *catalog(), job())))
    node(page, "job").click()
    panel = page.locator("#panel")
    expect(panel).to_contain_text("Runtime")
    ui.processes[0].stop()
    expect(page.locator("#connection")).to_have_text("kubectl dk ui has stopped")
    node(page, "raw", "DataSet").click()
    expect(panel).to_contain_text("did not answer")
    expect(panel.locator("h2")).to_have_text("raw")
    expect(panel).not_to_contain_text("Runtime")
