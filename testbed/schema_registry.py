"""A schema registry on loopback, which keeps its schemas in memory."""

import shutil

from testbed.kafka import QUICK_START
from testbed.paths import CACHE, existing
from testbed.state import State
from testbed.system import free_port, listening


def start(state: State) -> str:
    home, port = state.directory("apicurio"), free_port()
    (jar,) = existing(CACHE / "apicurio/lib", "testbed/setup apicurio").parent.glob("*-runner.jar")
    address = ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    java = shutil.which("java") or "java"
    state.spawn(home.name, [java, *QUICK_START, *address, "-jar", jar], cwd=home)
    state.wait_ready(home.name, lambda: listening(port))
    return f"http://127.0.0.1:{port}/apis/ccompat/v6"


def shared(state: State) -> str:
    """The address of Confluent's API in the run's one registry, which is started on first use."""
    return str(state.once("apicurio", lambda: start(state)))
