"""Chromium, and `kubectl dk ui` to point it at."""

import re
import secrets
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from testbed.paths import program
from testbed.system import PATIENCE, environment, wait_until
from tests.support.page import node
from tests.support.sketches import step

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
def page():
    """A page whose script errors, and requests beyond loopback, fail the test."""
    chromium = shutil.which("chromium")
    assert chromium, "chromium is missing: run testbed/setup"
    with sync_playwright() as playwright:
        flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        browser = playwright.chromium.launch(
            executable_path=chromium, args=flags, env=environment()
        )
        page = browser.new_page(
            viewport={"width": 1440, "height": 800}, timezone_id="America/Denver", locale="en-US"
        )
        page.set_default_timeout(PATIENCE * 1000)
        errors, addresses = [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: addresses.append(request.url))
        yield page
        browser.close()
    assert errors == []
    assert all(address.startswith("http://127.0.0.1:") for address in addresses)


@pytest.fixture
def ui(bed):
    """Call it with flags to start the server. It gives the address."""
    started = []

    def start(*flags, env=None):
        name = f"ui-{secrets.token_hex(4)}"
        process = bed.state.spawn(name, [program("kubectl-dk"), "ui", *flags], env=env)
        started.append(process)
        wait_until(lambda: "Ctrl-C" in process.output() or not process.alive(), "the page")
        assert process.alive(), process.output()
        return re.search(r"http://\S+", process.output())[0]

    start.processes = started
    yield start
    for process in started:
        process.stop()


@pytest.fixture
def serve(namespace, ui):
    """As `ui`, for the test's namespace."""

    def start(*flags, env=None):
        return ui("--namespace", namespace.name, *flags, env=env or namespace.kube.env)

    return start


@pytest.fixture
def open_job(rig, ui, page):
    """Call it with fields of a spec to get the panel of the Transform `job`, on a rig."""

    def start(env=None, **spec):
        rig.add(*step("job", **spec))
        rig.start()
        page.goto(ui("--namespace", rig.name, "--allow-actions", env=env or rig.kube.env))
        node(page, "job").click()
        expect(page.locator("#actions")).to_be_visible()

    return start
