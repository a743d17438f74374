"""Fixtures that start plugins as processes. Most are shared by the tests of one worker."""

import signal
import sys
from functools import cache
from itertools import count

import pytest

from testbed.paths import ROOT
from testbed.plugin import Plugin, start_plugin
from testbed.system import free_port, listening

JAVASCRIPT = ROOT / "tests/plugins/javascript"
COMMANDS = {
    "python": [sys.executable, ROOT / "tests/plugins/scripted.py"],
    "go": [sys.executable, ROOT / "tests/plugins/go_sdk.py"],
    "javascript": ["node", JAVASCRIPT / "scripted.js"],
}


@pytest.fixture(scope="session")
def start_scripted(bed):
    numbers = count()

    def start(sdk="python", env=None, port=None):
        """With an environment, the plugin is not waited for."""
        port = port or free_port()
        name, address = f"scripted-{next(numbers)}-{port}", f"127.0.0.1:{port}"
        process = bed.state.spawn(name, [*COMMANDS[sdk], "serve", "--address", address], env=env)
        if not env:
            bed.state.wait_ready(name, lambda: listening(port))
        return Plugin(address, process)

    return start


@pytest.fixture(scope="session")
def shared_scripted(start_scripted):
    return cache(lambda sdk, slot: start_scripted(sdk).address)


@pytest.fixture(scope="session")
def shared_example(bed):
    return cache(lambda module, slot=0: start_plugin(bed.state, f"plugins.{module}").address)


@pytest.fixture
def start_go(start_scripted):
    """Not shared, since a test may leave one busy for good."""
    started = []

    def start():
        started.append(start_scripted("go"))
        return started[-1].address

    yield start
    for plugin in started:
        plugin.process.stop(signal.SIGKILL)
